//! What reads cost, and what the store says about itself, while devices are lost.

use std::fs;

use crate::support::*;

#[test]
fn damaged_ranges_stay_local() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(12_000_000, 1));
    server.put("m", message.clone());
    let cost = |range: std::ops::Range<usize>| {
        let before = server.metric("storage_read_bytes_total");
        assert!(server.range("m", range.clone()) == message[range]);
        server.metric("storage_read_bytes_total") - before
    };
    let costliest = || (0..46).map(|chunk| cost(chunk << 18..(chunk << 18) + 4096)).max().unwrap();
    server.corrupt("m", json!({"rate": 0.001, "kind": "bitrot", "seed": 1}));
    assert!(costliest() <= 700_000 && cost(262_000..266_096) <= 700_000);
    server.clear("m");
    server.simulate([5], json!({"state": "offline"}));
    assert!((1_000_000..=5_000_000).contains(&costliest()));
    assert!(cost(0..message.len()) <= 18_000_000);
    assert_eq!(server.metric("codewords_decoded_total"), 0);
}

#[test]
fn nine_lost_devices_and_bad_pages_on_top_are_survived_and_rebuilt() {
    let (mut server, message) = (Server::start(&NO_HEALING), random_bytes(1_500_000, 1));
    server.put("m", message.clone());
    let original = server.snapshot();
    let spoil = |devices: std::ops::Range<usize>, unit: usize, period: usize| {
        for device in devices {
            edit(&server.only_shard(device), |bytes| {
                let records = bytes.len() - 2000;
                bytes[..records]
                    .chunks_mut(unit)
                    .skip(1 + 7 * device % period)
                    .step_by(period)
                    .for_each(|page| page.fill(0));
            });
        }
    };
    spoil(0..16, 4096, 50);
    server.assert_holds("m", &message);
    server.repair("m");
    spoil(9..16, 128, 100);
    server.stop();
    (0..9).for_each(|device| remove_all(server.device(device)).unwrap());
    fs::remove_file(server.data().join("catalog.db")).unwrap();
    assert!(server.run(&["rebuild-catalog"]).1.starts_with("Messages restored: 1."));
    server.restart();
    server.assert_holds("m", &message);
    for device in 0..9 {
        assert_eq!(
            server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok(),
            json!({"rebuilt": 1, "failed": 0})
        );
    }
    assert_eq!(server.snapshot(), original);
}

#[test]
fn health_follows_the_devices_and_tells_away_from_destroyed() {
    let server = Server::start(&NO_HEALING);
    server.put("m", "some bytes");
    let shards = server.files();
    server.put("other", "more bytes");
    let health = || {
        let (info, status) =
            (server.call("GET /v1/messages/m/info").ok(), server.call("GET /v1/status").ok());
        let in_trouble =
            server.call("GET /v1/messages?in_trouble=true").ok()["messages"].as_array().unwrap().len();
        assert_eq!(
            json!([server.metric("degraded_messages"), server.metric("unreadable_messages")]),
            json!([status["degraded"], status["unreadable"]])
        );
        json!([
            info["readable"],
            info["device_losses_tolerated"],
            status["degraded"],
            status["unreadable"],
            in_trouble
        ])
    };
    assert_eq!(health(), json!([true, 9, 0, 0, 0]));
    server.simulate(0..3, json!({"state": "offline"}));
    assert_eq!(health(), json!([true, 6, 2, 0, 2]));
    server.simulate(3..12, json!({"state": "offline"}));
    assert_eq!(health(), json!([false, 0, 2, 2, 2]));
    assert_eq!(server.run(&["ls"]).1.matches("unreadable").count(), 2);
    let away = server.call("GET /v1/messages/m");
    away.assert_problem(503, "undecodable", "try again");
    assert_eq!(
        json!([away.json()["cause"], away.json()["devices"], away.header("retry-after")]),
        json!(["devices_away", Vec::from_iter(0..12), "1"])
    );
    assert!(
        !away.json().to_string().contains("backup") && server.metric("unrecoverable_codewords_total") == 0
    );
    server.simulate(0..12, json!({}));
    assert_eq!(health(), json!([true, 9, 0, 0, 0]));

    shards[..12].iter().for_each(|path| fs::remove_file(path).unwrap());
    // A shard stays open for a moment after its file is gone.
    let destroyed = eventually("the read fails", || {
        Some(server.call("GET /v1/messages/m")).filter(|answer| answer.status == 503)
    });
    destroyed.assert_problem(503, "undecodable", "backup");
    assert_eq!(
        json!([destroyed.json()["cause"], server.metric("unrecoverable_codewords_total")]),
        json!(["destroyed", 1])
    );
    assert_eq!(health(), json!([false, 0, 1, 1, 1]));
    assert_eq!(server.run(&["ls", "--in-trouble"]).1.lines().count(), 2);
}
