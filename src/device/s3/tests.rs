//! S3 devices on the test server, behind a proxy that misbehaves.

#![allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]

#[path = "../../../tests/service/proxy.rs"]
mod proxy;

use std::io::ErrorKind;
use std::thread;
use std::time::Instant;

use proxy::{Fault, Link, Proxy};
use tokio::runtime::Runtime;

use super::*;
use crate::device::is_passing;

const SHARD: BlobName = BlobName(1);
const ALWAYS: usize = usize::MAX;

/// Four devices on one endpoint, each with a small shard.
struct Bench {
    proxy: Proxy,
    url: String,
    devices: Vec<Arc<dyn Device>>,
    runtime: Runtime,
}

fn endpoints(runtime: &Runtime, seconds: u64, variables: &[(&str, &str)]) -> S3Endpoints {
    let settings = S3Settings { timeout: Duration::from_secs(seconds), concurrency: 8, merge_gap: 0 };
    let environment = Environment::new(variables.iter().map(|&(name, value)| (name.into(), value.into())));
    S3Endpoints { environment, ..S3Endpoints::new(settings, runtime.handle().clone()) }
}

fn bench(timeout_seconds: u64) -> Option<Bench> {
    let (proxy, url) = Proxy::before(&crate::test_service("TANNERY_TEST_S3", "an S3 device under faults")?);
    let runtime = Runtime::new().unwrap();
    let (mut endpoints, prefix) = (endpoints(&runtime, timeout_seconds, &[]), BlobName::for_new_blob());
    let address = |number| url.replacen('?', &format!("/{prefix}/device{number}?"), 1).parse().unwrap();
    let devices: Vec<_> = (0..4).map(|number| endpoints.device(&address(number)).unwrap()).collect();
    devices.iter().for_each(|device| store(device, SHARD, b"0123456789").unwrap());
    Some(Bench { proxy, url, devices, runtime })
}

fn store(device: &Arc<dyn Device>, blob: BlobName, bytes: &[u8]) -> io::Result<()> {
    let mut writer = device.create(blob)?;
    writer.write(bytes)?;
    writer.commit()
}

fn fetch(device: &Arc<dyn Device>, blob: BlobName, ranges: Vec<Range<u64>>) -> Fetched {
    device.read(blob, &ranges)
}

fn read(device: &Arc<dyn Device>) -> io::Result<Vec<u8>> {
    let mut fetched = fetch(device, SHARD, vec![2..5]);
    fetched.failure.take().map_or(Ok(fetched.into_bytes()), Err)
}

fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_silent_request_is_sent_again_and_a_silent_device_fails_alone() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    proxy.intercept("GET device0", 1, Fault::Swallow);
    let fetched = fetch(&devices[0], SHARD, vec![2..5]);
    assert_eq!((fetched.requests, fetched.into_bytes()), (2, b"234".into()));

    proxy.intercept("device0", ALWAYS, Fault::Swallow);
    let many = (0..100).map(|start| 2 * start..2 * start + 1).collect();
    let fetched = fetch(&devices[0], SHARD, many);
    assert_eq!(fetched.failure.unwrap().kind(), ErrorKind::TimedOut);
    assert!(fetched.requests <= 4, "a quarter of the requests, twice each");
    assert!(!devices[1].is_down());
    assert_eq!(read(&devices[1]).unwrap(), b"234");
}

#[test]
fn a_server_that_is_gone_is_not_asked_until_a_probe_finds_it() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    for link in [Link::Blackhole, Link::Closed] {
        proxy.set(link);
        assert!(is_passing(&read(&devices[0]).unwrap_err()));
        assert!(devices[1].is_down());
        let fetched = fetch(&devices[1], SHARD, vec![0..1]);
        assert_eq!((fetched.requests, fetched.failure.unwrap().kind()), (0, ErrorKind::NotConnected));
        assert!(is_passing(&devices[1].read_marker().unwrap_err()));

        proxy.mend();
        assert_eq!(devices[1].read_marker().unwrap(), None);
        assert_eq!(read(&devices[0]).unwrap(), b"234");
    }
    proxy.drop_connections_silently();
    assert_eq!(read(&devices[2]).unwrap(), b"234");
}

#[test]
fn throttling_is_ridden_out_with_pauses() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(30) else { return };
    proxy.intercept("GET", ALWAYS, Fault::s3_error(503, "SlowDown"));
    proxy.intercept("PUT", ALWAYS, Fault::s3_error(500, "InternalError"));
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(read(&devices[0]).unwrap(), b"234"));
        scope.spawn(|| store(&devices[1], SHARD, b"newer").unwrap());
        eventually("both were refused often", || proxy.seen("GET") > 6 && proxy.seen("PUT") > 10);
        proxy.mend();
    });
    assert_eq!(read(&devices[1]).unwrap(), b"wer");
}

#[test]
fn lasting_throttling_is_a_passing_failure_that_is_waited_for_once() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    proxy.intercept("GET", ALWAYS, Fault::s3_error(503, "SlowDown"));
    let error = read(&devices[0]).unwrap_err();
    assert!(is_passing(&error) && error.to_string().contains("SlowDown"), "{error}");
    assert!(proxy.seen("GET") < 30 && !devices[0].is_down());
    assert_eq!(fetch(&devices[0], SHARD, vec![0..1]).requests, 1);
}

#[test]
fn refusals_keep_their_meaning_and_quote_no_key() {
    let Some(Bench { proxy, devices, url, runtime }) = bench(30) else { return };
    let device = &devices[0];
    let with_key = "<Error><Code>InvalidAccessKeyId</Code><AWSAccessKeyId>AKIA1</AWSAccessKeyId></Error>";
    for (fault, kind, words) in [
        (Fault::Answer(403, with_key.into()), ErrorKind::PermissionDenied, "InvalidAccessKeyId"),
        (Fault::Answer(507, String::new()), ErrorKind::StorageFull, "507"),
        (Fault::s3_error(403, "QuotaExceeded"), ErrorKind::StorageFull, "QuotaExceeded"),
        (Fault::s3_error(404, "NoSuchBucket"), ErrorKind::Other, "NoSuchBucket"),
        (Fault::Answer(404, "<h1>Not Found</h1>".into()), ErrorKind::Other, "404"),
    ] {
        proxy.intercept("", ALWAYS, fault);
        for error in [
            read(device).unwrap_err(),
            store(device, SHARD, b"x").unwrap_err(),
            device.size(SHARD).unwrap_err(),
            device.delete(SHARD).unwrap_err(),
            device.read_marker().unwrap_err(),
            device.list("", &mut |_, _| {}).unwrap_err(),
        ] {
            assert_eq!(error.kind(), kind, "{error}");
            assert!(error.to_string().contains(words) && !format!("{error:?}").contains("AKIA"), "{error}");
        }
        proxy.mend();
    }
    assert_eq!(fetch(device, BlobName(9), vec![0..1]).failure.unwrap().kind(), ErrorKind::NotFound);
    assert!(fetch(device, SHARD, vec![8..12, 20..30]).failure.is_none(), "a short shard is no failure");

    let missing = url.replacen('?', "-missing?", 1).parse().unwrap();
    let error = endpoints(&runtime, 30, &[]).device(&missing).unwrap().read_marker().unwrap_err();
    assert!(error.to_string().contains("NoSuchBucket"), "{error}");
}

#[test]
fn a_failed_range_costs_only_itself() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    proxy.intercept("bytes=0-0", ALWAYS, Fault::s3_error(500, "InternalError"));
    let fetched = fetch(&devices[0], SHARD, vec![0..1, 2..3, 4..5, 6..7, 8..9]);
    assert!(is_passing(fetched.failure.as_ref().unwrap()));
    assert_eq!(fetched.into_bytes(), b"2468");
}

#[test]
fn transfers_may_outlast_the_time_out_while_they_move() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    let bytes = vec![7; 600_000];
    proxy.set(Link::Throttled(400_000));
    thread::scope(|scope| {
        for device in &devices {
            scope.spawn(|| {
                store(device, SHARD, &bytes).unwrap();
                assert!(fetch(device, SHARD, vec![0..600_000]).into_bytes() == bytes);
            });
        }
    });
    assert_eq!([proxy.seen("PUT .shard"), proxy.seen("GET .shard")], [8, 4], "nothing was sent twice");
}

#[test]
fn a_transfer_that_only_trickles_is_ended() {
    // It sends a byte more often than the time-out asks, and would take an hour.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("s3://k:s@b?endpoint=http://{}", listener.local_addr().unwrap());
    let trickle = |mut client: std::net::TcpStream| -> io::Result<()> {
        use std::io::{Read, Write};
        _ = client.read(&mut [0; 4096])?;
        client.write_all(b"HTTP/1.1 206 Partial\r\nContent-Length: 100000\r\n\r\n")?;
        loop {
            client.write_all(b"x")?;
            thread::sleep(Duration::from_millis(40));
        }
    };
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|client| _ = thread::spawn(move || trickle(client)))
    });
    let runtime = Runtime::new().unwrap();
    let device = endpoints(&runtime, 1, &[]).device(&address.parse().unwrap()).unwrap();
    let error = fetch(&device, SHARD, vec![0..100_000]).failure.unwrap();
    assert!(is_passing(&error) && error.to_string().contains("moved only"), "{error}");
}

fn page(keys: &[&str], more: &str) -> Fault {
    let object = |key| {
        format!(
            "<Contents><Key>{key}</Key><Size>1</Size><LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
        )
    };
    let objects: String = keys.iter().map(object).collect();
    Fault::Answer(200, format!("<ListBucketResult>{objects}{more}</ListBucketResult>"))
}

fn listed(device: &Arc<dyn Device>) -> io::Result<Vec<BlobName>> {
    let mut blobs = Vec::new();
    device.list("", &mut |blob, _| blobs.push(blob)).map(|()| blobs)
}

#[test]
fn foreign_keys_are_no_shards_and_hide_none() {
    let Some(Bench { proxy, url, runtime, .. }) = bench(30) else { return };
    let device = endpoints(&runtime, 30, &[]).device(&url.replacen('?', "/00?", 1).parse().unwrap()).unwrap();
    let [own, nested] =
        [("00", SHARD), ("00/x", BlobName(2))].map(|(at, shard)| format!("{at}/{}", shard_name(shard)));
    let folders = "<CommonPrefixes><Prefix>00//</Prefix></CommonPrefixes>";
    proxy.intercept(
        "list-type",
        1,
        page(&["00//x", "00/..", "00/&#1;", &own, "00/a&amp;b", &nested], folders),
    );
    assert_eq!(listed(&device).unwrap(), [SHARD]);
}

#[test]
fn a_listing_ends_whatever_its_tokens_and_is_never_taken_for_whole_when_cut() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(30) else { return };
    let next = |token: &str, is_truncated: bool| {
        let token = format!("<NextContinuationToken>{token}</NextContinuationToken>");
        page(&[], &format!("<IsTruncated>{is_truncated}</IsTruncated>{token}"))
    };
    proxy.intercept("list-type", ALWAYS, next("", false));
    assert_eq!((listed(&devices[0]).unwrap(), proxy.seen("list-type")), (Vec::new(), 1));
    for (after_b, cause) in [("", "no way to go on"), ("b", "again and again"), ("a", "again and again")] {
        proxy.mend();
        proxy.intercept("continuation-token=a", ALWAYS, next("b", true));
        proxy.intercept("continuation-token=b", ALWAYS, next(after_b, true));
        proxy.intercept("list-type", ALWAYS, next("a", true));
        let error = listed(&devices[0]).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_shard_that_is_planned_to_be_huge_gets_larger_parts() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(30) else { return };
    let mut writer = devices[0].create(SHARD).unwrap();
    writer.plan_for(10_000 * (6 << 20));
    writer.write(&vec![0; 11 << 20]).unwrap();
    writer.commit().unwrap();
    assert_eq!((proxy.seen("PUT partNumber"), devices[0].size(SHARD).unwrap()), (2, Some(11 << 20)));
}

#[test]
fn a_failed_upload_is_aborted_once_the_server_is_back() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(2) else { return };
    let mut writer = devices[0].create(SHARD).unwrap();
    writer.write(&vec![0; 6 << 20]).unwrap();
    proxy.set(Link::Blackhole);
    assert!(is_passing(&writer.commit().unwrap_err()));
    assert_eq!(proxy.seen("DELETE uploadId"), 0);

    proxy.mend();
    proxy.intercept("DELETE", 1, Fault::s3_error(503, "SlowDown"));
    devices[0].read_marker().unwrap();
    eventually("the abort is sent, and sent again", || proxy.seen("DELETE uploadId") == 2);
    assert_eq!(read(&devices[0]).unwrap(), b"234");
}

#[test]
fn a_completion_survives_a_late_error_and_a_lost_answer() {
    let Some(Bench { proxy, devices, runtime: _runtime, .. }) = bench(30) else { return };
    proxy.intercept("POST uploadId", 1, Fault::s3_error(200, "InternalError"));
    proxy.intercept("POST uploadId", 1, Fault::LoseAnswer);
    proxy.intercept("POST uploadId", 1, Fault::s3_error(404, "NoSuchUpload"));
    // The server sends its status first, and completes the upload while the proxy holds this.
    proxy.intercept("GET bytes=0-0", 1, Fault::Delay(Duration::from_secs(1)));
    let result = store(&devices[0], SHARD, &vec![0; 6 << 20]);
    assert_eq!(proxy.seen("POST uploadId"), 3);
    assert_eq!(result.is_ok(), devices[0].size(SHARD).unwrap() == Some(6 << 20), "{result:?}");

    proxy.intercept("POST uploadId", 1, Fault::s3_error(404, "NoSuchUpload"));
    store(&devices[1], SHARD, &vec![0; 6 << 20]).unwrap_err();
}

#[test]
fn the_url_beats_variables_which_fill_in_the_rest() {
    let Some(Bench { proxy, url, runtime, .. }) = bench(30) else { return };
    let (other, _) = Proxy::before(&url);
    let other_url = format!("http://{}", other.address);
    let probe = |url: &str, variables: &[(&str, &str)]| {
        endpoints(&runtime, 30, variables).device(&url.parse().unwrap()).unwrap().read_marker()
    };
    let (keys, place) = url.strip_prefix("s3://").unwrap().split_once('@').unwrap();
    let (key, secret) = keys.split_once(':').unwrap();
    let variables = [
        ("AWS_ENDPOINT_URL_S3", other_url.as_str()),
        ("AWS_REGION", "eu-north-1"),
        ("AWS_ACCESS_KEY_ID", key),
        ("AWS_SECRET_ACCESS_KEY", secret),
    ];
    probe(&format!("s3://{place}&region=ap-south-1"), &variables).unwrap();
    probe(&url, &[&variables[..2], &[("AWS_SESSION_TOKEN", "foreign")]].concat()).unwrap();
    assert_eq!([proxy.seen("GET .tannery ap-south-1"), proxy.seen("GET .tannery eu-north-1")], [1, 1]);
    assert_eq!([other.seen(""), proxy.seen("foreign")], [0, 0]);

    other.intercept("", ALWAYS, Fault::s3_error(403, "StoppedAtTheProxy"));
    let error = probe(&url, &[("AWS_PROXY_URL", &other_url)]).unwrap_err();
    assert!(error.to_string().contains("StoppedAtTheProxy"), "{error}");
    probe(&url, &[("AWS_PROXY_URL", &other_url), ("AWS_PROXY_EXCLUDES", "127.0.0.1")]).unwrap();
}

#[test]
fn each_region_is_an_endpoint_of_its_own() {
    let server = |url: &str| Environment::new([]).configure(&url.parse().unwrap()).unwrap().1;
    assert_eq!(server("s3://k:s@a?region=eu-west-1"), server("s3://k:s@b/c?region=eu-west-1"));
    assert_ne!(server("s3://k:s@a?region=eu-west-1"), server("s3://k:s@a"));
}
