//! Buckets, objects and listings, and that they are messages.

use md5::{Digest, Md5};

use super::*;
use crate::database::on_each_catalog;

#[test]
fn an_object_is_a_message_and_a_message_is_an_object() {
    let ((server, s3), bytes) = (start(&NO_HEALING), random_bytes(200_000, 1));
    let stored = s3.put("/box/a%20b/c", bytes.clone());
    assert_eq!(stored.header("etag"), format!("\"{}\"", hex::encode(Md5::digest(&bytes))));

    let id = "box%2Fa%20b%2Fc";
    let mut info = server.call(&format!("GET /v1/messages/{id}/info")).ok();
    info["id"] = id.into();
    assert!(server.corrupt(id, json!({"rate": 0.02, "seed": 1})) > 0);
    server.assert_symbol(&info, &bytes, 1234, "");
    s3.assert_holds("/box/a%20b/c", &bytes);
    let range = s3.send("GET /box/a%20b/c", &[("range", "bytes=100-199")], "");
    assert_eq!((range.status, &range.bytes[..]), (206, &bytes[100..200]));

    server.put("box%2Fnative", "hello");
    s3.assert_holds("/box/native", b"hello");
    s3.call("DELETE /box").assert_s3_error(409, "BucketNotEmpty");
    for path in ["/box/native", "/box/a%20b/c", "/box/never", "/box"] {
        assert_eq!(s3.call(&format!("DELETE {path}")).status, 204);
    }
    s3.send("PUT /box/late", &[], "x").assert_s3_error(404, "NoSuchBucket");
    server.await_files(0);
}

#[test]
fn conditions_guard_reads_writes_and_copies() {
    let (_server, s3) = start(&[]);
    let tag = s3.put("/box/k", "first").header("etag").to_owned();
    assert_eq!(s3.send("GET /box/k", &[("if-none-match", &tag)], "").status, 304);
    for (line, header) in [
        ("GET /box/k", ("if-match", "\"other\"")),
        ("PUT /box/k", ("if-match", "\"other\"")),
        ("PUT /box/k", ("if-none-match", "*")),
        ("DELETE /box/k", ("if-match", "\"other\"")),
    ] {
        s3.send(line, &[header], "").assert_s3_error(412, "PreconditionFailed");
    }
    let copy = |tag| {
        s3.send("PUT /box/l", &[("x-amz-copy-source", "box/k"), ("x-amz-copy-source-if-match", tag)], "")
    };
    copy("\"other\"").assert_s3_error(412, "PreconditionFailed");
    assert_eq!(copy(&tag).status, 200);
    ["/box/k", "/box/l"].into_iter().for_each(|path| s3.assert_holds(path, b"first"));
}

#[test]
fn pages_of_any_size_list_everything_once() {
    on_each_catalog("S3 listings", &WITH_S3, |server, _| {
        let s3 = S3::of(server);
        for path in [
            "box",
            "box0",
            "box/B",
            "box/a",
            "box/a/1",
            "box/a/2",
            "box/a0",
            "box/b/c/d",
            "box/%C3%A9",
            "box0/x",
        ] {
            s3.put(&format!("/{path}"), "");
        }
        for size in [1, 2, 1000] {
            let (mut entries, mut resume) = (Vec::new(), Some(String::new()));
            while let Some(token) = resume {
                let page = s3.call(&format!("GET /box?list-type=2&delimiter=%2F&max-keys={size}{token}"));
                entries.extend(page.elements("Key"));
                entries.extend(page.elements("Prefix").into_iter().filter(|prefix| !prefix.is_empty()));
                resume = page
                    .elements("NextContinuationToken")
                    .pop()
                    .map(|token| format!("&continuation-token={token}"));
            }
            entries.sort();
            assert_eq!(entries, ["B", "a", "a/", "a0", "b/", "é"]);
        }
        assert_eq!(s3.call("GET /box?prefix=a&marker=a%2F1").elements("Key"), ["a/2", "a0"]);
        assert_eq!(s3.call("GET /").elements("Name"), ["box", "box0"]);
    });
}

#[test]
fn keys_stay_text_in_xml() {
    let (_server, s3) = start(&[]);
    s3.put("/box/%3CKey%3E%26%0D", "x");
    assert_eq!(s3.call("GET /box").elements("Key"), ["&lt;Key&gt;&amp;&#xd;"]);
    assert_eq!(s3.call("GET /box?encoding-type=url").elements("Key"), ["%3CKey%3E%26%0D"]);
}

#[test]
fn a_bucket_may_be_a_host_under_the_domain() {
    let (_server, s3) = start(&[("S3_DOMAIN", "s3.test")]);
    assert_eq!(s3.send("PUT /k", &[("host", "box.s3.test:9000")], "by host").status, 200);
    s3.assert_holds("/box/k", b"by host");
    assert_eq!(s3.send("GET /box/k", &[("host", "s3.test:9000")], "").bytes, b"by host");
}

#[test]
fn absent_devices_are_an_error_that_clients_retry() {
    let (server, s3) = start(&[]);
    s3.put("/box/k", random_bytes(100_000, 1));
    server.simulate(0..12, json!({"state": "offline"}));
    s3.call("GET /box/k").assert_s3_error(503, "ServiceUnavailable");
    s3.send("PUT /box/k", &[], "x").assert_s3_error(503, "ServiceUnavailable");
    server.simulate(0..3, json!({"state": "online"}));
    s3.assert_holds("/box/k", &random_bytes(100_000, 1));
}
