//! Sealed messages beside unsealed ones on one server, and an audit beside a scrub.

use bytes::Bytes;

use crate::load::{QUIET, wrk};
use crate::report::{Target, heading, medians, row, seconds};
use crate::server::{Server, random_bytes};

const MESSAGE_BYTES: usize = 256 << 20;

const TURNS: usize = 5;

pub fn run() {
    let mut server = Server::stopped(&[QUIET[0], QUIET[1], ("KEY_FILE", "key")]);
    assert!(server.command(&["keygen", "key"]).output().unwrap().status.success());
    server.restart();
    let message = Bytes::from(random_bytes(MESSAGE_BYTES, 1));
    heading();

    let put = |seal: bool| {
        let time = seconds(|| _ = server.put(&format!("again?seal={seal}"), message.clone()));
        server.call("DELETE /v1/messages/again");
        MESSAGE_BYTES as f64 / time / 1e6
    };
    row(
        "Sealed PUT of 256 MiB, against unsealed",
        medians(TURNS, [&mut || put(true), &mut || put(false)]),
        "MB/s",
        Target::AtLeast(0.6),
    );

    let [sealed, open] =
        [true, false].map(|seal| server.put(&format!("{seal}?seal={seal}"), message.clone()));
    let get = |seal: bool| wrk(&server.url, 1, &format!("'/v1/messages/{seal}'")).bytes_per_second / 1e9;
    // Writing leaves the shards out of the page cache.
    _ = (get(true), get(false));
    row(
        "Sealed GET of 256 MiB, against unsealed",
        medians(TURNS, [&mut || get(true), &mut || get(false)]),
        "GB/s",
        Target::AtLeast(0.6),
    );

    let symbols = |info: &serde_json::Value| {
        let request = format!(
            "'/v1/messages/{}/symbols/' .. math.random(0, {} - 1) .. '?decoder=checksum', {{Accept = 'application/octet-stream'}}",
            info["sealed"], info["symbols"]
        );
        wrk(&server.url, 32, &request).requests_per_second
    };
    let rates = medians(TURNS, [&mut || symbols(&sealed), &mut || symbols(&open)]);
    row("Sealed symbol GET, against `checksum` unsealed", rates, "/s", Target::AtLeast(0.8));

    let reports = ["audit", "repair?dry_run=true"]
        .map(|route| server.call(&format!("POST /v1/admin/messages/true/{route}")).ok());
    let figures =
        |field: &str, unit: f64| reports.each_ref().map(|report| report[field].as_f64().unwrap() / unit);
    row("Bytes that an audit of it reads, against a scrub", figures("bytes_read", 1e6), "MB", Target::None);
    row("Its requests, against a scrub's", figures("storage_requests", 1.0), "", Target::None);
}
