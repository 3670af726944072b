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
    let foreign = server.device(0).join("notes");
    fs::rename(server.data().join("copy.db"), &foreign).unwrap();
    open_up(&server);
    assert!(readable_by_others(&server.data()).len() > 12);
    server.restart();
    assert_eq!(readable_by_others(&server.data()), [foreign], "what is not the server's is left as it is");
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
    for command in
        [&["ls"][..], &["info", id], &["audit", id], &["users", "allow", "ann", id, "--read"], &["users"]]
    {
        let (code, printed, complaint) = server.run(command);
        assert!(
            code == 0 && printed.contains(r"box/a\u000aforged\u000dforged"),
            "{command:?}: {printed}{complaint}"
        );
        assert!(!printed.contains("\nforged"), "{printed}");
    }
    s3.put("/box/aforgedforged", "another");
    assert_eq!(server.run(&["rm", id]).0, 0);
    assert_eq!(
        s3.call("GET /box").elements("Key"),
        ["aforgedforged"],
        "the name has reached the server whole"
    );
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

#[test]
fn every_kind_of_bad_setting_exits_with_2() {
    let cases: [(&[(&str, &str)], &str); 15] = [
        (&[("ZONES", "a,b")], "zones has 2 names"),
        (&[("PARITY", "3")], "parity 3 cannot be built"),
        (&[("DEVICES", "2"), ("PARITY", "2"), ("DATA_DIR", "two")], "parity 2 cannot be built"),
        (&[("PARITY", "2"), ("WRITE_MARGIN", "4")], "write_margin is 4"),
        (&[("S3_LISTEN", "127.0.0.1:0")], "never served without keys"),
        (&[("LISTEN", "127.0.0.1:1"), ("S3_LISTEN", "127.0.0.1:1")], "different ports"),
        (&[("KEY_FILE", "absent")], "cannot use the key file"),
        (&[("KEY_FILE", "file")], "cannot use the key file"),
        (&[("TLS_CERTIFICATE", "file"), ("TLS_KEY", "file")], "no certificate in PEM form"),
        (&[("AUDIT_LOG", "absent/audit")], "cannot write the audit_log"),
        (&[("DATA_DIR", "file/data")], "cannot create the data directory"),
        (&[("CATALOG", "sqlite:absent/catalog.db")], "cannot open absent/catalog.db"),
        (&[("CATALOG", "postgres://127.0.0.1/x?sslmode=always")], "sslmode must be"),
        (&[("DEVICES", "a,link"), ("DATA_DIR", "twins")], "are the same place"),
        (&[("LOG", "a=b=info")], "log"),
    ];
    let mut server = Server::stopped(&[]);
    fs::write(server.root.path().join("file"), "text").unwrap();
    fs::create_dir(server.root.path().join("a")).unwrap();
    std::os::unix::fs::symlink("a", server.root.path().join("link")).unwrap();
    // A server that does start must not hold up the test.
    server.wrapper = ["timeout", "60"].map(String::from).into();
    for (settings, words) in cases {
        let settings = [&[("LISTEN", "127.0.0.1:0")], settings].concat();
        server.settings = settings.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        let (code, _, complaint) = server.run(&["serve"]);
        assert!(code == 2 && complaint.contains(words), "{settings:?} gives {code}: {complaint}");
    }
}

#[test]
fn get_checks_an_object_of_several_parts_against_its_hash() {
    let mut server = Server::start(&[&WITH_S3[..], &[("DEVICES", "4"), ("PARITY", "1")]].concat());
    let (s3, bytes) = (S3::of(&server), random_bytes((10 << 20) + 1, 1));
    s3.put("/box", "");
    let (first, second) = bytes.split_at((5 << 20) + 1);
    let upload = s3.begin_upload("/box/k", &[]);
    let tags = (1..)
        .zip([first, second, &[]])
        .map(|(number, part)| s3.put_part(("/box/k", &upload), number, part.to_vec()));
    assert_eq!(s3.complete(("/box/k", &upload), &Vec::from_iter(tags)).status, 200);
    let (code, _, complaint) = server.run(&["get", "box/k", "-o", "out"]);
    assert!(code == 0 && fs::read(server.root.path().join("out")).unwrap() == bytes, "{complaint}");

    server.kill();
    let other = format!("UPDATE messages SET blake3 = '{}-3' WHERE id = 'box/k'", blake3::hash(b"other"));
    crate::database::Database::of(&server).run(&other);
    server.restart();
    let (code, _, complaint) = server.run(&["get", "box/k", "-o", "wrong"]);
    assert!(
        code == 4 && complaint.contains("the bytes changed") && !server.root.path().join("wrong").exists(),
        "{complaint}"
    );
}
