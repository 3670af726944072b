//! What a server does as it is installed: its files' modes, signals, and what its commands print.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::s3::client::*;
use crate::support::*;

/// The files below a directory that another account could reach and read.
fn readable_by_others(path: &Path) -> Vec<PathBuf> {
    match path.metadata().unwrap() {
        metadata if metadata.permissions().mode() & 0o077 == 0 => Vec::new(),
        metadata if metadata.is_file() => vec![path.into()],
        _ => {
            fs::read_dir(path).unwrap().flat_map(|entry| readable_by_others(&entry.unwrap().path())).collect()
        }
    }
}

#[test]
fn no_other_account_can_read_what_the_server_writes_or_wrote() {
    let mut server = Server::stopped(&[("DEVICES", "4"), ("AUDIT_LOG", "data/audit")]);
    server.wrapper = ["sh", "-c", "umask 0 && exec \"$@\"", "sh"].map(String::from).into();
    fs::create_dir(server.data()).unwrap();
    let open_up = |server: &Server| {
        assert!(
            std::process::Command::new("chmod")
                .args(["-R", "a+rX"])
                .arg(server.data())
                .status()
                .unwrap()
                .success()
        );
    };
    open_up(&server);
    server.restart();
    server.put("m", "hello");
    assert_eq!(server.run(&["backup-catalog", "data/copy.db"]).0, 0);
    assert!(server.data().join("catalog.db-wal").exists());
    assert_eq!(readable_by_others(&server.data()), [] as [PathBuf; 0]);
    server.remove_catalog();
    assert_eq!(server.run(&["rebuild-catalog"]).0, 0);
    assert_eq!(readable_by_others(&server.data()), [] as [PathBuf; 0]);

    server.restart();
    server.kill();
    fs::remove_file(server.data().join("copy.db")).unwrap();
    open_up(&server);
    assert!(readable_by_others(&server.data()).len() > 12);
    server.restart();
    assert!(
        readable_by_others(&server.data()).iter().all(|path| path.starts_with(server.data().join("devices")))
    );
    server.assert_holds("m", b"hello");
}

#[test]
fn a_hang_up_does_not_end_the_server() {
    let mut server = Server::start(&[("DEVICES", "2")]);
    server.signal(Signal::HUP);
    eventually("it says so", || server.log().contains("got SIGHUP").then_some(()));
    server.put("m", "x");
    assert!(server.stop().success());
}

#[test]
fn a_line_feed_in_a_name_begins_no_line() {
    let server = Server::start(&[&WITH_S3[..], &[("DEVICES", "4")]].concat());
    let s3 = S3::of(&server);
    s3.put("/box", "");
    s3.put("/box/a%0Aforged%0Dforged", "x");
    let id = "box/a\nforged\rforged";
    assert_eq!(server.run(&["users", "add", "ann"]).0, 0);
    for command in [&["ls"][..], &["users", "allow", "ann", id, "--read"], &["users"]] {
        let (code, printed, complaint) = server.run(command);
        assert!(
            code == 0 && printed.contains(r"box/a\u000aforged\u000dforged"),
            "{command:?}: {printed}{complaint}"
        );
        assert!(!printed.contains("\nforged"), "{printed}");
    }
    let (code, _, complaint) = server.run(&["info", "box/absent\nforged"]);
    assert_eq!((code, complaint.lines().count()), (3, 1), "{complaint}");
}

#[test]
fn an_overdue_scrub_shows_before_any_has_ended() {
    let server = Server::start(&[("DEVICES", "2"), ("SCRUB", "false")]);
    server.put("old", "x");
    crate::database::Database::of(&server).run("UPDATE blobs SET scrubbed_at = 1000000");
    server.put("new", "x");
    assert_eq!(server.metric("oldest_scrub_timestamp_seconds"), 1_000_000);
}
