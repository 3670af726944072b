//! Devices that fail as real ones do: slowly, partly, or for a moment.
//!
//! `device_timeout` is an hour where it matters, so a request that waited for a hung device would never end.

use std::fs;
use std::io::Write;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::proxy::{Fault, Proxy};
use crate::support::*;

/// Opening this file blocks until somebody writes to it, as any call does on a frozen mount.
fn hang(path: &Path) {
    let aside = path.with_extension("fifo");
    mknodat(CWD, &aside, FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::rename(aside, path).unwrap();
}

#[test]
fn nothing_waits_for_a_hung_device_and_its_threads_are_bounded() {
    let (mut server, message) = (Server::start(&[("DEVICE_TIMEOUT", "1h")]), random_bytes(300_000, 1));
    let info = server.put("m", message.clone());
    hang(&server.only_shard(3));
    hang(&server.device(3).join(".tannery-device"));
    eventually("the device is noticed", || {
        server.assert_holds("m", &message);
        (server.device_report(3)["state"] == "slow").then_some(())
    });
    for turn in 0..20 {
        assert_eq!(server.put("new", "x")["missing_devices"], json!([3]));
        assert_eq!(server.call("DELETE /v1/messages/new").status, 204);
        server.assert_symbol(&info, &message, turn, "");
        assert_eq!(server.call("GET /readyz").status, 200);
    }
    let is_stuck = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("wchan"))
            .is_ok_and(|call| call.contains("partner") || call.contains("pipe"))
    };
    assert!(
        fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten().filter(is_stuck).count()
            <= 32
    );
    assert!(server.stop().success());
}

#[test]
fn a_device_that_stays_hung_goes_offline() {
    let server = Server::start(&[("DEVICE_TIMEOUT", "2s"), ("DEVICES", "4")]);
    hang(&server.device(1).join(".tannery-device"));
    let report = eventually("it is offline", || {
        Some(server.device_report(1)).filter(|report| report["state"] == "offline")
    });
    assert!(report["problem"].as_str().unwrap().contains("hung"), "{report}");
}

#[test]
fn a_slow_device_is_passed_over_until_it_is_quick_again() {
    let (server, message) = (Server::start(&[]), random_bytes(100_000, 1));
    server.put("m", message.clone());
    server.simulate([6], json!({"latency_ms": 10_000}));
    eventually("writes go on without it", || {
        (server.put("new", "x")["missing_devices"] == json!([6])).then_some(())
    });
    server.assert_holds("m", &message);
    assert_eq!(
        json!([server.device_report(6)["state"], server.metric("device_slow{device=\"6\"}")]),
        json!(["slow", 1])
    );
    server.simulate([6], json!({}));
    eventually("the message has healed", || {
        (server.call("GET /v1/messages/new/info").ok()["degraded"] == false).then_some(())
    });
}

#[test]
fn load_alone_degrades_no_write() {
    let server = Server::start(&[("QUEUE_TIMEOUT", "5m")]);
    std::thread::scope(|scope| {
        for client in 0..32 {
            let server = &server;
            scope.spawn(move || {
                for turn in 0..3 {
                    let (id, message) = (format!("{client}-{turn}"), random_bytes(1 + 3000 * client, turn));
                    assert_eq!(server.put(&id, message.clone())["degraded"], false);
                    server.assert_holds(&id, &message);
                }
            });
        }
    });
}

#[test]
fn read_only_devices_are_shown_and_not_ready() {
    let mut server = Server::start(&[]);
    server.put("m", "old");
    server.stop();
    let script =
        "for device in data/devices/0[0-8]; do mount -o bind,ro $device $device || exit; done; exec \"$@\"";
    server.wrapper =
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"].map(String::from).into();
    if !server.command(&["--version"]).output().is_ok_and(|output| output.status.success()) {
        return report_skipped("the test on read-only mounts, because this user cannot mount with unshare");
    }
    server.restart();
    server.call("GET /readyz").assert_problem(503, "not_ready", "and 7 are");
    assert_eq!(
        json!([server.device_report(8)["state"], server.device_report(9)["state"]]),
        json!(["read_only", "online"])
    );
    send(server.request("PUT /v1/messages/m").body("new")).assert_problem(
        503,
        "devices_unavailable",
        "read-only",
    );
    server.assert_holds("m", b"old");
}

#[test]
fn a_mount_that_vanished_a_moment_ago_still_gets_its_deletion() {
    let server = Server::start(&[]);
    server.put("m", "x");
    let aside = server.data().join("unmounted");
    fs::rename(server.device(2), &aside).and_then(|()| fs::create_dir(server.device(2))).unwrap();
    assert_eq!((server.call("DELETE /v1/messages/m").status, files_in(&aside).len()), (204, 1));
    fs::rename(aside, server.device(2)).unwrap();
    eventually("the shard is deleted", || server.files().is_empty().then_some(()));
    assert_eq!(server.call("GET /v1/status").ok()["unaccounted_versions"], 0);
}

#[test]
fn a_device_restored_from_a_snapshot_is_noticed_and_healed() {
    let mut server = Server::start(&[]);
    server.put("before", "x");
    let kept = server.only_shard(9);
    (0..5).for_each(|number| _ = server.put(&format!("after-{number}"), "y"));
    let original = server.snapshot();
    for restarts in [false, true] {
        if restarts {
            server.stop();
        }
        files_in(&server.device(9))
            .iter()
            .filter(|path| **path != kept)
            .for_each(|path| fs::remove_file(path).unwrap());
        if restarts {
            server.restart();
        }
        eventually("the shards are back", || (server.snapshot() == original).then_some(()));
        eventually("that is on record", || {
            (server.call("GET /v1/status").ok()["degraded"] == 0).then_some(())
        });
        assert!(server.log().contains("snapshot"));
    }
}

#[test]
fn slow_uploads_hold_only_what_they_have_sent() {
    let (server, message) =
        (Server::start(&[("QUEUE_TIMEOUT", "0s"), ("IDLE_TIMEOUT", "10m")]), random_bytes(2_000_000, 1));
    server.put("m", message.clone());
    server.simulate(0..5, json!({"state": "offline"}));
    let begin = |number: usize| {
        let mut upload = server.begin(
            &format!("PUT /v1/messages/{number}"),
            "Content-Length: 100000000\r\nExpect: 100-continue\r\n",
        );
        assert_eq!(status_on(&mut upload), 100);
        upload.write_all(&message[..600_000]).unwrap();
        upload
    };
    let _slow: Vec<_> = (0..64).map(begin).collect();
    server.put("small", "x");
    server.assert_holds("m", &message);
}

#[test]
fn throttling_by_s3_is_never_taken_for_data_loss() {
    let Ok(s3) = std::env::var("TANNERY_TEST_S3") else {
        return report_skipped("a throttled S3 server, because TANNERY_TEST_S3 is not set");
    };
    let ((proxy, url), prefix) = (Proxy::before(&s3), rand::random::<u64>());
    let devices: Vec<_> =
        (0..4).map(|number| url.replacen('?', &format!("/{prefix}/{number}?"), 1)).collect();
    let server = Server::start(&[("DEVICES", &devices.join(",")), ("S3_TIMEOUT", "2s")]);
    server.put("m", "some bytes");
    proxy.intercept("GET .shard", usize::MAX, Fault::s3_error(503, "SlowDown"));
    let answer = server.call("GET /v1/messages/m");
    answer.assert_problem(503, "undecodable", "try again");
    assert_eq!((answer.header("retry-after"), server.metric("unrecoverable_codewords_total")), ("1", 0));
    proxy.mend();
    eventually("it reads again", || (server.call("GET /v1/messages/m").bytes == b"some bytes").then_some(()));
    assert_eq!(server.call("GET /v1/messages/m/info").ok()["degraded"], false);

    proxy.intercept("PUT", usize::MAX, Fault::s3_error(507, "InsufficientStorage"));
    send(server.request("PUT /v1/messages/m").body("new")).assert_problem(
        507,
        "storage_full",
        "nothing was stored",
    );
    assert_eq!(
        json!([server.device_report(0)["state"], server.call("GET /readyz").status]),
        json!(["full", 503])
    );
    proxy.mend();
    eventually("it is ready", || (server.call("GET /readyz").status == 200).then_some(()));
}

#[test]
fn symbol_reads_and_the_info_heed_conditions_and_wildcards() {
    let server = Server::start(&[("DEVICES", "4")]);
    let etag = format!("\"{}\"", server.put("m", "x")["blake3"].as_str().unwrap());
    for route in ["info", "symbols/0", "codewords/0/positions/0"] {
        let status = |tag: &str| {
            send(server.request(&format!("GET /v1/messages/m/{route}")).header("if-match", tag)).status
        };
        assert_eq!([status(&etag), status("\"other\"")], [200, 412]);
    }
    for (accept, form) in [
        ("*/*", "json"),
        ("application/octet-stream, */*", "octet-stream"),
        ("application/octet-stream;q=0.5, */*", "json"),
        ("application/json;q=0.1, application/*", "octet-stream"),
        ("application/json;q=0, */*;q=0.1", "octet-stream"),
    ] {
        let answer = send(server.request("GET /v1/messages/m/symbols/0").header("accept", accept));
        assert_eq!(answer.header("content-type"), format!("application/{form}"), "{accept}");
    }
}
