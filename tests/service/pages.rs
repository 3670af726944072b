//! The format that `init` gives a store: a sealed array code whose records are pages.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

fn start(settings: &[(&str, &str)]) -> (Server, S3) {
    let usual = [("KEY_FILE", "key"), ("PARITY", "4")];
    let mut server = Server::stopped(&[&NO_HEALING[..], &WITH_S3, &usual, settings].concat());
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    let s3 = S3::of(&server);
    (server, s3)
}

fn format_of(shard: &std::path::Path) -> u8 {
    fs::read(shard).unwrap()[8]
}

/// The mean reads and bytes that each call asks of the devices.
fn cost_of(server: &Server, calls: usize, call: impl FnMut(usize)) -> [usize; 2] {
    let figures = || ["storage_requests_total", "storage_read_bytes_total"].map(|name| server.metric(name));
    let before = figures();
    (0..calls).for_each(call);
    let after = figures();
    [0, 1].map(|figure| (after[figure] - before[figure]) / calls)
}

#[test]
fn every_size_comes_back_with_its_md5_whether_or_not_it_was_announced() {
    let (server, s3) = start(&[]);
    s3.put("/box", "");
    let edges = [783_360, 1_566_720, 1_958_400].into_iter().flat_map(|size| [size - 1, size, size + 1]);
    let sizes = Vec::from_iter([0, 1, 16_385, 262_145, 3_133_440, 8 << 20].into_iter().chain(edges));
    std::thread::scope(|scope| {
        for &size in &sizes {
            let (server, s3, message) = (&server, &s3, random_bytes(size, 1));
            scope.spawn(move || {
                let md5 = hex::encode(<md5::Md5 as md5::Digest>::digest(&message));
                assert_eq!(
                    s3.put(&format!("/box/{size}"), message.clone()).header("etag").trim_matches('"'),
                    md5
                );
                let stream = reqwest::blocking::Body::new(std::io::Cursor::new(message.clone()));
                assert_eq!(
                    server.put(&size.to_string(), stream)["blake3"],
                    blake3::hash(&message).to_string()
                );
            });
        }
    });
    for lost in [&[][..], &[5], &[0, 13], &[2, 3, 7, 11]] {
        server.simulate(lost.iter().copied(), json!({"state": "offline"}));
        for &size in &sizes {
            let message = random_bytes(size, 1);
            assert!(s3.call(&format!("GET /box/{size}")).bytes == message, "{size} without {lost:?}");
            server.assert_holds(&size.to_string(), &message);
            if size > 1 {
                assert!(server.range(&size.to_string(), size / 3..size - 1) == message[size / 3..size - 1]);
            }
        }
        server.simulate(lost.iter().copied(), json!({}));
    }
}

#[test]
fn lost_devices_and_bad_pages_of_the_disk_are_borne_together_and_repaired() {
    let ((server, _), mut random) = (start(&[]), Xoshiro256PlusPlus::seed_from_u64(1));
    let message = random_bytes(16 << 20, 1);
    server.put("m", message.clone());
    let original = server.snapshot();
    assert_eq!(format_of(&server.only_shard(0)), 5);
    for (lost, percent) in [(3, 1), (3, 3), (2, 3), (0, 15)] {
        for device in 0..16 {
            edit(&server.only_shard(device), |bytes| {
                let is_lost = device % 5 == 1 && device / 5 < lost;
                bytes
                    .chunks_mut(4096)
                    .filter(|_| is_lost || random.random_ratio(percent, 100))
                    .for_each(|page| page.fill(0));
            });
        }
        assert!(server.range("m", 5_000_000..5_300_000) == message[5_000_000..5_300_000]);
        server.assert_holds("m", &message);
        server.repair("m");
        assert!(server.snapshot() == original, "{lost} lost and {percent}%");
    }
}

#[test]
fn a_read_asks_little_of_the_devices() {
    let ((server, s3), mut random) = (start(&[]), Xoshiro256PlusPlus::seed_from_u64(1));
    let (large, sizes) = (random_bytes(16 << 20, 1), [(4000, 480), (60_000, 32)]);
    s3.put("/box", "");
    std::thread::scope(|scope| {
        for thread in 0..32 {
            let s3 = &s3;
            let numbers = move |(size, count)| (thread..count).step_by(32).map(move |number| (size, number));
            let put = move |(size, number)| {
                _ = s3.put(&format!("/box/{size}-{number}"), random_bytes(size, number as u64))
            };
            scope.spawn(move || sizes.into_iter().flat_map(numbers).for_each(put));
        }
    });
    server.compact();
    server.put("large", large.clone());
    let object = |size: usize| {
        let s3 = &s3;
        move |number| {
            assert!(s3.call(&format!("GET /box/{size}-{number}")).bytes == random_bytes(size, number as u64))
        }
    };
    let mut range = |size: usize| {
        let start = random.random_range(0..large.len() - size);
        assert!(server.range("large", start..start + size) == large[start..start + size]);
    };
    let assert_within =
        |cost: [usize; 2], most: [usize; 2]| assert!(cost[0] <= most[0] && cost[1] <= most[1], "{cost:?}");
    assert_within(cost_of(&server, 100, object(4000)), [6, 20_000]);
    assert_within(cost_of(&server, 32, object(60_000)), [20, 150_000]);
    assert_within(cost_of(&server, 40, |_| range(1_000_000)), [60, 2_800_000]);
    server.simulate([4, 5, 6, 7], json!({"state": "offline"}));
    assert_within(cost_of(&server, 200, object(4000)), [20, 600 << 10]);
    assert_within(cost_of(&server, 100, |_| range(4000)), [20, 1_700_000]);
}

#[test]
fn a_lone_small_object_is_one_block_on_each_device() {
    let (server, s3) = start(&[]);
    s3.put("/box", "");
    let before = server.files();
    s3.put("/box/k", random_bytes(4096, 1));
    let new = server.files().into_iter().filter(|path| !before.contains(path));
    assert_eq!(Vec::from_iter(new.map(|path| fs::metadata(path).unwrap().size().div_ceil(4096))), [1; 16]);
}

#[test]
fn a_fault_takes_its_page_and_local_reads_and_audits_count_it() {
    let ((server, _), message) = (start(&[]), random_bytes(5_000_000, 1));
    let info = server.put("m", message.clone());
    let read = server.assert_symbol(&info, &message, 1000, "");
    assert_eq!(json!([read["queries"], read["storage_requests"], read["bytes_read"]]), json!([1, 1, 4096]));
    assert_eq!(server.corrupt("m", json!({"codeword": 0, "positions": [read["position"]]})), 16);
    for index in [1000, 1001] {
        let read = server.assert_symbol(&info, &message, index, "");
        assert_eq!(json!([read["corrected"], read["verified"], read["local"]]), json!([true, true, true]));
        assert!(
            (14..=16).contains(&number(&read["queries"])) && read["storage_requests"] == read["queries"],
            "{read}"
        );
    }
    let audit = || server.call("POST /v1/admin/messages/m/audit").ok();
    assert_eq!(json!([audit()["verdict"], audit()["failures"]]), json!(["recoverable", 1]));
    server.corrupt("m", json!({"rate": 0.03, "seed": 1}));
    for index in (0..number(&info["symbols"])).step_by(97).chain([number(&info["symbols"]) - 1]) {
        assert_eq!(server.assert_symbol(&info, &message, index, "seed=1&fallback=true")["verified"], true);
    }
    server.corrupt("m", json!({"rate": 0.1, "seed": 2, "pattern": "burst", "codeword": 1}));
    assert_eq!(json!([audit()["verdict"], audit()["uncertain_codewords"]]), json!(["uncertain", 1]));
    server.assert_holds("m", &message);
}

#[test]
fn slow_readers_of_degraded_objects_leave_memory_to_others() {
    let (server, _) = start(&[("BUFFER_MEMORY", "32MiB"), ("QUEUE_TIMEOUT", "20s"), ("IDLE_TIMEOUT", "1h")]);
    let message = random_bytes(12_000_000, 1);
    server.put("m", message.clone());
    server.simulate([0, 1, 2, 3], json!({"state": "offline"}));
    let mut stalled = Vec::from_iter((0..48).map(|_| server.request("GET /v1/messages/m").send().unwrap()));
    assert!(stalled.iter().all(|answer| answer.status() == 200));
    server.assert_holds("m", &message);
    for answer in stalled.iter_mut().step_by(12) {
        let mut bytes = Vec::new();
        answer.read_to_end(&mut bytes).unwrap();
        assert!(bytes == message);
    }
}

/// The fixtures hold devices as formats 4 and 5 wrote them, and must open for ever.
#[test]
fn data_of_formats_four_and_five_opens_and_migrates_to_pages() {
    for format in [4, 5] {
        let mut server =
            Server::stopped(&[("DEVICES", "4"), ("PARITY", "1"), ("KEY_FILE", "data/example.key")]);
        server.copy_fixture(&format!("format-{format}"));
        server.rebuild();
        let message: Vec<u8> = (0..30_000).map(|offset| (offset % 251) as u8).collect();
        let info = server.call("GET /v1/messages/counting/info").ok();
        assert_eq!(format_of(&server.only_shard(0)), format);
        server.assert_holds("counting", &message);
        assert_eq!(server.repair("counting")["repaired"], 0);
        let before = server.only_shard(0);
        assert_eq!(server.run(&["migrate"]).0, 0);
        server.await_files(4);
        assert_eq!((format_of(&server.only_shard(0)), server.only_shard(0) == before), (5, format == 5));
        server.simulate([1], json!({"state": "offline"}));
        server.assert_holds("counting", &message);
        server.assert_symbol(&info, &message, 77, "fallback=true");
    }
}
