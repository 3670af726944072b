//! What the default read must achieve, over HTTP, on messages of 12 MB. Every seed is fresh.
//!
//! With `TANNERY_BASELINE` set to another build's binary, it also compares what a PUT costs.

use bytes::Bytes;
use rand::seq::index::sample;
use serde_json::{Value, json};

use crate::http::processor_seconds;
use crate::load::quiet_server;
use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::server::{Server, random_bytes, send};

const MESSAGE_BYTES: usize = 12_000_000;
const READS: usize = 2000;

/// Aimed errors and failing devices are set up anew for every read, so that the service suspects nobody yet.
const SLOW_READS: usize = 200;

/// `adaptive` is only there for comparison.
const ADAPTIVE_SHARE: usize = 10;

const RANGES: usize = 100;
const RANGE_BYTES: usize = 4096;

const PUT_BYTES: usize = 256 << 20;
const PUT_TURNS: usize = 15;

const CODES: [(&str, &str); 2] = [("ag16", "inner=ag16"), ("12+4", "parity=4")];

enum Damage {
    Scattered(Value),
    Aimed(&'static str),
    /// So many devices are in this simulated state.
    Devices(usize, &'static str),
}

struct Requirement {
    code: &'static str,
    damage: Damage,
    /// The most mean queries, and the greatest share of refusals.
    queries: usize,
    refused: f64,
}

fn requirements() -> Vec<Requirement> {
    const BUDGET: usize = 32_768;
    let scattered =
        |rate: f64, kind, mask| Damage::Scattered(json!({"rate": rate, "kind": kind, "mask": mask}));
    let silent = |rate| scattered(rate, "silent", "random");
    let all = [
        ("ag16", silent(0.0), 300, 0.0),
        ("ag16", silent(0.05), 300, 0.0),
        ("ag16", silent(0.2), 400, 0.0),
        ("ag16", Damage::Aimed("neighborhood"), BUDGET, 0.0),
        ("ag16", Damage::Aimed("forged"), BUDGET, 0.0),
        ("ag16", Damage::Aimed("crafted"), BUDGET, 0.0),
        ("ag16", Damage::Devices(1, "lying"), BUDGET, 0.0),
        ("ag16", Damage::Devices(4, "lying"), BUDGET, 0.0),
        ("12+4", silent(0.0), 400, 0.0),
        ("12+4", silent(0.02), 400, 0.002),
        ("12+4", scattered(0.002, "silent", "same"), 1500, 0.01),
        ("12+4", scattered(0.1, "erase", "random"), 845, 0.0),
        ("12+4", Damage::Aimed("forged"), BUDGET, 0.01),
        ("12+4", Damage::Devices(1, "lying"), 1500, 0.01),
        ("12+4", Damage::Devices(1, "offline"), 505, 0.0),
        ("12+4", Damage::Devices(2, "offline"), 1725, 0.0),
    ];
    all.into_iter()
        .map(|(code, damage, queries, refused)| Requirement { code, damage, queries, refused })
        .collect()
}

impl Damage {
    fn name(&self) -> String {
        match self {
            Self::Scattered(faults) => {
                let (percent, kind) =
                    (100.0 * faults["rate"].as_f64().unwrap(), faults["kind"].as_str().unwrap());
                format!("{percent}% {kind}{}", if faults["mask"] == "same" { ", alike" } else { "" })
            }
            Self::Aimed(pattern) => format!("`{pattern}`"),
            Self::Devices(count, state) => format!("{count} {state}"),
        }
    }
}

#[derive(Default)]
struct Outcomes {
    reads: usize,
    queries: usize,
    refused: usize,
    wrong: usize,
}

struct Subject<'a> {
    server: &'a Server,
    id: &'static str,
    message: &'a [u8],
    symbol_size: usize,
}

pub fn run() {
    let (server, message) = (quiet_server(), random_bytes(MESSAGE_BYTES, rand::random()));
    let subjects = CODES.map(|(id, query)| Subject::store(&server, id, query, &message));
    println!("| Code | Damage | Reads | Mean queries | Refused | Wrong | Required | `adaptive`, likewise |");
    println!("|---|---|--:|--:|--:|--:|---|--:|");
    for Requirement { code, damage, queries: most_queries, refused: most_refused } in requirements() {
        let name = damage.name();
        if !is_selected(&format!("{code} {name}")) {
            continue;
        }
        let subject = subjects.iter().find(|subject| subject.id == code).unwrap();
        let reads = if matches!(damage, Damage::Scattered(_)) { READS } else { SLOW_READS };
        let Outcomes { reads, queries, refused, wrong } = subject.read_symbols(&damage, "", reads);
        let is_met =
            wrong == 0 && queries <= most_queries * reads && refused as f64 <= most_refused * reads as f64;
        let other = subject.read_symbols(&damage, "?decoder=adaptive", reads / ADAPTIVE_SHARE);
        println!(
            "| {code} | {name} | {reads} | {} | {refused} | {wrong} | ≤ {most_queries}, ≤ {}%: {} | {}, {}, {} of {} |",
            queries / reads,
            100.0 * most_refused,
            if is_met { "met" } else { "**missed**" },
            other.queries / other.reads,
            other.refused,
            other.wrong,
            other.reads,
        );
    }
    for subject in subjects.iter().filter(|subject| is_selected(&format!("{} range", subject.id))) {
        let mut fetched = subject.read_ranges();
        fetched.sort_unstable();
        let [mean, median, most] =
            [fetched.iter().sum::<usize>() / RANGES, fetched[RANGES / 2], fetched[RANGES - 1]]
                .map(|bytes| bytes >> 10);
        println!(
            "\n{}: 4 KiB with 1% silent fetched {mean} KiB in the mean, {median} in the median, {most} at most.",
            subject.id
        );
    }
    if is_selected("small blobs") {
        small_blobs(&server);
    }
    if let Some(baseline) = std::env::var("TANNERY_BASELINE").ok().filter(|_| is_selected("put")) {
        compare_puts(&server, baseline);
    }
}

impl<'a> Subject<'a> {
    fn store(server: &'a Server, id: &'static str, query: &str, message: &'a [u8]) -> Self {
        let symbol_size =
            server.put(&format!("{id}?{query}"), message.to_vec())["symbol_size"].as_u64().unwrap();
        Self { server, id, message, symbol_size: symbol_size as usize }
    }

    fn read_symbols(&self, damage: &Damage, query: &str, reads: usize) -> Outcomes {
        let mut outcomes = Outcomes { reads, ..Outcomes::default() };
        for turn in 0..reads {
            let index = rand::random_range(0..self.message.len() / self.symbol_size);
            let mut devices = Vec::new();
            match damage {
                Damage::Scattered(faults) if turn % 100 == 0 => self.corrupt(faults.clone()),
                Damage::Scattered(_) => {}
                Damage::Aimed(pattern) => self.corrupt(json!({"pattern": pattern, "target": index})),
                Damage::Devices(count, state) => {
                    devices = sample(&mut rand::rng(), 16, *count).into_vec();
                    self.simulate(&devices, state);
                }
            }
            let answer =
                self.server.call(&format!("GET /v1/messages/{}/symbols/{index}{query}", self.id)).json();
            self.simulate(&devices, "online");
            let expected = hex::encode(&self.message[index * self.symbol_size..][..self.symbol_size]);
            outcomes.queries += answer["queries"].as_u64().unwrap() as usize;
            outcomes.refused += usize::from(answer["hex"].is_null());
            outcomes.wrong += usize::from(answer["hex"].as_str().is_some_and(|hex| hex != expected));
        }
        self.server.clear(self.id);
        outcomes
    }

    /// The bytes that the devices deliver for each range.
    fn read_ranges(&self) -> Vec<usize> {
        let delivered = || {
            let metrics = String::from_utf8(self.server.call("GET /metrics").bytes).unwrap();
            let line =
                metrics.lines().find_map(|line| line.strip_prefix("tannery_storage_read_bytes_total "));
            line.unwrap().parse::<usize>().unwrap()
        };
        let read = |_| {
            self.corrupt(json!({"rate": 0.01}));
            let (start, before) = (rand::random_range(0..self.message.len() - RANGE_BYTES), delivered());
            let request = self.server.request(&format!("GET /v1/messages/{}", self.id));
            let answer = send(request.header("range", format!("bytes={start}-{}", start + RANGE_BYTES - 1)));
            assert!(answer.bytes == self.message[start..][..RANGE_BYTES]);
            delivered() - before
        };
        (0..RANGES).map(read).collect()
    }

    fn corrupt(&self, faults: Value) {
        self.server.clear(self.id);
        self.server.corrupt(self.id, faults);
    }

    fn simulate(&self, devices: &[usize], state: &str) {
        for device in devices {
            let request = self.server.request(&format!("PUT /v1/admin/devices/{device}"));
            send(request.body(json!({"state": state}).to_string())).ok();
        }
    }
}

fn small_blobs(server: &Server) {
    println!("\n| Answered of 100, and wrong | 4 KiB | 16 KiB | 64 KiB | 256 KiB |\n|---|--:|--:|--:|--:|");
    for (query, rate) in [("inner=ag16", 0.1), ("inner=ag16", 0.2), ("parity=4", 0.02)] {
        let cells = [4, 16, 64, 256].map(|kibibytes| {
            let message = random_bytes(kibibytes << 10, rand::random());
            let subject = Subject::store(server, "small", query, &message);
            let Outcomes { reads, refused, wrong, .. } =
                subject.read_symbols(&Damage::Scattered(json!({"rate": rate})), "", 100);
            format!("{}, {wrong}", reads - refused)
        });
        println!("| `{query}`, {}% silent | {} |", 100.0 * rate, cells.join(" | "));
    }
}

fn compare_puts(server: &Server, baseline: String) {
    let mut other = Server::stopped(&[]);
    other.settings = server.settings.clone();
    // The shell drops this build's path, and becomes the other.
    other.wrapper = ["sh", "-c", r#"shift; exec "$0" "$@""#, &baseline].map(String::from).to_vec();
    other.restart();
    let message = Bytes::from(random_bytes(PUT_BYTES, 1));
    println!();
    heading();
    for (code, query) in CODES {
        let put = |server: &Server| {
            let before = processor_seconds(server.pid());
            server.put(&format!("large?{query}"), message.clone());
            processor_seconds(server.pid()) - before
        };
        let times = medians(PUT_TURNS, [&mut || put(server), &mut || put(&other)]);
        row(
            &format!("CPU time of a PUT of 256 MiB in {code}, against the baseline"),
            times,
            "s",
            Target::AtMost(1.05),
        );
        let waits =
            medians(PUT_TURNS, [&mut || seconds(|| _ = put(server)), &mut || seconds(|| _ = put(&other))]);
        row("Its time by the clock", waits, "s", Target::AtMost(1.05));
    }
}
