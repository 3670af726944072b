//! A request acts on what it names, however it is spelled, or on nothing.

use super::*;

impl S3 {
    fn delete_listed(&self, objects: &str) -> Answer {
        self.send("POST /box?delete", &[], format!("<Delete>{objects}</Delete>"))
    }

    fn at_host(&self, host: &str, line: &str) -> Answer {
        self.send(line, &[("host", host)], "")
    }
}

#[test]
fn a_presigned_url_may_carry_its_headers() {
    let (_server, s3) = start(&[]);
    s3.put("/box/source", "123456789");
    let put = |query: &str, body: &'static str| send(s3.presigned(&format!("PUT /box/k?{query}")).body(body));
    for name in ["x-amz-copy-source", "X-Amz-Copy-Source"] {
        s3.put("/box/k", "old");
        assert_eq!(put(&format!("{name}=box%2Fsource"), "").elements("ETag").len(), 1);
        s3.assert_holds("/box/k", b"123456789");
    }
    let upload = s3.begin_upload("/box/k", &[]);
    let part = format!("partNumber=1&uploadId={upload}&x-amz-copy-source=box%2Fsource");
    let tags = put(&format!("{part}&x-amz-copy-source-range=bytes%3D2-4"), "").elements("ETag");
    assert_eq!(s3.complete(("/box/k", &upload), &tags).status, 200);

    for (query, status, code) in [
        ("x-amz-copy-source=box%2Fsource&x-amz-copy-source-if-match=other", 412, "PreconditionFailed"),
        ("x-amz-copy-source=box%2Fsource%FF", 400, "InvalidURI"),
        ("If-None-Match=%2A", 412, "PreconditionFailed"),
        ("x-amz-checksum-crc32=y%2FQ5Jg%3D%3D", 400, "BadDigest"),
        ("X-Amz-Checksum-Crc32=AAAAAA%3D%3D", 400, "BadDigest"),
        ("Content-MD5=JfnnlDI7RTiF9RgfG2JNCw%3D%3D", 400, "BadDigest"),
        ("X-Amz-Object-Lock-Mode=COMPLIANCE", 400, "InvalidRequest"),
        ("X-Amz-Server-Side-Encryption=aws%3Akms", 501, "NotImplemented"),
    ] {
        put(query, "new").assert_s3_error(status, code);
    }
    s3.assert_holds("/box/k", b"345");

    let from_javascript = "x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32";
    assert_eq!(put(&format!("{from_javascript}&X-Amz-Meta-A=b&Content-Type=a%2Fb"), "new").status, 200);
    let stored = s3.call("GET /box/k");
    assert_eq!(
        [stored.header("x-amz-meta-a"), stored.header("content-type"), &stored.text()],
        ["b", "a/b", "new"]
    );
}

#[test]
fn a_host_that_may_be_a_bucket_is_not_guessed_at() {
    let (_server, s3) = start(&[]);
    for path in ["/empty", "/other", "/other/k", "/box/k", "/my.box"] {
        s3.put(path, "");
    }
    for host in ["box.localhost", "BOX.s3.test:9000", "my.box.s3.test"] {
        for line in ["DELETE /empty", "DELETE /other/k", "PUT /new", "GET /", "GET /?list-type=2"] {
            let answer = s3.at_host(host, line);
            answer.assert_s3_error(400, "InvalidRequest");
            assert!(answer.text().contains("s3_domain"));
        }
    }
    assert_eq!(s3.call("GET /").elements("Name"), ["box", "empty", "my.box", "other"]);

    for host in ["localhost", "box", "s3.test", "boxes.example.test", "box.example.test", "[::1]:9000"] {
        assert_eq!(s3.at_host(host, "GET /box").elements("Key"), ["k"], "{host}");
    }
    // A bucket that is named after its server does not shut out the others.
    assert_eq!(s3.at_host("storage.example.test", "PUT /storage").status, 200);
    assert_eq!(s3.at_host("storage.example.test", "GET /other").elements("Key"), ["k"]);
}

#[test]
fn a_deletion_takes_the_key_that_its_xml_spells() {
    let (_server, s3) = start(&[]);
    for key in ["a", "ab", "%F0%9F%98%80", "%26amp%3B", "kept"] {
        s3.put(&format!("/box/{key}"), "");
    }
    for key in ["a<![CDATA[b]]>", "&#128512;", "<![CDATA[&amp;]]>"] {
        assert_eq!(
            s3.delete_listed(&format!("<Object><Key>{key}</Key></Object>")).elements("Deleted").len(),
            1
        );
    }
    for guard in ["<ETag><![CDATA[other]]></ETag>", "<s:VersionId xmlns:s='s'>1</s:VersionId>"] {
        let answer = s3.delete_listed(&format!("<Object><Key>kept</Key>{guard}</Object>"));
        assert_eq!(answer.elements("Error").len(), 1, "{}", answer.text());
    }
    s3.delete_listed("<Object><Key>a<b/>c</Key></Object>").assert_s3_error(400, "MalformedXML");
    assert_eq!(s3.call("GET /box").elements("Key"), ["a", "kept"]);

    let upload = s3.begin_upload("/box/k", &[]);
    let tag = s3.put_part(("/box/k", &upload), 1, "part");
    assert_eq!(s3.complete(("/box/k", &upload), &[format!("<![CDATA[{tag}]]>")]).status, 200);
}
