//! What the default read and whole reads achieve under damage, over HTTP. Every seed is fresh.

mod stripes;

use std::fmt;

use rand::seq::index::sample;
use serde_json::{Value, json};

use crate::load::quiet_server;
use crate::report::{has_selection, is_selected, seconds};
use crate::server::{Server, random_bytes, send, try_send};

const READS: usize = 1000;

/// With lying devices, of which a new set is drawn for each row.
const READS_AMONG_LIARS: usize = 200;

/// A refusal spends the whole query budget. So a cell ends at this many, unless its row was selected.
const MAX_REFUSALS: usize = 20;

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
    reads: usize,
    wrong: usize,
    refused: usize,
    queries: u64,
}

impl fmt::Display for Outcomes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reads, wrong, refused, queries } = *self;
        write!(formatter, "{wrong} / {refused} / {:.0}", queries as f64 / reads as f64)?;
        if reads == READS { Ok(()) } else { write!(formatter, " (of {reads})") }
    }
}

pub fn run() {
    let server = quiet_server();
    let subjects =
        |vertices: usize| SYMBOL_SIZES.map(|symbol_size| Subject::store(&server, vertices, symbol_size));
    let (full, small) = (subjects(1024), subjects(32));
    println!("Each cell: wrong / refused / mean queries, of {READS} reads unless it says otherwise.\n");
    scattered_damage(&server, &full, &small);
    if is_selected("Undamaged at n = 4,096") {
        let [narrow, wide] = read_both(&server, &subjects(4096), None, READS);
        println!("\nUndamaged at n = 4,096: {narrow} with 1-byte symbols, and {wide} with 64-byte ones.");
    }
    lying_devices(&server, &full);
    stripes::run();
}

fn scattered_damage(server: &Server, full: &[Subject; 2], small: &[Subject; 2]) {
    println!(
        "| Damage | n = 1,024, 1 B | n = 1,024, 64 B | n = 32, 1 B | n = 32, 64 B | Whole read, 1 B / 64 B |"
    );
    println!("|---|--:|--:|--:|--:|---|");
    for (name, faults, small_too) in damages().into_iter().filter(|(name, ..)| is_selected(name)) {
        let cells = |subjects| read_both(server, subjects, Some(&faults), READS);
        let (full_cells, small_cells) =
            (cells(full), if small_too { cells(small) } else { Default::default() });
        let whole = full.each_ref().map(|subject| subject.read_and_repair(server));
        println!(
            "| {name} | {} | {} | {} |",
            full_cells.join(" | "),
            small_cells.join(" | "),
            whole.join(" / ")
        );
    }
    if is_selected("30% erase") {
        let whole = full.each_ref().map(|subject| {
            server.clear(&subject.id);
            server.corrupt(&subject.id, json!({"rate": 0.3, "kind": "erase"}));
            subject.read_and_repair(server)
        });
        println!("| 30% erase | | | | | {} |", whole.join(" / "));
    }
}

/// Each lying device inverts a bit in every symbol, under valid checksums.
fn lying_devices(server: &Server, subjects: &[Subject; 2]) {
    subjects.iter().for_each(|subject| server.clear(&subject.id));
    let set_state = |devices: &[usize], state: &str| {
        for device in devices {
            let request = server.request(&format!("PUT /v1/admin/devices/{device}"));
            send(request.body(json!({"state": state}).to_string())).ok();
        }
    };
    println!("\n| Devices of 16 | n = 1,024, 1 B | n = 1,024, 64 B | Whole read, 64 B | Its time |");
    println!("|---|--:|--:|---|--:|");
    for count in [1, 2, 3, 4, 6, 9, 11].into_iter().filter(|count| is_selected(&format!("{count} lying"))) {
        let liars = sample(&mut rand::rng(), 16, count).into_vec();
        set_state(&liars, "lying");
        // The local reads come first, since a whole read would tell the service who lies.
        let [narrow, wide] = read_both(server, subjects, None, READS_AMONG_LIARS);
        let mut whole = "";
        let time = seconds(|| whole = subjects[1].read_whole(server));
        println!("| {count} lying | {narrow} | {wide} | {whole} | {time:.2} s |");
        set_state(&liars, "online");
    }
}

fn read_both(server: &Server, subjects: &[Subject; 2], faults: Option<&Value>, reads: usize) -> [String; 2] {
    std::thread::scope(|scope| {
        let cells = subjects
            .each_ref()
            .map(|subject| scope.spawn(move || subject.read_symbols(server, faults, reads)));
        cells.map(|cell| cell.join().unwrap().to_string())
    })
}

impl Subject {
    fn store(server: &Server, vertices: usize, symbol_size: usize) -> Self {
        let (id, message) =
            (format!("{vertices}-{symbol_size}"), random_bytes(95 * vertices * symbol_size, rand::random()));
        server.put(&format!("{id}?vertices={vertices}&symbol_size={symbol_size}"), message.clone());
        Self { id, message, symbol_size }
    }

    /// An attack is aimed anew for each read. Other faults are drawn anew every hundred.
    fn read_symbols(&self, server: &Server, faults: Option<&Value>, reads: usize) -> Outcomes {
        let mut outcomes = Outcomes::default();
        let is_aimed = faults.is_some_and(|faults| faults["pattern"].is_string());
        while outcomes.reads < reads && (outcomes.refused < MAX_REFUSALS || has_selection()) {
            let index = rand::random_range(0..self.message.len() / self.symbol_size);
            if let Some(mut faults) = faults.filter(|_| is_aimed || outcomes.reads % 100 == 0).cloned() {
                if is_aimed {
                    faults["target"] = index.into();
                }
                server.clear(&self.id);
                server.corrupt(&self.id, faults);
            }
            outcomes.reads += 1;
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

    fn read_whole(&self, server: &Server) -> &'static str {
        match try_send(server.request(&format!("GET /v1/messages/{}", self.id))) {
            Ok(answer) if answer.status == 200 && answer.bytes == self.message => "exact",
            Ok(answer) if answer.status == 200 => "**wrong**",
            _ => "refused",
        }
    }

    /// A GET and then a repair, under the faults that stand.
    fn read_and_repair(&self, server: &Server) -> &'static str {
        let read = self.read_whole(server);
        let is_repaired = server.call(&format!("POST /v1/admin/messages/{}/repair", self.id)).status == 200;
        if read == "exact" && !is_repaired { "exact, unrepaired" } else { read }
    }
}
