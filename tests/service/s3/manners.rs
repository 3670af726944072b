//! What S3 accepts, ignores or says, so do we.

use super::*;

#[test]
fn headers_are_kept_as_they_came() {
    let (_server, s3) = start(&[]);
    let headers = [
        ("x-amz-meta-odd", "=?="),
        ("x-amz-meta-encoded", "=?UTF-8?B?w6k=?="),
        ("content-disposition", "attachment; filename=\"résumé.txt\""),
        ("content-type", "not a type"),
        ("expires", "0"),
    ];
    assert_eq!(s3.send("PUT /box/k", &headers, "x").status, 200);
    let head = s3.call("HEAD /box/k");
    for (name, value) in headers {
        assert_eq!(head.headers[name], value.as_bytes());
    }
    assert_eq!(s3.call("GET /box/k?response-expires=-1").header("expires"), "-1");
}

#[test]
fn what_has_no_meaning_in_a_read_is_ignored() {
    let (_server, mut s3) = start(&[]);
    s3.put("/box/k", "0123456789");
    for (header, status) in [
        (("x-amz-tagging-directive", "ACCESS"), 200),
        (("x-amz-storage-class", "GLACIER"), 200),
        (("if-modified-since", "yesterday"), 200),
        (("if-unmodified-since", "0"), 200),
        (("if-modified-since", "Saturday, 01-Jan-61 00:00:00 GMT"), 304),
        (("if-unmodified-since", "Sun Nov  6 08:49:37 1994"), 412),
        (("range", "bytes=0-1,4-5"), 200),
        (("range", "lines=1-2"), 200),
        (("range", "bytes=-20"), 206),
        (("range", "bytes=10-"), 416),
        (("x-amz-expected-bucket-owner", "another"), 403),
    ] {
        assert_eq!(s3.send("GET /box/k", &[header], "").status, status, "{header:?}");
    }
    for region in ["US", "RegionOne", ""] {
        s3.region = region;
        s3.assert_holds("/box/k", b"0123456789");
    }
}

#[test]
fn a_setting_reads_as_not_set_and_one_that_we_lack_cannot_be_set() {
    let (server, s3) = start(&[]);
    for (setting, code) in [
        ("policy", "NoSuchBucketPolicy"),
        ("cors", "NoSuchCORSConfiguration"),
        ("lifecycle", "NoSuchLifecycleConfiguration"),
        ("tagging", "NoSuchTagSet"),
        ("object-lock", "ObjectLockConfigurationNotFoundError"),
        ("encryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ] {
        s3.call(&format!("GET /box?{setting}")).assert_s3_error(404, code);
        s3.call(&format!("GET /absent?{setting}")).assert_s3_error(404, "NoSuchBucket");
    }
    assert_eq!(s3.call("DELETE /box?policy").status, 204);
    s3.send("PUT /box?policy", &[], r#"{"a": "<&"}"#).assert_s3_error(400, "MalformedPolicy");
    s3.put("/box/k", "bytes");
    for path in ["/box", "/box/k"] {
        let acl = s3.call(&format!("GET {path}?acl"));
        assert_eq!(acl.elements("Permission"), ["FULL_CONTROL"]);
        let put = |headers: &[(&str, &str)], body: String| s3.send(&format!("PUT {path}?acl"), headers, body);
        assert_eq!(put(&[], acl.text()).status, 200);
        assert_eq!(put(&[("x-amz-acl", "private")], String::new()).status, 200);
        put(&[], acl.text().replace(">tannery<", ">another<")).assert_s3_error(501, "NotImplemented");
        put(&[("x-amz-grant-read", "id=another")], String::new()).assert_s3_error(501, "NotImplemented");
    }
    s3.assert_holds("/box/k", b"bytes");

    let probe =
        |name: &str| send(server.client.get(format!("http://{}/minio/health/{name}", s3.host))).status;
    assert_eq!(["live", "cluster", "other"].map(probe), [200, 200, 403]);
    server.simulate(0..12, json!({"state": "offline"}));
    assert_eq!(["live", "cluster"].map(probe), [200, 503]);
}

#[test]
fn answers_name_a_sealed_objects_encryption() {
    const ENCRYPTION: &str = "x-amz-server-side-encryption";
    let (server, s3) = start_sealing(&[]);
    server.put("box%2Fplain?seal=false", "x");
    assert!(!s3.call("HEAD /box/plain").headers.contains_key(ENCRYPTION));
    let onto_itself = |header| s3.send("PUT /box/plain", &[("x-amz-copy-source", "box/plain"), header], "");
    onto_itself(("x-amz-metadata-directive", "COPY")).assert_s3_error(400, "InvalidRequest");
    let upload = s3.begin_upload("/box/parts", &[]);
    let tag = s3.put_part(("/box/parts", &upload), 1, "x");
    for answer in [
        onto_itself((ENCRYPTION, "AES256")),
        onto_itself(("x-amz-storage-class", "STANDARD")),
        s3.call("GET /box/plain"),
        s3.put("/box/k", "x"),
        s3.complete(("/box/parts", &upload), &[tag]),
    ] {
        assert_eq!(answer.header(ENCRYPTION), "AES256");
    }

    let rule = "<ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault>";
    s3.put(
        "/box?encryption",
        format!("<ServerSideEncryptionConfiguration><Rule>{rule}</Rule></ServerSideEncryptionConfiguration>"),
    );
    assert_eq!(s3.call("GET /box?encryption").elements("SSEAlgorithm"), ["AES256"]);
    assert_eq!(send(server.request("PUT /v1/messages/box%2Fplain?seal=false").body("x")).status / 100, 4);
}

#[test]
fn chunks_are_never_stored_with_their_framing() {
    const BODY: &str = "3\r\nabc\r\n0\r\n\r\n";
    let (_server, s3) = start(&[]);
    let headers = [("content-encoding", "aws-chunked"), ("x-amz-decoded-content-length", "3")];
    assert_eq!(s3.send("PUT /box/k", &headers, BODY).status, 200);
    s3.send("PUT /box/k", &headers[..1], BODY).assert_s3_error(411, "MissingContentLength");
    let hash = sha256(BODY.as_bytes());
    s3.send("PUT /box/k", &[headers[0], headers[1], ("x-amz-content-sha256", &hash)], BODY)
        .assert_s3_error(400, "InvalidRequest");
    s3.assert_holds("/box/k", b"abc");
}

#[test]
fn an_echoed_prefix_survives_decoding() {
    let (_server, s3) = start(&[]);
    let prefix =
        |query: &str| s3.call(&format!("GET /box?prefix=a%2Bb%2541%20%C3%A9%2F{query}")).elements("Prefix");
    assert_eq!(prefix("&encoding-type=url"), ["a%2Bb%2541 é/"]);
    assert_eq!(prefix(""), ["a+b%41 é/"]);
    assert_eq!(s3.call("GET /box?encoding-type=url&prefix=%0A%01").elements("Prefix"), ["\n%01"]);
}

#[test]
fn a_long_copy_keeps_its_connection_alive_and_reports_at_the_end() {
    let (server, s3) = start(&[("CATALOG_TIMEOUT", "100s")]);
    s3.put("/box/source", "bytes");
    let mut session = crate::database::Session::open(&crate::database::Database::of(&server).url).unwrap();
    session.run("BEGIN IMMEDIATE").unwrap();
    // The head of each answer comes while its commit is still held up.
    let copies = [(); 2].map(|()| {
        let headers = [("x-amz-copy-source", "box/source"), ("if-none-match", "*")];
        s3.signed("PUT /box/copy", &s3.sign("PUT /box/copy", &headers)).send().unwrap()
    });
    assert!(copies.iter().all(|copy| copy.status() == 200));
    session.run("ROLLBACK").unwrap();
    let mut endings = copies.map(|copy| {
        let text = copy.text().unwrap();
        text.strip_prefix(r#"<?xml version="1.0" encoding="UTF-8"?>"#).unwrap().trim_start().to_owned()
    });
    endings.sort();
    assert!(endings[0].starts_with("<CopyObjectResult"), "{endings:?}");
    assert!(endings[1].starts_with("<Error><Code>PreconditionFailed</Code>"), "{endings:?}");
    s3.assert_holds("/box/copy", b"bytes");
}

#[test]
fn a_long_copy_or_completion_names_its_version_before_it_ends() {
    let (server, s3) = start(&[("DEVICES", "3"), ("PARITY", "1"), ("CATALOG_TIMEOUT", "100s")]);
    s3.set_versioning("box", "Enabled");
    s3.put("/box/small", "bytes");
    s3.put("/box/large", vec![0; 300_000]);
    let upload = s3.begin_upload("/box/3", &[]);
    let part = format!(
        "<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>",
        s3.put_part(("/box/3", &upload), 1, "x")
    );
    let mut session = crate::database::Session::open(&crate::database::Database::of(&server).url).unwrap();
    session.run("BEGIN IMMEDIATE").unwrap();
    let (source, checksum) = ("x-amz-copy-source", ("x-amz-checksum-algorithm", "SHA1"));
    // One is packed, one shares its blob, and one is written anew.
    let requests = [
        ("PUT /box/0".into(), &[(source, "box/small")][..], String::new()),
        ("PUT /box/1".into(), &[(source, "box/large")], String::new()),
        ("PUT /box/2".into(), &[(source, "box/large"), checksum], String::new()),
        (
            format!("POST /box/3?uploadId={upload}"),
            &[],
            format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>"),
        ),
    ];
    let answers = requests
        .map(|(line, headers, body)| s3.signed(&line, &s3.sign(&line, headers)).body(body).send().unwrap());
    session.run("ROLLBACK").unwrap();
    for (number, answer) in answers.into_iter().enumerate() {
        let foretold = answer.headers()["x-amz-version-id"].to_str().unwrap().to_owned();
        assert!(answer.text().unwrap().contains("Result"));
        assert_eq!(s3.call(&format!("HEAD /box/{number}")).header("x-amz-version-id"), foretold);
    }
}
