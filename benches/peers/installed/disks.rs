//! Reads that the page cache cannot answer, and disks whose pages have gone bad.

use std::fs::{self, File};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::store::{Objects, Store};
use super::{LARGE, SMALL, TINY};
use crate::load::sealed_server;
use crate::report::{Target, medians, row, seconds};
use crate::server::{all_files_in, files_in, random_bytes, try_send};

/// Each read is timed after the page cache has dropped all of its store's data.
pub fn cold(ours: &Store, theirs: &Store) {
    let works = [
        ("4 KiB", TINY, TINY.size),
        ("64 KiB", SMALL, SMALL.size),
        ("1 MiB out of 16 MiB", LARGE, 1 << 20),
        ("16 MiB", LARGE, LARGE.size),
    ];
    for (name, objects, length) in works {
        let [mut ours, mut theirs] = [ours, theirs].map(|store| {
            store.fill(objects);
            rustix::fs::sync();
            move || cold_read(store, objects, length)
        });
        row(&format!("Cold GET of {name}"), medians(15, [&mut ours, &mut theirs]), "ms", Target::AtMost(1.0));
    }
}

fn cold_read(store: &Store, objects: Objects, length: usize) -> f64 {
    let (path, start) =
        (objects.path(rand::random_range(0..objects.count)), rand::random_range(0..=objects.size - length));
    for disk in (0..16).map(|number| store.disk(number)) {
        // MinIO keeps an object under its own name.
        let own = Some(disk.join(&path[1..])).filter(|own| own.exists());
        for file in all_files_in(&own.unwrap_or(disk)).into_iter().filter_map(|path| File::open(path).ok()) {
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
    }
    let range = format!("bytes={start}-{}", start + length - 1);
    1e3 * seconds(|| {
        assert_eq!(store.s3.send(&format!("GET {path}"), &[("range", &range)], "").bytes.len(), length)
    })
}

/// Zeroes whole shards of a message of 100 MB, and random pages of 4 KiB in the other shards' files.
pub fn bad_pages() {
    let (mut server, message) = (sealed_server(), random_bytes(100_000_000, 1));
    server.settings.push(("REPAIR_ON_READ".into(), "false".into()));
    server.restart();
    server.put("m", message.clone());
    let paths = Vec::from_iter((0..16).map(|device| files_in(&server.device(device)).remove(0)));
    let shards = Vec::from_iter(paths.iter().map(|path| fs::read(path).unwrap()));
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    println!("| Devices lost | Bad pages on the others | Messages lost, of 3 |\n|--:|--:|--:|");
    for (lost, percent) in [(5, 0.0), (4, 0.0), (4, 0.01), (3, 1.0), (3, 3.0), (2, 3.0), (0, 15.0), (0, 25.0)]
    {
        let is_lost = |_: &usize| {
            let mut order = Vec::from_iter(0..16);
            order.shuffle(&mut random);
            for (rank, shard) in order.into_iter().enumerate() {
                let mut bytes = shards[shard].clone();
                let bad =
                    bytes.chunks_mut(4096).filter(|_| rank < lost || random.random_bool(percent / 100.0));
                bad.for_each(|page| page.fill(0));
                fs::write(&paths[shard], bytes).unwrap();
            }
            let answer =
                try_send(server.request("GET /v1/messages/m")).ok().filter(|answer| answer.status == 200);
            answer.inspect(|answer| assert!(answer.bytes == message, "wrong bytes")).is_none()
        };
        println!("| {lost} | {percent}% | {} |", (0..3).filter(is_lost).count());
    }
}
