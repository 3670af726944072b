//! Compaction, healing and moves where they meet lost disks, full disks, destroyed data and old versions.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use super::*;
use crate::database::Database;

const FOUR_AND_TWO: [(&str, &str); 2] = [("DEVICES", "6"), ("PARITY", "2")];

fn bytes_of(number: u64) -> Vec<u8> {
    random_bytes(4096, number)
}

fn fill(s3: &S3, count: u64) {
    std::thread::scope(|scope| {
        for client in 0..8 {
            let own = (client..count).step_by(8);
            scope.spawn(move || own.for_each(|key| _ = s3.put(&format!("/box/{key}"), bytes_of(key))));
        }
    });
}

fn delete(s3: &S3, keys: impl Iterator<Item = u64>) {
    for keys in Vec::from_iter(keys).chunks(1000) {
        let listed: String = keys.iter().map(|key| format!("<Object><Key>{key}</Key></Object>")).collect();
        let answer = s3.send("POST /box?delete", &[], format!("<Delete>{listed}</Delete>"));
        assert_eq!(answer.elements("Deleted").len(), keys.len(), "{}", answer.text());
    }
}

/// The keys among these that can be read. None may be wrong.
fn readable(s3: &S3, keys: impl Iterator<Item = u64>) -> Vec<u64> {
    let is_readable = |&key: &u64| {
        let answer = s3.call(&format!("GET /box/{key}"));
        assert!(answer.status != 200 || answer.bytes == bytes_of(key), "{key} came back different");
        answer.status == 200
    };
    keys.filter(is_readable).collect()
}

fn largest_shard(server: &Server, device: usize) -> PathBuf {
    files_in(&server.device(device)).into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

fn spoil_a_sector(shard: &std::path::Path) {
    edit(shard, |bytes| bytes[4096..8192].fill(0));
}

/// Puts empty disks in their places, and says whether all could be rebuilt.
fn replace(server: &Server, devices: &[usize]) -> bool {
    devices.iter().for_each(|&device| remove_all(server.device(device)).unwrap());
    devices.iter().for_each(|&device| fs::create_dir(server.device(device)).unwrap());
    // A disk that is merely away might yet help, so both are taken into use before either is rebuilt.
    let replace = |device: &usize| server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok();
    let failed = Vec::from_iter(devices.iter().chain(devices).map(|device| replace(device)["failed"].take()));
    failed.iter().all(|failed| *failed == 0)
}

#[test]
fn compaction_waits_for_a_disk_that_is_away() {
    let (server, s3) = start(&[&FOUR_AND_TWO[..], &NO_HEALING].concat());
    fill(&s3, 150);
    server.compact();
    server.simulate([0], json!({"state": "offline"}));
    delete(&s3, 50..150);
    let (code, _, errors) = server.run(&["compact"]);
    assert!(code == 1 && errors.contains("less safe than the old"), "{errors}");

    // What has lacked that disk from the start may be merged.
    (150..154).for_each(|key| _ = s3.put(&format!("/box/{key}"), bytes_of(key)));
    assert!(number(&server.call("POST /v1/admin/compact").ok()["blobs_written"]) > 0);

    server.simulate([0], json!({}));
    server.simulate([1, 2], json!({"state": "offline"}));
    assert_eq!(readable(&s3, 0..50).len(), 50);
    server.simulate([1, 2], json!({}));
    assert!(number(&server.compact()["bytes_freed"]) > 150 * 4096);
}

#[test]
fn a_destroyed_codeword_costs_the_others_nothing() {
    for (server, _) in [start(&[&FOUR_AND_TWO[..], &NO_HEALING].concat()), start_sealing(&FOUR_AND_TWO)] {
        let (message, codeword) = (random_bytes(2_000_000, 1), 32 * 128 * 64);
        server.put("m?vertices=32&symbol_size=64", message.clone());
        let spoilt = largest_shard(&server, 2);
        spoil_a_sector(&spoilt);
        let left = fs::read(&spoilt).unwrap();
        assert!(!replace(&server, &[0, 1]));
        assert!(fs::read(&spoilt).unwrap() == left, "what is left of the first codeword has changed");

        server.simulate([3, 4], json!({"state": "offline"}));
        assert!(server.range("m", codeword..message.len()) == message[codeword..]);
        server.simulate([3, 4], json!({}));

        // Nor does it keep a repair from mending a later codeword.
        let (shard, intact) = (largest_shard(&server, 5), fs::read(largest_shard(&server, 5)).unwrap());
        edit(&shard, |bytes| {
            let late = bytes.len() * 3 / 4;
            bytes[late] ^= 1
        });
        server.call("POST /v1/admin/messages/m/repair").assert_problem(503, "undecodable", "codeword 0");
        assert!(fs::read(&shard).unwrap() == intact);
        assert_eq!(server.call("GET /v1/messages/m/info").ok()["readable"], false);
    }
}

#[test]
fn the_readable_members_of_a_destroyed_pack_are_rescued_for_good() {
    for (mut server, s3) in [start(&FOUR_AND_TWO), start_sealing(&FOUR_AND_TWO)] {
        fill(&s3, 200);
        server.compact();
        spoil_a_sector(&largest_shard(&server, 2));
        assert!(!replace(&server, &[0, 1]));
        let could_be_read = readable(&s3, 0..200);
        let (code, _, errors) = server.run(&["compact"]);
        assert!(code == 1 && errors.contains("\"box/") && errors.contains("beyond recovery"), "{errors}");

        let in_trouble = server.call("GET /v1/messages?in_trouble=true&limit=1000").ok()["messages"].take();
        let is_lost =
            |key: &u64| in_trouble.as_array().unwrap().iter().any(|info| info["id"] == format!("box/{key}"));
        let saved = Vec::from_iter((0..200).filter(|key| !is_lost(key)));
        assert!(
            (40..200).contains(&could_be_read.len()) && could_be_read.iter().all(|key| saved.contains(key))
        );
        let s3 = lose_catalog(&mut server);
        server.call("DELETE /v1/admin/unaccounted").ok();
        server.simulate([3, 4], json!({"state": "offline"}));
        assert_eq!(readable(&s3, saved.iter().copied()), saved);
    }
}

#[test]
fn a_full_store_gets_room_from_compaction() {
    let mut server = Server::stopped(&[&WITH_S3[..], &FOUR_AND_TWO].concat());
    let script = "for disk in 0 1 2 3 4 5; do mkdir -p data/devices/0$disk && mount -t tmpfs -o size=2m tmpfs data/devices/0$disk || exit; done; exec \"$@\"";
    server.wrapper =
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"].map(String::from).into();
    if !server.command(&["--version"]).output().is_ok_and(|output| output.status.success()) {
        return report_skipped(
            "compaction on full disks, because this user cannot mount a tmpfs with unshare",
        );
    }
    server.restart();
    let (s3, bytes_of) = (S3::of(&server), |key| random_bytes(60_000, key));
    s3.put("/box", "");
    let put = |key: u64| s3.send(&format!("PUT /box/{key}"), &[], bytes_of(key)).status;
    let fill_up = |first: u64| {
        let stored = (first..).take_while(|&key| {
            if key % 12 == 0 {
                server.call("POST /v1/admin/compact");
            }
            put(key) == 200
        });
        stored.count() as u64
    };
    let stored = fill_up(0);
    assert!(stored > 80 && put(stored) == 507, "{stored} objects fit");

    delete(&s3, (0..stored).filter(|key| key % 4 != 0));
    server.call("POST /v1/admin/compact").ok();
    assert!(fill_up(1000) > stored / 2);
    (0..stored).step_by(4).for_each(|key| s3.assert_holds(&format!("/box/{key}"), &bytes_of(key)));
}

#[test]
fn a_move_ends_and_names_what_is_destroyed() {
    let (mut server, s3) = start(&FOUR_AND_TWO);
    ["ruin", "sound"]
        .iter()
        .for_each(|id| _ = server.put(id, random_bytes(if *id == "ruin" { 900_000 } else { 300_000 }, 1)));
    s3.put("/box/packed", "small");
    (0..4).for_each(|device| edit(&largest_shard(&server, device), |bytes| bytes[100..150_000].fill(0)));
    assert_eq!(server.call("GET /v1/messages/ruin").status, 503);

    server.settings.push(("PARITY".into(), "3".into()));
    server.restart();
    for command in [&["migrate"][..], &["devices", "drain", "5"]] {
        let (code, printed, errors) = server.run(command);
        assert!(code == 1 && printed.contains("Moved 3 blobs"), "{printed}{errors}");
        assert!(errors.contains("\"ruin\": damaged beyond recovery"), "{errors}");
    }
    assert_eq!(server.run(&["rm", "ruin"]).0, 0);
    assert!(server.run(&["devices", "drain", "5"]).1.contains("may be unplugged"));
}

#[test]
fn a_drain_waits_for_no_writer_that_is_dead_and_names_one_that_is_alive() {
    let mut server = Server::start(&[&FOUR_AND_TWO[..], &[("IDLE_TIMEOUT", "2m")]].concat());
    let (message, catalog) = (random_bytes(300_000, 1), Database::of(&server));
    server.put("m", message.clone());
    let begin_upload = |server: &Server, id: &str| {
        let upload = server.begin(&format!("PUT /v1/messages/{id}"), "Content-Length: 4\r\n");
        let announced = || catalog.run(&format!("SELECT version FROM blobs WHERE message = '{id}'")).pop();
        eventually("the upload is announced", announced);
        upload
    };
    let _cut_off = begin_upload(&server, "cut-off");
    server.kill();
    remove_all(server.device(5)).unwrap();
    server.restart();

    let mut slow = begin_upload(&server, "slow");
    let (code, printed, errors) = server.run(&["devices", "drain", "5"]);
    assert!(code == 1 && printed.contains("Moved 1 blob"), "{printed}{errors}");
    assert!(errors.contains("\"slow\": its upload began before") && !errors.contains("cut-off"), "{errors}");
    slow.write_all(b"late").unwrap();
    assert_eq!(status_on(&mut slow), 201);
    assert!(server.run(&["devices", "drain", "5"]).1.contains("may be unplugged"));
    server.simulate([0, 1], json!({"state": "offline"}));
    server.assert_holds("m", &message);
    server.assert_holds("slow", b"late");
}

#[test]
fn one_drain_takes_several_devices_and_writes_each_blob_once() {
    let server = Server::start(&[("DEVICES", "10"), ("PARITY", "2")]);
    let message = random_bytes(300_000, 1);
    server.put("m", message.clone());
    let (code, printed, errors) = server.run(&["devices", "drain", "0", "1,2", "3"]);
    assert!(
        code == 0 && printed.contains("Moved 1 blob") && printed.contains("0, 1, 2, 3 may be"),
        "{printed}{errors}"
    );
    (0..4).for_each(|device| remove_all(server.device(device)).unwrap());
    server.simulate([4, 5], json!({"state": "offline"}));
    server.assert_holds("m", &message);
}

#[test]
fn a_migrated_object_is_as_small_as_a_new_one_and_keeps_its_symbols() {
    let mut server = Server::start(&[("PARITY", "4")]);
    let message = random_bytes(1 << 20, 1);
    let before = server.put("m?parity=8", message.clone());
    server.call("POST /v1/admin/migrate?all=true").ok();
    let fresh = number(&server.put("fresh", message.clone())["stored_bytes"]);
    server.remove_catalog();
    server.rebuild();
    let after = server.call("GET /v1/messages/m/info").ok();
    assert!(number(&after["stored_bytes"]) <= fresh * 103 / 100, "{after} against {fresh}");
    assert_eq!(after["symbol_size"], before["symbol_size"]);
    for index in [0, 1, 1000, number(&after["symbols"]) - 1] {
        server.assert_symbol(&after, &message, index, "");
    }
}

#[test]
fn every_command_reaches_an_old_version() {
    let (mut server, s3) = start(&[&FOUR_AND_TWO[..], &NO_HEALING].concat());
    let old = random_bytes(300_000, 1);
    s3.put("/box/key", old.clone());
    s3.set_versioning("box", "Enabled");
    let middle = s3.put_version("/box/key", &[], old.clone());
    server.corrupt("box%2Fkey", json!({"rate": 0.9, "kind": "erase"}));
    s3.put_version("/box/key", &[], "current");
    let run = |server: &Server, line: &str| server.run(&Vec::from_iter(line.split(' ')));
    let get = |server: &Server, version: &str| {
        S3::of(server).call(&format!("GET /box/key?versionId={version}")).status
    };
    assert_eq!(get(&server, &middle), 500);
    assert!(run(&server, "ls --in-trouble").1.contains(&format!("box/key --version-id {middle}")));
    for walk in ["repair --all", "audit --all"] {
        let (code, printed, errors) = run(&server, walk);
        assert!(code == 4 && (printed + &errors).contains(&middle), "{walk}: {errors}");
    }
    for command in
        ["corrupt box/key --clear", "repair box/key", "audit box/key", "info box/key", "get box/key copy"]
    {
        let (code, _, errors) = run(&server, &format!("{command} --version-id {middle}"));
        assert_eq!(code, 0, "{command}: {errors}");
    }
    assert!(fs::read(server.root.path().join("copy")).unwrap() == old);

    // A page may end among the versions of one name.
    let (mut seen, mut query) = (Vec::new(), String::new());
    while seen.len() < 5 {
        let page = server.call(&format!("GET /v1/messages?prefix=box/k&versions=true&limit=1{query}")).ok();
        seen.push(page["messages"][0]["old"] == true);
        let Some(before) = page["before"].as_str() else { break };
        query = format!("&after=box/key&before={before}");
    }
    assert_eq!(seen, [false, true, true]);

    assert_eq!(run(&server, "corrupt box/key --rate 90% --kind erase --version-id null").0, 0);
    assert_eq!(get(&server, "null"), 500);
    server.settings.push(("FAULT_INJECTION".into(), "false".into()));
    server.restart();
    assert_eq!(get(&server, "null"), 200);
    assert!(!run(&server, "ls --in-trouble").1.contains("box/key"));
    assert_eq!(run(&server, &format!("rm box/key --version-id {middle}")).0, 0);
    assert_eq!([get(&server, &middle), get(&server, "null")], [404, 200]);
}
