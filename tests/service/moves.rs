//! Growing, draining, re-encoding and changing keys, as an operator does them.

use std::fs;

use crate::database::on_each_catalog;
use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

impl Server {
    pub fn change(&mut self, name: &str, value: &str) {
        self.settings.retain(|(other, _)| other != name);
        self.settings.push((name.into(), value.into()));
        self.restart();
    }

    #[track_caller]
    fn succeeds(&self, arguments: &[&str]) -> String {
        let (code, output, errors) = self.run(arguments);
        assert_eq!(code, 0, "{errors}");
        output
    }

    fn info(&self, id: &str) -> Value {
        self.call(&format!("GET /v1/messages/{id}/info")).ok()
    }
}

/// A whole object, one in parts, and an unfinished upload.
struct Objects {
    parts: Vec<Vec<u8>>,
    unfinished: (String, Vec<String>),
    seen: Vec<Vec<String>>,
}

impl Objects {
    fn store(server: &Server) -> Self {
        let (s3, parts) = (S3::of(server), vec![random_bytes(5 << 20, 1), random_bytes(1000, 2)]);
        s3.put("/box", "");
        assert_eq!(s3.send("PUT /box/whole", &[("x-amz-meta-colour", "tan")], parts[0].clone()).status, 200);
        let stage = |path: &str, parts: &[Vec<u8>]| {
            let upload = s3.begin_upload(path, &[]);
            let tags: Vec<String> = (1..)
                .zip(parts)
                .map(|(number, part)| s3.put_part((path, &upload), number, part.clone()))
                .collect();
            (upload, tags)
        };
        let (upload, tags) = stage("/box/parts", &parts);
        assert_eq!(s3.complete(("/box/parts", &upload), &tags).status, 200);
        Self {
            unfinished: stage("/box/unfinished", &parts[1..]),
            seen: Self::as_users_see_them(server),
            parts,
        }
    }

    fn as_users_see_them(server: &Server) -> Vec<Vec<String>> {
        let describe = |key: &str| {
            let (head, info) =
                (S3::of(server).call(&format!("HEAD /box/{key}")), server.info(&format!("box%2F{key}")));
            let headers = ["etag", "last-modified", "x-amz-meta-colour"]
                .map(|name| format!("{:?}", head.headers.get(name)));
            headers
                .into_iter()
                .chain(["blake3", "created", "symbol_size", "part_sizes"].map(|name| info[name].to_string()))
                .collect()
        };
        ["whole", "parts"].map(describe).into()
    }

    #[track_caller]
    fn assert_unchanged(&self, server: &Server) {
        assert_eq!(Self::as_users_see_them(server), self.seen);
        server.assert_holds("box%2Fwhole", &self.parts[0]);
        assert!(S3::of(server).call("GET /box/parts").bytes == self.parts.concat());
    }

    fn complete(&self, server: &Server) {
        let (s3, (upload, tags)) = (S3::of(server), &self.unfinished);
        assert_eq!(s3.complete(("/box/unfinished", upload), tags).status, 200);
        assert!(s3.call("GET /box/unfinished").bytes == self.parts[1]);
    }
}

#[test]
fn a_migration_halves_the_space_seals_and_changes_nothing_for_users() {
    let mut server = Server::start(&[&WITH_S3[..], &NO_HEALING].concat());
    let objects = Objects::store(&server);
    server.put("chosen?inner=ag8&seal=false", "as its writer chose");
    let stored = |server: &Server| number(&server.call("GET /v1/status").ok()["stored_bytes"]);
    let (before, shards) = (stored(&server), server.snapshot());
    server.change("PARITY", "4");
    assert!(server.succeeds(&["migrate", "--dry-run"]).contains("Would move 5 blobs"));
    assert_eq!(server.snapshot(), shards);
    assert!(server.succeeds(&["migrate"]).contains("Left 1 blob as"));
    assert!(stored(&server) < before * 55 / 100, "{} of {before}", stored(&server));
    assert!(server.succeeds(&["migrate"]).contains("Moved 0 blobs"));
    objects.assert_unchanged(&server);

    for key in ["old.key", "new.key"] {
        server.succeeds(&["keygen", key]);
        let read = |name: &str| fs::read_to_string(server.root.path().join(name)).unwrap_or_default();
        fs::write(server.root.path().join("keys"), read("keys") + &read(key)).unwrap();
        server.change("KEY_FILE", "keys");
        server.succeeds(&["migrate"]);
        let keys = server.call("GET /v1/status").ok()["keys"].take();
        assert!(
            keys.as_array().unwrap().len() == 1 && keys[0]["newest"] == true && keys[0]["blobs"] == 5 + 2,
            "{keys}"
        );
        assert_eq!(server.info("box%2Fparts")["keys"], json!([keys[0]["id"]]));
    }
    server.change("KEY_FILE", "new.key");
    objects.complete(&server);
    assert_eq!(server.info("chosen")["sealed"], false);
    server.succeeds(&["migrate", "--all"]);
    server.remove_catalog();
    assert_eq!(server.rebuild()["restored"], 5);
    objects.assert_unchanged(&server);
    assert!(server.info("chosen")["sealed"] == true && server.unaccounted().is_empty());
}

#[test]
fn a_backup_from_before_a_migration_is_brought_up_to_date() {
    let mut server = Server::start(&[&WITH_S3[..], &NO_HEALING, &[("DEVICES", "4")]].concat());
    let objects = Objects::store(&server);
    server.succeeds(&["backup-catalog", "copy.db"]);
    assert!(server.run(&["backup-catalog", "copy.db"]).2.contains("exists already"));
    server.change("PARITY", "2");
    server.succeeds(&["migrate"]);
    server.remove_catalog();
    fs::copy(server.root.path().join("copy.db"), server.data().join("catalog.db")).unwrap();
    server.restart();
    objects.assert_unchanged(&server);
    objects.complete(&server);
    assert_eq!(server.call("GET /v1/status").ok()["catalog_behind"], false);
}

#[test]
fn a_store_grows_and_gives_up_a_disk() {
    let disks = |numbers: &[usize]| {
        numbers.iter().map(|number| format!("./disk{number}")).collect::<Vec<_>>().join(",")
    };
    on_each_catalog(
        "growing and draining",
        &[("PARITY", "2"), ("DEVICES", &disks(&[0, 1, 2, 3]))],
        |server, catalog| {
            let message = random_bytes(300_000, 1);
            server.put("m", message.clone());
            server.change("DEVICES", &disks(&[0, 1, 2, 3, 4, 5]));
            assert!(server.succeeds(&["devices", "add"]).contains("[4, 5]"));
            server.succeeds(&["migrate"]);
            assert!(server.info("m")["protection"].as_str().unwrap().starts_with("4+2"));

            let drained = std::thread::scope(|scope| {
                let drain = scope.spawn(|| server.succeeds(&["devices", "drain", "1"]));
                // On a shared catalog it waits for the leases of readers, which this cuts short.
                while !drain.is_finished() {
                    catalog.run("UPDATE blobs SET keep_until = 0 WHERE state = 'retired'");
                    std::thread::sleep(std::time::Duration::from_millis(200));
                }
                drain.join().unwrap()
            });
            assert!(drained.contains("may be unplugged"), "{drained}");
            remove_all(server.root.path().join("disk1")).unwrap();
            server.change("DEVICES", &disks(&[0, 2, 3, 4, 5]));
            let status = server.call("GET /v1/status").ok();
            assert_eq!(
                ["devices", "devices_online", "degraded"].map(|name| number(&status[name])),
                [5, 5, 0]
            );
            assert_eq!(status["tolerance"], "any 2 devices may fail");
            assert_eq!(server.put("new", "x")["degraded"], false);
            server.simulate([0, 2], json!({"state": "offline"}));
            server.assert_holds("m", &message);
        },
    );
}

#[test]
fn a_drain_that_would_cost_tolerance_is_refused() {
    let server = Server::start(&[]);
    server.put("m", "x");
    let (code, _, errors) = server.run(&["devices", "drain", "3"]);
    assert!(code != 0 && errors.contains("loss of 8, and now survive 9"), "{errors}");
    assert_eq!(server.device_report(3)["duty"], "serving");
}

#[test]
fn zones_are_counted_and_their_risks_named() {
    let status = |zones: &str, parity: &str| {
        Server::start(&[("DEVICES", "8"), ("ZONES", zones), ("PARITY", parity)]).succeeds(&["status"])
    };
    let halves = status("a,a,a,a,b,b,b,b", "4");
    assert!(
        halves.contains("any 4 devices, or any 1 of the 2 zones, may fail")
            && halves.contains("writes stop while a zone is down"),
        "{halves}"
    );
    assert!(halves.contains("one file system") && halves.contains("room "));
    assert!(status("a,a,a,a,b,b,b,b", "2").contains("but no whole zone"));
    assert!(!status("a,a,b,b,c,c,d,d", "3").contains("zone is down"));
    assert!(Server::stopped(&[("ZONES", "a,b")]).try_restart().unwrap_err().contains("one for each device"));
}

#[test]
fn healing_reads_no_more_than_it_needs() {
    for (code, shards_needed) in [("inner=ag16", 16.0), ("parity=4", 13.2)] {
        let server = Server::start(&NO_HEALING);
        let stored = number(
            &server.put(&format!("m?{code}&vertices=32&symbol_size=64"), random_bytes(2_000_000, 1))["stored_bytes"],
        ) as f64;
        let shards = server.snapshot();
        edit(&server.only_shard(5), |bytes| {
            let late = bytes.len() * 9 / 10;
            bytes[late] ^= 1
        });
        let report = server.repair("m");
        assert!(report["repaired"] == 1 && number(&report["bytes_read"]) as f64 <= stored, "{report}");

        fs::remove_file(server.only_shard(2)).unwrap();
        let before = server.metric("storage_read_bytes_total");
        assert_eq!(server.call("POST /v1/admin/devices/2/replace").ok()["rebuilt"], 1);
        let read = (server.metric("storage_read_bytes_total") - before) as f64;
        assert!(read > 0.0 && read <= stored / 16.0 * shards_needed, "{read} of {stored}");
        assert_eq!(server.snapshot(), shards);
    }
}

#[test]
fn what_is_left_of_a_destroyed_message_is_salvaged() {
    let (server, message) = (Server::start(&NO_HEALING), random_bytes(1_500_000, 1));
    server.put("m?parity=4&vertices=32&symbol_size=64", message.clone());
    server.corrupt("m", json!({"kind": "bitrot", "rate": 0.6, "codeword": 1}));
    let (code, report, _) = server.run(&["get", "m", "--salvage", "-o", "saved", "--json"]);
    let hole = 32 * 192 * 64..2 * 32 * 192 * 64;
    assert_eq!((code, serde_json::from_str::<Value>(&report).unwrap()["holes"].take()), (7, json!([hole])));
    let mut expected = message;
    expected[hole].fill(0);
    assert!(fs::read(server.root.path().join("saved")).unwrap() == expected);
}
