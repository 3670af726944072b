//! The default read, and the other uses of the vertex hashes.

use std::fs;
use std::time::Duration;

use crate::database::Database;
use crate::support::*;

fn assert_verified(server: &Server, info: &Value, message: &[u8], index: usize) -> Value {
    let read = server.assert_symbol(info, message, index, "seed=1");
    assert_eq!(
        json!([read["decoder"], read["verified"], read["local"]]),
        json!(["verified", true, true]),
        "{read}"
    );
    read
}

#[test]
fn what_fools_the_adaptive_decoder_does_not_fool_the_default() {
    let server = Server::start(&NO_HEALING);
    let text: String = (1..2000).map(|number| format!("{number}\n")).collect();
    let small = server.put("small?parity=2", text[..4096].to_owned());
    server.corrupt("small", json!({"rate": 0.01, "seed": 1}));
    for seed in 0..5 {
        let read = server.call(&format!("GET /v1/messages/small/symbols/2741?seed={seed}&fallback=true"));
        assert!(read.status == 503 || read.ok()["hex"] == hex::encode(&text[2741..2742]), "{small}");
    }
    let message = random_bytes(778_240, 1);
    for (code, pattern) in [
        ("vertices=1024", "crafted"),
        ("inner=ag8&vertices=512", "crafted"),
        ("parity=4&vertices=128", "forged"),
    ] {
        let (info, mut fooled) = (server.put(&format!("m?{code}&symbol_size=8"), message.clone()), 0);
        for target in (1..9).map(|step| step * 601) {
            server.corrupt("m", json!({"pattern": pattern, "target": target, "seed": target}));
            assert_eq!(assert_verified(&server, &info, &message, target)["corrected"], true);
            let other =
                server.call(&format!("GET /v1/messages/m/symbols/{target}?decoder=adaptive&seed=1")).json();
            assert_ne!(other["verified"], true);
            fooled += usize::from(other["hex"] != hex::encode(&message[8 * target..][..8]));
            server.clear("m");
        }
        assert!(fooled > 0, "{pattern} on {code}");
    }
}

#[test]
fn hashes_are_written_with_every_blob_and_go_with_it() {
    for postgres in [None].into_iter().chain(Database::postgres("vertex hashes on PostgreSQL").map(Some)) {
        let mut server = Server::stopped(&[("GRACE_PERIOD", "0s"), NO_HEALING[0], NO_HEALING[1]]);
        server.settings.extend(postgres.iter().map(|database| ("CATALOG".into(), database.url.clone())));
        server.restart();
        let database = postgres.unwrap_or_else(|| Database::of(&server));
        let rows = || {
            database
                .run("SELECT blob FROM vertex_hashes JOIN blobs ON version = blob WHERE kind <> 'segment'")
                .len()
        };
        // More codewords than a writer holds the hashes of.
        let message = random_bytes(70 * 16 * 192, 1);
        let long = server.put("long?parity=4&vertices=16&symbol_size=1", message.clone());
        let member = random_bytes(3000, 2);
        let packed = server.put("packed?pack=true", member.clone());
        server.restart();
        for index in (0..70).map(|codeword| codeword * 16 * 192 + 5) {
            assert_eq!(assert_verified(&server, &long, &message, index)["queries"], 192);
        }
        assert_verified(&server, &packed, &member, 1);

        assert!(rows() > 70);
        server.call("DELETE /v1/messages/long");
        eventually("the hashes go", || {
            database.run("UPDATE blobs SET keep_until = 0 WHERE state = 'retired'");
            (rows() < 10).then_some(())
        });
    }
}

#[test]
fn the_successors_of_compacted_and_moved_blobs_have_hashes() {
    let (mut server, message) = (Server::start(&NO_HEALING), random_bytes(3000, 2));
    server.put("other?pack=true", random_bytes(5000, 3));
    let infos = ["packed?pack=true", "own"].map(|target| server.put(target, message.clone()));
    server.compact();
    server.settings.push(("PARITY".into(), "8".into()));
    server.restart();
    assert_verified(&server, &infos[0], &message, 1);
    assert_eq!(server.run(&["migrate"]).0, 0);
    server.restart();
    assert_eq!(server.call("GET /v1/messages/own/info").ok()["code"]["inner"], "array8+8");
    infos.iter().for_each(|info| _ = assert_verified(&server, info, &message, 1));
}

#[test]
fn a_rebuilt_catalog_gets_its_hashes_at_first_need_or_in_a_scrub() {
    let (mut server, message) = (Server::start(&NO_HEALING), random_bytes(2 * 3040 * 16, 1));
    let info = server.put("m?vertices=32&symbol_size=16", message.clone());
    server.remove_catalog();
    server.rebuild();
    server.corrupt("m", json!({"rate": 0.05, "seed": 1}));
    let first = server.assert_symbol(&info, &message, 7, "");
    assert_eq!(
        json!([first["verified"], first["local"], first["made_hashes"], first["queries"]]),
        json!([true, false, true, 8160])
    );
    server.restart();
    assert!(assert_verified(&server, &info, &message, 7)["made_hashes"].is_null());
    server.repair("m");
    server.restart();
    assert_eq!(assert_verified(&server, &info, &message, 4000)["queries"], 95);

    let raw = |query: &str| {
        let request = server.request(&format!("GET /v1/messages/m/symbols/7?{query}"));
        let answer = send(request.header("accept", "application/octet-stream"));
        [answer.header("tannery-verified").to_owned(), answer.header("tannery-local").to_owned()]
    };
    assert_eq!([raw(""), raw("decoder=adaptive")], [["true", "true"], ["false", "true"]]);
}

#[test]
fn a_damaged_range_is_mended_locally() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(12_000_000, 1));
    for (code, length) in [("inner=ag16", 4096), ("parity=4", 4096), ("parity=4", 150_001)] {
        server.put(&format!("m?{code}"), message.clone());
        server.corrupt("m", json!({"rate": 0.01, "seed": 1}));
        let before = server.metric("storage_read_bytes_total");
        for start in [0, 1_000_003, 5_000_001, 8_765_432, message.len() - length] {
            assert!(server.range("m", start..start + length) == message[start..][..length]);
        }
        let fetched = (server.metric("storage_read_bytes_total") - before) / 5;
        assert!(fetched < 1 << 20, "{fetched} bytes for {length} of {code}");
    }
    assert_eq!(server.metric("codewords_decoded_total"), 0);
}

#[test]
fn whole_reads_of_an_array_code_bear_alike_and_forged_errors() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(128 * 192 * 16, 1));
    server.put("m?parity=4&vertices=128&symbol_size=16", message.clone());
    for seed in 0..8 {
        let forged = json!({"pattern": "forged", "target": seed * 3001, "seed": seed});
        for faults in [json!({"rate": 0.002, "mask": "same", "seed": seed}), forged] {
            server.corrupt("m", faults);
            server.assert_holds("m", &message);
            server.clear("m");
        }
    }
}

#[test]
fn salvage_gives_every_symbol_that_a_read_does() {
    let mut server = Server::stopped(&[("KEY_FILE", "key"), NO_HEALING[0], NO_HEALING[1]]);
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    let message = random_bytes(32 * 224 * 16, 1);
    for (seal, faults) in [
        (true, json!({"rate": 0.06, "kind": "bitrot", "seed": 1})),
        (false, json!({"rate": 0.015, "seed": 1})),
    ] {
        server.put(&format!("m?parity=2&vertices=32&symbol_size=16&seal={seal}"), message.clone());
        server.corrupt("m", faults);
        let file = format!("saved-{seal}");
        assert_eq!(server.run(&["get", "m", "--salvage", "-o", &file]).0, 7);
        let saved = fs::read(server.root.path().join(file)).unwrap();
        let lost: Vec<usize> =
            (0..32 * 224).filter(|at| saved[16 * at..][..16] != message[16 * at..][..16]).collect();
        assert!(lost.iter().all(|at| saved[16 * at..][..16] == [0; 16]));
        assert!(lost.len() < if seal { 100 } else { 32 * 224 / 2 }, "{} were lost", lost.len());
        for index in lost.iter().step_by(lost.len().div_ceil(12)) {
            assert_eq!(server.call(&format!("GET /v1/messages/m/symbols/{index}?seed=1")).status, 503);
        }
    }
}

#[test]
fn the_papers_decoder_stops_scoring_when_its_client_goes() {
    let server = Server::start(&NO_HEALING);
    server.put("m?vertices=16&symbol_size=8192", "text");
    let ticks = || -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
        status.rsplit_once(") ").unwrap().1.split(' ').nth(11).unwrap().parse().unwrap()
    };
    // Left to itself, this read would outlast the patience of `eventually`.
    let (before, client) =
        (ticks(), server.begin("GET /v1/messages/m/symbols/0?decoder=paper&l1=2&l2=3", ""));
    eventually("it works", || (ticks() > before + 50).then_some(()));
    drop(client);
    eventually("it rests", || {
        let earlier = ticks();
        std::thread::sleep(Duration::from_secs(1));
        (ticks() < earlier + 3).then_some(())
    });
}
