#![allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]

use std::net::TcpListener;
use std::sync::Arc;

use super::*;
use crate::device::{BlobName, Device, MARKER_NAME, conformance, is_passing};
use crate::host::RealHost;

const SECRET: &str = "the secret of this test's cluster";

struct Node {
    disk: DiskAddress,
    _server: DiskServer,
    _runtime: tokio::runtime::Runtime,
    _root: tempfile::TempDir,
}

fn free_node() -> NodeAddress {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string().parse().unwrap()
}

fn node() -> Node {
    let (root, runtime) = (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
    let disk = DiskAddress { node: free_node(), path: root.path().join("disk") };
    let server = runtime.block_on(DiskServer::start(&disk.node, [disk.clone()], SECRET, Arc::new(RealHost)));
    Node { disk, _server: server.unwrap(), _runtime: runtime, _root: root }
}

fn reach(disk: &DiskAddress, secret: &str) -> Arc<dyn Device> {
    Peers::new(secret).unwrap().device(disk).unwrap()
}

#[test]
fn a_disk_of_another_node_conforms() {
    let node = node();
    let device = reach(&node.disk, SECRET);
    conformance::conforms(&*device);
    assert!(device.space().is_some_and(|space| space.free > 0));
}

#[test]
fn only_listed_disks_are_served_and_only_to_nodes_with_the_secret() {
    let node = node();
    let unlisted = DiskAddress { path: node.disk.path.with_file_name("other"), ..node.disk.clone() };
    for (device, words) in [
        (reach(&node.disk, "another secret"), "another cluster_secret"),
        (reach(&unlisted, SECRET), "does not list it"),
        (reach(&DiskAddress { node: free_node(), ..node.disk.clone() }, SECRET), "is not running"),
    ] {
        let error = device.write_marker(b"marker").unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        assert!(is_passing(&device.read(BlobName(1), &[0..1]).failure.unwrap()), "a refusal is no absence");
    }
    assert!(!node.disk.path.exists() && !unlisted.path.exists());
}

#[test]
fn a_client_that_accepts_any_server_is_still_refused_without_the_secret() {
    let node = node();
    let mut settings =
        Arc::unwrap_or_clone(credentials::Credentials::of("another secret").unwrap().for_client());
    let credulous = crate::tls::Verifier::new(|_| Ok(())).of_bare_keys();
    settings.dangerous().set_certificate_verifier(Arc::new(credulous));
    let refusal =
        peer::Peer::watch(node.disk.node.clone(), Arc::new(settings)).unwrap().lend().err().unwrap();
    assert!(is_passing(&refusal), "{refusal}");
}

#[test]
fn a_disk_that_has_lost_its_marker_takes_no_shard() {
    let node = node();
    let device = reach(&node.disk, SECRET);
    device.write_marker(b"marker").and_then(|()| device.read_marker()).unwrap();
    std::fs::remove_file(node.disk.path.join(MARKER_NAME)).unwrap();
    for size in [10, 1 << 20] {
        let mut writer = device.create(BlobName(1)).unwrap();
        assert!(writer.write(&vec![1; size]).and_then(|()| writer.commit()).is_err());
    }
    assert_eq!(std::fs::read_dir(&node.disk.path).unwrap().count(), 0);
}

#[test]
fn addresses_are_read_as_people_write_them() {
    let read = |text: &str| text.parse::<DiskAddress>().ok().map(|disk| disk.to_string());
    assert_eq!(read("tannery://Node1:7400//mnt/my disk/").unwrap(), "tannery://node1:7400/mnt/my disk");
    assert_eq!(read("tannery://[::1]:7400/a").unwrap(), "tannery://[::1]:7400/a");
    for bad in [
        "n/a",
        "n:0/a",
        "n:1",
        "n:1/",
        "n:1/a/../b",
        "n:1/d{1..4}",
        "0.0.0.0:1/a",
        "me@n:1/a",
        "n:1/a tannery://m:1/a",
    ] {
        assert_eq!(read(&format!("tannery://{bad}")), None, "{bad}");
    }
}
