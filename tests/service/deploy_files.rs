//! The systemd unit, the alert rules and the dashboard agree with the program.

use std::collections::BTreeSet;

use crate::support::*;

/// The package leaves `deploy` out, so the files are not compiled in.
fn shipped(name: &str) -> Option<String> {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy");
    if !folder.exists() {
        report_skipped(&format!("the check of {name}, because this copy has no deploy folder"));
        return None;
    }
    Some(std::fs::read_to_string(folder.join(name)).unwrap())
}

fn metric_names(text: &str) -> BTreeSet<String> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    words.filter(|word| word.starts_with("tannery_")).map(String::from).collect()
}

#[test]
fn every_metric_that_an_alert_or_a_panel_names_is_served() {
    let (Some(alerts), Some(dashboard)) = (shipped("alerts.yml"), shipped("grafana.json")) else { return };
    assert_eq!(serde_json::from_str::<Value>(&dashboard).unwrap()["title"], "Tannery");
    let mut unseen = metric_names(&(alerts + &dashboard));
    assert!(unseen.len() > 20, "{unseen:?}");

    // Some are served only after a scrub, or while a device is being healed.
    let server = Server::start(&[("DEVICES", "4"), ("SCRUB_INTERVAL", "1s"), ("SCRUB_RATE", "1 MiB")]);
    server.simulate([0], json!({"state": "offline"}));
    for id in 0..8 {
        server.put(&id.to_string(), random_bytes(200_000, id));
    }
    server.simulate([0], json!({}));
    let deadline = std::time::Instant::now() + PATIENCE;
    while !unseen.is_empty() {
        assert!(std::time::Instant::now() < deadline, "these are never served: {unseen:?}");
        let text = String::from_utf8(server.call("GET /metrics").bytes).unwrap();
        let samples: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).collect();
        unseen = &unseen - &metric_names(&samples.join("\n"));
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

#[test]
fn the_unit_runs_what_init_writes_and_gives_up_on_bad_settings() {
    let Some(unit) = shipped("tannery.service") else { return };
    let value = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap();
    let server = Server::stopped(&[]);
    let command = value("ExecStart").replace("/var/lib/tannery", "store");
    let arguments: Vec<&str> = command.split(' ').skip(1).collect();
    assert_eq!(server.run(&["init", ".", "--dir", "store"]).0, 0);
    edit(&server.root.path().join("store/tannery.toml"), |settings| settings.extend(b"workers = 0\n"));
    let (code, _, complaint) = server.run(&arguments);
    assert!(complaint.contains("bad value for workers"), "{complaint}");
    assert_eq!(code.to_string(), value("RestartPreventExitStatus"));
}
