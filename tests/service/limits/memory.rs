//! Requests that hold memory or work for long, and what they leave to the others.

use std::thread;
use std::time::Duration;

use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

/// A server whose object `/box/large` has four codewords, and lacks a device.
fn degraded(settings: &[(&str, &str)]) -> (Server, S3, Vec<u8>) {
    let server = Server::start(&[&WITH_S3[..], &NO_HEALING, settings].concat());
    let (s3, object) = (S3::of(&server), random_bytes(45_000_000, 1));
    s3.put("/box", "");
    s3.put("/box/large", object.clone());
    server.simulate([0], json!({"state": "offline"}));
    (server, s3, object)
}

#[test]
fn copies_that_do_not_fit_at_once_take_turns() {
    let (_server, s3, object) = degraded(&[("BUFFER_MEMORY", "48MiB"), ("QUEUE_TIMEOUT", "2m")]);
    let copy = |number: usize| {
        let answer = s3.send(&format!("PUT /box/{number}"), &[("x-amz-copy-source", "/box/large")], "");
        assert_eq!(answer.elements("ETag").len(), 1, "{}", answer.text());
    };
    thread::scope(|scope| (0..4).for_each(|number| _ = scope.spawn(move || copy(number))));
    assert!(s3.call("GET /box/3").bytes == object);
}

#[test]
fn slow_downloads_give_up_their_codewords_and_leave_room_for_uploads() {
    let settings = [("BUFFER_MEMORY", "128MiB"), ("QUEUE_TIMEOUT", "20s"), ("IDLE_TIMEOUT", "1h")];
    let (server, _, object) = degraded(&settings);
    let start = || Some(server.request("GET /v1/messages/box%2Flarge").send().unwrap());
    let mut stalled: Vec<_> =
        std::iter::from_fn(start).take(20).take_while(|answer| answer.status() == 200).collect();
    assert_eq!(stalled.len(), 20, "only 8 codewords of 11 MB fit in 96 MiB");
    server.put("upload", random_bytes(12_000_000, 2));
    let last = stalled.pop().unwrap();
    drop(stalled);
    assert!(last.bytes().unwrap() == object, "waiting for its own client is no cause to end a download");
}

#[test]
fn a_local_read_ends_with_its_request() {
    let server = Server::start(&NO_HEALING);
    server.put("m?vertices=1024", random_bytes(200_000, 1));
    let (line, reads) = ("GET /v1/messages/m/symbols/0?decoder=paper&l2=3&max_queries=262144", || {
        server.process_figure("io", "syscr:")
    });
    let before = reads();
    server.call(line).ok();
    let (whole, before) = (reads() - before, reads());
    server.simulate(0..16, json!({"latency_ms": 500}));
    let client = server.begin(line, "");
    eventually("it reads", || (reads() > before + 1000).then_some(()));
    drop(client);
    eventually("it has stopped reading", || {
        let earlier = reads();
        thread::sleep(Duration::from_secs(2));
        (reads() < earlier + 1000).then_some(())
    });
    assert!(reads() - before < whole / 2, "{} of {whole} reads", reads() - before);
}

#[test]
fn scrubs_and_audits_count_what_they_read() {
    for chore in ["SCRUB_INTERVAL", "AUDIT_INTERVAL"] {
        let server = Server::start(&[(chore, "1s")]);
        let stored = number(&server.put("m", random_bytes(1_000_000, 1))["stored_bytes"]);
        let (done, least) = match chore {
            "SCRUB_INTERVAL" => ("scrubbed_messages_total", stored * 9 / 10),
            _ => ("audits_total", 100 * 64),
        };
        let before = server.metric("storage_read_bytes_total");
        let count = server.metric(done);
        eventually("two more are done", || (server.metric(done) >= count + 2).then_some(()));
        assert!(server.metric("storage_read_bytes_total") >= before + least, "{chore}");
    }
}
