//! Lost, outdated and damaged catalogs, none of which may cost a message while the devices are healthy.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use crate::database::{Database, on_each_catalog};
use crate::proxy::{Fault, Proxy};
use crate::support::*;

const FOUR_DEVICES: (&str, &str) = ("DEVICES", "4");
const NO_GRACE: (&str, &str) = ("GRACE_PERIOD", "0s");

/// Codewords of about a kilobyte, in a code that is quick to set up.
const SMALL: &str = "inner=ag8&vertices=16&symbol_size=4";

/// An upload of which some codewords are on the devices.
struct HalfUpload(TcpStream, Vec<u8>);

impl HalfUpload {
    fn begin(server: &Server, id: &str, bytes: &[u8]) -> Self {
        let (before, (start, rest)) = (server.files().len(), bytes.split_at(bytes.len() / 2));
        let length = format!("Content-Length: {}\r\n", bytes.len());
        let mut stream = server.begin(&format!("PUT /v1/messages/{id}?{SMALL}"), &length);
        stream.write_all(start).unwrap();
        eventually("the upload is under way", || (server.files().len() == before + 4).then_some(()));
        Self(stream, rest.into())
    }

    fn finish(mut self) -> u16 {
        self.0.write_all(&self.1).unwrap();
        status_on(&mut self.0)
    }
}

impl Server {
    fn store(&self, id: &str, bytes: &[u8]) {
        self.put(&format!("{id}?{SMALL}"), bytes.to_vec());
    }

    /// Its condition keeps a start from taking it.
    fn leave_cut_off_upload(&mut self, id: &str) {
        let request = |server: &Server| {
            server.request(&format!("PUT /v1/messages/{id}?{SMALL}")).header("if-none-match", "*")
        };
        self.cut_off(id, |server| _ = send(request(server).body(id.to_owned())).ok());
        self.restart();
    }
}

#[test]
fn a_rebuild_that_is_killed_again_and_again_loses_nothing() {
    let mut server = Server::start(&[FOUR_DEVICES, NO_GRACE]);
    let ids: Vec<_> = (0..60).map(|number| format!("message-{number}")).collect();
    ids.iter().for_each(|id| server.store(id, id.as_bytes()));
    let shards = server.snapshot();
    server.remove_catalog();
    assert!(server.try_restart().unwrap_err().contains("tannery rebuild-catalog"));
    for milliseconds in (0..400).step_by(20) {
        let mut command = server.command(&["rebuild-catalog"]);
        let mut rebuild = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(milliseconds));
        rebuild.kill().and_then(|()| rebuild.wait()).unwrap();
    }
    let report = server.rebuild();
    assert_eq!(number(&report["restored"]) + number(&report["known"]), ids.len(), "{report}");
    ids.iter().for_each(|id| server.assert_holds(id, id.as_bytes()));
    assert_eq!((server.snapshot(), server.unaccounted()), (shards, vec![]));
}

#[test]
fn a_backup_taken_during_an_upload_does_not_cost_the_message() {
    on_each_catalog("a backup during an upload", &[FOUR_DEVICES], |server, catalog| {
        let message = random_bytes(20_000, 1);
        let upload = HalfUpload::begin(server, "m", &message);
        catalog.back_up();
        assert_eq!(upload.finish(), 201);
        server.kill();
        let shards = server.snapshot();
        catalog.restore();
        server.restart();
        server.assert_holds("m", &message);
        assert_eq!((server.snapshot(), server.unaccounted()), (shards, vec![]));
    });
}

#[test]
fn a_catalog_that_goes_back_under_a_running_server_catches_up() {
    on_each_catalog("a catalog that goes back", &[FOUR_DEVICES, NO_GRACE], |server, catalog| {
        server.store("replaced", b"old");
        catalog.back_up();
        server.store("replaced", b"new");
        server.store("added", b"added");
        catalog.restore();
        eventually("it has caught up", || {
            (server.call("GET /v1/messages/added").status == 200).then_some(())
        });
        server.assert_holds("replaced", b"new");
        server.assert_holds("added", b"added");
        assert_eq!(server.call("GET /v1/status").ok()["catalog_behind"], false);
    });
}

#[test]
fn commits_are_durable_and_isolated_whatever_the_database_prefers() {
    let Some(catalog) = Database::postgres("PostgreSQL's defaults") else { return };
    catalog.set_default("synchronous_commit = off");
    catalog.set_default("default_transaction_isolation = serializable");
    let server = Server::start(&[FOUR_DEVICES, ("CATALOG", &catalog.url)]);
    catalog.run(
        "CREATE TABLE seen (settings TEXT);
         CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO seen VALUES (current_setting('synchronous_commit') || ', ' || current_setting('transaction_isolation'));
             RETURN NULL;
         END $$;
         CREATE TRIGGER see AFTER INSERT OR UPDATE OR DELETE ON blobs EXECUTE FUNCTION see()",
    );
    server.store("m", b"old");
    server.store("m", b"new");
    assert_eq!(server.call("DELETE /v1/messages/m").status, 204);
    assert_eq!(catalog.run("SELECT DISTINCT settings FROM seen"), ["on, read committed"]);
}

#[test]
fn an_upload_that_lost_its_lease_is_refused_and_no_rebuild_brings_it_back() {
    on_each_catalog("a lost lease", &[FOUR_DEVICES], |server, catalog| {
        server.store("m", b"acknowledged");
        let shards = server.snapshot();
        // What other front ends do, sooner and later, about an upload whose writer seems gone.
        for edit in ["UPDATE blobs SET state = 'retired'", "DELETE FROM blobs"] {
            let upload = HalfUpload::begin(server, "m", &random_bytes(20_000, 1));
            catalog.run(&format!("{edit} WHERE state = 'writing' AND message = 'm'"));
            assert_eq!(upload.finish(), 503);
            eventually("its shards go", || (server.snapshot() == shards).then_some(()));
        }
        assert_eq!(server.rebuild()["restored"], 0);
        server.assert_holds("m", b"acknowledged");
    });
}

#[test]
fn a_replacement_is_newer_although_the_clock_went_back() {
    on_each_catalog("a clock that goes back", &[FOUR_DEVICES], |server, catalog| {
        server.store("m", b"old");
        server.kill();
        // As if it had been written while the clock was a day ahead.
        catalog.run(
            "UPDATE messages SET created = created + 86400000000, sequence = sequence + 86400000000, modified = modified + 86400;
             UPDATE blobs SET sequence = sequence + 86400000000",
        );
        server.restart();
        let date = server.call("GET /v1/messages/m").header("last-modified").to_owned();
        server.store("m", b"new");
        let answer = send(server.request("GET /v1/messages/m").header("if-modified-since", &date));
        assert_eq!((answer.status, &answer.bytes[..]), (200, &b"new"[..]));
        assert_eq!(
            send(server.request("DELETE /v1/messages/m").header("if-unmodified-since", &date)).status,
            412
        );
    });
}

#[test]
fn markers_that_cannot_be_read_are_not_taken_for_absent() {
    let Some(s3) = service("TANNERY_TEST_S3", "unreadable markers on S3") else { return };
    let ((proxy, url), prefix) = (Proxy::before(s3.as_str()), rand::random::<u64>());
    let devices: Vec<_> =
        (0..4).map(|number| url.replacen('?', &format!("/{prefix}/{number}?"), 1)).collect();
    let mut server = Server::start(&[("DEVICES", &devices.join(","))]);
    server.store("m", b"kept");
    server.remove_catalog();
    let writes = proxy.seen("PUT");

    proxy.intercept("GET .tannery-device", usize::MAX, Fault::s3_error(503, "SlowDown"));
    let refusal = server.try_restart().unwrap_err();
    assert!(refusal.contains("known to be empty") && refusal.contains("cannot be reached"), "{refusal}");
    assert_eq!(proxy.seen("PUT"), writes);
    proxy.mend();
    assert_eq!(server.rebuild()["restored"], 1);
    server.assert_holds("m", b"kept");
}

#[test]
fn a_new_catalog_is_refused_on_devices_whose_markers_are_garbled_unreadable_or_gone() {
    let mut server = Server::start(&[FOUR_DEVICES]);
    server.store("m", b"kept");
    server.remove_catalog();
    let markers = [0, 1, 2, 3].map(|number| server.device(number).join(".tannery-device"));
    let shards = server.snapshot();
    markers.iter().for_each(|marker| fs::write(marker, "{").unwrap());
    assert!(server.try_restart().unwrap_err().contains("damaged device marker"));
    markers.iter().for_each(|marker| fs::remove_file(marker).and_then(|()| fs::create_dir(marker)).unwrap());
    assert!(server.try_restart().unwrap_err().contains("cannot be reached"));
    markers.iter().for_each(|marker| fs::remove_dir(marker).unwrap());
    assert!(server.try_restart().unwrap_err().contains("holds shards without a device marker"));
    assert_eq!(server.snapshot(), shards);
}

#[test]
fn a_zeroed_page_of_the_catalog_is_refused_or_harmless() {
    const PAGE: usize = 4096;
    let mut server = Server::start(&[FOUR_DEVICES, NO_GRACE]);
    let ids: Vec<_> = (0..12).map(|number| format!("message-{number}")).collect();
    ids.iter().for_each(|id| server.store(id, id.as_bytes()));
    server.stop();
    Database::of(&server).run("PRAGMA wal_checkpoint(TRUNCATE)");
    let (path, shards) = (server.data().join("catalog.db"), server.snapshot());
    let (sound, mut refusals) = (fs::read(&path).unwrap(), 0);
    for start in (0..sound.len()).step_by(PAGE) {
        server.remove_catalog();
        fs::write(&path, [&sound[..start], &[0; PAGE], &sound[start + PAGE..]].concat()).unwrap();
        match server.try_restart() {
            Ok(()) => ids.iter().for_each(|id| server.assert_holds(id, id.as_bytes())),
            Err(refusal) => {
                assert!(refusal.contains("tannery rebuild-catalog"), "byte {start}: {refusal}");
                refusals += 1;
            }
        }
    }
    assert!(refusals > 0 && server.snapshot() == shards);
    server.remove_catalog();
    assert_eq!(server.rebuild()["restored"], ids.len());
}

#[test]
fn only_tannerys_own_partial_files_are_cleared_away() {
    let mut server = Server::start(&[FOUR_DEVICES, NO_GRACE]);
    let upload = HalfUpload::begin(&server, "m", &random_bytes(20_000, 1));
    server.kill();
    drop(upload);
    let names = ["notes.partial", "notes.shard", "tannery-notes.partial", "sixteenletters16.partial"];
    let mut theirs = names.map(|name| server.device(0).join(name));
    theirs.iter().for_each(|path| fs::write(path, "a user's").unwrap());
    server.restart();
    server.call("DELETE /v1/admin/unaccounted").ok();
    theirs.sort();
    assert_eq!(Vec::from_iter(server.snapshot().into_keys()), theirs);
}

#[test]
fn an_upload_that_was_cut_off_is_kept_and_shown_until_it_is_purged_or_its_grace_ends() {
    let mut server = Server::start(&[FOUR_DEVICES]);
    ["first", "second", "third", "fourth"].into_iter().for_each(|id| server.leave_cut_off_upload(id));
    eventually("the log tells", || server.log().contains("unaccounted versions: 4").then_some(()));
    let bytes: u64 = server.files().iter().map(|path| path.metadata().unwrap().len()).sum();
    let (status, metrics) = (server.call("GET /v1/status").ok(), server.call("GET /metrics").bytes);
    assert_eq!((&status["unaccounted_bytes"], &status["catalog_behind"]), (&json!(bytes), &json!(false)));
    assert!(String::from_utf8(metrics).unwrap().contains("tannery_unaccounted_versions 4\n"));
    let (code, status, _) = server.run(&["status"]);
    assert!(code == 0 && status.contains("`tannery unaccounted` lists them"), "{status}");

    let listing = server.run(&["unaccounted"]).1;
    let line = listing.lines().find(|line| line.ends_with("first")).unwrap();
    assert!(line.contains("unacknowledged") && line.contains("days"), "{listing}");
    assert_eq!(server.run(&["unaccounted", "purge", &line[..32]]).1, "Purged 1 version.\n");
    assert_ne!(server.run(&["unaccounted", "purge"]).0, 0, "it must be told what to purge");
    assert_eq!(server.files().len(), 12);

    // Deleting an id takes its cut-off upload along.
    server.store("second", b"acknowledged");
    server.store("third", b"acknowledged");
    assert_eq!(server.call("DELETE /v1/messages/third").status, 204);
    assert_eq!(server.rebuild()["restored"], 0);
    assert_eq!(server.unaccounted(), ["fourth unacknowledged", "second unacknowledged"]);
    assert_eq!(server.run(&["unaccounted", "purge", "--all"]).1, "Purged 2 versions.\n");

    server.settings.push(("GRACE_PERIOD".into(), "1s".into()));
    server.leave_cut_off_upload("fifth");
    server.await_files(4);
    server.assert_holds("second", b"acknowledged");
}
