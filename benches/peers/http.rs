//! The service beside nginx, bare reads, and a plain durable write.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use bytes::Bytes;

use crate::load::{Nginx, quiet_server, wrk};
use crate::report::{Target, heading, medians, row, seconds};
use crate::server::{Server, files_in, random_bytes};

const MESSAGE_BYTES: usize = 256 << 20;

const CONNECTIONS: usize = 32;

const TURNS: usize = 7;

pub fn run() {
    let (server, message) = (quiet_server(), Bytes::from(random_bytes(MESSAGE_BYTES, 1)));
    let info = server.put("m", message.clone());
    let [size, symbols, stored] =
        ["symbol_size", "symbols", "stored_bytes"].map(|field| info[field].as_u64().unwrap() as usize);
    write_durably(&server.root.path().join("m"), &message, MESSAGE_BYTES);
    let nginx = Nginx::start(server.root.path());
    heading();

    let symbol = |decoder: &str| {
        format!(
            "'/v1/messages/m/symbols/' .. math.random(0, {symbols} - 1) .. '?decoder={decoder}', {{Accept = 'application/octet-stream'}}"
        )
    };
    let range = format!(
        "'/m', (function(i) return {{Range = string.format('bytes=%d-%d', i, i + {size} - 1)}} end)({size} * math.random(0, {symbols} - 2))"
    );
    let rate = |url: &str, request: &str| wrk(url, CONNECTIONS, request).requests_per_second;
    let rates =
        medians(TURNS, [&mut || rate(&server.url, &symbol("checksum")), &mut || rate(&nginx.url, &range)]);
    row("Symbol GET, `checksum`, against a range from nginx", rates, "/s", Target::AtLeast(0.8));

    let queries = server.call("GET /v1/messages/m/symbols/0?decoder=adaptive").ok()["storage_requests"]
        .as_u64()
        .unwrap() as usize;
    let mut served = || {
        let before = processor_seconds(server.pid());
        let requests = wrk(&server.url, CONNECTIONS, &symbol("adaptive")).requests;
        (processor_seconds(server.pid()) - before) / requests * 1e6
    };
    let codewords = info["codewords"].as_u64().unwrap();
    let times =
        medians(TURNS, [&mut served, &mut || bare_reads(&server, queries, size + 4, codewords) * 1e6]);
    row("Symbol GET, `adaptive`, CPU time against its bare preads", times, "µs", Target::AtMost(1.5));

    let speed = |url: &str, path: &str| wrk(url, 1, path).bytes_per_second / 1e9;
    let speeds =
        medians(TURNS, [&mut || speed(&server.url, "'/v1/messages/m'"), &mut || speed(&nginx.url, "'/m'")]);
    row("Healthy GET of 256 MiB, against nginx", speeds, "GB/s", Target::AtLeast(0.85));

    let plain_file = server.root.path().join("plain");
    let mut put = || {
        let time = seconds(|| _ = server.put("again", message.clone()));
        server.call("DELETE /v1/messages/again");
        stored as f64 / time / 1e6
    };
    let mut plain = || {
        let time = seconds(|| write_durably(&plain_file, &message, stored));
        fs::remove_file(&plain_file).unwrap();
        stored as f64 / time / 1e6
    };
    row(
        "Durable PUT of 256 MiB, against write and fsync (stored bytes)",
        medians(TURNS, [&mut put, &mut plain]),
        "MB/s",
        Target::AtLeast(0.35),
    );
}

fn write_durably(path: &std::path::Path, source: &[u8], size: usize) {
    let mut file = File::create(path).unwrap();
    for (block, start) in source.chunks(1 << 20).cycle().zip((0..size).step_by(1 << 20)) {
        file.write_all(&block[..block.len().min(size - start)]).unwrap();
    }
    file.sync_all().unwrap();
}

/// User and system time of a whole process.
pub fn processor_seconds(pid: u32) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    status
        .rsplit(')')
        .next()
        .unwrap()
        .split_whitespace()
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum::<f64>()
        / TICKS_PER_SECOND
}

/// The processor time of one read's preads: random records of one codeword, from the open shards.
fn bare_reads(server: &Server, queries: usize, record_size: usize, codewords: u64) -> f64 {
    const READS: usize = 3000;
    let shards: Vec<File> = (0..16)
        .flat_map(|device| files_in(&server.device(device)))
        .map(|path| File::open(path).unwrap())
        .collect();
    let records = shards.iter().map(|shard| shard.metadata().unwrap().len()).min().unwrap()
        / record_size as u64
        / codewords;
    let one_read = |_| {
        let first = rand::random_range(0..codewords) * records;
        (0..queries).map(move |query| {
            (query * 16 / queries, (first + rand::random_range(0..records)) * record_size as u64)
        })
    };
    let (places, mut record): (Vec<_>, _) = ((0..READS).flat_map(one_read).collect(), vec![0; record_size]);
    let before = processor_seconds(std::process::id());
    places.iter().for_each(|&(shard, offset)| shards[shard].read_exact_at(&mut record, offset).unwrap());
    (processor_seconds(std::process::id()) - before) / READS as f64
}
