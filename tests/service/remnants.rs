//! Shards that turn up late or damaged, and what the store and a rebuild make of them.

use std::fs;
use std::path::PathBuf;

use crate::database::{Database, on_each_catalog};
use crate::support::*;

/// Copies of shards, with their places.
pub struct Remnants(Vec<(PathBuf, Vec<u8>)>);

impl Server {
    fn copy_shards_of(&self, id: &str) -> Remnants {
        let blobs = Database::of(self).run(&format!("SELECT version FROM blobs WHERE message = '{id}'"));
        let is_its = |path: &PathBuf| blobs.iter().any(|blob| path.ends_with(format!("{blob}.shard")));
        Remnants::of(self.files().into_iter().filter(is_its))
    }

    /// Leaves the stopped server with the shards of one write, whose commit never came.
    fn cut_off_a_write(&mut self) {
        self.cut_off("cut", |server| _ = server.put("cut", "off"));
    }

    fn restart_and_find(&mut self, unaccounted: &[&str]) {
        self.restart();
        eventually(&format!("{unaccounted:?} is listed"), || {
            (self.unaccounted() == unaccounted).then_some(())
        });
    }
}

impl Remnants {
    fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self(paths.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect())
    }

    /// Takes these files off the devices.
    pub fn take(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let remnants = Self::of(paths);
        remnants.0.iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
        remnants
    }

    pub fn put_back(&self) {
        assert!(!self.0.is_empty());
        for (path, bytes) in &self.0 {
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
        }
    }

    pub fn are_gone(&self) -> bool {
        self.0.iter().all(|(path, _)| !path.exists())
    }
}

#[test]
fn disks_restored_from_before_a_deletion_bring_nothing_back() {
    on_each_catalog("restored disks", &[], |server, catalog| {
        server.put("deleted", "deleted");
        server.put("replaced", "old");
        let snapshot = Remnants::of(server.files());
        assert_eq!(server.call("DELETE /v1/messages/deleted").status, 204);
        server.put("replaced", "new");
        catalog.run("UPDATE blobs SET keep_until = 0");
        server.restart();
        assert!(snapshot.are_gone());
        (0..2).for_each(|_| server.restart());
        assert_eq!(
            catalog.run("SELECT version FROM blobs WHERE state <> 'live'"),
            [""; 0],
            "they are remembered"
        );

        snapshot.put_back();
        server.restart();
        assert!(snapshot.are_gone());
        assert_eq!(server.call("GET /v1/status").ok()["catalog_behind"], false);
        snapshot.put_back();
        assert_eq!(server.rebuild()["restored"], 0);
        assert_eq!(server.call("GET /v1/messages/deleted").status, 404);
        server.assert_holds("replaced", b"new");
    });
}

#[test]
fn late_shards_of_a_write_that_was_cut_off_make_it_whole() {
    let mut server = Server::start(&[]);
    server.cut_off_a_write();
    let late = Remnants::take(server.files().into_iter().skip(3));
    server.restart_and_find(&["cut incomplete"]);
    late.put_back();
    server.restart_and_find(&[]);
    server.assert_holds("cut", b"off");
}

#[test]
fn a_write_that_was_cut_off_is_known_again_after_it_could_not_be_read() {
    let mut server = Server::start(&[]);
    server.cut_off_a_write();
    let whole = Remnants::of(server.files());
    server.files().iter().for_each(|path| edit(path, |bytes| bytes.truncate(bytes.len() - 100)));
    server.restart_and_find(&["cut unreadable"]);
    whole.put_back();
    server.restart_and_find(&[]);
    server.assert_holds("cut", b"off");
}

#[test]
fn a_write_that_was_cut_off_is_remembered_after_its_last_shard_has_gone() {
    let mut server = Server::start(&[]);
    server.cut_off_a_write();
    let snapshot = Remnants::take(server.files());
    server.restart_and_find(&[]);
    snapshot.put_back();
    server.restart();
    eventually("its shards are collected", || snapshot.are_gone().then_some(()));
    assert_eq!(server.call("GET /v1/status").ok()["catalog_behind"], false);
}

#[test]
fn a_rebuild_leaves_a_write_that_was_cut_off_and_has_rotted() {
    let mut server = Server::start(&[]);
    server.cut_off_a_write();
    let rot_records = |bytes: &mut Vec<u8>| {
        let trailer = bytes.windows(5).position(|start| start == br#"{"id""#).unwrap();
        bytes[32..trailer].fill(0xa5);
    };
    server.files().iter().for_each(|path| edit(path, rot_records));
    let report = server.rebuild();
    assert!(report["restored"] == 0 && report["skipped"].to_string().contains("cut"), "{report}");
    assert_eq!(server.call("GET /v1/messages/cut").status, 404);
}

#[test]
fn a_rebuild_takes_whatever_can_be_decoded() {
    let mut server = Server::start(&NO_HEALING);
    let message = random_bytes(200_000, 1);
    let tolerance = number(&server.put("m", message.clone())["device_losses_tolerated"]);
    server.kill();
    let shards = server.copy_shards_of("m");
    // The tolerance is that of the worst devices to lose, so most other choices of one more can be read.
    let is_readable_without = |server: &mut Server, step: usize| {
        shards.put_back();
        (0..=tolerance).for_each(|lost| fs::remove_file(&shards.0[lost * step % 16].0).unwrap());
        server.restart();
        server.call("GET /v1/messages/m").status == 200
    };
    assert!([1, 3, 5, 7].into_iter().any(|step| is_readable_without(&mut server, step)));
    server.remove_catalog();
    assert_eq!(server.rebuild()["restored"], 1);
    server.assert_holds("m", &message);
}

#[test]
fn an_audit_misses_no_trailer() {
    let server = Server::start(&NO_HEALING);
    server.put("m", random_bytes(200_000, 1));
    server.files().iter().for_each(|path| edit(path, |bytes| bytes.truncate(bytes.len() - 100)));
    let audit = || server.call("POST /v1/admin/messages/m/audit").ok();
    assert_eq!(
        (audit()["verdict"].take(), audit()["damaged_shards"].take()),
        (json!("uncertain"), json!(16))
    );
    assert_eq!(server.repair("m")["shards"], 16);
    assert_eq!(audit()["verdict"], "recoverable");
}

#[test]
fn a_rebuild_waits_for_a_missing_key_and_corrects_what_it_was_told_to_guess() {
    let mut server = Server::stopped(&[("DEVICES", "4"), ("KEY_FILE", "key")]);
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    server.put("m?seal=false", "older");
    let older = server.copy_shards_of("m");
    server.put("m", "sealed");
    server.remove_catalog();
    older.put_back();

    let key = server.settings.iter().position(|(name, _)| name == "KEY_FILE").unwrap();
    let key = server.settings.remove(key);
    let (code, _, refusal) = server.run(&["rebuild-catalog"]);
    assert!(code != 0 && refusal.contains("with the key") && server.try_restart().is_err(), "{refusal}");
    assert_eq!(server.run(&["rebuild-catalog", "--ignore-missing-keys"]).0, 0);
    server.restart();
    server.assert_holds("m", b"older");

    server.settings.push(key);
    assert_eq!(server.rebuild()["restored"], 1);
    server.assert_holds("m", b"sealed");
}

#[test]
fn what_was_deleted_under_a_reader_comes_back_with_no_rebuild() {
    let mut server = Server::start(&[]);
    // It is too large for the buffers of a connection, so a reader who takes nothing keeps its shards.
    let message = random_bytes(24 << 20, 1);
    server.put("moved", message.clone());
    server.settings.push(("PARITY".into(), "4".into()));
    server.restart();
    assert!(server.run(&["migrate"]).1.contains("Moved 1 blob"));
    server.put("deleted", message.clone());
    server.put("replaced", message);
    let ids = ["deleted", "moved", "replaced"];
    let mut readers = ids.map(|id| server.begin(&format!("GET /v1/messages/{id}"), ""));
    readers.iter_mut().for_each(|reader| assert_eq!(status_on(reader), 200));

    server.put("replaced", "new");
    for id in ids {
        assert_eq!(server.call(&format!("DELETE /v1/messages/{id}")).status, 204);
    }
    let unwritten = || Database::of(&server).run("SELECT records FROM outbox WHERE shipped = 0");
    eventually("the deletions reach the devices", || unwritten().is_empty().then_some(()));
    for _ in 0..2 {
        server.remove_catalog();
        assert_eq!(server.rebuild()["restored"], 0);
        server.await_files(0);
    }
}
