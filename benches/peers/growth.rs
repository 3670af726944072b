//! Whether cost follows the work and not the store: a million objects against ten thousand, and an
//! object of 10,000 parts against objects of ten.
//!
//! So many shards would not fit, so the objects are rows, copied from a real one. They name devices
//! that the server does not have, which makes all of them degraded.

use std::fs;
use std::time::Duration;

use crate::load::in_threads;
use crate::report::{Target, heading, medians, row, seconds};
use crate::s3_client::{S3, WITH_S3};
use crate::server::{Server, eventually, random_bytes};
use crate::session::Session;

const SIZES: [usize; 2] = [1_000_000, 10_000];
const PARTS: [usize; 2] = [10_000, 10];
const TURNS: usize = 7;
const TARGET: Target = Target::AtMost(2.0);
const TEMPLATE: &str = "box/photos/2026/12/a-key-of-usual-length-";
const IDLE_TIME: Duration = Duration::from_secs(20);

/// It is given the number of its turn.
type Request = fn(&Server, usize);

pub fn run() {
    heading();
    many_objects();
    many_parts();
    if let Ok(url) = std::env::var("TANNERY_TEST_POSTGRES") {
        bytes_on_postgres(&url);
    }
}

fn start(settings: &[(&str, &str)]) -> Server {
    let server = Server::start(&[&WITH_S3[..], &[("LOG", "warn,tannery::cli=info")], settings].concat());
    S3::of(&server).put("/box", "");
    server
}

/// It has a blob of its own, which costs the catalog more than a place in a pack.
fn store_template(server: &Server) {
    server.put(&TEMPLATE.replace('/', "%2F"), random_bytes(4096, 1));
}

fn catalog_of(server: &Server) -> Session {
    Session::open(&format!("sqlite:{}", server.data().join("catalog.db").display())).unwrap()
}

fn many_objects() {
    let mut servers = SIZES.map(|objects| {
        let mut server = start(&[]);
        store_template(&server);
        server.stop();
        let mut catalog = catalog_of(&server);
        multiply(&mut catalog, objects, "LOWER(HEX(RANDOMBLOB(16)))");
        catalog.close();
        server.restart();
        server
    });
    let [large, small] = &mut servers;
    let start_up = |server: &mut Server| {
        server.stop();
        1e3 * seconds(|| server.restart())
    };
    row("Start-up", medians(TURNS, [&mut || start_up(large), &mut || start_up(small)]), "ms", TARGET);

    servers.iter().for_each(wait_until_idle);
    let requests: [(&str, Request); 6] = [
        ("The status", |server, _| _ = server.call("GET /v1/status").ok()),
        ("The device list", |server, _| _ = server.call("GET /v1/admin/devices").ok()),
        ("A native listing of 100", |server, _| {
            _ = server.call("GET /v1/messages?after=box%2Fp&limit=100").ok()
        }),
        ("A PUT of 4 KiB", |server, turn| _ = server.put(&format!("new-{turn}"), vec![1; 4096])),
        ("A GET of 4 KiB", |server, turn| {
            assert_eq!(server.call(&format!("GET /v1/messages/new-{turn}")).status, 200)
        }),
        ("An object's info, uncached", |server, turn| {
            server.call(&format!("GET /v1/messages/{}{}/info", TEMPLATE.replace('/', "%2F"), turn + 1)).ok();
        }),
    ];
    for (work, request) in requests {
        let mut turns = [0.., 0..];
        let [large_turns, small_turns] = &mut turns;
        let time = |server: &Server, turn: Option<usize>| 1e3 * seconds(|| request(server, turn.unwrap()));
        let times = medians(
            101,
            [&mut || time(&servers[0], large_turns.next()), &mut || time(&servers[1], small_turns.next())],
        );
        row(work, times, "ms", TARGET);
    }
    let [large, small] = servers.each_ref().map(S3::of);
    let list = |s3: &S3| 1e3 * seconds(|| assert_eq!(s3.call("GET /box?list-type=2").status, 200));
    row("An S3 listing of 1,000", medians(TURNS, [&mut || list(&large), &mut || list(&small)]), "ms", TARGET);

    let before = servers.each_ref().map(|server| {
        server
            .request("PUT /v1/admin/devices/0")
            .json(&serde_json::json!({"state": "offline"}))
            .send()
            .unwrap()
            .error_for_status()
            .unwrap();
        processor_time(server)
    });
    std::thread::sleep(IDLE_TIME);
    let idle =
        [0, 1].map(|index| (processor_time(&servers[index]) - before[index]) / IDLE_TIME.as_secs_f64());
    row("Idle processor time with a device away", idle, "ms/s", TARGET);
    let resident = servers.each_ref().map(|server| server.process_figure("status", "VmRSS:") as f64 / 1024.0);
    row("Resident memory", resident, "MiB", TARGET);
    let bytes = [0, 1].map(|index| {
        fs::metadata(servers[index].data().join("catalog.db")).unwrap().len() as f64 / SIZES[index] as f64
    });
    row("SQLite's bytes for each object", bytes, "B", Target::None);
}

/// `random_version` is SQL for 32 random hex digits.
fn multiply(catalog: &mut Session, objects: usize, random_version: &str) {
    let [real, absent] =
        [0, 16].map(|first| format!("{:?}", Vec::from_iter(first..first + 16)).replace(' ', ""));
    let copy = format!(
        "BEGIN;
         CREATE TEMPORARY TABLE copies AS
         WITH RECURSIVE numbers (number) AS (SELECT 1 UNION ALL SELECT number + 1 FROM numbers WHERE number < {objects})
         SELECT '{TEMPLATE}' || number AS name, {random_version} AS blob FROM numbers;
         INSERT INTO profiles SELECT 1, REPLACE(REPLACE(description, '{real}', '{absent}'), '\"missing\":0', '\"missing\":1')
         FROM profiles WHERE profile = (SELECT profile FROM messages WHERE id = '{TEMPLATE}');
         INSERT INTO blobs (version, state, message, sequence, manifest, stored_bytes, missing_shards, profile, scrubbed_at, audited_at)
         SELECT blob, state, name, sequence,
             REPLACE(REPLACE(REPLACE(manifest, message, name), version, blob), '{real}', '{absent}'),
             stored_bytes, 1, 1, scrubbed_at, audited_at
         FROM copies, blobs WHERE version = (SELECT version FROM messages WHERE id = '{TEMPLATE}');
         INSERT INTO messages (id, version, sequence, size, stored_bytes, codewords, profile, blake3, created, modified, metadata)
         SELECT name, blob, sequence, size, stored_bytes, codewords, 1, blake3, created, modified, metadata
         FROM copies, messages WHERE id = '{TEMPLATE}';
         INSERT INTO extents SELECT blob, 0, blob, 0, 4096, 1 FROM copies;
         INSERT INTO chunk_hashes SELECT blob, page, hashes FROM copies, chunk_hashes
         WHERE version = (SELECT version FROM messages WHERE id = '{TEMPLATE}');
         DELETE FROM tallies WHERE profile = 1;
         INSERT INTO tallies SELECT 1, COUNT(*), SUM(size), SUM(stored_bytes), COUNT(*), SUM(stored_bytes) FROM messages WHERE profile = 1;
         COMMIT"
    );
    catalog.run(&copy).unwrap();
}

/// In milliseconds, of the threads that are running now and those that have ended.
fn processor_time(server: &Server) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    status.split(' ').skip(13).take(2).map(|ticks| 10.0 * ticks.parse::<f64>().unwrap()).sum()
}

/// After a start, the devices are compared with the catalog once, and SQLite is checked.
fn wait_until_idle(server: &Server) {
    loop {
        let before = processor_time(server);
        std::thread::sleep(Duration::from_secs(2));
        if processor_time(server) - before < 40.0 {
            return;
        }
    }
}

/// The parts are far smaller than S3 allows, so their rows are made an object directly.
fn many_parts() {
    let [large, small] = PARTS.map(|parts| {
        let mut server = start(&[
            ("DEVICES", "4"),
            ("SCRUB", "false"),
            ("REPAIR_ON_READ", "false"),
            ("SCRUB_RATE", "100GiB"),
        ]);
        // As many parts in all as give a steady time.
        let objects = 1000usize.div_ceil(parts);
        (0..objects).for_each(|object| store_in_parts(&server, object, parts));
        let blobs = objects * (parts + 1);

        server.restart();
        fs::remove_dir_all(server.device(3)).and_then(|()| fs::create_dir(server.device(3))).unwrap();
        let healing = seconds(|| _ = server.call("POST /v1/admin/devices/3/replace").ok());
        server.stop();
        catalog_of(&server).run("UPDATE blobs SET scrubbed_at = 1").unwrap();
        server.settings.push(("SCRUB".into(), "true".into()));
        server.restart();
        let mut catalog = catalog_of(&server);
        let mut is_left = |order: &str| {
            let query = format!("SELECT CAST({order}(scrubbed_at) AS TEXT) FROM blobs WHERE state = 'live'");
            catalog.run(&query).unwrap() == ["1"]
        };
        eventually("the scrub begins", || (!is_left("MAX")).then_some(()));
        let scrubbing = seconds(|| {
            while is_left("MIN") {
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        [healing, scrubbing].map(|time| 1e3 * time / blobs as f64)
    });
    row("Healing a part, of 10,000 against of 10", [large[0], small[0]], "ms", TARGET);
    row("Scrubbing a part, likewise", [large[1], small[1]], "ms", TARGET);
}

fn store_in_parts(server: &Server, object: usize, parts: usize) {
    let (s3, path) = (S3::of(server), format!("/box/{object}"));
    let [upload, spare] = [(); 2].map(|()| s3.begin_upload(&path, &[]));
    let first = s3.put_part((&path, &upload), 1, "first");
    assert_eq!(s3.complete((&path, &upload), &[first]).status, 200);
    in_threads(4, |thread| {
        (2 + thread..=parts).step_by(4).for_each(|number| _ = s3.put_part((&path, &spare), number, "later"))
    });
    let (version, index) = (format!("(SELECT version FROM messages WHERE id = 'box/{object}')"), parts);
    let join = format!(
        "BEGIN IMMEDIATE;
         UPDATE extents SET number = {index} WHERE version = {version} AND number = 1;
         INSERT INTO extents SELECT {version}, number - 1, blob, 0, 5, profile FROM parts JOIN blobs ON version = blob;
         UPDATE messages SET size = 5 * {parts} WHERE version = {version};
         DELETE FROM parts; DELETE FROM uploads; COMMIT"
    );
    catalog_of(server).run(&join).unwrap();
}

fn bytes_on_postgres(url: &str) {
    let (mut admin, mut url) = (Session::open(url).unwrap(), url.parse::<url::Url>().unwrap());
    admin.run("CREATE DATABASE tannery_growth").unwrap();
    url.set_path("tannery_growth");
    let mut server = start(&[("CATALOG", url.as_str())]);
    store_template(&server);
    server.stop();
    let (mut catalog, objects) = (Session::open(url.as_str()).unwrap(), 200_000);
    multiply(&mut catalog, objects, "MD5(RANDOM()::TEXT)");
    catalog.run("DROP TABLE copies; TRUNCATE tallies").unwrap();
    let size = "SELECT SUM(pg_total_relation_size(relid))::TEXT FROM pg_stat_user_tables";
    let bytes: f64 = catalog.run(size).unwrap()[0].parse().unwrap();
    println!(
        "\nPostgreSQL takes {:.0} bytes for each of {objects} objects, indexes included.",
        bytes / objects as f64
    );
    admin.run("DROP DATABASE tannery_growth WITH (FORCE)").unwrap();
}
