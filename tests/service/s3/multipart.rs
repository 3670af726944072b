//! Objects that come in parts.

use md5::{Digest, Md5};

use super::*;
use crate::database::Database;

const PATH: &str = "/box/k";
const ID: &str = "box%2Fk";

/// No part ends where a symbol does.
const PART_SIZES: [usize; 3] = [(5 << 20) + 1, (5 << 20) + 77, 1001];

fn parts() -> Vec<Vec<u8>> {
    PART_SIZES.map(|size| random_bytes(size, 1)).into()
}

/// Returns the upload's id and its parts' ETags.
fn stage(s3: &S3, parts: &[Vec<u8>]) -> (String, Vec<String>) {
    let upload = s3.begin_upload(PATH, &[("content-type", "text/x-test"), ("x-amz-meta-colour", "tan")]);
    let tags =
        (1..).zip(parts).map(|(number, part)| s3.put_part((PATH, &upload), number, part.clone())).collect();
    (upload, tags)
}

/// Reads the symbols at both sides of every seam, and the last.
#[track_caller]
fn assert_symbols_line_up(server: &Server, whole: &[u8]) {
    let mut info = server.call(&format!("GET /v1/messages/{ID}/info")).ok();
    info["id"] = ID.into();
    let size = number(&info["symbol_size"]);
    assert_eq!(number(&info["symbols"]), whole.len().div_ceil(size));
    for seam in [PART_SIZES[0], PART_SIZES[0] + PART_SIZES[1], whole.len() - 1 - size] {
        for index in seam / size - 1..=seam / size + 1 {
            assert_eq!(server.assert_symbol(&info, whole, index, "")["local"], true);
        }
    }
}

fn rebuild(server: &mut Server) {
    server.remove_catalog();
    server.rebuild();
}

#[test]
fn completing_moves_no_data_and_makes_an_ordinary_message() {
    let ((server, s3), parts) = (start(&NO_HEALING), parts());
    let ((upload, tags), whole) = (stage(&s3, &parts), parts.concat());
    s3.call(&format!("GET {PATH}")).assert_s3_error(404, "NoSuchKey");
    let staged = server.snapshot();
    let completed = s3.complete((PATH, &upload), &tags);
    let digests: Vec<u8> = parts.iter().flat_map(Md5::digest).collect();
    assert!(completed.elements("ETag")[0].contains(&format!("{}-3", hex::encode(Md5::digest(digests)))));
    let stored = server.snapshot();
    assert!(staged.iter().all(|(path, hash)| stored.get(path) == Some(hash)));
    assert_eq!(stored.len(), staged.len());
    assert_eq!(s3.complete((PATH, &upload), &tags).bytes, completed.bytes, "a retry succeeds");

    let corrupted = server.corrupt(ID, json!({"rate": 0.02, "seed": 1}));
    assert_symbols_line_up(&server, &whole);
    s3.assert_holds(PATH, &whole);
    assert_eq!(server.repair(ID)["repaired"], corrupted);
    assert_eq!(server.call(&format!("POST /v1/admin/messages/{ID}/audit")).ok()["verdict"], "recoverable");
    server.simulate(3..12, json!({"state": "offline"}));
    s3.assert_holds(PATH, &whole);
    assert_eq!(server.call(&format!("GET /v1/messages/{ID}/info")).ok()["device_losses_tolerated"], 0);
}

#[test]
fn sealed_parts_buckets_and_metadata_come_back_from_the_shards() {
    let mut server = Server::stopped(&[&WITH_S3[..], &[("KEY_FILE", "key")]].concat());
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    let (s3, parts) = (S3::of(&server), parts());
    ["/box", "/empty"].into_iter().for_each(|bucket| _ = s3.put(bucket, ""));
    let (upload, tags) = stage(&s3, &parts);
    assert_eq!(s3.complete((PATH, &upload), &tags).status, 200);
    stage(&s3, &[b"a later upload that is never completed".into()]);
    let before = s3.call(&format!("HEAD {PATH}"));

    rebuild(&mut server);
    let s3 = S3::of(&server);
    assert_eq!(s3.call("GET /").elements("Name"), ["box", "empty"]);
    let after = s3.call(&format!("HEAD {PATH}"));
    assert_eq!((after.header("x-amz-meta-colour"), after.header("content-type")), ("tan", "text/x-test"));
    assert_eq!(after.header("etag"), before.header("etag"));
    s3.assert_holds(PATH, &parts.concat());
    assert_symbols_line_up(&server, &parts.concat());
    assert_eq!(server.call(&format!("GET /v1/messages/{ID}/info")).ok()["sealed"], true);
}

#[test]
fn a_wrong_list_of_parts_is_refused_and_the_upload_goes_on() {
    let (server, s3) = start(&[]);
    let (upload, tags) = stage(&s3, &[b"first".into(), b"second".into()]);
    s3.complete((PATH, &upload), &tags).assert_s3_error(400, "EntityTooSmall");
    s3.complete((PATH, &upload), &tags[1..]).assert_s3_error(400, "InvalidPart");
    s3.complete(("/box/other", &upload), &tags[..1]).assert_s3_error(404, "NoSuchUpload");
    assert_eq!(s3.complete((PATH, &upload), &tags[..1]).status, 200);
    s3.assert_holds(PATH, b"first");
    // The bucket and the part.
    eventually("the spare part is deleted", || (server.files().len() == 2 * 16).then_some(()));
}

#[test]
fn an_upload_survives_a_restart_until_it_expires() {
    let (mut server, s3) = start(&[]);
    let (upload, tags) = stage(&s3, &[b"kept".into()]);
    let (abandoned, _) = stage(&s3, &[b"abandoned".into()]);
    let (aborted, _) = stage(&s3, &[b"aborted".into()]);
    assert_eq!(s3.call(&format!("DELETE {PATH}?uploadId={aborted}")).status, 204);
    server.restart();
    let s3 = S3::of(&server);
    assert_eq!(s3.call("GET /box?uploads").elements("UploadId"), [upload.clone(), abandoned]);
    assert_eq!(s3.complete((PATH, &upload), &tags).status, 200);

    server.kill();
    Database::of(&server).run(
        "UPDATE uploads SET touched_at = touched_at - 8 * 24 * 3600;
         INSERT OR REPLACE INTO settings VALUES ('lifecycle_clock', 8 * 24 * 3600 * 1000)",
    );
    server.restart();
    let s3 = S3::of(&server);
    eventually("the abandoned part is deleted", || (server.files().len() == 2 * 16).then_some(()));
    assert!(s3.call("GET /box?uploads").elements("UploadId").is_empty());
    s3.assert_holds(PATH, b"kept");
}

#[test]
fn front_ends_share_an_upload() {
    let Some(database) = Database::postgres("S3 on two front ends") else { return };
    let (first, one) = start(&[("CATALOG", &database.url)]);
    let ((second, two), parts) = (join(&first), parts());
    let (upload, mut tags) = stage(&one, &parts[..2]);
    tags.push(two.put_part((PATH, &upload), 3, parts[2].clone()));
    // As when a client gives up on one front end, and asks the other.
    std::thread::scope(|scope| {
        for s3 in [&one, &two] {
            scope.spawn(|| assert_eq!(s3.complete((PATH, &upload), &tags).status, 200));
        }
    });
    [one, two].iter().for_each(|s3| s3.assert_holds(PATH, &parts.concat()));
    assert_symbols_line_up(&second, &parts.concat());
}

#[test]
fn parts_are_rebuilt_with_their_devices() {
    let (server, s3) = start(&NO_HEALING);
    let part = random_bytes(100_000, 1);
    let (upload, tags) = stage(&s3, std::slice::from_ref(&part));
    for device in 0..10 {
        remove_all(server.device(device)).and_then(|()| std::fs::create_dir(server.device(device))).unwrap();
        assert_eq!(server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok()["rebuilt"], 2);
    }
    assert_eq!(s3.complete((PATH, &upload), &tags).status, 200);
    s3.assert_holds(PATH, &part);
}

#[test]
fn a_completion_looks_at_its_parts() {
    let (server, s3) = start(&NO_HEALING);
    let part = random_bytes(100_000, 1);
    let stage_and_harm = |devices: usize, harm: fn(&std::path::Path)| {
        let before = server.files();
        let staged = stage(&s3, std::slice::from_ref(&part));
        server.files().iter().filter(|path| !before.contains(path)).take(devices).for_each(|path| harm(path));
        s3.complete((PATH, &staged.0), &staged.1)
    };
    let remove = |path: &std::path::Path| std::fs::remove_file(path).unwrap();
    let blank_the_records = |path: &std::path::Path| {
        edit(path, |bytes| {
            let end = bytes.len() * 3 / 4;
            bytes[100..end].fill(0)
        })
    };
    s3.put(PATH, "good");
    let whole = number(&server.call(&format!("GET /v1/messages/{ID}/info")).ok()["device_losses_tolerated"]);
    for harm in [remove, blank_the_records] {
        stage_and_harm(16, harm).assert_s3_error(400, "InvalidPart");
        s3.assert_holds(PATH, b"good");
    }
    assert_eq!(stage_and_harm(2, remove).status, 200);
    assert_eq!(
        server.call(&format!("GET /v1/messages/{ID}/info")).ok()["device_losses_tolerated"],
        whole - 2
    );
    s3.assert_holds(PATH, &part);
}

#[test]
fn a_key_seals_the_parts_that_follow_it_and_is_missed_before_any_byte_is_sent() {
    let ((mut server, s3), parts) = (start(&[]), parts());
    let (upload, mut tags) = stage(&s3, &parts[..1]);
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.settings.push(("KEY_FILE".into(), "key".into()));
    server.restart();
    let (s3, secret) = (S3::of(&server), b"a secret line. ".repeat(1000));
    tags.push(s3.put_part((PATH, &upload), 2, secret.clone()));
    assert_eq!(s3.complete((PATH, &upload), &tags).status, 200);
    s3.put("/box/empty", "");
    let shows_secret = |path| std::fs::read(path).unwrap().windows(15).any(|window| window == &secret[..15]);
    assert!(!server.files().into_iter().any(shows_secret));
    rebuild(&mut server);
    S3::of(&server).assert_holds(PATH, &[&parts[0][..], &secret].concat());

    server.settings.pop();
    server.restart();
    for path in [PATH, "/box/empty"] {
        assert!(S3::of(&server).call(&format!("GET {path}")).status >= 500, "{path}");
    }
}

#[test]
fn the_part_that_crosses_the_limit_is_refused() {
    let (_server, s3) = start(&[("MAX_MESSAGE_SIZE", "1000")]);
    let upload = s3.begin_upload(PATH, &[]);
    s3.put_part((PATH, &upload), 1, vec![1; 600]);
    s3.send(&format!("PUT {PATH}?partNumber=2&uploadId={upload}"), &[], vec![2; 600])
        .assert_s3_error(400, "EntityTooLarge");
    // A part that replaces another does not count twice.
    let tag = s3.put_part((PATH, &upload), 1, vec![3; 1000]);
    assert_eq!(s3.complete((PATH, &upload), &[tag]).status, 200);
}

#[test]
fn a_part_is_served_with_its_own_checksum_and_listed_among_the_attributes() {
    const CRC: &str = "y/Q5Jg==";
    let (_server, s3) = start(&[]);
    let upload = s3.begin_upload(PATH, &[("x-amz-checksum-algorithm", "CRC32")]);
    let line = format!("PUT {PATH}?partNumber=1&uploadId={upload}");
    let tag = s3.send(&line, &[("x-amz-checksum-crc32", CRC)], "123456789").header("etag").to_owned();
    let part = format!(
        "<Part><PartNumber>1</PartNumber><ETag>{tag}</ETag><ChecksumCRC32>{CRC}</ChecksumCRC32></Part>"
    );
    let document = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    let etag = s3.send(&format!("POST {PATH}?uploadId={upload}"), &[], document).elements("ETag").remove(0);

    let part = s3.send(&format!("GET {PATH}?partNumber=1"), &[("x-amz-checksum-mode", "ENABLED")], "");
    assert_eq!([part.header("x-amz-checksum-crc32"), part.header("x-amz-checksum-type")], [CRC, "COMPOSITE"]);
    let wanted = [("x-amz-object-attributes", "ETag,ObjectParts")];
    let attributes = s3.send(&format!("GET {PATH}?attributes"), &wanted, "");
    assert_eq!(
        [attributes.elements("ETag"), attributes.elements("ChecksumCRC32")],
        [[etag.trim_matches('"')], [CRC]]
    );
}
