//! Damaged shard files, and their repair.

use std::fs;

use crate::support::*;

#[test]
fn any_damage_to_shards_is_read_through_and_repaired_byte_for_byte() {
    let server = Server::start(&NO_HEALING);
    let message = random_bytes(450_000, 1);
    let shards_of = |id: &str, seed| {
        server.put(&format!("{id}?vertices=32&symbol_size=100"), random_bytes(450_000, seed));
        server.await_files(16);
        (0..16).map(|device| fs::read(server.only_shard(device)).unwrap()).collect::<Vec<_>>()
    };
    let other_message = shards_of("other", 2);
    server.call("DELETE /v1/messages/other");
    let older_version = shards_of("m", 3);
    let own = shards_of("m", 1);
    let (info, original) = (server.call("GET /v1/messages/m/info").ok(), server.snapshot());

    let damage = |kind: &str, device: usize| {
        let path = server.only_shard(device);
        match kind {
            "garbled" => edit(&path, |bytes| bytes.iter_mut().step_by(150).for_each(|byte| *byte ^= 0x40)),
            "truncated" => edit(&path, |bytes| bytes.truncate(1001)),
            "emptied" => edit(&path, Vec::clear),
            "extended" => edit(&path, |bytes| bytes.push(0)),
            "header" => edit(&path, |bytes| bytes[..32].fill(0)),
            "trailer" => edit(&path, |bytes| *bytes.last_mut().unwrap() ^= 1),
            "another message's" => fs::write(path, &other_message[device]).unwrap(),
            "an older version's" => fs::write(path, &older_version[device]).unwrap(),
            "a neighbour's" => fs::write(path, &own[device + 1]).unwrap(),
            _ => fs::remove_file(path).unwrap(),
        }
    };
    let kinds = [
        "garbled",
        "truncated",
        "emptied",
        "extended",
        "header",
        "trailer",
        "another message's",
        "an older version's",
        "a neighbour's",
        "deleted",
    ];
    for (first, kind) in kinds.into_iter().enumerate() {
        (first..first + 4).for_each(|device| damage(kind, device));
        let damaged = server.snapshot();
        let found = server.call("POST /v1/admin/messages/m/repair?dry_run=true").ok();
        server.assert_holds("m", &message);
        for index in [0, 1234, 4499] {
            server.assert_symbol(&info, &message, index, "seed=1");
        }
        assert_eq!(server.snapshot(), damaged, "a dry run writes nothing");
        let repair = server.repair("m");
        assert_eq!(json!([repair["repaired"], repair["shards"]]), json!([found["repaired"], 4]), "{kind}");
        assert_eq!(server.snapshot(), original, "{kind}");
        assert_eq!(server.repair("m")["repaired"], 0);
    }
}

#[test]
fn injected_faults_are_counted_and_repaired_parity_included() {
    let server = Server::start(&NO_HEALING);
    for message in [Vec::new(), random_bytes(300_000, 1)] {
        server.put("m", message.clone());
        server.await_files(16);
        let original = server.snapshot();
        for faults in [
            json!({"rate": 0.08, "seed": 1}),
            json!({"positions": [0, 1]}),
            json!({"rate": 0.2, "kind": "erase", "seed": 1}),
        ] {
            let corrupted = server.corrupt("m", faults);
            let dry_run =
                send(server.request("POST /v1/admin/messages/m/repair").body(r#"{"dry_run": true}"#));
            assert_eq!(dry_run.ok()["repaired"], corrupted);
            assert_eq!(server.repair("m")["repaired"], corrupted);
            assert_eq!(server.repair("m")["repaired"], 0);
            assert_eq!(server.call("GET /v1/admin/messages/m/faults").ok()["faults"], json!([]));
        }
        assert_eq!(server.snapshot(), original);
        server.assert_holds("m", &message);
    }
}

#[test]
fn background_repairs_mend_real_damage_and_leave_experiments_alone() {
    let by_scrub = [("SCRUB_INTERVAL", "1s"), ("REPAIR_ON_READ", "false")];
    let by_read = [("SCRUB", "false"), ("REPAIR_DELAY", "0s")];
    for settings in [by_scrub, by_read] {
        let (mut server, message) = (Server::start(&settings), random_bytes(300_000, 1));
        server.put("m", message.clone());
        let original = server.snapshot();
        let injected = server.corrupt("m", json!({"rate": 0.02}));
        let faults =
            |server: &Server| server.call("GET /v1/admin/messages/m/faults").ok()["corrupted"].take();
        edit(&server.only_shard(3), |bytes| bytes[40..5000].fill(0));
        server.assert_holds("m", &message);
        eventually("the shard is repaired", || (server.snapshot() == original).then_some(()));
        eventually("the repair ends", || server.log().contains("repaired a message").then_some(()));
        assert_eq!(faults(&server), injected);

        server.settings.push(("HEAL_INJECTED_FAULTS".into(), "true".into()));
        server.restart();
        server.assert_holds("m", &message);
        eventually("the injected faults are repaired", || (faults(&server) == 0).then_some(()));
    }
}

#[test]
fn a_lost_catalog_is_noticed_and_rebuilt_from_the_shards() {
    let mut server = Server::start(&NO_HEALING);
    let messages = [("a%20b", Vec::new()), ("m", random_bytes(500_000, 1))];
    server.put("m", "an older version, whose shards a crash left behind");
    let older: Vec<_> = server.files().into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    messages.iter().for_each(|(id, message)| _ = server.put(id, message.clone()));
    let listed = server.call("GET /v1/messages").ok();
    assert!(server.run(&["rebuild-catalog"]).2.contains("another tannery process"));
    server.stop();

    fs::remove_file(server.data().join("catalog.db")).unwrap();
    older.into_iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    (0..3)
        .flat_map(|device| files_in(&server.device(device)))
        .for_each(|path| edit(&path, |bytes| bytes.truncate(99)));
    let (code, _, complaint) = server.run(&["serve", "--listen", "127.0.0.1:0"]);
    assert!(code == 1 && complaint.contains("rebuild-catalog"), "{complaint}");
    for expected in [
        "Messages restored: 2. Already known: 0. Older versions: 0.\n",
        "Messages restored: 0. Already known: 2. Older versions: 0.\n",
    ] {
        assert_eq!(server.run(&["rebuild-catalog"]).1, expected);
    }

    server.restart();
    assert_eq!(server.call("GET /v1/messages").ok(), listed);
    messages.iter().for_each(|(id, message)| server.assert_holds(id, message));
    assert_eq!((server.files().len(), server.unaccounted()), (2 * 16, vec![]));
}
