//! Small durable writes from many clients, beside one client and beside the bare file operations.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::thread;

use crate::load::{in_threads, quiet_server};
use crate::report::{Target, heading, medians, row, seconds};
use crate::server::random_bytes;

const CLIENTS: usize = 32;

const WRITES_EACH: usize = 12;

const TURNS: usize = 5;

pub fn run() {
    let (server, message) = (quiet_server(), random_bytes(4096, 1));
    let stored = server.put("first", message.clone())["stored_bytes"].as_u64().unwrap();
    let shard = random_bytes(stored as usize / 16, 2);
    let directories: Vec<_> =
        (0..16).map(|number| server.root.path().join(format!("bare-{number}"))).collect();
    directories.iter().for_each(|directory| fs::create_dir(directory).unwrap());
    let rate = |clients: usize, each: usize, write: &(dyn Fn() + Sync)| {
        (clients * each) as f64 / seconds(|| in_threads(clients, |_| (0..each).for_each(|_| write())))
    };
    let put =
        || assert_eq!(server.put(&rand::random::<u64>().to_string(), message.clone())["degraded"], false);
    let bare = || {
        thread::scope(|scope| {
            directories.iter().for_each(|directory| _ = scope.spawn(|| publish(directory, &shard)))
        })
    };
    let [many, one, files] = medians(
        TURNS,
        [&mut || rate(CLIENTS, WRITES_EACH, &put), &mut || rate(1, 8 * WRITES_EACH, &put), &mut || {
            rate(CLIENTS, WRITES_EACH, &bare)
        }],
    );
    heading();
    row("Durable 4 KiB PUTs from 32 clients, against one client", [many, one], "/s", Target::AtLeast(4.0));
    row(
        "The same against a bare program that creates and syncs the same files",
        [many, files],
        "/s",
        Target::AtLeast(0.8),
    );
}

/// What a device does for each shard.
fn publish(directory: &Path, bytes: &[u8]) {
    let path = directory.join(rand::random::<u64>().to_string());
    let partial = path.with_extension("partial");
    let mut file = File::create(&partial).unwrap();
    file.write_all(bytes).and_then(|()| file.sync_all()).unwrap();
    fs::rename(partial, path).and_then(|()| File::open(directory)?.sync_all()).unwrap();
}
