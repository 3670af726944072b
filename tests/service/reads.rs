//! Local reads, and whole reads under injected faults.

mod verified;

use crate::support::*;

/// A server with message `m`, which fills one codeword of 261,120 positions.
fn full_size(symbol_size: usize) -> (Server, Value, Vec<u8>) {
    let (server, message) = (Server::start(&[]), random_bytes(97_280 * symbol_size, 1));
    let info = server.put(&format!("m?vertices=1024&symbol_size={symbol_size}"), message.clone());
    (server, info, message)
}

#[test]
fn a_corrupted_message_is_read_locally_also_after_a_crash() {
    let (mut server, info, message) = full_size(64);
    assert_eq!(server.corrupt("m", json!({"rate": 0.05, "seed": 1})), 13_056);
    let stored = |server: &Server| -> Vec<Value> {
        (0..100)
            .map(|index| {
                server.call(&format!("GET /v1/messages/m/symbols/{index}?decoder=none")).ok()["hex"].take()
            })
            .collect()
    };
    let before = stored(&server);
    server.restart();
    assert_eq!(stored(&server), before);

    let reads: Vec<Value> = (0..100)
        .map(|index| server.assert_symbol(&info, &message, index, &format!("seed={index}")))
        .collect();
    assert!(reads.iter().zip(&before).all(|(read, stored)| read["corrected"] == (read["hex"] != *stored)));
    assert!(reads.iter().any(|read| read["corrected"] == true));
    assert!(reads.iter().map(|read| number(&read["queries"])).sum::<usize>() <= 100 * 255);
    assert_eq!(
        json!([reads[0]["position"], reads[0]["codeword_length"], reads[0]["local"]]),
        json!([160, 261_120, true])
    );
    assert_eq!(number(&reads[0]["bytes_read"]), 68 * number(&reads[0]["queries"]));

    server.clear("m");
    assert_eq!(stored(&server), message.chunks(64).take(100).map(hex::encode).collect::<Vec<_>>());
}

#[test]
fn attacks_on_the_target_do_not_fool_the_adaptive_decoder() {
    for symbol_size in [1, 64] {
        let (server, info, message) = full_size(symbol_size);
        for (pattern, mask, hit) in
            [("neighborhood", "random", 509), ("neighborhood", "same", 509), ("forged", "random", 33)]
        {
            let mut queries = 0;
            for target in (0..10).map(|step| step * 9001) {
                assert_eq!(
                    server.corrupt(
                        "m",
                        json!({"pattern": pattern, "mask": mask, "target": target, "seed": target})
                    ),
                    hit
                );
                let read = server.assert_symbol(&info, &message, target, "seed=1&decoder=adaptive");
                assert_eq!(read["corrected"], true);
                queries += number(&read["queries"]);
                server.clear("m");
            }
            assert!(queries <= 10 * 6000, "{pattern}: {queries}");
        }
    }
}

#[test]
fn checksum_reads_one_symbol_or_one_line() {
    let (server, info, message) = full_size(2);
    assert_eq!(server.assert_symbol(&info, &message, 0, "decoder=checksum")["queries"], 1);
    for kind in ["bitrot", "erase"] {
        server.corrupt("m", json!({"positions": [160], "kind": kind}));
        assert_eq!(server.assert_symbol(&info, &message, 0, "decoder=checksum")["queries"], 16);
        server.call("GET /v1/messages/m/symbols/0?decoder=none").assert_problem(
            503,
            "undecodable",
            "unreadable",
        );
    }
}

#[test]
fn reads_replay_trace_and_come_in_both_forms() {
    let (server, info, message) = full_size(2);
    for decoder in ["adaptive", "paper"] {
        let first = server.assert_symbol(&info, &message, 7, &format!("decoder={decoder}&trace=true"));
        assert!(number(&first["seed"]) < 1 << 53);
        assert_eq!(first["trace"]["positions"].as_array().unwrap().len(), number(&first["queries"]));
        assert_eq!(
            server.assert_symbol(
                &info,
                &message,
                7,
                &format!("decoder={decoder}&trace=true&seed={}", first["seed"])
            ),
            first
        );
        assert_ne!(
            server.assert_symbol(&info, &message, 7, &format!("decoder={decoder}&trace=true"))["trace"],
            first["trace"]
        );
    }
    let raw = send(
        server
            .request("GET /v1/messages/m/symbols/7?decoder=checksum")
            .header("accept", "application/octet-stream"),
    );
    assert_eq!(
        (&raw.bytes[..], raw.header("tannery-queries"), raw.header("tannery-codeword-length")),
        (&message[14..16], "1", "261120")
    );

    let parity = server.call("GET /v1/messages/m/codewords/0/positions/3?decoder=none").ok();
    server.corrupt("m", json!({"positions": [3]}));
    let corrected = server.call("GET /v1/messages/m/codewords/0/positions/3").ok();
    assert_eq!(
        json!([corrected["hex"], corrected["index"], corrected["corrected"]]),
        json!([parity["hex"], null, true])
    );
    server.call("GET /v1/messages/m/codewords/0/positions/261120").assert_problem(
        404,
        "out_of_range",
        "0 to 261119",
    );
    server.call("GET /v1/messages/m/codewords/1/positions/0").assert_problem(404, "out_of_range", "0 to 0");
}

#[test]
fn a_refusal_reports_its_queries_and_can_fall_back() {
    let (server, info, message) = full_size(16);
    server.corrupt("m", json!({"rate": 0.2, "seed": 1}));
    server.corrupt("m", json!({"positions": [160]}));
    let refused = server.call("GET /v1/messages/m/symbols/0?max_queries=200");
    refused.assert_problem(503, "undecodable", "budget");
    assert!((1..=200).contains(&number(&refused.json()["queries"])));
    let read = server.assert_symbol(&info, &message, 0, "max_queries=200&fallback=true");
    assert_eq!(json!([read["local"], read["queries"], read["corrected"]]), json!([false, 261_120, true]));
}

#[test]
fn whole_reads_survive_the_stated_damage() {
    for (symbol_size, silent) in [(1, 0.1), (64, 0.25)] {
        let (server, _, message) = full_size(symbol_size);
        for faults in [
            json!({"rate": 0.3, "kind": "erase", "seed": 1}),
            json!({"rate": 0.25, "kind": "bitrot", "pattern": "burst", "seed": 1}),
            json!({"rate": silent, "seed": 1}),
        ] {
            server.corrupt("m", faults);
            server.assert_holds("m", &message);
            server.clear("m");
        }
    }
}

#[test]
fn an_unrecoverable_message_fails_loudly() {
    let (server, message) = (Server::start(&[]), random_bytes(3 * 3040 * 64, 1));
    server.put("m?vertices=32&symbol_size=64", message.clone());
    server.corrupt("m", json!({"rate": 0.5, "codeword": 2}));
    assert!(try_send(server.request("GET /v1/messages/m")).is_err(), "the transfer must break");
    let intact = send(server.request("GET /v1/messages/m").header("range", "bytes=0-389119"));
    assert!(intact.bytes == message[..389_120]);

    server.corrupt("m", json!({"rate": 0.5, "codeword": 0}));
    server.call("GET /v1/messages/m").assert_problem(503, "undecodable", "codeword 0");
    let before = server.snapshot();
    server.call("POST /v1/admin/messages/m/repair").assert_problem(503, "undecodable", "codeword 0");
    assert_eq!(server.snapshot(), before);
    assert_eq!(server.call("GET /v1/admin/messages/m/faults").ok()["corrupted"], 8160);
}
