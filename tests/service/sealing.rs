//! Sealed messages and audits, against someone who can rewrite every shard.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

fn with_key(settings: &[(&str, &str)]) -> Server {
    let mut server = Server::stopped(&[settings, &[("KEY_FILE", "key")]].concat());
    assert!(server.run(&["keygen", "key"]).1.contains("Losing the key loses the data"));
    server.restart();
    server
}

fn audit(server: &Server, id: &str) -> Value {
    server.call(&format!("POST /v1/admin/messages/{id}/audit")).ok()
}

#[test]
fn shards_show_nothing_and_keys_come_and_go_without_harm() {
    let mut server = with_key(&[("SCRUB_INTERVAL", "1s"), ("GRACE_PERIOD", "0s"), ("DEVICES", "4")]);
    let (key_file, message) = (server.root.path().join("key"), b"a secret line. ".repeat(2000));
    let first_key = fs::read_to_string(&key_file).unwrap();
    assert_eq!(
        (server.run(&["keygen", "key"]).0, fs::metadata(&key_file).unwrap().permissions().mode() & 0o777),
        (2, 0o600)
    );
    let info = server.put("private-name", message.clone());
    let (original, secret) = (server.snapshot(), first_key.trim().rsplit(':').next().unwrap());
    for shard in server.files().into_iter().map(|path| fs::read(path).unwrap()) {
        let hash = info["blake3"].as_str().unwrap();
        let telltales = [
            &b"secret l"[..],
            b"private-",
            &hash.as_bytes()[..8],
            &hex::decode(hash).unwrap()[..8],
            &hex::decode(secret).unwrap()[..8],
        ];
        assert!(shard.windows(8).all(|bytes| !telltales.contains(&bytes)));
    }
    assert_eq!(json!([info["sealed"], server.put("open?seal=false", "x")["sealed"]]), json!([true, false]));
    server.call("DELETE /v1/messages/open");
    server.await_files(4);

    server.stop();
    fs::remove_file(&key_file).unwrap();
    server.run(&["keygen", "key"]);
    fs::remove_file(server.data().join("catalog.db")).unwrap();
    assert!(server.run(&["rebuild-catalog"]).2.contains("which this server does not have"));
    assert_eq!(server.run(&["rebuild-catalog", "--ignore-missing-keys"]).0, 0);
    server.restart();
    assert_eq!(
        server.call("GET /v1/admin/unaccounted").ok()["versions"][0]["expires_in_seconds"],
        Value::Null
    );
    server.put("newer", "under the second key");
    server.stop();
    assert!(original.iter().all(|(path, hash)| server.snapshot()[path] == *hash));

    let second_key = fs::read_to_string(&key_file).unwrap();
    let both_keys = first_key.clone() + &second_key;
    fs::write(&key_file, &both_keys).unwrap();
    assert!(server.run(&["rebuild-catalog"]).1.starts_with("Messages restored: 1."));
    fs::write(&key_file, second_key).unwrap();
    server.restart();
    for line in [
        "GET /v1/messages/private-name",
        "GET /v1/messages/private-name/symbols/0",
        "POST /v1/admin/messages/private-name/repair",
    ] {
        server.call(line).assert_problem(500, "missing_key", "key_file");
    }
    let info = server.call("GET /v1/messages/private-name/info").ok();
    assert_eq!(json!([info["readable"], info["degraded"]]), json!([false, false]));
    fs::write(&key_file, both_keys).unwrap();
    server.restart();
    server.assert_holds("private-name", &message);
    server.assert_holds("newer", b"under the second key");
    assert!(!server.log().contains(secret));

    let keyless = Server::start(&[("DEVICES", "4")]);
    send(keyless.request("PUT /v1/messages/m?seal=true").body("x")).assert_problem(
        400,
        "invalid_request",
        "keygen",
    );
}

#[test]
fn a_quarter_of_the_records_may_be_tampered_with_in_any_way() {
    let (server, mut random) = (with_key(&NO_HEALING), Xoshiro256PlusPlus::seed_from_u64(1));
    let (target, size, record) = ("m?vertices=128&symbol_size=32", 95 * 128 * 32, 32 + 16);
    server.put(target, random_bytes(size, 2));
    let older: Vec<_> = (0..16).map(|device| fs::read(server.only_shard(device)).unwrap()).collect();
    let message = random_bytes(size, 1);
    let info = server.put(target, message.clone());
    server.await_files(16);
    let original = server.snapshot();
    assert_eq!(server.assert_symbol(&info, &message, 9, "")["queries"], 1);
    let before = server.metric("storage_read_bytes_total");
    assert!(
        server.range("m", 5001..9097) == message[5001..9097]
            && server.metric("storage_read_bytes_total") - before <= 8192
    );
    for devices in [4, 6, 16] {
        for (device, older) in older.iter().enumerate().take(devices) {
            edit(&server.only_shard(device), |bytes| {
                let own = bytes.clone();
                for start in (0..15 * 128)
                    .map(|number| 32 + number * record)
                    .filter(|_| devices == 4 || random.random_ratio(4, devices as u32))
                {
                    match start / record % 3 {
                        0 => bytes[start + start % record] ^= 1,
                        1 => bytes[start..][..record].copy_from_slice(&own[start + record..][..record]),
                        _ => bytes[start..][..record].copy_from_slice(&older[start..][..record]),
                    }
                }
            });
        }
        let reads = (0..150).map(|step| server.assert_symbol(&info, &message, step * 79, "seed=1"));
        let costs: Vec<usize> =
            reads.filter(|read| read["corrected"] == true).map(|read| number(&read["queries"])).collect();
        assert!(costs.len() > 15 && costs.iter().sum::<usize>() <= 300 * costs.len(), "{costs:?}");
        assert!(server.range("m", 5001..9097) == message[5001..9097]);
        server.assert_holds("m", &message);
        assert_eq!(audit(&server, "m")["verdict"], "uncertain");
        server.repair("m");
        assert_eq!(server.snapshot(), original);
    }
    server.simulate(0..9, json!({"state": "offline"}));
    server.assert_holds("m", &message);
}

#[test]
fn one_ruined_codeword_among_many_is_the_only_one_decoded() {
    let server = with_key(&NO_HEALING);
    let (message, record) = (random_bytes(4 * 95 * 128 * 64, 1), 64 + 16);
    server.put("m?vertices=128&symbol_size=64", message.clone());
    server.assert_holds("m", &message);
    for device in 0..8 {
        edit(&server.only_shard(device), |bytes| bytes[2100 * record..3800 * record].fill(0));
    }
    server.assert_holds("m", &message);
    assert_eq!(server.metric("codewords_decoded_total"), 1);
    assert!(server.range("m", 100_001..3_000_000) == message[100_001..3_000_000]);
}

#[test]
fn the_crafted_attack_fools_only_an_unsealed_message() {
    let (server, message) = (with_key(&NO_HEALING), random_bytes(97_280 * 8, 1));
    for (id, is_sealed) in [("open", false), ("sealed", true)] {
        let info = server.put(&format!("{id}?vertices=1024&seal={is_sealed}"), message.clone());
        server.corrupt(id, json!({"pattern": "crafted", "target": 500, "seed": 1}));
        for decoder in ["adaptive", "checksum"] {
            let read =
                server.call(&format!("GET /v1/messages/{id}/symbols/500?decoder={decoder}&seed=1")).ok();
            assert_eq!(read["hex"] == hex::encode(&message[4000..4008]), is_sealed, "{info}");
        }
        server.assert_holds(id, &message);
    }
}

#[test]
fn a_rebuild_prefers_a_sealed_version_to_a_planted_one() {
    let (mut server, forger) = (with_key(&[("DEVICES", "4")]), Server::start(&[("DEVICES", "4")]));
    server.put("m", "genuine");
    forger.put("m", "planted later");
    let plant = |server: &Server| {
        for (device, shard) in (0..4).map(|device| (device, forger.only_shard(device))) {
            fs::copy(&shard, server.device(device).join(shard.file_name().unwrap())).unwrap();
        }
    };
    for command in [&["rebuild-catalog"][..], &["rebuild-catalog", "--ignore-log"]] {
        server.remove_catalog();
        plant(&server);
        assert!(server.run(command).1.starts_with("Messages restored: 1."));
        server.restart();
        server.assert_holds("m", b"genuine");
    }
}

#[test]
fn audits_vouch_for_light_damage_only_and_the_scrubber_acts_on_them() {
    let mut server = with_key(&NO_HEALING);
    server.put("m?vertices=32&symbol_size=16", random_bytes(2 * 3040 * 16, 1));
    let (original, clean) = (server.snapshot(), audit(&server, "m"));
    assert_eq!(
        json!([clean["verdict"], clean["codewords"], clean["failures"]]),
        json!(["recoverable", 2, 0])
    );
    assert!(
        (200..=256).contains(&number(&clean["queries"])) && clean["storage_requests"] == clean["queries"],
        "{clean}"
    );
    for (rate, verdict, code) in [(0.03, "recoverable", 0), (0.2, "uncertain", 4)] {
        server.corrupt("m", json!({"rate": rate, "codeword": 1}));
        let report = audit(&server, "m");
        assert!(report["verdict"] == verdict && report["damage_bound"].as_f64().unwrap() >= rate, "{report}");
        assert_eq!(server.run(&["audit", "--all"]).0, code);
        server.clear("m");
    }
    assert_eq!(server.metric("uncertain_audits_total"), 2);
    server.put("open?seal=false", "x");
    assert!(audit(&server, "open")["assumes"].as_str().unwrap().contains("attacker can pass"));
    server.call("DELETE /v1/messages/open");
    server.await_files(16);

    edit(&server.only_shard(1), |bytes| bytes[32..30_000].fill(0));
    server
        .settings
        .extend([("SCRUB", "true"), ("AUDIT_INTERVAL", "1s")].map(|(key, value)| (key.into(), value.into())));
    server.restart();
    eventually("the shard is repaired", || (server.snapshot() == original).then_some(()));
    assert_eq!(server.metric("scrubbed_messages_total"), 0);
}

/// `tests/fixtures/format-2` holds devices as format 2 wrote them, and must open for ever.
#[test]
fn data_of_format_two_opens() {
    let mut server = Server::stopped(&[("DEVICES", "4"), ("KEY_FILE", "data/example.key")]);
    server.copy_fixture("format-2");
    assert!(server.run(&["rebuild-catalog"]).1.starts_with("Messages restored: 2."));
    server.restart();
    let message: Vec<u8> = (0..1000).map(|offset| (offset % 251) as u8).collect();
    for id in ["ramanujan", "complete"] {
        server.assert_holds(id, &message);
        assert_eq!(server.repair(id)["repaired"], 0);
    }
}
