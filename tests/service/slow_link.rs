//! A store whose S3 server is behind a narrow link, if `TANNERY_TEST_S3` names one.

use crate::proxy::{Link, Proxy};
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
