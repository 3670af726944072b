//! Array codes, through both ports.

use std::fs;

use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

fn start(settings: &[(&str, &str)]) -> Server {
    Server::start(&[&NO_HEALING[..], settings].concat())
}

fn sealed(settings: &[(&str, &str)]) -> Server {
    let mut server = Server::stopped(&[&NO_HEALING[..], &[("KEY_FILE", "key")], settings].concat());
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    server
}

fn wipe(server: &Server, device: usize) {
    remove_all(server.device(device)).and_then(|()| fs::create_dir(server.device(device))).unwrap();
}

fn stored_bytes(server: &Server) -> f64 {
    server.stored_bytes() as f64
}

#[test]
fn every_shape_reads_locally_and_survives_its_parity() {
    let message = random_bytes(300_000, 1);
    for (devices, parity) in
        [(2, 1), (3, 1), (4, 1), (4, 2), (5, 1), (5, 2), (7, 3), (9, 2), (16, 2), (16, 6), (20, 4)]
    {
        let mut server = start(&[("DEVICES", &devices.to_string()), ("PARITY", &parity.to_string())]);
        let info = server.put("m", message.clone());
        assert_eq!(info["device_losses_tolerated"], parity);
        assert!(
            info["protection"]
                .as_str()
                .unwrap()
                .starts_with(&format!("{}+{parity}: ", devices.min(16) - parity))
        );
        assert_eq!(server.assert_symbol(&info, &message, 77, "")["local"], true);

        let shards = server.snapshot();
        (0..parity).for_each(|device| wipe(&server, device));
        server.remove_catalog();
        assert_eq!(server.rebuild()["restored"], 1);
        server.assert_holds("m", &message);
        (0..parity)
            .for_each(|device| _ = server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok());
        assert_eq!(server.snapshot(), shards, "{devices} devices, parity {parity}");
    }
}

#[test]
fn what_cannot_be_built_is_refused_with_the_nearest_that_can() {
    let mut server = Server::stopped(&[("PARITY", "3")]);
    assert!(server.try_restart().unwrap_err().contains("parity 2 (14+2) and parity 4 (12+4)"));
    let mut server = Server::stopped(&[("PARITY", "2"), ("WRITE_MARGIN", "3")]);
    assert!(server.try_restart().unwrap_err().contains("more than the parity"));

    let server = start(&[("PARITY", "4")]);
    let words = "12+4: 1.33 times the data, any 4 devices may fail";
    assert!(server.log().contains(words) && server.run(&["status"]).1.contains(words));
    let put = |query: &str| send(server.request(&format!("PUT /v1/messages/m?{query}")).body("x"));
    put("parity=5").assert_problem(400, "invalid_request", "parity 4 (12+4) and parity 6 (10+6)");
    put("parity=4&inner=ag8").assert_problem(400, "invalid_request", "leave out");
    assert_eq!(put("inner=ag16").ok()["device_losses_tolerated"], 9);
    assert_eq!(put("parity=6").ok()["device_losses_tolerated"], 6);
}

#[test]
fn writes_go_on_with_a_device_out_whatever_the_parity() {
    for parity in ["1", "2"] {
        let server = start(&[("DEVICES", "4"), ("PARITY", parity)]);
        server.simulate([0], json!({"state": "offline"}));
        assert!(server.put("m", "x")["warning"].is_string());
        server.simulate([1], json!({"state": "offline"}));
        assert_eq!(send(server.request("PUT /v1/messages/m").body("y")).status, 503);
    }
}

#[test]
fn the_space_is_nearly_that_of_reed_solomon_also_in_parts() {
    let (message, settings) = (random_bytes(40_000_000, 1), [&WITH_S3[..], &[("PARITY", "4")]].concat());
    for (server, limit) in [(start(&settings), 1.05), (sealed(&settings), 1.09)] {
        let s3 = S3::of(&server);
        s3.put("/box", "");
        let before = stored_bytes(&server);
        let share = || (stored_bytes(&server) - before) / (message.len() as f64 * 16.0 / 12.0);
        s3.put("/box/k", message.clone());
        assert!(share() <= limit, "{}", share());

        let upload = s3.begin_upload("/box/k", &[]);
        let send_part =
            |(number, part): (usize, &[u8])| s3.put_part(("/box/k", &upload), number, part.to_vec());
        let tags: Vec<String> = (1..).zip(message.chunks(8 << 20)).map(send_part).collect();
        assert_eq!(s3.complete(("/box/k", &upload), &tags).status, 200);
        eventually("the first version has gone, and the parts are small", || {
            (share() <= limit).then_some(())
        });
        server.simulate([0, 5, 6, 13], json!({"state": "offline"}));
        assert!(s3.call("GET /box/k").bytes == message);
    }
}

#[test]
fn twelve_and_four_survive_what_a_narrow_stripe_cannot() {
    let (server, message) = (start(&[("PARITY", "4")]), random_bytes(13_000_000, 1));
    server.put("m", message.clone());
    for (lost, kind, rate) in [(3, "bitrot", 0.03), (0, "bitrot", 0.15), (0, "silent", 0.03)] {
        server.simulate(0..lost, json!({"state": "offline"}));
        server.corrupt("m", json!({"kind": kind, "rate": rate, "seed": 1}));
        server.assert_holds("m", &message);
        server.clear("m");
        server.simulate(0..lost, json!({}));
    }
    server.simulate([3, 11], json!({"state": "lying"}));
    server.assert_holds("m", &message);
    let report = server.call("POST /v1/admin/messages/m/repair?dry_run=true").ok();
    assert_eq!(report["lying_devices"], json!([3, 11]));
    server.simulate([3, 11], json!({}));

    server.corrupt("m", json!({"kind": "silent", "rate": 0.3, "seed": 1}));
    assert!(server.call("GET /v1/messages/m").status >= 500);
}

#[test]
fn symbols_and_ranges_stay_local_with_two_devices_lost() {
    let message = random_bytes(12_000_000, 1);
    for server in [start(&[("PARITY", "4")]), sealed(&[("PARITY", "4")])] {
        let info = server.put("m", message.clone());
        for lost in [&[2][..], &[2, 7], &[2, 14], &[0, 1]] {
            server.simulate(lost.iter().copied(), json!({"state": "offline"}));
            for index in (0..192).step_by(7) {
                assert_eq!(server.assert_symbol(&info, &message, 5000 + index, "")["local"], true);
            }
            for bytes in [3_000_000..3_100_000, 1000..1001] {
                assert!(server.range("m", bytes.clone()) == message[bytes]);
            }
            assert_eq!(server.metric("codewords_decoded_total"), 0, "{lost:?}");
            server.simulate(lost.iter().copied(), json!({}));
        }
    }
}

#[test]
fn an_audit_vouches_only_for_what_the_code_can_bear() {
    let server = start(&[]);
    let audit = |parity: usize| {
        server.put(&format!("m?parity={parity}"), random_bytes(100_000, 1));
        server.call("POST /v1/admin/messages/m/audit").ok()
    };
    let (weak, usual) = (audit(2), audit(4));
    assert!(
        weak["verdict"] == "uncertain" && weak["assumes"].to_string().contains("no sample can vouch"),
        "{weak}"
    );
    assert!(usual["verdict"] == "recoverable" && number(&usual["queries"]) > 200, "{usual}");
    server.corrupt("m", json!({"kind": "bitrot", "rate": 0.15, "seed": 1}));
    assert_eq!(server.call("POST /v1/admin/messages/m/audit").ok()["verdict"], "uncertain");
}

#[test]
fn init_suggests_a_parity_that_bears_scattered_damage_and_shows_which_do_not() {
    let server = Server::stopped(&[]);
    let disks: Vec<String> = (0..16).map(|disk| format!("d{disk}")).collect();
    disks.iter().for_each(|disk| std::fs::create_dir(server.root.path().join(disk)).unwrap());
    let init = |count: usize, flags: &[&str]| {
        let names = disks[..count].iter().map(String::as_str);
        server.run(&["init", "--dry-run"].iter().chain(flags).copied().chain(names).collect::<Vec<_>>()).1
    };
    for count in 2..=16 {
        let plan: Value = serde_json::from_str(&init(count, &["--json"])).unwrap();
        let suggested = plan["choices"].as_array().unwrap().iter().find(|choice| choice["suggested"] == true);
        assert!(suggested.unwrap()["scattered_damage_tolerated"].as_f64() >= Some(0.1), "{count} disks");
    }
    let table = init(16, &[]).split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(table.contains("2 2 1 hardly any no 1.14x") && table.contains("4 4 3 10% yes 1.33x"), "{table}");
}
