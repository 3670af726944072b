//! The S3 port beside the native one, and a store as its messages get many.

use std::ops::Range;

use bytes::Bytes;

use crate::load::{QUIET, in_threads, repeated, wrk};
use crate::report::{Target, heading, medians, row, seconds};
use crate::s3_client::{S3, WITH_S3};
use crate::scale::{memory_row, peak_memory};
use crate::server::{Server, random_bytes};

const MESSAGE_BYTES: usize = 256 << 20;

/// As the AWS CLI sends a file of 2 GiB: in parts of 8 MiB, ten at a time.
const PART_BYTES: usize = 8 << 20;
const PARTS: usize = 256;
const PARTS_AT_ONCE: usize = 10;

const TURNS: usize = 5;

pub fn run() {
    heading();
    transfers();
    multipart();
    many_keys();
}

fn start(settings: &[(&str, &str)]) -> (Server, S3) {
    let server = Server::start(&[&QUIET[..], &WITH_S3, settings].concat());
    let s3 = S3::of(&server);
    s3.put("/box", "");
    (server, s3)
}

fn transfers() {
    let ((server, s3), message) = (start(&[]), Bytes::from(random_bytes(MESSAGE_BYTES, 1)));
    let put_rate = |put: &dyn Fn()| {
        let time = seconds(put);
        s3.call("DELETE /box/k");
        MESSAGE_BYTES as f64 / time / 1e6
    };
    let mut through_s3 = || put_rate(&|| _ = s3.put("/box/k", message.clone()));
    let mut natively = || put_rate(&|| _ = server.put("box%2Fk", message.clone()));
    let rates = medians(TURNS, [&mut through_s3, &mut natively]);
    row("S3 PUT of 256 MiB, against the native route", rates, "MB/s", Target::AtLeast(0.6));

    s3.put("/box/k", message);
    let mut through_s3 = || {
        let mut headers = s3.sign("GET /box/k", &[]).headers;
        // wrk adds its own.
        headers.remove("host");
        let table: String = headers.iter().map(|(name, value)| format!("['{name}'] = '{value}', ")).collect();
        wrk(&format!("http://{}", s3.host), 1, &format!("'/box/k', {{{table}}}")).bytes_per_second / 1e9
    };
    let mut natively = || wrk(&server.url, 1, "'/v1/messages/box%2Fk'").bytes_per_second / 1e9;
    // Writing leaves the shards out of the page cache.
    natively();
    let rates = medians(TURNS, [&mut through_s3, &mut natively]);
    row("S3 GET of 256 MiB, against the native route", rates, "GB/s", Target::AtLeast(0.9));
}

fn multipart() {
    let ((server, s3), part) = (start(&[]), Bytes::from(random_bytes(PART_BYTES, 1)));
    let upload = ("/box/k", &*s3.begin_upload("/box/k", &[]));
    let tag = s3.put_part(upload, 1, part.clone());
    in_threads(PARTS_AT_ONCE, |thread| {
        let numbers = (2 + thread..=PARTS).step_by(PARTS_AT_ONCE);
        numbers.for_each(|number| _ = s3.put_part(upload, number, repeated(&part, PART_BYTES)));
    });
    assert_eq!(s3.complete(upload, &vec![tag; PARTS]).status, 200);
    memory_row("a 2 GiB multipart upload", &server, 400.0);
}

/// Only the catalog matters here, so each store has one device.
fn many_keys() {
    let [(_few, few), (crowded, many)] = [(); 2].map(|()| start(&[("DEVICES", "1"), ("WRITE_MARGIN", "0")]));
    // Returns the microseconds for each key.
    let fill = |s3: &S3, keys: Range<usize>| {
        let put = |number: usize| _ = s3.put(&format!("/box/{:05}", number * 7919 % 100_000), "");
        let time = seconds(|| in_threads(32, |thread| keys.clone().skip(thread).step_by(32).for_each(put)));
        time / keys.len() as f64 * 1e6
    };
    fill(&few, 0..1000);
    let (early, early_memory) = (fill(&many, 0..10_000), peak_memory(&crowded));
    fill(&many, 10_000..90_000);
    let times = [fill(&many, 90_000..100_000), early];
    row("Time of a PUT, for the last 10,000 of 100,000 against the first", times, "µs", Target::AtMost(1.5));
    let peaks = [peak_memory(&crowded), early_memory];
    row("Peak memory after 100,000 messages, against 10,000", peaks, "MiB", Target::AtMost(10.0));

    let page = |s3: &S3, after: String| {
        let line = format!("GET /box?list-type=2&start-after={after}");
        1e3 * seconds(|| assert!(s3.call(&line).bytes.len() > 1000 * "<Contents></Contents>".len()))
    };
    let mut among_many = || page(&many, format!("{:05}", rand::random_range(0..99_000)));
    let times = medians(101, [&mut among_many, &mut || page(&few, "0".into())]);
    row("A page of 1,000 keys among 100,000, against among 1,000", times, "ms", Target::AtMost(1.5));
}
