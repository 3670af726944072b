//! Writing and reading whole messages.

use std::io::{Cursor, Read};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::Body;

use crate::support::*;

const CHUNK: usize = 256 << 10;

fn around(boundaries: &[usize]) -> Vec<usize> {
    boundaries.iter().flat_map(|&boundary| [boundary - 1, boundary, boundary + 1]).collect()
}

fn range(server: &Server, id: &str, range: &str) -> Answer {
    send(server.request(&format!("GET /v1/messages/{id}")).header("range", format!("bytes={range}")))
}

#[test]
fn messages_and_ranges_round_trip_at_every_boundary() {
    let server = Server::start(&[]);
    let (symbol, codeword) = (100, 3040 * 100);
    let edges = [vec![0, 1], around(&[symbol, CHUNK, codeword, codeword + CHUNK, 2 * codeword])].concat();
    for &size in &edges {
        let message = random_bytes(size, 1);
        for body in [Body::from(message.clone()), Body::new(Cursor::new(message.clone()))] {
            let info = server.put("m?vertices=32&symbol_size=100", body);
            let expected = json!([
                size,
                size.div_ceil(symbol),
                size.div_ceil(codeword).max(1),
                blake3::hash(&message).to_string()
            ]);
            assert_eq!(json!([info["size"], info["symbols"], info["codewords"], info["blake3"]]), expected);
            server.assert_holds("m", &message);
            if size > 0 {
                server.assert_symbol(&info, &message, (size - 1) / symbol, "");
            }
            let past = format!("GET /v1/messages/m/symbols/{}", size.div_ceil(symbol));
            server.call(&past).assert_problem(
                404,
                "out_of_range",
                if size == 0 { "empty" } else { "the valid range is 0 to" },
            );
        }
    }
    let message = random_bytes(2 * codeword + 1, 1);
    for &first in edges.iter().filter(|&&first| first < message.len()) {
        for &end in edges.iter().filter(|&&end| end > first) {
            let answer = range(&server, "m", &format!("{first}-{}", end - 1));
            assert_eq!(
                answer.header("content-range"),
                format!("bytes {first}-{}/{}", end - 1, message.len())
            );
            assert!(answer.status == 206 && answer.bytes == message[first..end], "{first}..{end}");
        }
    }
}

#[test]
fn every_code_round_trips() {
    let server = Server::start(&[]);
    let message = random_bytes(700_001, 2);
    for query in [
        "inner=ag8",
        "inner=ag32",
        "graph=complete",
        "inner=ag8&graph=complete&symbol_size=200",
        "symbol_size=3",
        "vertices=16",
    ] {
        let info = server.put(&format!("m?{query}"), message.clone());
        server.assert_holds("m", &message);
        server.corrupt("m", json!({"rate": 0.02, "seed": 1}));
        server.assert_holds("m", &message);
        server.assert_symbol(&info, &message, number(&info["symbols"]) - 1, "seed=1");
    }
}

#[test]
fn stored_size_is_bounded_and_truthful() {
    let server = Server::start(&[]);
    for (size, most) in [
        (3, 64 << 10),
        (CHUNK, CHUNK * 295 / 100),
        (389_121, 389_121 * 295 / 100),
        (12_451_841, 12_451_841 * 295 / 100),
    ] {
        let message = random_bytes(size, 3);
        let stored = number(&server.put("m", Body::new(Cursor::new(message.clone())))["stored_bytes"]);
        assert!(stored <= most, "{stored} bytes for {size}");
        server.await_files(16);
        assert_eq!(
            server.files().iter().map(|path| path.metadata().unwrap().len()).sum::<u64>(),
            stored as u64
        );
        server.assert_holds("m", &message);
    }
}

#[test]
fn suffix_open_and_unsatisfiable_ranges() {
    let server = Server::start(&[]);
    server.put("m", "0123456789");
    for (asked, status, bytes) in
        [("-3", 206, "789"), ("7-", 206, "789"), ("8-99", 206, "89"), ("0-1,4-5", 200, "0123456789")]
    {
        let answer = range(&server, "m", asked);
        assert_eq!((answer.status, &answer.bytes[..]), (status, bytes.as_bytes()));
    }
    let answer = range(&server, "m", "10-");
    answer.assert_problem(416, "range_not_satisfiable", "10 bytes");
    assert_eq!(answer.header("content-range"), "bytes */10");
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_range_of_a_gibibyte_reads_little() {
    let server = Server::start(&[]);
    let source = || blake3::Hasher::new().finalize_xof();
    server.put("m", Body::sized(source().take(1 << 30), 1 << 30));
    for first in [0, 3 * CHUNK as u64 - 2048, 700_000_000, (1 << 30) - 4096] {
        let before = server.process_figure("io", "rchar:");
        let answer = range(&server, "m", &format!("{first}-{}", first + 4095));
        let read = server.process_figure("io", "rchar:") - before;
        let (mut expected, mut source) = ([0; 4096], source());
        source.set_position(first);
        source.fill(&mut expected);
        assert!(answer.bytes == expected && (4096..=2 << 20).contains(&read), "read {read} bytes at {first}");
    }
}

#[test]
fn conditions_guard_reads_and_changes() {
    let server = Server::start(&[]);
    let with =
        |line: &str, header: &str, value: &str| send(server.request(line).header(header, value).body("new"));
    with("PUT /v1/messages/m", "if-match", "*").assert_problem(412, "precondition_failed", "");
    let created = with("PUT /v1/messages/m", "if-none-match", "*");
    let etag = created.header("etag");
    assert_eq!((created.status, created.header("location")), (201, "/v1/messages/m"));
    let head = server.call("HEAD /v1/messages/m");
    assert_eq!([head.header("content-length"), head.header("etag")], ["3", etag]);

    let cases = [
        ("PUT", "if-none-match", "*", 412),
        ("PUT", "if-match", "\"other\"", 412),
        ("PUT", "if-match", &format!("W/{etag}"), 412),
        ("GET", "if-none-match", &format!("\"other\", W/{etag}"), 304),
        ("GET", "if-modified-since", head.header("last-modified"), 304),
        ("GET", "if-match", "\"other\"", 412),
        ("DELETE", "if-match", "\"other\"", 412),
        ("PUT", "if-match", etag, 200),
        ("DELETE", "if-match", etag, 204),
    ];
    for (method, header, value, status) in cases {
        assert_eq!(
            with(&format!("{method} /v1/messages/m"), header, value).status,
            status,
            "{method} {header}: {value}"
        );
    }
    server.call("DELETE /v1/messages/m").assert_problem(404, "no_such_message", "\"m\"");
    server.await_files(0);
}

#[test]
fn odd_ids_round_trip_in_order_and_never_reach_a_path() {
    let server = Server::start(&[]);
    let mut ids = ["ä", "a b", "%2F", "[x]", "<b>", "a/b", "../../x", "a+b?c#d", "'\"", &"x".repeat(1024)]
        .map(String::from);
    for id in &ids {
        let encoded = utf8_percent_encode(id, NON_ALPHANUMERIC).to_string();
        let created = send(server.request(&format!("PUT /v1/messages/{encoded}")).body(id.clone()));
        assert_eq!(created.ok()["id"], *id);
        assert_eq!(server.call(&format!("GET {}", created.header("location"))).bytes, id.as_bytes());
    }
    let is_generated =
        |name: &str| name.strip_suffix(".shard").is_some_and(|version| hex::decode(version).is_ok());
    assert!(server.files().iter().all(|path| is_generated(path.file_name().unwrap().to_str().unwrap())));

    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(id) = after {
        let page = send(server.request("GET /v1/messages?limit=3").query(&[("after", id)])).ok();
        listed.extend(
            page["messages"].as_array().unwrap().iter().map(|info| info["id"].as_str().unwrap().to_owned()),
        );
        after = page["next"].as_str().map(String::from);
    }
    ids.sort();
    assert_eq!(listed, ids);

    for id in ["..", "%2E%2E", ".", "a%00b", "a%0Ab", "%FF", &"x".repeat(1025)] {
        assert_eq!(
            status_on(&mut server.begin(&format!("PUT /v1/messages/{id}"), "Content-Length: 0\r\n")),
            400,
            "{id}"
        );
    }
}

#[test]
fn bad_parameters_name_their_limit() {
    let server = Server::start(&[]);
    assert_eq!(send(server.request("POST /v1/messages").body("x")).status, 201);
    server.put("m", "hello");
    let requests = [
        ("PUT /v1/messages/m?symbol_size=0", "from 1 to"),
        ("PUT /v1/messages/m?symbol_size=9999&vertices=4096", "from 1 to 257"),
        ("PUT /v1/messages/m?symbol_size=-1", "symbol_size must be a whole number"),
        ("PUT /v1/messages/m?vertices=100", "power of two"),
        ("PUT /v1/messages/m?vertices=8192", "from 16 to 4096"),
        ("PUT /v1/messages/m?graph=complete&vertices=64", "from 255 to 255"),
        ("PUT /v1/messages/m?inner=ag7", "`ag16`"),
        ("PUT /v1/messages/m?colour=red", "unknown parameter `colour`"),
        ("GET /v1/messages/m?colour=red", "unknown parameter `colour`"),
        ("GET /v1/messages?limit=0", "from 1 to 1000"),
        ("GET /v1/messages/m/symbols/-1", "index must be a whole number"),
        ("GET /v1/messages/m/symbols/0?decoder=paper&l1=9", "limit is 1048576"),
        ("GET /v1/messages/m/symbols/0?decoder=paper&l2=99999999999", "from 0 to 20"),
        ("GET /v1/messages/m/symbols/0?max_queries=0", "from 1 to"),
    ];
    for (line, words) in requests {
        server.call(line).assert_problem(400, "invalid_request", words);
    }
    let bodies = [
        (r#"{"rate": 1.5}"#, "from 0 to 1"),
        (r#"{"count": 9000}"#, "from 0 to 8160"),
        (r#"{"count": -1}"#, "count must be a whole number"),
        (r#"{"positions": [8160]}"#, "from 0 to 8159"),
        (r#"{"rate": 0.1, "count": 1}"#, "exactly one"),
        (r#"{"pattern": "forged"}"#, "needs target"),
        (r#"{"rat": 0.1}"#, "unknown field `rat`"),
        (r#"{rate: 0.1}"#, "not valid JSON"),
        ("rate=0.1", "JSON object"),
        ("", "JSON object"),
    ];
    for (body, words) in bodies {
        send(server.request("POST /v1/admin/messages/m/corrupt").body(body)).assert_problem(
            400,
            "invalid_request",
            words,
        );
    }
    server.call("GET /v1/messages/m/symbols/18446744073709551615").assert_problem(
        404,
        "out_of_range",
        "0 to 4",
    );
    let conditional = server.request("PUT /v1/messages/m?vertices=1").header("if-none-match", "*");
    send(conditional).assert_problem(400, "invalid_request", "from 16");
    server.call("GET /v1/nothing").assert_problem(404, "no_such_route", "/v1/nothing");
    server.call("PATCH /v1/messages/m").assert_problem(405, "method_not_allowed", "PATCH");
    server.assert_holds("m", b"hello");
}

/// `tests/fixtures/format-1` is a data directory as format 1 wrote it, and must open for ever.
#[test]
fn data_of_format_one_opens() {
    let mut server = Server::stopped(&[("DEVICES", "4")]);
    server.copy_fixture("format-1");
    server.restart();
    let message: Vec<u8> = (0..1000).map(|offset| (offset % 251) as u8).collect();
    for (id, damage) in [("ramanujan", 50), ("complete", 0)] {
        server.assert_holds(id, &message);
        assert_eq!(server.repair(id)["repaired"], damage);
    }
}
