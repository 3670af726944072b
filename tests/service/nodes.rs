//! Nodes on loopback that share one PostgreSQL. `tests/cluster` has them on real networks, with Patroni.

use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::database::Database;
use crate::s3::client::{S3, WITH_S3};
use crate::support::*;

const SECRET: &str = "0123456789abcdef0123456789abcdef";

struct Cluster {
    nodes: Vec<Server>,
    _catalog: Database,
}

impl Cluster {
    /// Three nodes of two disks at 4+2, which are started a second apart.
    fn start(test: &str) -> Option<Self> {
        let catalog = Database::postgres(test)?;
        let mut nodes = Vec::from_iter((0..3).map(|_| Server::stopped(&WITH_S3)));
        // Outgoing connections take their ports on 127.0.0.1, and so leave these free.
        let ports = [2, 3, 4].map(|host| TcpListener::bind(format!("127.0.0.{host}:0")).unwrap());
        let names = ports.map(|port| port.local_addr().unwrap().to_string());
        let disk = |number: usize| {
            format!("tannery://{}{}", names[number / 2], nodes[number / 2].device(number).display())
        };
        let devices = Vec::from_iter((0..6).map(disk)).join(",");
        thread::scope(|scope| {
            for (node, name) in nodes.iter_mut().zip(&names) {
                let shared = [
                    ("DEVICES", &*devices),
                    ("CATALOG", &catalog.url),
                    ("CLUSTER_SECRET", SECRET),
                    ("PARITY", "2"),
                ];
                node.settings.extend(
                    shared
                        .into_iter()
                        .chain([("NODE", &**name)])
                        .map(|(key, value)| (key.into(), value.into())),
                );
                scope.spawn(|| node.restart());
                thread::sleep(Duration::from_secs(1));
            }
        });
        nodes.iter().for_each(|node| await_status(node, |status| status["devices_online"] == 6));
        Some(Self { nodes, _catalog: catalog })
    }
}

#[track_caller]
fn await_status(node: &Server, holds: impl Fn(&Value) -> bool) {
    eventually("the status is as expected", || holds(&node.call("GET /v1/status").json()).then_some(()));
}

#[test]
fn writes_without_a_node_are_as_safe_and_are_spread_when_it_returns() {
    let Some(mut cluster) = Cluster::start("a cluster that loses a node") else { return };
    let [first, second, third] = &mut cluster.nodes[..] else { unreachable!() };
    let (before, during) = (random_bytes(300_000, 1), random_bytes(300_000, 2));
    assert_eq!(first.put("before", before.clone())["degraded"], false);
    second.assert_holds("before", &before);
    let remote = second.device_report(0);
    assert!(
        remote["free_bytes"].is_u64() && remote["location"] == first.device_report(0)["location"],
        "{remote}"
    );
    assert_eq!(
        first.call("GET /v1/status").ok()["tolerance"],
        "any 2 devices, or any 1 of the 3 zones, may fail"
    );

    third.signal(Signal::STOP);
    second.assert_holds("before", &before);
    await_status(first, |status| status["devices_online"] == 4);
    let info = first.put("during", during.clone());
    assert_eq!((&info["degraded"], &info["device_losses_tolerated"]), (&json!(false), &json!(2)), "{info}");
    for node in [&*first, &*second] {
        let is_down = |node: &&Value| node["up"] == false;
        await_status(node, |status| {
            status["ready"] == true
                && status["nodes"].as_array().is_some_and(|nodes| nodes.iter().filter(is_down).count() == 1)
        });
    }
    assert_eq!((first.metric("nodes_down"), first.metric("makeshift_blobs")), (1, 1));

    third.restart();
    await_status(first, |status| status["makeshift_blobs"] == 0 && status["warnings"] == json!([]));
    second.kill();
    [("before", &before), ("during", &during)]
        .into_iter()
        .for_each(|(id, bytes)| third.assert_holds(id, bytes));
    first.kill();
    await_status(third, |status| status["ready"] == false);
    assert_eq!(send(third.request("PUT /v1/messages/alone").body("x")).status, 503);
}

#[test]
fn compaction_waits_out_no_lease_and_spares_what_another_node_reads() {
    let Some(cluster) = Cluster::start("compacting a cluster") else { return };
    let [first, second, _] = &cluster.nodes[..] else { unreachable!() };
    let large = random_bytes(24_000_000, 1);
    first.put("large", large.clone());
    let download = second.request("GET /v1/messages/large").send().unwrap();
    assert_eq!(first.call("DELETE /v1/messages/large").status, 204);
    (0..3).for_each(|number| _ = first.put(&format!("{number}?pack=true"), random_bytes(3000, number)));

    let began = Instant::now();
    first.compact();
    assert!(began.elapsed() < Duration::from_secs(100), "a lease takes 120 s");
    assert_eq!(first.files().len(), 2 * 2, "one pack and the download's blob are left, on each of two disks");
    assert!(download.bytes().unwrap() == large);
}

#[test]
fn settings_that_make_no_cluster_are_refused_at_once() {
    let (disks, catalog) = (
        ("DEVICES", "tannery://127.0.0.1:1/a,tannery://127.0.0.1:2/a"),
        ("CATALOG", "postgres://127.0.0.1:1/x"),
    );
    let secret = ("CLUSTER_SECRET", SECRET);
    for (settings, words) in [
        (&[disks, catalog][..], "need the same cluster_secret"),
        (&[disks, catalog, ("CLUSTER_SECRET", "short")], "at least 32"),
        (&[disks, secret], "set catalog to a postgres://"),
        (&[disks, catalog, secret, ("NODE", "127.0.0.1:3")], "no device begins with"),
        (&[disks, catalog, secret, ("NODE", "node1")], "HOST:PORT"),
        (&[("DEVICES", "tannery://127.0.0.1:1/a,b"), catalog, secret], "device 1 is a directory"),
    ] {
        let (code, _, complaint) = Server::stopped(settings).run(&["serve"]);
        assert!(code == 2 && complaint.contains(words) && !complaint.contains(SECRET), "{complaint}");
    }
}

#[test]
fn init_writes_a_folder_for_each_machine_and_says_what_may_fail() {
    let server = Server::stopped(&[]);
    let init = |arguments: &str| {
        server.run(&Vec::from_iter(["init", "--json"].into_iter().chain(arguments.split(' '))))
    };
    for (arguments, parity, words) in [
        (
            "n{1..4}:/d{1...4}",
            4,
            "Any one of the 4 machines, or any 4 disks, may fail, and reads and writes go on.",
        ),
        (
            "n{1..3}:/d{1..2}",
            2,
            "Any one of the 3 machines, or any 2 disks, may fail, and reads and writes go on.",
        ),
        ("n{1..3}:/d{01..12}", 6, "Any one of the 3 machines"),
        ("n{1..2}:/d{1..2} --catalog postgres://a,b/c", 2, "and reads go on."),
        ("n{1..4}:/d{1..4} --parity 2", 2, "but it is with one of the machines"),
    ] {
        let report: Value = serde_json::from_str(&init(&format!("{arguments} --dry-run")).1).unwrap();
        assert!(
            report["parity"] == parity && report["tolerance"].as_str().unwrap().contains(words),
            "{report}"
        );
    }
    for (arguments, words) in [
        ("n{1..2}:/d", "it takes 3 machines"),
        ("n{1..3}:/d /mnt/d", "names no machine"),
        ("n{1..3}:/d n1:/d/", "the same place"),
        ("n{1..3}:/d*", "spelt out"),
        ("n{1..3}:22:/d", "without a port"),
        ("n{1..999999999}:/d", "at most 256"),
        ("n{1..4}:/d{1..4} --parity 3", "must be even"),
        ("n{1..3}:/d --port 8079", "among themselves"),
    ] {
        let (code, _, complaint) = init(arguments);
        assert!(code == 2 && complaint.contains(words), "{arguments}: {complaint}");
    }
    let has = |path: &str| server.root.path().join(path).exists();
    assert!(!has("tannery-store"));
    assert_eq!(
        [init("n{1..4}:/d").0, init("n{1..4}:/d").0, init("n{1..3}:/d --dir own --catalog postgres://a/c").0],
        [0, 2, 0]
    );
    assert!(
        has("tannery-store/n3/patroni.yml") && has("tannery-store/n4/install") && has("own/n1/tannery.toml")
    );
    assert!(!has("tannery-store/n4/patroni.yml") && !has("own/n1/etcd.env"));
}

#[test]
fn reads_that_share_their_lookups_see_every_change_of_another_node() {
    let Some(catalog) = Database::postgres("reads that share their lookups") else { return };
    let settings =
        [&WITH_S3[..], &[("CATALOG", &catalog.url), ("PARITY", "2"), ("FAULT_INJECTION", "false")]].concat();
    let disks = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let devices =
        Vec::from_iter((0..4).map(|number| format!("{}/{number}", disks.path().display()))).join(",");
    let servers = [(); 2].map(|()| Server::start(&[&settings[..], &[("DEVICES", &devices)]].concat()));
    let [writer, reader] = servers.each_ref().map(S3::of);
    assert_eq!(reader.call("GET /box/0").status, 404);
    assert_eq!(writer.call("PUT /box").status, 200);
    thread::scope(|scope| {
        for key in 0..8 {
            let (writer, reader) = (&writer, &reader);
            scope.spawn(move || {
                for round in 0..4 {
                    let bytes = random_bytes(100, 4 * key + round);
                    writer.put(&format!("/box/{key}"), bytes.clone());
                    assert_eq!(reader.call(&format!("GET /box/{key}")).bytes, bytes);
                }
                assert_eq!(writer.call(&format!("DELETE /box/{key}")).status, 204);
                assert_eq!(reader.call(&format!("GET /box/{key}")).status, 404);
            });
        }
    });
}

#[test]
fn an_upload_in_parts_spans_an_outage_and_is_copied_and_spread() {
    let Some(mut cluster) = Cluster::start("an upload in parts on a cluster") else { return };
    let [first, second, third] = &mut cluster.nodes[..] else { unreachable!() };
    let (s3, parts) = (S3::of(first), [random_bytes(5 << 20, 1), random_bytes(1000, 2)]);
    assert_eq!(s3.call("PUT /box").status, 200);
    let upload = s3.begin_upload("/box/parts", &[]);
    let wide = s3.put_part(("/box/parts", &upload), 1, parts[0].clone());
    third.kill();
    await_status(first, |status| status["devices_online"] == 4);
    let narrow = s3.put_part(("/box/parts", &upload), 2, parts[1].clone());
    assert_eq!(s3.complete(("/box/parts", &upload), &[wide, narrow]).elements("ETag").len(), 1);
    assert_eq!(s3.send("PUT /box/copy", &[("x-amz-copy-source", "box/parts")], "").status, 200);
    let holds_both = |node: &Server| {
        ["parts", "copy"].map(|key| node.assert_holds(&format!("box%2F{key}"), &parts.concat()))
    };
    holds_both(second);

    third.restart();
    await_status(first, |status| status["makeshift_blobs"] == 0 && status["devices_online"] == 6);
    (0..2).for_each(|disk| remove_all(first.device(disk)).unwrap());
    holds_both(third);
}
