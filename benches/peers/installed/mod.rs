//! The store that `tannery init` makes, sealed and 12+4, beside MinIO with the same parity.
//!
//! A client such as s5cmd takes half of a small machine for itself. So the load is wrk's, with presigned
//! URLs, and the figure that counts is the requests for each second of the server's processor time.

mod disks;
mod store;

use store::{Kind, Objects, Store};

use crate::minio::are_peers_installed;
use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::server::{random_bytes, send};

const TURNS: usize = 3;

const TINY: Objects = Objects { size: 4 << 10, count: 500 };
const SMALL: Objects = Objects { size: 64 << 10, count: 300 };
const MEDIUM: Objects = Objects { size: 1 << 20, count: 64 };
const LARGE: Objects = Objects { size: 16 << 20, count: 16 };

#[derive(Clone, Copy)]
enum Work {
    Put(usize),
    Get(Objects),
    /// So many bytes from anywhere in a large object.
    Range(usize),
}

/// A name, the work, the connections, and the least multiple of MinIO's requests for a second of the processor.
type Row = (&'static str, Work, usize, f64);

const HEALTHY: [Row; 14] = [
    ("4 KiB PUT", Work::Put(TINY.size), 64, 22.0),
    ("4 KiB GET", Work::Get(TINY), 64, 8.0),
    ("64 KiB PUT", Work::Put(SMALL.size), 32, 12.0),
    ("64 KiB GET", Work::Get(SMALL), 32, 5.0),
    ("1 MiB PUT", Work::Put(MEDIUM.size), 16, 3.0),
    ("1 MiB GET", Work::Get(MEDIUM), 16, 2.0),
    ("16 MiB PUT", Work::Put(LARGE.size), 16, 2.0),
    ("16 MiB GET", Work::Get(LARGE), 16, 1.3),
    ("4 KiB out of 16 MiB", Work::Range(TINY.size), 64, 15.0),
    ("1 MiB out of 16 MiB", Work::Range(MEDIUM.size), 16, 2.0),
    ("4 KiB PUT, alone", Work::Put(TINY.size), 1, 1.0),
    ("4 KiB GET, alone", Work::Get(TINY), 1, 1.0),
    ("16 MiB PUT, alone", Work::Put(LARGE.size), 1, 1.0),
    ("16 MiB GET, alone", Work::Get(LARGE), 1, 1.0),
];

const DEGRADED: [Row; 2] = [
    ("4 KiB GET, 4 disks gone", Work::Get(TINY), 8, 2.0),
    ("16 MiB GET, 4 disks gone", Work::Get(LARGE), 8, 1.0),
];

pub fn run() {
    if is_selected("bad pages") {
        disks::bad_pages();
    }
    if !are_peers_installed() {
        return;
    }
    let stores = [Kind::Tannery, Kind::Minio, Kind::EncryptedMinio].map(Store::start);
    compare(&stores, &HEALTHY);
    heading();
    if is_selected("signed chunks") {
        signed_chunks(&stores);
    }
    if is_selected("cold") {
        disks::cold(&stores[0], &stores[1]);
    }
    for store in &stores {
        [TINY, LARGE].into_iter().for_each(|objects| store.fill(objects));
        store.lose_disks([1, 4, 7, 10]);
    }
    compare(&stores, &DEGRADED);
}

fn compare(stores: &[Store; 3], rows: &[Row]) {
    println!("\n| Work (connections) | Tannery | MinIO | Encrypted | Ratio | Target | Ratio by the clock |");
    println!("|---|--:|--:|--:|--:|---|--:|");
    for &(name, work, connections, target) in rows.iter().filter(|row| is_selected(row.0)) {
        let turns = [(); TURNS].map(|()| stores.each_ref().map(|store| store.load(work, connections)));
        let median = |store: usize, figure: usize| {
            let mut figures = turns.map(|turn| turn[store][figure]);
            figures.sort_by(f64::total_cmp);
            figures[TURNS / 2]
        };
        let [ours, theirs, encrypted] = [0, 1, 2].map(|store| median(store, 0));
        let (ratio, by_clock) = (ours / theirs, median(0, 1) / median(1, 1));
        let verdict = if ratio >= target && by_clock >= 1.0 { "met" } else { "**missed**" };
        println!(
            "| {name} ({connections}) | {ours:.0} | {theirs:.0} | {encrypted:.0} | {ratio:.2} | ≥ {target}: {verdict} | {by_clock:.2} |"
        );
    }
    println!();
}

/// One client sends 64 MiB as `mc` does, in signed chunks of 64 KiB. It has signed them beforehand.
fn signed_chunks(stores: &[Store; 3]) {
    let (object, line) = (random_bytes(64 << 20, 1), "PUT /box/chunks");
    let [mut ours, mut theirs, _] = stores.each_ref().map(|store| {
        let object = &object;
        move || {
            let headers = [
                ("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"),
                ("x-amz-decoded-content-length", &object.len().to_string()),
            ];
            let mut signature = store.s3.sign(line, &headers);
            let chunks =
                Vec::from_iter(object.chunks(64 << 10).chain([&[][..]]).map(|chunk| signature.chunk(chunk)));
            let request = store.s3.signed(line, &signature).body(chunks.concat());
            object.len() as f64 / seconds(|| assert_eq!(send(request).status, 200)) / 1e6
        }
    });
    row(
        "64 MiB PUT in signed chunks, alone",
        medians(5, [&mut ours, &mut theirs]),
        "MB/s",
        Target::AtLeast(1.0),
    );
}
