//! Full disks, vanishing clients, races and SIGTERM. Kills and power cuts are in `src/service/simulation`.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use rustix::process::Signal;

use crate::support::*;

/// Several small codewords, so that a write has many stages, in a code that is quick to set up.
const STAGED: &str = "inner=ag8&vertices=64&symbol_size=128";

#[test]
fn simulated_full_devices_refuse_writes_and_allow_deletes() {
    let server = Server::start(&[]);
    server.put("m", "old");
    server.simulate(0..16, json!({"state": "full"}));
    send(server.request("PUT /v1/messages/m").body("new")).assert_problem(507, "storage_full", "free space");
    server.assert_holds("m", b"old");
    assert_eq!(server.call("DELETE /v1/messages/m").status, 204);
    server.await_files(0);
}

#[test]
fn a_full_disk_deletes_although_writers_keep_trying() {
    let Some(server) = on_a_small_disk() else { return };
    let write = |name: String| send(server.request(&format!("PUT /v1/messages/{name}")).body("x")).status;
    let stored = (0..).take_while(|number| write(format!("m{number}")) == 201).count();
    assert!(stored > 20);
    let is_done = AtomicBool::new(false);
    let refusals: Vec<u16> = std::thread::scope(|scope| {
        for writer in 0..8 {
            let (write, is_done) = (&write, &is_done);
            scope.spawn(move || {
                for number in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    write(format!("w{writer}-{number}"));
                }
            });
        }
        let statuses =
            (0..stored).map(|number| server.call(&format!("DELETE /v1/messages/m{number}")).status);
        let refusals = statuses.filter(|&status| status != 204).collect();
        is_done.store(true, Ordering::Relaxed);
        refusals
    });
    assert_eq!(refusals, [0; 0]);
}

fn on_a_small_disk() -> Option<Server> {
    let mut server = Server::stopped(&[("ADMIN_TOKEN", "secret")]);
    let script = "mkdir -p data && mount -t tmpfs -o size=12m tmpfs data && exec \"$@\"";
    server.wrapper =
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"].map(String::from).into();
    if !server.command(&["--version"]).output().is_ok_and(|output| output.status.success()) {
        report_skipped(
            "the tests on a really full disk, because this user cannot mount a tmpfs with unshare",
        );
        return None;
    }
    server.restart();
    Some(server)
}

#[test]
fn a_really_full_disk_leaks_nothing_and_still_deletes() {
    let Some(server) = on_a_small_disk() else { return };
    let data = format!("/proc/{}/cwd/data", server.pid());
    let files =
        || (0..16).flat_map(|device| files_in(format!("{data}/devices/{device:02}").as_ref())).count();
    let old = random_bytes(1_000_000, 1);
    server.put("m", old.clone());

    let too_much = server.request("PUT /v1/messages/m?vertices=32").body(random_bytes(8_000_000, 2));
    send(too_much).assert_problem(507, "storage_full", "nothing was stored");
    server.assert_holds("m", &old);
    assert_eq!(files(), 16);

    assert!(fs::write(format!("{data}/filler"), vec![1; 12 << 20]).is_err());
    assert_eq!(send(server.request("PUT /v1/messages/other").body("x")).status, 507);
    server.assert_holds("m", &old);
    assert_eq!(server.call("DELETE /v1/messages/m").status, 204);
    eventually("its shards go", || (files() == 0).then_some(()));
    server.put("m", "there is room again");
}

#[test]
fn clients_that_vanish_or_stall_leave_nothing_held() {
    // With room for one request and one upload, anything leaked would block the next.
    let server = Server::start(&[
        ("IDLE_TIMEOUT", "1s"),
        ("MAX_REQUESTS", "1"),
        ("BUFFER_MEMORY", "16MiB"),
        ("WORKERS", "1"),
    ]);
    let message = random_bytes(24 << 20, 1);
    let until_admitted = |line: &str, body: &[u8]| {
        let attempt =
            || try_send(server.request(line).body(body.to_vec())).ok().filter(|answer| answer.status != 503);
        eventually("the request is admitted", attempt)
    };
    until_admitted("PUT /v1/messages/m?graph=complete", &message).ok();
    for stalls in [false, true] {
        let mut upload = server.begin(&format!("PUT /v1/messages/m?{STAGED}"), "Content-Length: 9000000\r\n");
        upload.write_all(&message[..500_000]).unwrap();
        eventually("partial shards exist", || (server.files().len() == 32).then_some(()));
        if stalls {
            assert_eq!(status_on(&mut upload), 408);
        }
        drop(upload);
        eventually("the partial shards are gone", || (server.files().len() == 16).then_some(()));

        let download = eventually("a download starts", || {
            let mut download = server.begin("GET /v1/messages/m", "");
            (status_on(&mut download) == 200).then_some(download)
        });
        let _kept_open = stalls.then_some(download);
        assert!(until_admitted("GET /v1/messages/m", b"").bytes == message);
        until_admitted("GET /v1/messages/m/info", b"").ok();
    }
    assert_eq!(until_admitted("DELETE /v1/messages/m", b"").status, 204);
    eventually("no download holds the shards", || server.files().is_empty().then_some(()));
}

#[test]
fn fifty_clients_on_one_id_see_whole_versions_only() {
    let server = Server::start(&[("QUEUE_TIMEOUT", "2m")]);
    let versions: Vec<Vec<u8>> = (0..4).map(|seed| random_bytes(100_000 + seed as usize, seed)).collect();
    let client = |number: usize| {
        for step in number..number + 6 {
            let (answer, allowed) = match step % 6 {
                0 | 3 => (
                    send(
                        server
                            .request(&format!("PUT /v1/messages/m?{STAGED}"))
                            .body(versions[number % 4].clone()),
                    ),
                    [200, 201],
                ),
                1 => (server.call("GET /v1/messages/m"), [200, 404]),
                2 => (server.call("POST /v1/admin/messages/m/repair"), [200, 404]),
                4 => (server.call("GET /v1/messages/m/symbols/5"), [200, 404]),
                _ => (server.call("DELETE /v1/messages/m"), [204, 404]),
            };
            assert!(allowed.contains(&answer.status), "{}", String::from_utf8_lossy(&answer.bytes));
            match (step % 6, answer.status) {
                (1, 200) => assert!(versions.contains(&answer.bytes)),
                (2, 200) => assert_eq!(answer.json()["repaired"], 0),
                (4, 200) => assert!(
                    versions.iter().any(|version| answer.json()["hex"] == hex::encode(&version[640..768]))
                ),
                _ => {}
            }
        }
    };
    thread::scope(|scope| (0..50).for_each(|number| _ = scope.spawn(move || client(number))));
    server.call("DELETE /v1/messages/m");
    eventually("every version is collected", || server.files().is_empty().then_some(()));
}

#[test]
fn a_download_survives_an_overwrite() {
    let (server, old) = (Server::start(&[]), random_bytes(32 << 20, 1));
    server.put("m?graph=complete", old.clone());
    let mut download = server.begin("GET /v1/messages/m", "");
    assert_eq!(status_on(&mut download), 200);
    server.put("m", "new");
    server.assert_holds("m", b"new");
    assert_eq!(server.files().len(), 32, "the old shards are still in use");
    let mut rest = Vec::new();
    download.read_to_end(&mut rest).unwrap();
    assert!(rest.ends_with(&old));
    eventually("the old shards are collected", || (server.files().len() == 16).then_some(()));
}

#[test]
fn sigterm_lets_an_upload_finish_and_a_second_server_is_refused() {
    let (mut server, message) = (Server::start(&[]), random_bytes(400_000, 1));
    let (code, _, complaint) = server.run(&["serve", "--listen", "127.0.0.1:0"]);
    assert!(code == 1 && complaint.contains("another tannery process is using data"), "{complaint}");

    let mut upload = server.begin(&format!("PUT /v1/messages/m?{STAGED}"), "Content-Length: 400000\r\n");
    upload.write_all(&message[..300_000]).unwrap();
    eventually("the upload is under way", || (server.files().len() == 16).then_some(()));
    server.signal(Signal::TERM);
    eventually("the server drains", || server.log().contains("draining").then_some(()));
    assert!(try_send(server.request("GET /healthz")).is_err());
    upload.write_all(&message[300_000..]).unwrap();
    assert_eq!(status_on(&mut upload), 201);
    assert!(server.process.take().unwrap().wait().unwrap().success());
    server.restart();
    server.assert_holds("m", &message);
}
