//! Stores that earlier releases wrote. `tests/fixtures/README.md` says what is in them.

use std::process::Stdio;
use std::time::Duration;

use crate::database::Database;
use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

/// A stopped server on a fixture, and its catalog if that is PostgreSQL.
fn stores(format: u32) -> impl Iterator<Item = (Server, Option<Database>)> {
    let postgres = Database::postgres("upgrades of PostgreSQL catalogs");
    [None].into_iter().chain(postgres.map(Some)).map(move |database| {
        let mut server = Server::stopped(&[&WITH_S3[..], &NO_HEALING, &[("DEVICES", "4")]].concat());
        server.copy_fixture(&format!(
            "catalog-{format}-{}",
            if database.is_some() { "postgres" } else { "sqlite" }
        ));
        if let Some(database) = &database {
            database.run(&std::fs::read_to_string(server.data().join("catalog.sql")).unwrap());
            server.settings.push(("CATALOG".into(), database.url.clone()));
        }
        if format > 1 {
            server.settings.push(("KEY_FILE".into(), "data/example.key".into()));
        }
        (server, database)
    })
}

/// Starts the server again and again, and kills it later each time, until it has changed the schema.
fn upgrade_between_kills(server: &mut Server, database: Option<&Database>) {
    let own = Database::of(server);
    let is_done = || {
        database.unwrap_or(&own).run("SELECT description FROM _sqlx_migrations").contains(&"extents".into())
    };
    for milliseconds in (0..200).step_by(2).take_while(|_| !is_done()) {
        let mut process = server.command(&["serve"]).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(milliseconds));
        process.kill().and_then(|()| process.wait()).unwrap();
    }
    server.restart();
}

fn assert_is_whole(server: &Server, messages: usize) {
    server.assert_holds("plain", b"written by an earlier release");
    assert_eq!(server.call("GET /v1/messages/deleted").status, 404);
    let status = server.call("GET /v1/status").ok();
    let counts = ["messages", "degraded"].map(|name| number(&status[name]));
    assert!(counts == [messages, 0] && status["catalog_behind"] == false, "{status}");
    for listed in server.call("GET /v1/messages").ok()["messages"].as_array().unwrap() {
        let id = listed["id"].as_str().unwrap().replace('/', "%2F");
        assert_eq!(*listed, server.call(&format!("GET /v1/messages/{id}/info")).ok());
        assert_eq!(server.repair(&id)["repaired"], 0);
    }
}

#[test]
fn catalogs_of_format_one_are_upgraded() {
    for (mut server, database) in stores(1) {
        upgrade_between_kills(&mut server, database.as_ref());
        assert_is_whole(&server, 1);
    }
}

#[test]
fn catalogs_of_format_two_are_upgraded_with_their_unfinished_uploads() {
    for (mut server, database) in stores(2) {
        // However old the fixture is, its upload has not expired.
        let touch = "UPDATE uploads SET touched_at = 99999999999";
        database.as_ref().unwrap_or(&Database::of(&server)).run(touch);
        upgrade_between_kills(&mut server, database.as_ref());
        let s3 = S3::of(&server);
        assert_eq!(s3.call("GET /box/parts").text(), "the only part");
        assert_eq!(s3.call("HEAD /box/sealed").header("x-amz-meta-colour"), "tan");
        let upload = s3.call("GET /box?uploads").elements("UploadId").remove(0);
        let tags = s3.call(&format!("GET /box/unfinished?uploadId={upload}")).elements("ETag");
        assert_eq!(s3.complete(("/box/unfinished", &upload), &tags).status, 200);
        assert_eq!(s3.call("GET /box/unfinished").text(), "a waiting part");
        assert_is_whole(&server, 5);
    }
}

#[test]
fn packs_and_journals_give_a_catalog_with_versions_locks_and_users() {
    let mut server = Server::stopped(&[&WITH_S3[..], &[("DEVICES", "4"), ("PARITY", "2")]].concat());
    server.copy_fixture("packs");
    server.rebuild();
    let s3 = S3::of(&server);
    let listing = s3.call("GET /box?versions");
    assert_eq!(listing.elements("Key"), ["held", "hidden", "hidden"]);
    assert_eq!(listing.elements("DeleteMarker").len(), 1);
    assert_eq!(s3.call("GET /box/held").text(), "written by an earlier release");
    assert_eq!(s3.call("GET /box/held?tagging").elements("Value"), ["tan"]);
    let version = s3.call("HEAD /box/held").header("x-amz-version-id").to_owned();
    assert_eq!(s3.call(&format!("DELETE /box/held?versionId={version}")).status, 403);
    let users = server.call("GET /v1/admin/users").ok();
    let reader = users["users"].as_array().unwrap().iter().find(|user| user["name"] == "reader").unwrap();
    assert_eq!(reader["grants"][0]["target"], "box/h");
}
