//! Latency and memory as messages get many and large.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};

use bytes::Bytes;
use rustix::fs::{Advice, fadvise};

use crate::load::{in_threads, quiet_server, repeated, wrk};
use crate::report::{Target, heading, medians, row, seconds};
use crate::server::{Server, files_in, random_bytes};

const MESSAGES: usize = 10_000;

const USUAL_BYTES: usize = 256 << 20;

const LARGE_BYTES: usize = 2 << 30;

const TURNS: usize = 5;

const UPLOADS: usize = 32;

const UPLOAD_BYTES: usize = 64 << 20;

/// The small message is one default codeword, so that a read costs the same queries everywhere.
const SMALL_BYTES: usize = 97_280;

pub fn run() {
    let block = Bytes::from(random_bytes(16 << 20, 1));
    heading();
    ten_times_the_size(&block);
    let mut large = quiet_server();
    let symbols = large.put("m", repeated(&block, LARGE_BYTES))["symbols"].take();
    memory_row("a 2 GiB upload", &large, 400.0);
    large.restart();
    download(&large, LARGE_BYTES);
    memory_row("a 2 GiB download", &large, 400.0);

    let (alone, crowded) = (quiet_server(), quiet_server());
    [&alone, &crowded]
        .into_iter()
        .for_each(|server| _ = server.put("m?vertices=1024", block.slice(..SMALL_BYTES)));
    in_threads(16, |thread| {
        (thread..MESSAGES).step_by(16).for_each(|number| _ = crowded.put(&number.to_string(), "small"))
    });
    for decoder in ["verified", "adaptive", "checksum"] {
        let latency = |server: &Server, symbols: &dyn Display| latency(server, symbols, decoder);
        let [one, many, long] = medians(
            TURNS,
            [&mut || latency(&alone, &SMALL_BYTES), &mut || latency(&crowded, &SMALL_BYTES), &mut || {
                latency(warmed(&large), &symbols)
            }],
        );
        row(
            &format!("Symbol GET latency, `{decoder}`, with 10,000 messages against one"),
            [many, one],
            "µs",
            Target::AtMost(1.3),
        );
        row(
            &format!("Symbol GET latency, `{decoder}`, in 2 GiB against 95 KiB"),
            [long, one],
            "µs",
            Target::AtMost(1.3),
        );
    }
    let times = medians(
        TURNS,
        [&mut || latency(evicted(&large), &symbols, "adaptive"), &mut || {
            latency(&alone, &SMALL_BYTES, "adaptive")
        }],
    );
    row("Symbol GET latency, `adaptive`, in 2 GiB on disk against 95 KiB cached", times, "µs", Target::None);
    drop((large, crowded));

    in_threads(UPLOADS, |thread| _ = alone.put(&thread.to_string(), repeated(&block, UPLOAD_BYTES)));
    memory_row("32 uploads of 64 MiB at once", &alone, 1024.0);
}

fn ten_times_the_size(block: &Bytes) {
    let [long, usual] = [10 * USUAL_BYTES, USUAL_BYTES].map(|size| {
        let server = quiet_server();
        let put = seconds(|| _ = server.put("m", repeated(block, size)));
        let get = |server: &Server| seconds(|| download(server, size));
        let [from_disk, cached] = medians(3, [&mut || get(evicted(&server)), &mut || get(warmed(&server))]);
        let [put, from_disk, cached] = [put, from_disk, cached].map(|time| time * 1e9 / size as f64);
        [put, from_disk, cached, peak_memory(&server)]
    });
    let figures = [
        ("Time of a PUT", "ns/B"),
        ("Time of a GET from disk", "ns/B"),
        ("Time of a GET from the page cache", "ns/B"),
        ("Peak memory", "MiB"),
    ];
    for (index, (what, unit)) in figures.into_iter().enumerate() {
        row(
            &format!("{what}, for 2.5 GiB against 256 MiB"),
            [long[index], usual[index]],
            unit,
            Target::AtMost(1.5),
        );
    }
}

fn download(server: &Server, size: usize) {
    let downloaded =
        io::copy(&mut server.request("GET /v1/messages/m").send().unwrap(), &mut io::sink()).unwrap();
    assert_eq!(downloaded, size as u64);
}

/// Of reading random symbols one at a time, in microseconds.
fn latency(server: &Server, symbols: &dyn Display, decoder: &str) -> f64 {
    let request =
        format!("'/v1/messages/m/symbols/' .. math.random(0, {symbols} - 1) .. '?decoder={decoder}'");
    1e6 / wrk(&server.url, 1, &request).requests_per_second
}

/// The small message is in the page cache, so the large one is put there too.
fn warmed(server: &Server) -> &Server {
    let mut buffer = vec![0; 1 << 20];
    for mut shard in shards(server) {
        while shard.read(&mut buffer).unwrap() > 0 {}
    }
    server
}

fn evicted(server: &Server) -> &Server {
    shards(server).for_each(|shard| fadvise(shard, 0, None, Advice::DontNeed).unwrap());
    server
}

fn shards(server: &Server) -> impl Iterator<Item = File> {
    (0..16).flat_map(|device| files_in(&server.device(device))).map(|path| File::open(path).unwrap())
}

/// In MiB.
pub fn peak_memory(server: &Server) -> f64 {
    server.process_figure("status", "VmHWM:") as f64 / 1024.0
}

pub fn memory_row(work: &str, server: &Server, limit: f64) {
    let peaks = [peak_memory(server), limit];
    row(&format!("Peak memory for {work}, against its limit"), peaks, "MiB", Target::AtMost(1.0));
}
