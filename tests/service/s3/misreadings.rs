//! What a request says of what is kept is honoured or refused.

use super::*;

#[test]
fn a_document_that_could_be_misread_changes_nothing() {
    let (_server, s3) = start(&[("DEVICES", "4")]);
    s3.send("PUT /vault", &[("x-amz-bucket-object-lock-enabled", "true")], "");
    let version = s3.put_version("/vault/k", &[], "x");
    let rule = |filter: &str, days: &str| {
        let rule = format!(
            "<Rule><Status>Enabled</Status>{filter}<Expiration><Days>{days}</Days></Expiration></Rule>"
        );
        ("PUT /vault?lifecycle", format!("<LifecycleConfiguration>{rule}</LifecycleConfiguration>"))
    };
    let lock = |rest: &str| {
        let enabled = "<ObjectLockEnabled>Enabled</ObjectLockEnabled>";
        (
            "PUT /vault?object-lock",
            format!("<ObjectLockConfiguration>{enabled}{rest}</ObjectLockConfiguration>"),
        )
    };
    let default = "<DefaultRetention><Mode>COMPLIANCE</Mode><Days>30</Days></DefaultRetention>";
    let delete =
        |rest: &str| ("POST /vault?delete", format!("<Delete><Object><Key>k</Key></Object>{rest}</Delete>"));
    for (line, document) in [
        rule("<Filter/>", "1,095"),
        rule("<Filter/>", "1.5"),
        rule("<Filter/>", "4294967297"),
        rule("<Filter><ObjectSizeGreaterThan>1e+09</ObjectSizeGreaterThan></Filter>", "1"),
        rule("<Filter>logs/</Filter>", "1"),
        rule("<Filter><![CDATA[logs/]]></Filter>", "1"),
        rule("<Filter><And>logs/</And></Filter>", "1"),
        rule("<Filter Prefix='logs/'/>", "1"),
        rule("<Filter><Prefix>logs/</Prefix></Filter><Filter/>", "1"),
        rule("logs/", "1"),
        (rule("", "1").0, rule("", "1").1.replace("<Rule>", "<Prefix>logs/</Prefix><Rule>")),
        lock(default),
        lock("<Rule/>"),
        lock(&format!("<Rule>{}</Rule>", default.replace("30", "3 650"))),
        delete(&format!("<VersionId>{version}</VersionId>")),
        delete("<Quiet>yes</Quiet>"),
        ("PUT /vault/k?retention", "<Retention><RetainUntil>2099-01-01T00:00:00Z</RetainUntil></Retention>".into()),
        ("PUT /vault/k?retention", String::new()),
        ("PUT /vault/k?tagging", "<Tagging><TagSet><tag><Key>keep</Key></tag></TagSet></Tagging>".into()),
        ("PUT /new", "<CreateBucketConfiguration><ObjectLockEnabled>true</ObjectLockEnabled></CreateBucketConfiguration>".into()),
    ] {
        let answer = s3.send(line, &[], document.clone());
        assert_eq!((answer.status, answer.elements("Code")), (400, vec!["MalformedXML".into()]), "{document}");
    }
    assert_eq!(["GET /vault?lifecycle", "GET /new"].map(|line| s3.call(line).status), [404; 2]);
    assert_eq!(s3.call("GET /vault?versions").elements("VersionId"), [version]);

    let (line, document) = rule("\n <Filter>\n <Prefix> a </Prefix>\n </Filter>", " 1095\n");
    assert_eq!(s3.send(line, &[], document).status, 200);
    let rules = s3.call("GET /vault?lifecycle");
    assert_eq!([rules.elements("Days"), rules.elements("Prefix")], [["1095"], [" a "]]);
}

#[test]
fn what_we_lack_or_would_pass_over_is_refused() {
    let (_server, s3) = start(&[("DEVICES", "4")]);
    s3.put("/box/k", "old");
    for more in [
        "<ExcludedPrefixes><Prefix>tmp/</Prefix></ExcludedPrefixes>",
        "<ExcludeFolders>true</ExcludeFolders>",
    ] {
        let document =
            format!("<VersioningConfiguration><Status>Enabled</Status>{more}</VersioningConfiguration>");
        s3.send("PUT /box?versioning", &[], document).assert_s3_error(501, "NotImplemented");
    }
    for (line, headers) in [
        ("PUT /box/k", &[("x-amz-meta-snowball-auto-extract", "true")][..]),
        ("POST /box/k?uploads", &[("x-amz-meta-snowball-auto-extract", "true")]),
        ("PUT /box/k", &[("x-minio-source-mtime", "2020-01-01T00:00:00Z")]),
        ("PUT /box/k", &[("x-amz-object-lock-hold", "ON")]),
        ("PUT /box/l", &[("x-amz-copy-source", "box/k"), ("x-amz-copy-source-range", "bytes=0-0")]),
        ("PUT /new", &[("x-amz-object-lock-mode", "COMPLIANCE")]),
        ("PUT /new", &[("x-amz-tagging", "a=b")]),
        ("DELETE /box/k", &[("x-minio-force-delete", "true")]),
        ("DELETE /box/k?tagging&versionid=null", &[]),
        ("DELETE /box?lifecycle&id=one", &[]),
        ("POST /box/k?uploads&versionId=null", &[]),
    ] {
        assert_eq!(s3.send(line, headers, "").status, 501, "{line} {headers:?}");
    }
    s3.send("DELETE /box/k", &[("if-unmodified-since", "2020-01-01")], "")
        .assert_s3_error(400, "InvalidArgument");
    s3.send("PUT /box/k", &[("x-amz-tagging", "keep=%FF")], "").assert_s3_error(400, "InvalidTag");

    let upload = s3.begin_upload("/box/parts", &[("x-amz-tagging", "keep=no")]);
    let tag = s3.put_part(("/box/parts", &upload), 1, "x");
    let complete = |tags: &str| {
        let part = format!("<Part><PartNumber>1</PartNumber><ETag>{tag}</ETag></Part>");
        let document = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
        s3.send(&format!("POST /box/parts?uploadId={upload}"), &[("x-amz-tagging", tags)], document).status
    };
    assert_eq!(["keep=yes", "keep=no"].map(complete), [400, 200]);
    s3.assert_holds("/box/k", b"old");
    assert!(s3.call("GET /box?versioning").elements("Status").is_empty());
}

#[test]
fn a_bucket_is_made_with_its_tags() {
    let (mut server, s3) = start(&[("DEVICES", "4")]);
    let create = |value: &str| {
        let tags = format!("<Tags><Tag><Key>team</Key><Value>{value}</Value></Tag></Tags>");
        s3.send("PUT /new", &[], format!("<CreateBucketConfiguration>{tags}</CreateBucketConfiguration>"))
            .status
    };
    assert_eq!(["a&amp;b", "a&amp;b", "other"].map(create), [200, 200, 409]);
    assert_eq!(lose_catalog(&mut server).call("GET /new?tagging").elements("Value"), ["a&amp;b"]);
}

#[test]
fn a_listing_of_versions_goes_on_after_one_that_was_deleted() {
    let (_server, s3) = start(&[("DEVICES", "4")]);
    s3.put("/box/k", "the null version");
    s3.set_versioning("box", "Enabled");
    let mut written = Vec::from_iter((0..9).map(|_| s3.put_version("/box/k", &[], "x")));
    written.reverse();
    written.extend(["null".into(), s3.put_version("/box/l", &[], "x")]);
    let after = |marker: &str| {
        s3.call(&format!("GET /box?versions&max-keys=2&key-marker=k&version-id-marker={marker}"))
    };
    let (mut page, mut seen) = (s3.call("GET /box?versions&max-keys=2"), Vec::new());
    loop {
        for version in page.elements("VersionId") {
            if seen.len() >= 3 {
                s3.call(&format!("DELETE /box/k?versionId={version}"));
            }
            seen.push(version);
        }
        let Some(marker) = page.elements("NextVersionIdMarker").pop() else { break };
        page = after(&marker);
    }
    assert_eq!(seen, written);
    assert_eq!(s3.call("GET /box?versions&prefix=k").elements("VersionId"), written[..3]);

    assert_eq!(after(&written[0]).elements("VersionId"), written[1..3]);
    after(&written[3]).assert_s3_error(400, "InvalidArgument");
    written[..3].iter().for_each(|version| _ = s3.call(&format!("DELETE /box/k?versionId={version}")));
    assert_eq!(after(&written[3]).elements("Key"), ["l"]);
}
