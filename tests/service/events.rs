//! What an operator is told of failing disks: warnings, error counts and recent events.

use std::fs;

use crate::support::*;

const FOUR_DEVICES: [(&str, &str); 4] = [("DEVICES", "4"), ("PARITY", "2"), NO_HEALING[0], NO_HEALING[1]];

fn device_warnings(server: &Server) -> Vec<String> {
    let mut warnings: Vec<String> =
        serde_json::from_value(server.call("GET /v1/status").ok()["warnings"].take()).unwrap();
    warnings.retain(|warning| warning.starts_with("device "));
    warnings
}

fn events(server: &Server) -> Vec<Value> {
    server.call("GET /v1/admin/events").ok()["events"].as_array().unwrap().clone()
}

#[test]
fn each_disk_in_trouble_is_a_warning_and_a_simulation_reads_differently() {
    let server = Server::start(&FOUR_DEVICES);
    assert_eq!(device_warnings(&server), [""; 0]);
    remove_all(server.device(1)).unwrap();
    server.simulate([2], json!({"state": "offline"}));
    server.simulate([3], json!({"state": "lying"}));
    let warnings = device_warnings(&server);
    assert!(warnings[0].starts_with("device 1 is offline: ") && warnings[0].contains("devices/01"));
    assert!(warnings[0].ends_with("`tannery devices replace 1`"), "{warnings:?}");
    assert_eq!(
        warnings[1..],
        [
            "device 2 is simulated as offline; `tannery devices set 2 online` ends that",
            "device 3 is simulated as lying; `tannery devices set 3 online` ends that"
        ]
    );
    let gauges = |device: usize| {
        ["absent", "simulated"].map(|name| server.metric(&format!("device_{name}{{device=\"{device}\"}}")))
    };
    assert_eq!([0, 1, 2].map(gauges), [[0, 0], [1, 0], [0, 1]]);

    server.simulate([1], json!({"state": "offline"}));
    let list = server.run(&["devices"]).1;
    for words in ["offline (real, and simulated)", "offline (simulated)", "replace 1`", "set 1 online`"] {
        assert!(list.contains(words), "{words} is not in\n{list}");
    }
}

#[test]
fn errors_count_shards_and_a_new_disk_has_none() {
    let (server, message) = (Server::start(&FOUR_DEVICES), random_bytes(500_000, 1));
    server.put("m", message.clone());
    let errors = |device| {
        let report = server.device_report(device);
        [number(&report["read_errors"]), number(&report["checksum_errors"])]
    };
    fs::remove_file(server.only_shard(0)).unwrap();
    edit(&server.only_shard(1), |bytes| bytes[1000..50_000].fill(7));
    for _ in 0..2 {
        server.call("POST /v1/admin/messages/m/repair?dry_run=true").ok();
    }
    server.repair("m");
    assert_eq!([0, 1, 2].map(errors), [[1, 0], [0, 1], [0, 0]]);

    remove_all(server.device(0)).unwrap();
    assert_eq!(server.call("POST /v1/admin/devices/0/replace").ok()["rebuilt"], 1);
    server.assert_holds("m", &message);
    assert_eq!(errors(0), [0, 0]);
}

#[test]
fn events_tell_the_story_of_a_disk_whatever_the_log_shows_and_hold_no_request() {
    let server = Server::start(&[&FOUR_DEVICES[..], &[("LOG", "error,tannery::cli=info")]].concat());
    server.put("private-name", random_bytes(100_000, 1));
    remove_all(server.device(3)).unwrap();
    server.call("POST /v1/admin/devices/3/replace").ok();
    let told = events(&server);
    let place = |message: &str| {
        let is_it = |event: &Value| event["message"] == message && event["details"]["device"] == "3";
        told.iter().position(is_it).unwrap_or_else(|| panic!("{message} is not in {told:?}"))
    };
    let story =
        ["the rebuilding of a device has ended", "an empty disk was taken into use", "a device is offline"];
    assert!(story.map(place).is_sorted(), "{told:?}");
    assert_eq!(told[place(story[2])]["level"], "warning");
    assert!(!json!(told).to_string().contains("private-name") && !server.log().contains(story[2]));
    assert_eq!(send(server.client.get(format!("{}/v1/admin/events", server.url))).status, 401);
}

#[test]
fn repeats_are_counted_and_the_list_is_bounded() {
    let server = Server::start(&[("DEVICES", "110"), NO_HEALING[0], NO_HEALING[1]]);
    server.simulate([0, 1, 0, 0], json!({"latency_ms": 1}));
    let counts: Vec<Value> = events(&server)[..2]
        .iter()
        .map(|event| json!([event["details"]["device"], event["count"]]))
        .collect();
    assert_eq!(counts, [json!(["0", 3]), json!(["1", 1])]);
    server.simulate(0..110, json!({"latency_ms": 1}));
    server.simulate(0..110, json!({}));
    let told = events(&server);
    assert_eq!((told.len(), &told[0]["details"]["device"]), (200, &json!("109")));
}
