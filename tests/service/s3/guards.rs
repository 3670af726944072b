//! What the S3 port refuses, and that a refusal changes nothing.

use std::io::Write;
use std::net::Shutdown;

use super::*;

const SIGNED_CHUNKS: (&str, &str) = ("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD");
const WITH_TRAILER: (&str, &str) = ("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER");

/// The CRC32 of `123456789`.
const CRC: &str = "y/Q5Jg==";

#[test]
fn s3_is_not_served_without_both_keys() {
    for settings in [&WITH_S3[..1], &WITH_S3[..2]] {
        assert!(Server::stopped(settings).try_restart().unwrap_err().contains("TANNERY_S3_SECRET_KEY"));
    }
}

#[test]
fn only_what_is_signed_is_served() {
    let (server, mut s3) = start(&[("LOG", "trace")]);
    s3.put("/box/k", "old");
    send(server.client.get(format!("http://{}/box/k", s3.host))).assert_s3_error(403, "AccessDenied");
    let with_extra =
        s3.signed("PUT /box/l", &s3.sign("PUT /box/l", &[])).header("x-amz-copy-source", "box/k");
    send(with_extra).assert_s3_error(403, "AccessDenied");
    send(s3.signed("DELETE /box/k", &s3.sign("GET /box/k", &[])))
        .assert_s3_error(403, "SignatureDoesNotMatch");
    s3.assert_holds("/box/k", b"old");
    s3.secret_key = "another key".into();
    s3.call("GET /box/k").assert_s3_error(403, "SignatureDoesNotMatch");

    eventually("the requests are logged", || (server.log().matches("status=403").count() == 4).then_some(()));
    assert!(!server.log().contains(SECRET_KEY) && !server.log().contains(ACCESS_KEY));
    let counted = r#"http_request_duration_seconds_count{method="PUT",route="s3:PutObject",status="200"}"#;
    assert_eq!(server.metric(counted), 1);
}

#[test]
fn protection_that_we_lack_is_never_silently_accepted() {
    let (_server, s3) = start(&[]);
    for header in [
        ("x-amz-grant-read", "id=another"),
        ("x-amz-server-side-encryption", "AES256"),
        ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
    ] {
        s3.send("PUT /box/k", &[header], "x").assert_s3_error(501, "NotImplemented");
        s3.send("POST /box/k?uploads", &[header], "").assert_s3_error(501, "NotImplemented");
    }
    s3.send("PUT /box/k", &[("x-amz-object-lock-legal-hold", "ON")], "x")
        .assert_s3_error(400, "InvalidRequest");
    s3.call("DELETE /box?unheard-of").assert_s3_error(501, "NotImplemented");
    s3.call("GET /box/k").assert_s3_error(404, "NoSuchKey");
}

#[test]
fn a_body_that_contradicts_its_request_leaves_the_old_object() {
    let (server, s3) = start(&[]);
    s3.put("/box/k", "old");
    let before = server.snapshot();
    for (header, code) in [
        (("content-md5", "JfnnlDI7RTiF9RgfG2JNCw=="), "BadDigest"),
        (("x-amz-checksum-crc32", CRC), "BadDigest"),
        (("x-amz-content-sha256", &sha256(b"123456789")), "XAmzContentSHA256Mismatch"),
    ] {
        s3.send("PUT /box/k", &[header], "12345678X").assert_s3_error(400, code);
    }
    let mut cut_off = s3.begin("PUT /box/k", &[("content-length", "9")]);
    cut_off.write_all(b"1234").and_then(|()| cut_off.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(status_on(&mut cut_off), 400);
    s3.assert_holds("/box/k", b"old");
    eventually("nothing else is left", || (server.snapshot() == before).then_some(()));
}

#[test]
fn a_checksum_in_a_trailer_is_checked_and_is_not_stored_as_data() {
    let (_server, s3) = start(&[]);
    let headers = [
        WITH_TRAILER,
        ("content-encoding", "aws-chunked"),
        ("x-amz-decoded-content-length", "9"),
        ("x-amz-trailer", "x-amz-checksum-crc32"),
    ];
    let put = |chunks: &str| {
        s3.send("PUT /box/k", &headers, format!("{chunks}0\r\nx-amz-checksum-crc32:{CRC}\r\n\r\n"))
    };
    assert_eq!(put("4\r\n1234\r\n5\r\n56789\r\n").status, 200);
    put("9\r\n12345678X\r\n").assert_s3_error(400, "BadDigest");
    put("4\r\n1234\r\n").assert_s3_error(400, "IncompleteBody");
    s3.send("PUT /box/k", &headers, "9\r\nabcdefghi\r\n0\r\n\r\n").assert_s3_error(400, "IncompleteBody");

    let whole = s3.send("GET /box/k", &[("x-amz-checksum-mode", "ENABLED")], "");
    assert_eq!((&whole.bytes[..], whole.header("x-amz-checksum-crc32")), (&b"123456789"[..], CRC));
    assert!(!whole.headers.contains_key("content-encoding"));
    let part = s3.send("GET /box/k", &[("x-amz-checksum-mode", "ENABLED"), ("range", "bytes=0-3")], "");
    assert!(part.status == 206 && !part.headers.contains_key("x-amz-checksum-crc32"));
}

#[test]
fn every_chunk_must_match_its_signature() {
    let ((_server, s3), bytes) = (start(&[]), random_bytes(30_000, 1));
    let put = |key: &str, change: fn(&mut Vec<Vec<u8>>)| {
        let line = format!("PUT /box/{key}");
        let mut signature = s3.sign(&line, &[SIGNED_CHUNKS, ("x-amz-decoded-content-length", "30000")]);
        let mut chunks = bytes.chunks(10_000).chain([&[][..]]).map(|chunk| signature.chunk(chunk)).collect();
        change(&mut chunks);
        send(s3.signed(&line, &signature).body(chunks.concat()))
    };
    assert_eq!(put("good", |_| {}).status, 200);
    s3.assert_holds("/box/good", &bytes);
    put("bad", |chunks| chunks[1][500] ^= 1).assert_s3_error(403, "SignatureDoesNotMatch");
    put("bad", |chunks| chunks.swap(0, 1)).assert_s3_error(403, "SignatureDoesNotMatch");
    put("bad", |chunks| chunks.truncate(3)).assert_s3_error(400, "IncompleteBody");
    put("bad", |chunks| chunks.truncate(2)).assert_s3_error(400, "IncompleteBody");
    s3.call("GET /box/bad").assert_s3_error(404, "NoSuchKey");
}

#[test]
fn the_limits_and_the_admission_cover_this_port() {
    let (server, s3) = start(&[("MAX_MESSAGE_SIZE", "1000"), ("MAX_REQUESTS", "1"), ("IDLE_TIMEOUT", "3s")]);
    s3.send("PUT /box/k", &[], vec![0; 1001]).assert_s3_error(400, "EntityTooLarge");
    let mut stalled = eventually("the only place is taken", || {
        let mut stalled = s3.begin("PUT /box/k", &[("content-length", "9"), ("expect", "100-continue")]);
        (status_on(&mut stalled) == 100).then_some(stalled)
    });
    s3.call("GET /box").assert_s3_error(503, "SlowDown");
    assert_eq!(server.call("GET /v1/admin/users").status, 503);
    let rest = std::io::read_to_string(&mut stalled).unwrap();
    assert!(rest.contains("<Code>RequestTimeout</Code>"), "{rest}");
}
