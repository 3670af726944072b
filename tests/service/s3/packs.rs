//! Small objects share blobs, and are full messages all the same.

use std::ops::Range;
use std::thread;

use super::*;
use crate::database::Database;

const PARITY: [(&str, &str); 1] = [("PARITY", "4")];
const SIZE: usize = 4096;

fn bytes_of(number: u64) -> Vec<u8> {
    random_bytes(SIZE, number)
}

/// Writes them from 16 clients at once.
fn fill(s3: &S3, numbers: Range<u64>) {
    thread::scope(|scope| {
        for client in 0..16 {
            let own = numbers.clone().filter(move |number| number % 16 == client);
            scope.spawn(move || {
                own.for_each(|number| _ = s3.put(&format!("/box/{number}"), bytes_of(number)))
            });
        }
    });
}

#[track_caller]
fn assert_all_held(s3: &S3, numbers: impl IntoIterator<Item = u64>) {
    numbers.into_iter().for_each(|number| s3.assert_holds(&format!("/box/{number}"), &bytes_of(number)));
}

fn packs(server: &Server) -> usize {
    Database::of(server).run("SELECT version FROM blobs WHERE kind = 'pack' AND state = 'live'").len()
}

fn info(server: &Server, key: u64) -> Value {
    let mut info = server.call(&format!("GET /v1/messages/box%2F{key}/info")).ok();
    info["id"] = format!("box%2F{key}").into();
    info
}

#[test]
fn writes_that_arrive_together_share_a_blob_and_only_s3_packs_unasked() {
    let (server, s3) = start(&PARITY);
    server.simulate(0..16, json!({"latency_ms": 100}));
    fill(&s3, 0..32);
    assert!(packs(&server) <= 16, "{} packs", packs(&server));
    server.simulate(0..16, json!({}));
    assert_all_held(&s3, 0..32);

    let is_packed = |target: &str, size: usize| server.put(target, vec![1; size])["packed"] == true;
    assert!(!is_packed("own", 10) && is_packed("shared?pack=true", 10) && is_packed("empty?pack=true", 0));
    assert!(is_packed("largest?pack=true", 256 << 10) && !is_packed("large?pack=true", (256 << 10) + 1));
    server.compact();
    assert_eq!(packs(&server), 1);
    assert_ne!(server.call("GET /v1/messages/own/info").ok()["packed"], true);
    server.assert_holds("empty", b"");
}

#[test]
fn a_packed_object_is_a_full_message_before_and_after_compaction() {
    for (server, s3) in [start(&[]), start(&PARITY), start_sealing(&PARITY)] {
        fill(&s3, 0..20);
        let (before, message) = (info(&server, 7), bytes_of(7));
        server.compact();
        let after = info(&server, 7);
        for field in ["blake3", "created", "symbol_size", "symbols", "device_losses_tolerated"] {
            assert_eq!(before[field], after[field], "{field}");
        }
        assert_eq!(server.range("box%2F7", 100..3000), message[100..3000]);
        for index in [0, 1, number(&after["symbols"]) - 1] {
            let read = server.assert_symbol(&after, &message, index, "decoder=adaptive");
            assert!((2..number(&read["codeword_length"])).contains(&number(&read["queries"])), "{read}");
        }
        let beyond = format!("GET /v1/messages/box%2F7/symbols/{}", after["symbols"]);
        assert_eq!(server.call(&beyond).status, 404);
        assert_eq!(server.call("POST /v1/admin/messages/box%2F7/audit").ok()["verdict"], "recoverable");

        s3.send("PUT /box/7", &[("if-none-match", "*")], "new").assert_s3_error(412, "PreconditionFailed");
        remove_all(server.device(3).join(server.only_shard(3).parent().unwrap())).unwrap();
        s3.assert_holds("/box/7", &message);
        server.repair("box%2F7");
        assert_eq!(info(&server, 7)["degraded"], false);
        assert_eq!(server.repair("box%2F8")["repaired"], 0);
    }
}

#[test]
fn no_route_shows_a_neighbours_bytes() {
    let (server, s3) = start(&PARITY);
    for (key, byte) in [("a", 0xaa), ("mine", 0x11), ("z", 0xaa)] {
        s3.put(&format!("/box/{key}"), vec![byte; 3001]);
    }
    server.compact();
    let assert_private = |answer: Answer| {
        // The neighbours' bytes in hex, and in base64 however they are aligned.
        assert!(
            !["aaaaaaaa", "qqqqqqqq"].iter().any(|sign| answer.text().contains(sign)),
            "{}",
            answer.text()
        );
        assert!(!answer.bytes.windows(4).any(|window| window == [0xaa; 4]));
        answer.status
    };
    let get = |rest: &str| assert_private(server.call(&format!("GET /v1/messages/box%2Fmine{rest}")));
    let info = server.call("GET /v1/messages/box%2Fmine/info").ok();
    for index in [0, number(&info["symbols"]) - 1] {
        assert_eq!(get(&format!("/symbols/{index}?trace=true&decoder=adaptive")), 200);
    }
    assert_eq!([get(""), get("/salvage")], [200, 200]);
    let positions = (0..number(&info["code"]["length"])).step_by(7);
    let statuses = Vec::from_iter(
        positions.map(|position| get(&format!("/codewords/0/positions/{position}?decoder=none"))),
    );
    assert!(statuses.contains(&200) && statuses.iter().any(|&status| status != 200));
}

#[test]
fn faults_in_one_member_harm_no_other() {
    let (server, s3) = start(&[PARITY[0], NO_HEALING[0], NO_HEALING[1]]);
    fill(&s3, 0..4);
    server.compact();
    server.corrupt("box%2F1", json!({"rate": 0.9, "seed": 1}));
    assert_eq!(s3.call("GET /box/1").status / 100, 5);
    assert_all_held(&s3, [0, 2, 3]);
    let neighbour = info(&server, 2);
    assert!(neighbour["readable"] == true && neighbour["degraded"] == false, "{neighbour}");
    assert_eq!(server.assert_symbol(&neighbour, &bytes_of(2), 0, "")["corrected"], false);
    server.clear("box%2F1");
    assert_all_held(&s3, [1]);
}

#[test]
fn a_slow_or_refused_upload_does_not_concern_its_neighbours() {
    let (server, s3) = start(&PARITY);
    s3.put("/box/taken", "old");
    let mut stalled =
        server.begin("PUT /v1/messages/slow?pack=true", "Content-Length: 9\r\nExpect: 100-continue\r\n");
    assert_eq!(status_on(&mut stalled), 100);
    server.simulate(0..16, json!({"latency_ms": 50}));
    let statuses = thread::scope(|scope| {
        let s3 = &s3;
        let put = |key: &'static str, header| {
            scope.spawn(move || s3.send(&format!("PUT /box/{key}"), &[header], "x").status)
        };
        let mut writes = vec![
            put("taken", ("if-none-match", "*")),
            put("bad", ("content-md5", "JfnnlDI7RTiF9RgfG2JNCw==")),
        ];
        writes.extend((0..8).map(|_| put("once", ("if-none-match", "*"))));
        fill(s3, 0..32);
        Vec::from_iter(writes.into_iter().map(|write| write.join().unwrap()))
    });
    assert_eq!(statuses[..2], [412, 400]);
    assert_eq!(statuses[2..].iter().filter(|&&status| status == 200).count(), 1, "{statuses:?}");
    server.simulate(0..16, json!({}));
    assert_all_held(&s3, 0..32);
    s3.assert_holds("/box/taken", b"old");
}

#[test]
fn packs_and_deletions_outlive_the_catalog_and_as_many_devices_as_the_code() {
    for ((mut server, s3), lost) in [(start(&[]), 9), (start(&PARITY), 4), (start_sealing(&PARITY), 4)] {
        fill(&s3, 0..24);
        server.compact();
        fill(&s3, 24..32);
        s3.put("/box/1", "replaced");
        s3.put("/box/2", random_bytes(300_000, 1));
        for number in [0, 2, 24] {
            assert_eq!(s3.call(&format!("DELETE /box/{number}")).status, 204);
        }
        await_log(&server);
        server.kill();
        (0..lost).for_each(|device| remove_all(server.device(15 - device)).unwrap());
        let s3 = lose_catalog(&mut server);
        assert_eq!(s3.call("GET /box").elements("Key").len(), 29);
        assert_all_held(&s3, (3..32).filter(|&number| number != 24));
        s3.assert_holds("/box/1", b"replaced");
    }
}

#[test]
fn a_packed_object_bears_lost_devices_and_bad_pages_at_once() {
    let (mut server, s3) = start(&NO_HEALING);
    fill(&s3, 0..512);
    server.compact();
    server.kill();
    (0..8).for_each(|device| remove_all(server.device(device)).unwrap());
    for (number, shard) in server.files().iter().enumerate() {
        edit(shard, |bytes| {
            bytes.chunks_mut(4096).skip(1 + number).step_by(20).for_each(|page| page.fill(0))
        });
    }
    server.restart();
    assert_all_held(&S3::of(&server), (0..512).step_by(17));
}

#[test]
fn deleting_works_on_a_store_that_takes_no_writes() {
    let (mut server, s3) = start(&PARITY);
    fill(&s3, 0..8);
    server.compact();
    server.simulate(0..16, json!({"state": "full"}));
    s3.send("PUT /box/more", &[], "x").assert_s3_error(507, "InsufficientStorage");
    assert_eq!([s3.call("DELETE /box/0").status, s3.call("GET /box/0").status], [204, 404]);
    server.simulate(0..16, json!({}));
    await_log(&server);
    let s3 = lose_catalog(&mut server);
    assert_eq!(s3.call("GET /box/0").status, 404);
    assert_all_held(&s3, 1..8);
}

#[test]
fn compaction_purges_what_was_deleted_and_gives_its_space_back() {
    let [(used, s3), (fresh, other)] = [(); 2].map(|()| start(&PARITY));
    fill(&s3, 0..400);
    used.compact();
    // Message symbols lie in the shards as they are, and none is shorter than this here.
    let has_trace = || bytes_of(399).chunks(16).take(4).any(|piece| used.has_on_devices(piece));
    assert!(has_trace());
    let doomed: String = (40..400).map(|number| format!("<Object><Key>{number}</Key></Object>")).collect();
    assert_eq!(
        s3.send("POST /box?delete", &[], format!("<Delete>{doomed}</Delete>")).elements("Deleted").len(),
        360
    );
    let (code, printed, errors) = used.run(&["compact"]);
    assert_eq!(code, 0, "{printed}{errors}");
    assert!(!has_trace());
    assert_all_held(&s3, 0..40);

    fill(&other, 0..40);
    fresh.compact();
    assert!(2 * used.stored_bytes() <= 3 * fresh.stored_bytes(), "{} bytes", used.stored_bytes());
}

#[test]
fn small_packs_merge_by_themselves() {
    let (server, s3) = start(&PARITY);
    (0..24).for_each(|number| _ = s3.put(&format!("/box/{number}"), bytes_of(number)));
    let is_merged = || packs(&server) < 12 && server.metric("compaction_written_bytes_total") > 0;
    eventually("the packs are merged", || is_merged().then_some(()));
    assert_all_held(&s3, 0..24);
}

#[test]
fn packs_move_to_another_parity_and_under_a_key() {
    let (mut server, s3) = start(&PARITY);
    fill(&s3, 0..16);
    assert_eq!(s3.call("DELETE /box/0").status, 204);
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.stop();
    server
        .settings
        .extend([("PARITY", "6"), ("KEY_FILE", "key")].map(|(name, value)| (name.into(), value.into())));
    server.restart();
    assert_eq!(server.run(&["migrate"]).0, 0);
    await_log(&server);
    let s3 = lose_catalog(&mut server);
    let moved = info(&server, 1);
    assert!(moved["sealed"] == true && moved["device_losses_tolerated"] == 6, "{moved}");
    assert_eq!(s3.call("GET /box").elements("Key").len(), 15);
    assert_all_held(&s3, 1..16);
}

#[test]
fn front_ends_write_and_compact_beside_each_other() {
    let Some(database) = Database::postgres("packs on two front ends") else { return };
    let (first, one) = start(&[PARITY[0], ("CATALOG", &database.url)]);
    let (second, two) = join(&first);
    thread::scope(|scope| {
        scope.spawn(|| fill(&one, 0..96));
        fill(&two, 96..192);
    });
    let merged = || database.run("SELECT version FROM blobs WHERE kind = 'pack' AND state = 'retired'").len();
    eventually("packs are merged", || {
        fill(&two, 0..16);
        (first.metric("compaction_written_bytes_total") + second.metric("compaction_written_bytes_total") > 0
            && merged() > 0)
            .then_some(())
    });
    assert_eq!(two.call("DELETE /box/20").status, 204);
    assert_eq!(one.call("GET /box/20").status, 404);
    [one, two].iter().for_each(|s3| assert_all_held(s3, (0..192).filter(|&number| number != 20)));
}
