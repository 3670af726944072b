//! A catalog that is lost, restored or failed over says what it said before.

use super::*;
use crate::database::{Database, on_each_catalog};

const SETTINGS: [(&str, &str); 4] =
    [WITH_S3[0], WITH_S3[1], WITH_S3[2], ("API_TOKEN", "a-token-for-programs")];
const RETENTION: &str =
    "<Retention><Mode>COMPLIANCE</Mode><RetainUntilDate>2099-01-01T00:00:00Z</RetainUntilDate></Retention>";
const RULE: &str = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/>\
    <Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>";

impl Server {
    fn succeed(&self, command: &str) -> String {
        let (code, output, errors) = self.run(&Vec::from_iter(command.split(' ')));
        assert_eq!(code, 0, "{command}: {errors}");
        output
    }

    fn segments(&self, device: usize) -> Vec<std::path::PathBuf> {
        let mut segments = all_files_in(&self.device(device));
        segments.retain(|path| is_segment(path));
        segments.sort();
        segments
    }
}

/// All that clients can see of the bucket `vault`, and the users.
fn everything(server: &Server) -> Vec<String> {
    let (s3, users) = (S3::of(server), server.call("GET /v1/admin/users").ok().to_string());
    let versions = s3.call("GET /vault?versions");
    let mut lines = Vec::from_iter(
        ["versions", "uploads", "lifecycle", "versioning"].map(|what| format!("GET /vault?{what}")),
    );
    for (key, version) in versions.elements("Key").iter().zip(versions.elements("VersionId")) {
        lines.extend(
            ["", "tagging&", "retention&", "legal-hold&"]
                .map(|what| format!("GET /vault/{key}?{what}versionId={version}")),
        );
    }
    let describe = |line: &String| match s3.call(line) {
        Answer { status: 200, bytes, .. } => {
            format!("{line}: {}", String::from_utf8_lossy(&bytes[..bytes.len().min(9000)]))
        }
        Answer { status, .. } => format!("{line}: {status}"),
    };
    lines.iter().map(describe).chain([users]).collect()
}

/// Backs the catalog up, and then changes one thing of each kind. The last change waits for the log.
fn change_after_backup(server: &Server, catalog: &Database) -> (String, String, String) {
    let s3 = S3::of(server);
    assert_eq!(s3.send("PUT /vault", &[("x-amz-bucket-object-lock-enabled", "true")], "").status, 200);
    let [locked, bad] =
        ["locked", "bad"].map(|key| s3.put_version(&format!("/vault/{key}"), &[], random_bytes(300_000, 1)));
    s3.put_version("/vault/hidden", &[], "hidden");
    let marker = s3.call("DELETE /vault/hidden").header("x-amz-version-id").to_owned();
    s3.put("/vault?lifecycle", RULE);
    server.succeed("users add leaver");
    catalog.back_up();

    s3.put(&format!("/vault/locked?retention&versionId={locked}"), RETENTION);
    for line in [
        "/vault?lifecycle".into(),
        format!("/vault/hidden?versionId={marker}"),
        format!("/vault/bad?versionId={bad}"),
    ] {
        assert_eq!(s3.call(&format!("DELETE {line}")).status, 204);
    }
    s3.put_version("/vault/added", &[], "added");
    let upload = s3.begin_upload("/vault/unfinished", &[]);
    let tag = s3.put_part(("/vault/unfinished", &upload), 1, "a part");
    server.succeed("users remove leaver");
    (locked, upload, tag)
}

fn assert_goes_on(server: &Server, (locked, upload, tag): (String, String, String)) {
    let s3 = S3::of(server);
    s3.put(
        "/vault/locked?tagging",
        "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
    );
    assert_eq!(s3.call(&format!("DELETE /vault/locked?versionId={locked}")).status, 403);
    assert_eq!(s3.complete(("/vault/unfinished", &upload), &[tag]).status, 200);
    s3.assert_holds("/vault/unfinished", b"a part");
    s3.assert_holds("/vault/hidden", b"hidden");
    assert_eq!(server.unaccounted(), [""; 0]);
}

#[test]
fn a_restored_catalog_catches_up_before_it_serves() {
    for compacts in [false, true] {
        on_each_catalog("a restored catalog", &SETTINGS, |server, catalog| {
            let made = change_after_backup(server, catalog);
            if compacts {
                catalog.run("UPDATE blobs SET keep_until = 0");
                let before = server.segments(0);
                server.succeed("migrate");
                assert!(before.iter().all(|segment| !segment.exists()), "a checkpoint has left {before:?}");
            }
            let before = everything(server);
            server.kill();
            catalog.restore();
            server.restart();
            assert_eq!(everything(server), before);
            assert_goes_on(server, made);
        });
    }
}

#[test]
fn a_lost_catalog_comes_back_as_it_was() {
    on_each_catalog("a lost catalog", &SETTINGS, |server, catalog| {
        let made = change_after_backup(server, catalog);
        S3::of(server).put_version("/vault/last", &[], "not in the log yet");
        let before = everything(server);
        server.remove_catalog();
        if catalog.url.starts_with("postgres") {
            catalog.run("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
        }
        assert_eq!(server.rebuild()["restored"], 5);
        assert_eq!(everything(server), before);
        assert_goes_on(server, made);
    });
}

#[test]
fn no_front_end_acts_on_a_standby_that_lags() {
    let Some(catalog) = Database::postgres("a fail-over") else { return };
    let first = Server::start(&[&SETTINGS[..], &[("CATALOG", &catalog.url)]].concat());
    let (second, _) = join(&first);
    let made = change_after_backup(&first, &catalog);
    S3::of(&first).put_version("/vault/last", &[], "perhaps not in the log yet");
    let before = everything(&first);
    // The first request after the fail-over must not get through.
    first.signal(rustix::process::Signal::STOP);
    second.signal(rustix::process::Signal::STOP);
    catalog.set_default("work_mem = '4MB'");
    catalog.restore();
    second.signal(rustix::process::Signal::CONT);
    let remove = || S3::of(&second).call(&format!("DELETE /vault/locked?versionId={}", made.0)).status;
    assert_eq!(eventually("it answers", || Some(remove()).filter(|status| *status != 503)), 403);
    first.signal(rustix::process::Signal::CONT);
    // A connection that was in use a moment ago is not tested first, and so costs one request a 503.
    std::thread::sleep(std::time::Duration::from_millis(500));
    for server in [&first, &second] {
        assert_eq!(everything(server), before);
    }
    assert_goes_on(&second, made);
}

#[test]
fn a_promoted_standby_gets_the_last_write_of_a_front_end_that_has_died() {
    let Some(catalog) = Database::postgres("a fail-over without a later segment") else { return };
    let (first, one) = start(&[("CATALOG", &catalog.url)]);
    let (mut second, two) = join(&first);
    await_log_of(&catalog);
    first.signal(rustix::process::Signal::STOP);
    catalog.set_default("work_mem = '4MB'");
    let log = first.log_files();
    catalog.back_up();
    eventually("it is stored", || (two.send("PUT /box/k", &[], "acknowledged").status == 200).then_some(()));
    second.kill();
    first.cut_log_back_to(&log);
    catalog.restore();
    // The server reaches the standby before its promotion, which ends no connection.
    catalog.run("CREATE FUNCTION public.pg_is_in_recovery() RETURNS boolean AS 'SELECT true' LANGUAGE sql");
    catalog.set_default("search_path = public, pg_catalog");
    first.signal(rustix::process::Signal::CONT);
    eventually("it waits for the promotion", || first.log().contains("as a standby is").then_some(()));
    catalog.run(
        "UPDATE settings SET value = '00000000' WHERE name = 'timeline';
         CREATE OR REPLACE FUNCTION public.pg_is_in_recovery() RETURNS boolean AS 'SELECT false' LANGUAGE sql",
    );
    let answer =
        eventually("it answers", || Some(one.call("GET /box/k")).filter(|answer| answer.status != 503));
    assert_eq!(answer.text(), "acknowledged");
}

#[test]
fn a_change_that_the_log_cannot_take_is_not_acknowledged() {
    let (server, s3) = start(&[]);
    s3.put("/box/k", "kept");
    s3.put("/box/gone", random_bytes(300_000, 1));
    await_log(&server);
    let (tags, shards) =
        ("<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>", server.files().len());
    server.simulate(0..9, json!({ "state": "offline" }));
    assert_eq!(s3.send("PUT /box/k?tagging", &[], tags).status, 503);
    assert_eq!(s3.call("DELETE /box/gone").status, 204);
    eventually("the status tells", || {
        server.run(&["status"]).1.contains("writing the log has failed").then_some(())
    });
    assert_eq!(server.files().len(), shards, "shards went before the log said so");
    server.simulate(0..9, json!({ "state": "online" }));
    eventually("it is acknowledged", || {
        (s3.send("PUT /box/k?tagging", &[], tags).status == 200).then_some(())
    });
    eventually("the shards go", || (server.files().len() == shards - 16).then_some(()));
}

#[test]
fn a_log_that_cannot_be_read_stops_a_start_until_the_operator_gives_it_up() {
    let (mut server, s3) = start(&[("DEVICES", "4")]);
    let catalog = Database::of(&server);
    catalog.back_up();
    s3.put("/box/k", "kept");
    await_log(&server);
    server.kill();
    catalog.restore();
    for device in 0..4 {
        edit(server.segments(device).last().unwrap(), |bytes| {
            bytes.iter_mut().rev().take(300).for_each(|byte| *byte = 0)
        });
    }
    assert!(server.try_restart().unwrap_err().contains("rebuild-catalog --ignore-log"));
    assert_ne!(server.run(&["rebuild-catalog"]).0, 0);
    server.succeed("rebuild-catalog --ignore-log");
    lose_catalog(&mut server).assert_holds("/box/k", b"kept");
}

#[test]
fn segments_without_a_seal_are_not_believed_after_sealed_ones() {
    let (mut server, _) = start_sealing(&[]);
    let catalog = Database::of(&server);
    catalog.back_up();
    let key = server.settings.iter().position(|(name, _)| name == "KEY_FILE").unwrap();
    let key = server.settings.remove(key);
    server.restart();
    server.put("planted", "by anyone");
    await_log(&server);
    server.kill();
    catalog.restore();
    server.settings.push(key);
    assert!(server.try_restart().unwrap_err().contains("--trust-unsealed"));
    assert!(server.succeed("rebuild-catalog --trust-unsealed").contains("1 are not sealed"));
}

#[test]
fn the_log_is_read_from_a_cursor_in_the_order_of_the_commits() {
    let (server, s3) = start(&[]);
    let page = |after: &Value| server.call(&format!("GET /v1/admin/log?after={}", after.as_str().unwrap()));
    let first = server.call("GET /v1/admin/log").ok()["next"].take();
    s3.put("/box/a", "first");
    s3.put("/box/b", "second");
    await_log(&server);
    s3.put("/box/a", "third");
    s3.call("DELETE /box/b");
    await_log(&server);
    let (mut cursor, mut seen) = (first.clone(), Vec::new());
    while let Some(next) = Some(page(&cursor).ok()).filter(|next| next["next"] != cursor) {
        let changes = next["changes"].as_array().unwrap().iter();
        seen.extend(
            changes.map(|change| format!("{} {}", change["id"].as_str().unwrap(), change["removed"])),
        );
        cursor = next["next"].clone();
    }
    assert_eq!(seen, ["box/a false", "box/b false", "box/a true", "box/a false", "box/b true"]);
    server.compact();
    page(&first).assert_problem(409, "conflict", "no longer has");
}

#[test]
fn the_log_stays_small_and_an_idle_store_adds_nothing_to_it() {
    let (mut server, s3) = start(&[("DEVICES", "4")]);
    for round in 0..80 {
        s3.put(
            "/box?tagging",
            format!("<Tagging><TagSet><Tag><Key>a</Key><Value>{round}</Value></Tag></TagSet></Tagging>"),
        );
    }
    eventually("a checkpoint has come", || (server.segments(0).len() < 40).then_some(()));
    server.restart();
    let (before, rounds) = (server.segments(0), |status: Value| {
        let workers = status["workers"].as_array().unwrap();
        number(&workers.iter().find(|worker| worker["name"] == "writing the log").unwrap()["rounds"])
    });
    eventually("it has had its turns", || (rounds(server.call("GET /v1/status").ok()) >= 3).then_some(()));
    assert_eq!(server.segments(0), before);
    let status = server.call("GET /v1/status").ok();
    assert_eq!(number(&status["log_segments"]), before.len());
}
