//! Configured limits, and overload.

mod memory;
#[path = "tls.rs"]
mod tls;

use std::io::{Cursor, Write};

use reqwest::blocking::Body;

use crate::support::*;

#[test]
fn sizes_and_budgets_are_limited() {
    let server =
        Server::start(&[("MAX_MESSAGE_SIZE", "1 mb"), ("MAX_JSON_SIZE", "1KiB"), ("MAX_QUERIES", "100")]);
    let message = random_bytes(1_000_000, 1);
    server.put("m", message.clone());
    assert_eq!(
        status_on(&mut server.begin("PUT /v1/messages/m", "Content-Length: 1000001\r\n")),
        413,
        "refused before any of the body"
    );
    let streamed =
        server.request("PUT /v1/messages/m?vertices=32").body(Body::new(Cursor::new(vec![0; 1_000_001])));
    send(streamed).assert_problem(413, "too_large", "max_message_size");
    server.assert_holds("m", &message);
    assert_eq!(server.files().len(), 16);

    let long = json!({"positions": vec![1; 1000]}).to_string();
    send(server.request("POST /v1/admin/messages/m/corrupt").body(long)).assert_problem(
        413,
        "too_large",
        "max_json_size",
    );
    server.call("GET /v1/messages/m/symbols/0?max_queries=5000&decoder=adaptive").assert_problem(
        503,
        "undecodable",
        "budget",
    );
}

#[test]
fn a_message_too_large_for_one_request_is_refused_before_its_body() {
    let (server, length) = (Server::start(&[]), format!("Content-Length: {}\r\n", (512_u64 << 30) + 1));
    assert_eq!(status_on(&mut server.begin("PUT /v1/messages/m", &length)), 413);
}

#[test]
fn overload_is_shed_while_health_checks_are_answered() {
    let server =
        Server::start(&[("MAX_REQUESTS", "2"), ("BUFFER_MEMORY", "16MiB"), ("QUEUE_TIMEOUT", "100ms")]);
    let begin_upload = |size: usize| {
        let mut upload = server
            .begin("PUT /v1/messages/slow", &format!("Content-Length: {size}\r\nExpect: 100-continue\r\n"));
        assert_eq!(status_on(&mut upload), 100);
        upload.write_all(b"x").unwrap();
        upload
    };
    let mut large = begin_upload(12_000_000);
    large.write_all(&vec![0; 11_000_000]).unwrap();
    let queued = eventually("the first upload's bytes have arrived", || {
        try_send(server.request("PUT /v1/messages/m").body(vec![0; 6_000_000]))
            .ok()
            .filter(|answer| answer.status == 503)
    });
    queued.assert_problem(503, "busy", "buffer_memory");

    let _small = begin_upload(10);
    let shed = server.call("GET /v1/messages");
    shed.assert_problem(503, "busy", "max_requests");
    assert_eq!((shed.header("retry-after"), server.call("GET /healthz").status), ("1", 200));
    drop(large);
    eventually("there is room", || (server.call("GET /v1/messages").status == 200).then_some(()));
}

#[test]
fn healthy_reads_go_on_during_a_repair() {
    let (server, message) = (Server::start(&[("WORKERS", "1")]), random_bytes(100_000, 1));
    let info = server.put("healthy", message.clone());
    server.put("damaged", message.clone());
    server.corrupt("damaged", json!({"rate": 0.05}));
    // The repair starts its commit on very slow devices; reads then find them quick again.
    server.simulate(0..16, json!({"latency_ms": 1000}));
    let request = server.request("POST /v1/admin/messages/damaged/repair");
    let repair = std::thread::spawn(|| send(request));
    eventually("the repair writes", || (server.files().len() > 32).then_some(()));
    server.simulate(0..16, json!({}));
    server.assert_holds("healthy", &message);
    server.assert_symbol(&info, &message, 0, "");
    assert_eq!(repair.join().unwrap().ok()["shards"], 16);
}
