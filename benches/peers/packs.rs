//! Small objects through s5cmd: their speed and space beside MinIO's, and what compaction costs.
//!
//! Both stores have 16 directories and a parity of 4, and Tannery is sealed. Space is what the file system has allotted, without the catalog.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::load::{in_threads, sealed_server};
use crate::minio::{Minio, are_peers_installed, s5cmd};
use crate::report::{Target, heading, is_selected, medians, row, seconds};
use crate::s3_client::S3;
use crate::server::{Server, eventually, random_bytes};

const TURNS: usize = 3;
const OBJECTS: usize = 3000;
const SIZE: usize = 4 << 10;
const CLIENTS: usize = 32;

/// It is given its name.
type Work<'a> = &'a dyn Fn(&str);

pub fn run() {
    if !are_peers_installed() {
        return;
    }
    heading();
    let targets = [Target::AtLeast(8.0), Target::AtLeast(1.5), Target::AtMost(2.0), Target::AtMost(0.1)];
    let works: [(&str, Work); 8] = [
        ("4 KiB", &|name| beside_minio(name, start(), &random_files(OBJECTS, SIZE), targets)),
        ("Empty", &|name| beside_minio(name, start(), &random_files(1000, 0), [Target::None; 4])),
        ("64 KiB", &|name| beside_minio(name, start(), &random_files(1000, 64 << 10), [Target::None; 4])),
        ("Source files", &|name| beside_minio(name, start(), &source_files(), [Target::None; 4])),
        ("One client", &one_client),
        ("100,000 objects", &many_objects),
        ("Deleting 90%", &deleting),
        ("Overwriting", &overwriting),
    ];
    works.into_iter().filter(|(name, _)| is_selected(name)).for_each(|(name, work)| work(name));
}

fn start() -> Server {
    let server = sealed_server();
    S3::of(&server).put("/box", "");
    server
}

/// The clients' own files stay in memory, so that the disk serves the stores alone.
fn random_files(count: usize, size: usize) -> TempDir {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    (0..count).for_each(|number| {
        fs::write(folder.path().join(number.to_string()), random_bytes(size, number as u64)).unwrap()
    });
    folder
}

/// This project's own.
fn source_files() -> TempDir {
    let (folder, project) =
        (tempfile::tempdir_in("/dev/shm").unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")));
    for (path, _) in
        ["src", "tests/service", "benches", "migrations"].iter().flat_map(|part| entries(&project.join(part)))
    {
        let copy = folder.path().join(path.strip_prefix(project).unwrap());
        if path.is_file() {
            fs::create_dir_all(copy.parent().unwrap()).and_then(|()| fs::copy(path, copy)).unwrap();
        }
    }
    folder
}

/// Every file and folder below this one. What vanishes meanwhile is left out.
fn entries(folder: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let own = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)));
    own.flat_map(|entry| entries(&entry.0).into_iter().chain([entry])).collect()
}

/// The bytes on the disk, and the number of files.
fn footprint(folder: &Path) -> [f64; 2] {
    let all = entries(folder);
    let bytes: u64 = all.iter().map(|(_, metadata)| 512 * metadata.blocks()).sum();
    [bytes as f64, all.iter().filter(|(_, metadata)| metadata.is_file()).count() as f64]
}

fn compacted(server: &Server) -> [f64; 2] {
    assert_eq!(server.call("POST /v1/admin/compact").ok()["failed"], 0);
    footprint(&server.data().join("devices"))
}

fn beside_minio(name: &str, server: Server, source: &TempDir, targets: [Target; 4]) {
    // MinIO takes long over these, so the figures without a target are single timings.
    let turns = if matches!(targets[0], Target::None) { 1 } else { TURNS };
    let drives = server.root.path().join("minio");
    let minio = Minio::start(&drives, false);
    eventually("a bucket is made", || s5cmd(&minio.address, &["mb", "s3://box"]).then_some(()));
    let files = Vec::from_iter(entries(source.path()).into_iter().filter(|(_, metadata)| metadata.is_file()));
    let (count, size) =
        (files.len() as f64, files.iter().map(|(_, metadata)| metadata.len() as f64).sum::<f64>());
    let name = format!("{name}, {count} objects");
    let rate = |address: &str, from: &str, to: &str| {
        rustix::fs::sync();
        count / seconds(|| assert!(s5cmd(address, &["cp", from, to])))
    };
    let (addresses, from) =
        ([S3::of(&server).host, minio.address.clone()], format!("{}/", source.path().display()));
    let put = |address: &str, turn: usize| rate(address, &from, &format!("s3://box/{turn}/"));
    let first = addresses.each_ref().map(|address| put(address, 0));
    let footprints = [compacted(&server), footprint(&drives)];
    let [mut ours, mut theirs] = [0, 1].map(|side| {
        let (address, put) = (&addresses[side], &put);
        let mut rates = [first[side]].into_iter().chain((1..).map(move |turn| put(address, turn)));
        move || rates.next().unwrap()
    });
    row(&format!("{name}: PUT"), medians(turns, [&mut ours, &mut theirs]), "/s", targets[0]);

    let [mut ours, mut theirs] = addresses.each_ref().map(|address| {
        let files = &files;
        move || {
            let target = tempfile::tempdir_in("/dev/shm").unwrap();
            let rate = rate(address, "s3://box/0/*", &format!("{}/", target.path().display()));
            for (path, _) in files {
                let copy = target.path().join(path.strip_prefix(source).unwrap());
                assert!(fs::read(copy).unwrap() == fs::read(path).unwrap());
            }
            rate
        }
    });
    row(&format!("{name}: GET"), medians(turns, [&mut ours, &mut theirs]), "/s", targets[1]);
    let [[bytes, files], [their_bytes, their_files]] = footprints;
    row(&format!("{name}: space for each"), [bytes / count, their_bytes / count], "B", Target::None);
    if size > 0.0 {
        row(&format!("{name}: space, against the data"), [bytes / 1e6, size / 1e6], "MB", targets[2]);
    }
    row(&format!("{name}: files"), [files, their_files], "", Target::None);
    row(&format!("{name}: files, against objects"), [files, count], "", targets[3]);
}

fn one_client(name: &str) {
    let (server, bytes) = (start(), random_bytes(SIZE, 1));
    let rate = |query: &str| {
        let put = |_| _ = server.put(&format!("{}{query}", rand::random::<u64>()), bytes.clone());
        200.0 / seconds(|| (0..200).for_each(put))
    };
    let rates = medians(7, [&mut || rate("?pack=true"), &mut || rate("")]);
    row(&format!("{name}: packed PUTs, against those with a blob each"), rates, "/s", Target::AtLeast(1.0));
}

fn store(server: &Server, numbers: &[usize]) {
    let s3 = S3::of(server);
    in_threads(CLIENTS, |client| {
        let own = numbers.iter().skip(client).step_by(CLIENTS);
        own.for_each(|number| _ = s3.put(&format!("/box/{number}"), random_bytes(SIZE, rand::random())))
    });
}

fn fresh_store(objects: usize) -> Server {
    let server = start();
    store(&server, &Vec::from_iter(0..objects));
    server
}

fn many_objects(name: &str) {
    let (objects, large) = (100_000, start());
    let size = objects * SIZE;
    (0..4).for_each(|number| _ = large.put(&number.to_string(), random_bytes(size / 4, number)));
    let ratios = [fresh_store(objects), large].map(|server| compacted(&server)[0] / size as f64);
    row(&format!("{name}: space for each byte, against large objects"), ratios, "B", Target::AtMost(1.15));
}

fn deleting(name: &str) {
    use rand::seq::SliceRandom;
    let (server, mut numbers) = (fresh_store(OBJECTS), Vec::from_iter(0..OBJECTS));
    compacted(&server);
    numbers.shuffle(&mut rand::rng());
    for page in numbers[OBJECTS / 10..].chunks(1000) {
        let keys: String =
            page.iter().map(|number| format!("<Object><Key>{number}</Key></Object>")).collect();
        let answer = S3::of(&server).send("POST /box?delete", &[], format!("<Delete>{keys}</Delete>"));
        assert_eq!(answer.elements("Deleted").len(), page.len());
    }
    let sizes = [server, fresh_store(OBJECTS / 10)].map(|server| compacted(&server)[0] / 1e6);
    row(&format!("{name}: space, against a fresh store with the rest"), sizes, "MB", Target::AtMost(1.5));
}

/// Objects are overwritten at random and without pause, while only the compactor that runs by itself keeps up.
fn overwriting(name: &str) {
    let (objects, rounds) = (10_000, 40);
    let server = fresh_store(objects);
    let (fresh, written_before) = (compacted(&server)[0], compactor_bytes(&server));
    let sizes = Vec::from_iter((0..rounds).map(|_| {
        store(&server, &Vec::from_iter((0..objects / 10).map(|_| rand::random_range(0..objects))));
        footprint(&server.data().join("devices"))[0]
    }));
    for (half, sizes) in ["first", "second"].into_iter().zip(sizes.chunks(rounds / 2)) {
        let most = sizes.iter().copied().fold(0.0, f64::max);
        row(
            &format!("{name}: the most space in the {half} half, against a fresh store"),
            [most / 1e6, fresh / 1e6],
            "MB",
            Target::None,
        );
    }
    let written = [compactor_bytes(&server) - written_before, fresh * rounds as f64 / 10.0];
    row(
        &format!("{name}: what the compactor wrote, against the new objects' space"),
        written.map(|bytes| bytes / 1e6),
        "MB",
        Target::None,
    );
}

fn compactor_bytes(server: &Server) -> f64 {
    let metrics = server.call("GET /metrics").text();
    metrics
        .lines()
        .find_map(|line| line.strip_prefix("tannery_compaction_written_bytes_total ")?.parse().ok())
        .unwrap()
}
