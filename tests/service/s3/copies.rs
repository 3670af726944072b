//! Copies that share the blobs of their source.

use super::*;
use crate::database::Database;

const PART: usize = 5 << 20;
const SETTINGS: [(&str, &str); 1] = [("PARITY", "4")];

fn copy(s3: &S3, from: &str, to: &str, headers: &[(&str, &str)]) -> Answer {
    s3.send(&format!("PUT {to}"), &[&[("x-amz-copy-source", from)], headers].concat(), "")
}

fn copy_part(s3: &S3, (from, range): (&str, &str), (to, upload): (&str, &str), number: usize) -> String {
    let target = format!("{to}?partNumber={number}&uploadId={upload}");
    copy(s3, from, &target, &[("x-amz-copy-source-range", range)]).elements("ETag").remove(0)
}

/// Stores two parts as `/box/source`.
fn put_in_parts(s3: &S3) -> Vec<u8> {
    let (bytes, upload) = (random_bytes(PART + 999, 1), s3.begin_upload("/box/source", &[]));
    let parts = (1..).zip(bytes.chunks(PART));
    let tags = Vec::from_iter(
        parts.map(|(number, part)| s3.put_part(("/box/source", &upload), number, part.to_vec())),
    );
    assert_eq!(s3.complete(("/box/source", &upload), &tags).status, 200);
    bytes
}

#[test]
fn a_copy_writes_no_shard_and_outlives_its_source_a_migration_and_the_catalog() {
    let postgres = Database::postgres("copies that share blobs");
    let on_postgres = postgres.as_ref().map(|database| vec![("CATALOG", database.url.as_str())]);
    for catalog in [Vec::new()].into_iter().chain(on_postgres) {
        let (mut server, s3) = start_sealing(&[&SETTINGS[..], &catalog].concat());
        let (bytes, files) = (put_in_parts(&s3), server.files());
        let stored = || server.call("GET /v1/status").ok()["stored_bytes"].clone();
        let (before, replace) = (stored(), [("x-amz-metadata-directive", "REPLACE"), ("x-amz-meta-a", "b")]);
        assert_eq!(copy(&s3, "/box/source", "/box/whole", &replace).status, 200);
        let upload = s3.begin_upload("/box/twice", &[]);
        let first = ("/box/source", &*format!("bytes=0-{}", PART - 1));
        let tags = [1, 2].map(|number| copy_part(&s3, first, ("/box/twice", &upload), number));
        assert_eq!(s3.complete(("/box/twice", &upload), &tags).status, 200);
        assert_eq!((server.files(), stored()), (files, before));
        let [source, whole] =
            ["source", "whole"].map(|key| s3.call(&format!("HEAD /box/{key}?partNumber=2")));
        assert_eq!((whole.header("etag"), whole.header("content-length")), (source.header("etag"), "999"));

        assert_eq!(s3.call("DELETE /box/source").status, 204);
        server.change("PARITY", "6");
        assert_eq!(server.run(&["migrate"]).0, 0);
        let s3 = if catalog.is_empty() { lose_catalog(&mut server) } else { S3::of(&server) };
        s3.assert_holds("/box/whole", &bytes);
        assert_eq!(s3.call("HEAD /box/whole").header("x-amz-meta-a"), "b");
        assert_eq!(s3.call("DELETE /box/whole").status, 204);
        s3.assert_holds("/box/twice", &bytes[..PART].repeat(2));
        assert_eq!(server.call("GET /v1/messages/box%2Ftwice/info").ok()["device_losses_tolerated"], 6);
        if catalog.is_empty() {
            assert_eq!(s3.call("DELETE /box/twice").status, 204);
            // Only the bucket is left.
            server.await_files(16);
        }
    }
}

#[test]
fn a_copy_is_written_anew_where_sharing_would_give_less() {
    let (mut server, s3) = start(&SETTINGS);
    let (bytes, files) = (put_in_parts(&s3), server.files().len());
    let upload = s3.begin_upload("/box/range", &[]);
    let tag = copy_part(&s3, ("/box/source", "bytes=1-300000"), ("/box/range", &upload), 1);
    assert_eq!(s3.complete(("/box/range", &upload), &[tag]).status, 200);
    s3.assert_holds("/box/range", &bytes[1..=300_000]);
    let summed = copy(&s3, "/box/source", "/box/summed", &[("x-amz-checksum-algorithm", "SHA256")]);
    assert_eq!((summed.elements("ChecksumSHA256").len(), server.files().len()), (1, files + 32));

    assert!(server.command(&["keygen", "key"]).output().unwrap().status.success());
    server.change("KEY_FILE", "key");
    assert_eq!(copy(&S3::of(&server), "/box/source", "/box/sealed", &[]).status, 200);
    assert_eq!(server.call("GET /v1/messages/box%2Fsealed/info").ok()["sealed"], true);
}

#[test]
fn shared_bytes_count_against_a_quota_each_time() {
    let (server, s3) = start(&SETTINGS);
    put_in_parts(&s3);
    send(server.request("PUT /v1/admin/buckets/box").json(&json!({"quota": 2 * PART + 1500}))).ok();
    copy(&s3, "/box/source", "/box/whole", &[]).assert_s3_error(403, "QuotaExceeded");
    let (upload, range) = (s3.begin_upload("/box/k", &[]), format!("bytes=0-{}", PART - 1));
    for (number, status) in [(1, 200), (1, 200), (2, 403)] {
        let target = format!("/box/k?partNumber={number}&uploadId={upload}");
        assert_eq!(copy(&s3, "/box/source", &target, &[("x-amz-copy-source-range", &range)]).status, status);
    }
}

#[test]
fn without_the_log_the_parts_of_an_object_come_back_as_an_upload() {
    let (mut server, s3) = start_sealing(&SETTINGS);
    let bytes = put_in_parts(&s3);
    server.remove_catalog();
    let report = server.command(&["rebuild-catalog", "--ignore-log"]).output().unwrap();
    let report = String::from_utf8([report.stdout, report.stderr].concat()).unwrap();
    assert!(report.contains("its parts are back"), "{report}");
    server.restart();
    let s3 = S3::of(&server);
    let upload = s3.call("GET /box?uploads").elements("UploadId").remove(0);
    let tags = s3.call(&format!("GET /box/source?uploadId={upload}")).elements("ETag");
    assert_eq!(s3.complete(("/box/source", &upload), &tags).status, 200);
    s3.assert_holds("/box/source", &bytes);
}
