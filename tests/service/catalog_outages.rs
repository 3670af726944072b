//! Catalogs that stall, are busy, or take no changes.

use std::{fs, thread};

use rustix::process::Signal;

use crate::database::{Database, Session};
use crate::proxy::{Link, Proxy};
use crate::support::*;

/// Longer than any test waits, so that a test passes only if nothing waits this out.
const ENDLESS: (&str, &str) = ("CATALOG_TIMEOUT", "1h");

fn behind_a_proxy(catalog: &Database, timeout: (&str, &str)) -> (Proxy, Server) {
    let (proxy, url) = Proxy::before(&catalog.url);
    let server = Server::start(&[("DEVICES", "4"), ("CATALOG", &url), timeout]);
    server.put("m", "old");
    (proxy, server)
}

#[test]
fn a_query_that_is_never_answered_stops_neither_probing_nor_sigterm() {
    let Some(catalog) = Database::postgres("a catalog that never answers") else { return };
    let (proxy, mut server) = behind_a_proxy(&catalog, ENDLESS);
    proxy.set(Link::Blackhole);
    server.call("GET /readyz").assert_problem(503, "not_ready", "the catalog is not usable");

    // No request is made, so only the background probe can notice either change.
    let (device, away) = (server.device(3), server.data().join("away"));
    fs::rename(&device, &away).unwrap();
    eventually("the device is missed", || server.log().contains("a device is offline").then_some(()));
    fs::rename(&away, &device).unwrap();
    eventually("the device is found", || server.log().contains("a device came online").then_some(()));

    server.signal(Signal::TERM);
    let process = server.process.as_mut().unwrap();
    assert!(eventually("the server ends", || process.try_wait().unwrap()).success());
}

#[test]
fn a_request_gives_up_on_a_silent_catalog_and_the_next_finds_it_again() {
    let Some(catalog) = Database::postgres("the catalog's deadline") else { return };
    let (proxy, server) = behind_a_proxy(&catalog, ("CATALOG_TIMEOUT", "3s"));
    proxy.set(Link::Blackhole);
    let answer = send(server.request("PUT /v1/messages/m").body("new"));
    // If a connection was new just then, the request has waited for the comparison with the log, and says that.
    answer.assert_problem(503, "catalog_unavailable", "the catalog failed");
    assert!(answer.headers.contains_key("retry-after"));
    proxy.mend();
    eventually("it is ready", || (server.call("GET /readyz").status == 200).then_some(()));
    server.assert_holds("m", b"old");
}

#[test]
fn idle_connections_that_were_dropped_silently_fail_no_request() {
    let Some(catalog) = Database::postgres("silently dropped connections") else { return };
    let (proxy, server) = behind_a_proxy(&catalog, ENDLESS);
    proxy.drop_connections_silently();
    // A connection that was in use a moment ago is not yet idle, and is trusted.
    thread::sleep(std::time::Duration::from_millis(500));
    let put = server.request("PUT /v1/messages/m").body("new").timeout(PATIENCE);
    assert_eq!(send(put).status, 200);
    assert_eq!(send(server.request("GET /v1/messages/m").timeout(PATIENCE)).bytes, b"new");
}

#[test]
fn writes_wait_for_a_busy_sqlite_and_reads_do_not() {
    let server = Server::start(&[("DEVICES", "4"), ENDLESS]);
    ["kept", "deleted"].into_iter().for_each(|id| _ = server.put(id, id));
    let mut other = Session::open(&Database::of(&server).url).unwrap();
    other.run("BEGIN IMMEDIATE; INSERT INTO settings VALUES ('visitor', '')").unwrap();
    let requests =
        [server.request("PUT /v1/messages/new").body("new"), server.request("DELETE /v1/messages/deleted")];
    let writes = requests.map(|request| thread::spawn(|| send(request).status));
    (0..50).for_each(|_| server.assert_holds("kept", b"kept"));
    assert!(!writes.iter().any(|write| write.is_finished()));
    other.run("COMMIT").unwrap();
    assert_eq!(writes.map(|write| write.join().unwrap()), [201, 204]);
}

#[test]
fn a_sqlite_that_stays_busy_is_a_passing_failure() {
    let server = Server::start(&[("DEVICES", "4"), ("CATALOG_TIMEOUT", "3s")]);
    server.put("m", "old");
    let mut other = Session::open(&Database::of(&server).url).unwrap();
    other.run("BEGIN IMMEDIATE").unwrap();
    send(server.request("PUT /v1/messages/m").body("new")).assert_problem(
        503,
        "catalog_unavailable",
        "try again",
    );
    other.close();
    server.assert_holds("m", b"old");
    server.put("m", "new");
}

#[test]
fn a_read_only_database_is_not_ready() {
    let Some(catalog) = Database::postgres("a read-only database") else { return };
    let mut server = Server::start(&[("DEVICES", "4"), ("CATALOG", &catalog.url)]);
    server.put("m", "old");
    let shards = server.snapshot();
    catalog.set_default("default_transaction_read_only = on");
    let problem = || server.call("GET /readyz").json()["detail"].to_string();
    eventually("it says why it is not ready", || problem().contains("read-only").then_some(()));
    assert_eq!(server.call("GET /readyz").status, 503);
    assert_eq!(send(server.request("PUT /v1/messages/m").body("new")).status, 503);
    assert_eq!((server.call("DELETE /v1/messages/m").status, server.snapshot()), (503, shards));
    server.assert_holds("m", b"old");

    catalog.set_default("default_transaction_read_only = off");
    let put = || send(server.request("PUT /v1/messages/m").body("new")).status;
    eventually("it is ready again", || {
        (server.call("GET /readyz").status == 200 && put() == 200).then_some(())
    });
    catalog.set_default("default_transaction_read_only = on");
    assert!(server.try_restart().unwrap_err().contains("point the catalog setting at the primary"));
}

#[test]
fn a_large_catalog_is_checked_after_the_start() {
    let mut server = Server::start(&[("DEVICES", "4")]);
    server.put("m", "bytes");
    server.stop();
    let ballast = "CREATE TABLE ballast AS WITH RECURSIVE counter(n) AS \
        (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < 4000) SELECT zeroblob(1000) FROM counter";
    Database::of(&server).run(&format!("{ballast}; PRAGMA wal_checkpoint(TRUNCATE)"));
    server.restart();
    eventually("the check has ended", || server.log().contains("the catalog passed its check").then_some(()));
    assert_eq!(server.call("GET /readyz").status, 200);
    server.stop();

    // No query of the server's meets this page.
    edit(&server.data().join("catalog.db"), |file| file[2 << 20..][..4096].fill(0));
    server.restart();
    eventually("the damage is logged", || server.log().contains("tannery rebuild-catalog").then_some(()));
    server.call("GET /readyz").assert_problem(503, "not_ready", "tannery rebuild-catalog");
}
