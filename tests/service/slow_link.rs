//! A store whose S3 server is behind a narrow link, if `TANNERY_TEST_S3` names one.

use std::thread;

use crate::proxy::{Fault, Link, Proxy};
use crate::support::*;

#[test]
fn thirty_mebibytes_are_stored_over_twenty_megabits_a_second() {
    let Ok(s3) = std::env::var("TANNERY_TEST_S3") else {
        return report_skipped("a narrow link to S3, because TANNERY_TEST_S3 is not set");
    };
    let ((proxy, url), prefix) = (Proxy::before(&s3), rand::random::<u64>());
    let devices: Vec<_> =
        (0..16).map(|number| url.replacen('?', &format!("/{prefix}/{number}?"), 1)).collect();
    let server = Server::start(&[("DEVICES", &devices.join(","))]);
    proxy.set(Link::Throttled(20_000_000 / 8));
    assert_eq!(server.put("m", random_bytes(30 << 20, 1))["degraded"], false);
    let uploads = proxy.seen("POST ?uploads");
    assert!(uploads > 0);
    assert_eq!(
        [proxy.seen("PUT partNumber"), proxy.seen("POST uploadId")],
        [2 * uploads, uploads],
        "no retries"
    );
}

/// Fifteen directories, and a device on S3 behind the proxy.
fn with_one_remote(settings: &[(&str, &str)]) -> Option<(Server, Proxy)> {
    let (proxy, url) = Proxy::before(service("TANNERY_TEST_S3", "one slow S3 device")?.as_str());
    let remote = url.replacen('?', &format!("/{}?", rand::random::<u64>()), 1);
    let devices = Vec::from_iter((0..15).map(|number| format!("data/devices/{number:02}")).chain([remote]));
    Some((Server::start(&[&[("DEVICES", &*devices.join(","))], &NO_HEALING[..], settings].concat()), proxy))
}

#[test]
fn requests_go_on_without_a_device_that_makes_slow_progress() {
    let Some((server, proxy)) = with_one_remote(&[("S3_TIMEOUT", "10m")]) else { return };
    let message = random_bytes(70_000_000, 1);
    server.put("before", message[..12_000_000].to_vec());
    proxy.set(Link::Throttled(20_000));
    assert_eq!(server.put("during", message.clone())["missing_devices"], json!([15]));
    assert!(proxy.seen("PUT partNumber") <= 1, "it was dropped at its first part");
    server.assert_holds("before", &message[..12_000_000]);
    server.assert_holds("during", &message);
}

#[test]
fn the_only_worker_is_not_lost_to_a_repair_that_waits_for_a_device() {
    let settings = [("WORKERS", "1"), ("S3_TIMEOUT", "10m"), ("QUEUE_TIMEOUT", "20s")];
    let Some((server, proxy)) = with_one_remote(&settings) else { return };
    let message = random_bytes(4_000_000, 1);
    server.put("m", message.clone());
    // The records follow a header of 32 bytes.
    proxy.intercept("GET bytes=32-", 1, Fault::Swallow);
    let request = server.request("POST /v1/admin/messages/m/repair");
    let repair = thread::spawn(|| try_send(request));
    eventually("the repair waits", || (proxy.seen("GET bytes=32-") > 0).then_some(()));
    server.put("other", message);
    assert!(!repair.is_finished());
}
