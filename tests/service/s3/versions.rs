//! Buckets that keep what is replaced or deleted, their tags, and their quotas.

use std::thread;

use super::*;
use crate::database::on_each_catalog;

/// Too large for a pack.
const LARGE: usize = 300_000;

#[test]
fn versions_markers_and_tags_come_back_from_the_devices() {
    for (mut server, s3) in [start(&[]), start_sealing(&[("PARITY", "4")])] {
        s3.put("/box/k", "null");
        assert_eq!(s3.set_versioning("box", "Enabled").status, 200);
        let large = s3.put_version("/box/k", &[("x-amz-tagging", "colour=tan")], random_bytes(LARGE, 1));
        let [small, removed] = ["small", "removed"].map(|body| s3.put_version("/box/k", &[], body));
        let upload = s3.begin_upload("/box/k", &[]);
        let tag = s3.put_part(("/box/k", &upload), 1, "in parts");
        let in_parts = s3.complete(("/box/k", &upload), &[tag]).header("x-amz-version-id").to_owned();
        let marker = s3.call("DELETE /box/k").header("x-amz-version-id").to_owned();
        assert_eq!(s3.call(&format!("DELETE /box/k?versionId={removed}")).status, 204);
        let tags = "<Tagging><TagSet><Tag><Key>size</Key><Value>small</Value></Tag></TagSet></Tagging>";
        s3.put(&format!("/box/k?tagging&versionId={small}"), tags);
        assert!(s3.send("PUT /box?tagging", &[], tags).status < 300);
        let before = s3.call("GET /box?versions").text();

        await_log(&server);
        let s3 = lose_catalog(&mut server);
        assert_eq!(s3.call("GET /box?versions").text(), before);
        assert_eq!(s3.call("GET /box?versioning").elements("Status"), ["Enabled"]);
        assert_eq!(s3.call("GET /box?tagging").elements("Value"), ["small"]);
        s3.call("GET /box/k").assert_s3_error(404, "NoSuchKey");
        s3.call("DELETE /box").assert_s3_error(409, "BucketNotEmpty");
        s3.assert_holds("/box/k?versionId=null", b"null");
        s3.assert_holds(&format!("/box/k?versionId={large}"), &random_bytes(LARGE, 1));
        for (version, value) in [(&large, "tan"), (&small, "small")] {
            assert_eq!(
                s3.call(&format!("GET /box/k?tagging&versionId={version}")).elements("Value"),
                [value]
            );
        }
        assert_eq!(s3.call(&format!("DELETE /box/k?versionId={marker}")).status, 204);
        assert_eq!(s3.call("HEAD /box/k").header("x-amz-version-id"), in_parts);
    }
}

#[test]
fn the_native_port_keeps_versions_too_and_reads_them_locally() {
    on_each_catalog("versions", &WITH_S3, |server, _| {
        let s3 = S3::of(server);
        assert_eq!(server.run(&["buckets", "set", "box", "--versioning", "enabled"]).0, 0);
        let old = random_bytes(LARGE, 1);
        let mut info = server.put("box%2Fk", old.clone());
        let version = info["version"].as_str().unwrap().to_owned();
        server.put("box%2Fk", "new");
        assert_eq!(server.call("DELETE /v1/messages/box%2Fk").status, 204);
        let listed = server.call("GET /v1/messages/box%2Fk/versions").ok();
        assert_eq!(listed["versions"].as_array().unwrap().len(), 3);
        assert!(
            listed["versions"][0]["delete_marker"] == true && listed["versions"][2]["version"] == *version
        );

        info["id"] = "box%2Fk".into();
        assert!(number(&server.assert_symbol(&info, &old, 9, &format!("version={version}"))["queries"]) > 1);
        let source = format!("box/k?versionId={version}");
        assert_eq!(s3.send("PUT /box/k", &[("x-amz-copy-source", &source)], "").elements("ETag").len(), 1);
        s3.assert_holds("/box/k", &old);

        assert_eq!(s3.set_versioning("box", "Suspended").status, 200);
        ["first", "second"].into_iter().for_each(|body| _ = s3.put("/box/k", body));
        let ids = s3.call("GET /box?versions").elements("VersionId");
        assert_eq!((ids.len(), &*ids[0]), (5, "null"));
    });
}

#[test]
fn old_versions_are_healed() {
    let (server, s3) = start(&[("PARITY", "4"), NO_HEALING[0], NO_HEALING[1]]);
    s3.set_versioning("box", "Enabled");
    let versions = [10, LARGE, 0].map(|size| (s3.put_version("/box/k", &[], random_bytes(size, 1)), size));
    s3.call("DELETE /box/k");
    for device in 0..6 {
        remove_all(server.device(device)).and_then(|()| std::fs::create_dir(server.device(device))).unwrap();
        assert_eq!(server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok()["failed"], 0);
    }
    for (version, size) in versions {
        s3.assert_holds(&format!("/box/k?versionId={version}"), &random_bytes(size, 1));
    }
}

#[test]
fn a_quota_is_exact_under_concurrent_writes() {
    on_each_catalog("quotas", &WITH_S3, |server, _| {
        let s3 = S3::of(server);
        for (bucket, size) in [("small", 1000), ("large", LARGE)] {
            let quota = json!({"quota": 5 * size + size / 2});
            send(server.request(&format!("PUT /v1/admin/buckets/{bucket}")).json(&quota)).ok();
            let put = |key: usize| s3.send(&format!("PUT /{bucket}/{key}"), &[], vec![1; size]);
            let answers = thread::scope(|scope| {
                let writes = Vec::from_iter((0..12).map(|key| scope.spawn(move || put(key))));
                Vec::from_iter(writes.into_iter().map(|write| write.join().unwrap()))
            });
            let (stored, refused): (Vec<usize>, _) = (0..12).partition(|&key| answers[key].status == 200);
            assert_eq!(stored.len(), 5);
            refused.iter().for_each(|&key| answers[key].assert_s3_error(403, "QuotaExceeded"));

            assert_eq!(put(stored[0]).status, 200, "a replacement takes no more room");
            let (path, upload) =
                (format!("/{bucket}/parts"), s3.begin_upload(&format!("/{bucket}/parts"), &[]));
            let part = || s3.send(&format!("PUT {path}?partNumber=1&uploadId={upload}"), &[], vec![1; size]);
            part().assert_s3_error(403, "QuotaExceeded");
            s3.call(&format!("DELETE /{bucket}/{}", stored[0]));
            assert_eq!([part().status, put(99).status], [200, 403]);
            let buckets = server.call("GET /v1/admin/buckets").ok();
            let usage = buckets["buckets"]
                .as_array()
                .unwrap()
                .iter()
                .find(|listed| listed["name"] == bucket)
                .unwrap();
            assert_eq!([number(&usage["objects"]), number(&usage["bytes"])], [4, 5 * size]);
        }
    });
}

#[test]
fn a_write_that_overtakes_another_is_not_dated_ahead() {
    let (server, s3) = start(&[("DEVICES", "4")]);
    s3.set_versioning("box", "Enabled");
    s3.put("/box/k", "x");
    for _ in 0..20 {
        // As if the one before had begun in another second.
        crate::database::Database::of(&server).run("UPDATE messages SET created = created - 1000000");
        s3.put("/box/k", "x");
    }
    let times = s3.call("GET /box?versions").elements("LastModified");
    assert!(times.is_sorted_by(|later, earlier| later >= earlier));
    assert!(humantime::parse_rfc3339(&times[0]).unwrap() <= std::time::SystemTime::now());
}
