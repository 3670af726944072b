//! What `adaptive` and whole reads achieve under damage, over HTTP. Every seed is fresh.

use std::fmt;

use serde_json::{Value, json};

use crate::load::quiet_server;
use crate::server::{Server, random_bytes, try_send};

const READS: usize = 1000;

const SYMBOL_SIZES: [usize; 2] = [1, 64];

/// Name, injection, and whether the small code is measured too.
fn damages() -> Vec<(String, Value, bool)> {
    let uniform = |percent: f64, kind: &str, mask: &str| {
        let name = format!("{percent}% {kind}{}", if mask == "same" { ", same mask" } else { "" });
        (
            name,
            json!({"rate": percent / 100.0, "kind": kind, "mask": mask}),
            percent <= if mask == "same" { 0.5 } else { 5.0 },
        )
    };
    let silent = [0.0, 1.0, 5.0, 10.0, 20.0, 25.0, 50.0].map(|percent| uniform(percent, "silent", "random"));
    let same = [0.5, 3.0, 50.0].map(|percent| uniform(percent, "silent", "same"));
    let erased = [(15.0, "erase"), (15.0, "bitrot"), (25.0, "erase")]
        .map(|(percent, kind)| uniform(percent, kind, "random"));
    let aimed = ["neighborhood", "forged"]
        .map(|pattern| (format!("{pattern}, at the target"), json!({"pattern": pattern}), false));
    [&silent[..], &same, &erased, &aimed].concat()
}

struct Subject {
    id: String,
    message: Vec<u8>,
    symbol_size: usize,
}

#[derive(Default)]
struct Outcomes {
    wrong: usize,
    refused: usize,
    queries: u64,
}

impl fmt::Display for Outcomes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} / {} / {:.0}", self.wrong, self.refused, self.queries as f64 / READS as f64)
    }
}

pub fn run() {
    let server = quiet_server();
    let subjects =
        |vertices: usize| SYMBOL_SIZES.map(|symbol_size| Subject::store(&server, vertices, symbol_size));
    let (full, small, largest) = (subjects(1024), subjects(32), subjects(4096));
    println!("Each cell: wrong / refused / mean queries, of {READS} reads.\n");
    println!(
        "| Damage | n = 1,024, 1 B | n = 1,024, 64 B | n = 32, 1 B | n = 32, 64 B | Whole read, 1 B / 64 B |\n|---|--:|--:|--:|--:|---|"
    );
    for (name, faults, small_too) in damages() {
        let cells = |subjects: &[Subject; 2]| {
            let reads = |subject: &Subject| subject.read_symbols(&server, &faults).to_string();
            std::thread::scope(|scope| {
                subjects
                    .each_ref()
                    .map(|subject| scope.spawn(move || reads(subject)))
                    .map(|cell| cell.join().unwrap())
            })
        };
        let (full_cells, small_cells) =
            (cells(&full), if small_too { cells(&small) } else { Default::default() });
        let whole = full.each_ref().map(|subject| subject.read_whole(&server));
        println!(
            "| {name} | {} | {} | {} |",
            full_cells.join(" | "),
            small_cells.join(" | "),
            whole.join(" / ")
        );
    }
    let erased = full.each_ref().map(|subject| {
        server.clear(&subject.id);
        server.corrupt(&subject.id, json!({"rate": 0.3, "kind": "erase"}));
        subject.read_whole(&server)
    });
    println!("| 30% erase | | | | | {} |", erased.join(" / "));
    let clean =
        largest.each_ref().map(|subject| subject.read_symbols(&server, &json!({"count": 0})).to_string());
    println!(
        "\nUndamaged at n = 4,096: {} with 1-byte symbols, and {} with 64-byte ones.",
        clean[0], clean[1]
    );
}

impl Subject {
    fn store(server: &Server, vertices: usize, symbol_size: usize) -> Self {
        let (id, message) =
            (format!("{vertices}-{symbol_size}"), random_bytes(95 * vertices * symbol_size, rand::random()));
        server.put(&format!("{id}?vertices={vertices}&symbol_size={symbol_size}"), message.clone());
        Self { id, message, symbol_size }
    }

    /// An attack is aimed anew for each read. Other faults are drawn anew every hundred.
    fn read_symbols(&self, server: &Server, faults: &Value) -> Outcomes {
        let (mut outcomes, mut faults, is_aimed) =
            (Outcomes::default(), faults.clone(), faults["pattern"].is_string());
        for read in 0..READS {
            let index = rand::random_range(0..self.message.len() / self.symbol_size);
            if is_aimed {
                faults["target"] = index.into();
            }
            if is_aimed || read % 100 == 0 {
                server.clear(&self.id);
                server.corrupt(&self.id, faults.clone());
            }
            let answer = server.call(&format!("GET /v1/messages/{}/symbols/{index}", self.id)).json();
            outcomes.queries += answer["queries"].as_u64().unwrap();
            match answer["hex"].as_str() {
                Some(hex) => {
                    outcomes.wrong += usize::from(
                        hex != hex::encode(&self.message[index * self.symbol_size..][..self.symbol_size]),
                    )
                }
                None => outcomes.refused += 1,
            }
        }
        outcomes
    }

    /// A GET and then a repair, under the faults that stand.
    fn read_whole(&self, server: &Server) -> &'static str {
        let read = try_send(server.request(&format!("GET /v1/messages/{}", self.id)))
            .ok()
            .filter(|answer| answer.status == 200);
        let is_repaired = server.call(&format!("POST /v1/admin/messages/{}/repair", self.id)).status == 200;
        match read {
            Some(answer) if answer.bytes != self.message => "**wrong**",
            Some(_) if is_repaired => "exact",
            Some(_) => "exact, unrepaired",
            None => "refused",
        }
    }
}
