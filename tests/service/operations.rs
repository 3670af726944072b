//! Metrics, logs and the API's description.

use crate::support::*;

#[test]
fn metrics_count_what_happened_and_name_no_message() {
    let server = Server::start(&NO_HEALING);
    let stored = server.put("private-name", "hello")["stored_bytes"].take();
    server.corrupt("private-name", json!({"positions": [160], "kind": "bitrot"}));
    for decoder in ["checksum", "none"] {
        server.call(&format!("GET /v1/messages/private-name/symbols/0?decoder={decoder}"));
    }
    server.call("GET /private-name");
    std::fs::remove_file(files_in(&server.device(2)).pop().unwrap()).unwrap();
    server.repair("private-name");

    let metrics = String::from_utf8(server.call("GET /metrics").bytes).unwrap();
    let expected = [
        "tannery_read_queries_sum{decoder=\"checksum\"} 16.0",
        "tannery_corrections_total{decoder=\"checksum\"} 1",
        "tannery_refusals_total{decoder=\"none\"} 1",
        "tannery_repairs_total 1",
        "tannery_device_errors_total{device=\"2\",kind=\"read\"} 1",
        &format!("tannery_stored_bytes {stored}"),
        "tannery_http_request_duration_seconds_count{method=\"PUT\",route=\"/v1/messages/{id}\",status=\"201\"} 1",
    ];
    for line in expected {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in\n{metrics}");
    }
    assert!(!metrics.contains("private-name"));
}

#[test]
fn logs_are_json_on_request_and_carry_the_request_id() {
    let mut server = Server::start(&[("LOG_FORMAT", "json")]);
    let given = send(server.request("GET /v1/messages/x").header("x-request-id", "mine-1"));
    let made = send(server.request("GET /v1/messages").header("x-request-id", "not \"plain\""));
    assert_eq!((given.header("x-request-id"), made.header("x-request-id").len()), ("mine-1", 16));
    server.stop();
    assert!(!server.log().contains("WARN"), "a new store alarms nobody: {}", server.log());
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for answer in [given, made] {
        assert!(lines.iter().any(|line| line["span"]["request_id"] == answer.header("x-request-id")
            && line["status"] == answer.status));
    }
}

#[test]
fn the_description_is_complete_and_its_references_resolve() {
    let server = Server::start(&[]);
    let description = server.call("GET /openapi.json").ok();
    let manual = include_str!("../../docs/api.md");
    assert!(description["paths"].as_object().unwrap().len() >= 24);
    for path in description["paths"].as_object().unwrap().keys() {
        assert!(manual.contains(path), "docs/api.md lacks {path}");
    }
    for reference in description.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(description.pointer(pointer).is_some(), "{pointer}");
    }
}
