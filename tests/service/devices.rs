//! Devices that go offline, vanish, move and come back.

use std::fs;

use crate::support::*;

#[test]
fn nine_devices_may_go_and_reads_stay_local_with_four_gone() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(1_000_000, 1));
    let info = server.put("m?vertices=1024", message.clone());
    let original = server.snapshot();
    assert_eq!(info["device_losses_tolerated"], 9);
    for gone in [[0, 1, 2, 3, 4, 5, 6, 7, 8], [15, 9, 6, 12, 1, 0, 3, 8, 10], [2, 5, 7, 11, 14, 4, 9, 13, 15]]
    {
        server.simulate(gone[..4].iter().copied(), json!({"state": "offline"}));
        for index in (0..8).map(|step| step * 11_111) {
            assert!(
                number(&server.assert_symbol(&info, &message, index, "seed=1")["queries"]) < 261_120 / 20
            );
        }
        server.simulate(gone[4..].iter().copied(), json!({"state": "offline"}));
        server.assert_holds("m", &message);
        assert_eq!(server.assert_symbol(&info, &message, 77, "fallback=true")["local"], false);
        let refused = server.call("GET /v1/messages/m/symbols/77");
        refused.assert_problem(503, "undecodable", "fallback=true");
        assert_eq!(
            (number(&refused.json()["queries"]), refused.json()["devices"].as_array().unwrap().len()),
            (0, 9)
        );
        assert_eq!(server.repair("m")["unreachable_shards"], 9);

        gone.iter()
            .flat_map(|&device| files_in(&server.device(device)))
            .for_each(|path| fs::remove_file(path).unwrap());
        server.simulate(gone, json!({}));
        assert_eq!(server.repair("m")["shards"], 9);
        assert_eq!(server.snapshot(), original);
    }
    server.simulate(0..11, json!({"state": "offline"}));
    server.call("GET /v1/messages/m").assert_problem(503, "undecodable", "offline devices");
}

#[test]
fn the_stated_tolerance_holds_for_other_device_counts() {
    for (devices, tolerance) in [(1, 0), (4, 2), (8, 4), (12, 7), (20, 9)] {
        let (server, message) =
            (Server::start(&[("DEVICES", &devices.to_string())]), random_bytes(100_000, 1));
        assert_eq!(
            server.put("m", message.clone())["device_losses_tolerated"],
            tolerance,
            "{devices} devices"
        );
        for first in 0..devices {
            let gone = (first..first + tolerance).map(|device| device % devices);
            server.simulate(gone.clone(), json!({"state": "offline"}));
            server.assert_holds("m", &message);
            server.simulate(gone, json!({}));
        }
    }
}

#[test]
fn a_write_keeps_its_margin_says_it_is_degraded_and_heals_when_devices_return() {
    let server = Server::start(&[]);
    server.put("old", "deleted while its devices are away");
    server.simulate(0..2, json!({"state": "offline"}));
    server.simulate([2], json!({"state": "full"}));
    server.simulate([3], json!({"error_rate": 1.0}));
    let health =
        |info: Value| json!([info["degraded"], info["missing_devices"], info["device_losses_tolerated"]]);
    assert_eq!(health(server.put("m", "first")), json!([true, [0, 1, 2, 3], 5]));

    server.simulate(2..8, json!({"state": "offline"}));
    assert!(server.put("m", "first")["warning"].as_str().unwrap().contains("only one more device"));
    server.simulate([8], json!({"state": "offline"}));
    send(server.request("PUT /v1/messages/m").body("second")).assert_problem(
        503,
        "devices_unavailable",
        "write_margin allows 8; nothing was stored. Device 0: it is offline",
    );
    server.call("GET /readyz").assert_problem(503, "not_ready", "needs 8");
    server.assert_holds("m", b"first");
    assert_eq!(server.call("DELETE /v1/messages/old").status, 204);
    server.simulate(0..9, json!({"state": "online"}));
    eventually("the message is whole", || {
        (health(server.call("GET /v1/messages/m/info").ok()) == json!([false, [], 9])).then_some(())
    });
    eventually("the deleted shards are gone", || (server.files().len() == 16).then_some(()));
}

#[test]
fn a_lost_mount_gets_no_writes_until_it_is_replaced() {
    let (mut server, message) = (Server::start(&NO_HEALING), random_bytes(100_000, 1));
    server.put("before", message.clone());
    let original = server.snapshot();
    remove_all(server.device(7)).unwrap();
    fs::create_dir(server.device(7)).unwrap();
    assert_eq!(server.put("during", "x")["missing_devices"], json!([7]));
    server.restart();
    server.repair("before");
    assert_eq!(fs::read_dir(server.device(7)).unwrap().count(), 0);
    let device = &server.call("GET /v1/admin/devices").ok()["devices"][7];
    assert!(
        device["state"] == "offline"
            && device["problem"].as_str().unwrap().contains("tannery devices replace 7"),
        "{device}"
    );

    assert_eq!(server.run(&["devices", "replace", "7"]).1, "Device 7 is in use. Rebuilt 2 shards.\n");
    let rebuilt = server.snapshot();
    assert!(rebuilt.len() == 32 && original.iter().all(|(path, hash)| rebuilt[path] == *hash));
    assert_eq!(server.call("GET /v1/status").ok()["degraded"], 0);
}

#[test]
fn swapped_paths_do_no_harm_and_a_foreign_device_is_left_alone() {
    let (mut server, foreign, message) =
        (Server::start(&NO_HEALING), Server::start(&[]), random_bytes(100_000, 1));
    server.put("m", message.clone());
    server.stop();
    for device in 0..8 {
        let (first, second, aside) =
            (server.device(device), server.device(15 - device), server.data().join("aside"));
        [(&first, &aside), (&second, &first), (&aside, &second)]
            .into_iter()
            .for_each(|(from, to)| fs::rename(from, to).unwrap());
    }
    server.restart();
    server.assert_holds("m", &message);
    assert_eq!(
        (&server.repair("m")["repaired"], &server.put("new", "x")["degraded"]),
        (&json!(0), &json!(false))
    );

    remove_all(server.device(0)).unwrap();
    fs::rename(foreign.device(15), server.device(0)).unwrap();
    server.call("POST /v1/admin/devices/15/replace").assert_problem(409, "conflict", "cannot be replaced");
    assert_eq!(server.put("newer", "x")["missing_devices"], json!([15]));
    assert_eq!(files_in(&server.device(0)).len(), 0);
}

#[test]
fn a_disk_taken_out_of_the_middle_of_the_settings_is_the_only_one_missed() {
    let disks = tempfile::tempdir().unwrap();
    let paths = |names: &[&str]| {
        let paths: Vec<_> = names.iter().map(|name| disks.path().join(name).display().to_string()).collect();
        paths.join(",")
    };
    let mut server = Server::start(&[("DEVICES", &paths(&["a", "b", "c", "d"]))]);
    let message = random_bytes(100_000, 1);
    server.put("m", message.clone());

    server.stop();
    server.settings = vec![("DEVICES".into(), paths(&["a", "c", "d"]))];
    server.restart();
    server.assert_holds("m", &message);
    let listed = server.call("GET /v1/admin/devices").ok().to_string();
    assert_eq!(listed.matches(r#""absent":true"#).count(), 1, "{listed}");
    assert!(listed.contains("devices replace 1") && listed.contains(&paths(&["d"])), "{listed}");

    server.stop();
    server.settings = vec![("DEVICES".into(), paths(&["a", "c", "d", "new"]))];
    server.restart();
    server.call("POST /v1/admin/devices/1/replace").ok();
    assert_eq!(files_in(&disks.path().join("new")).len(), 1);
    assert_eq!(server.put("n", "x")["degraded"], json!(false));
}
