//! A change of a name never undoes a later one.

use super::*;
use crate::remnants::Remnants;

#[test]
fn a_slow_copy_does_not_land_on_a_later_change() {
    let (server, s3) = start(&[]);
    let old = random_bytes(1 << 20, 1);
    s3.put("/box/other", old.clone());
    for (source, later) in [("/box/k", "PUT"), ("/box/k", "DELETE"), ("/box/other", "PUT")] {
        s3.put("/box/k", old.clone());
        // The catalog is told of the copy before anything is written.
        let database = crate::database::Database::of(&server);
        let is_under_way =
            || (!database.run("SELECT version FROM blobs WHERE state = 'writing'").is_empty()).then_some(());
        server.simulate(0..16, json!({"latency_ms": 700}));
        std::thread::scope(|scope| {
            let headers = [("x-amz-copy-source", source), ("x-amz-metadata-directive", "REPLACE")];
            let s3 = &s3;
            let copy = scope.spawn(move || s3.send("PUT /box/k", &headers, ""));
            eventually("the copy is under way", is_under_way);
            server.simulate(0..16, json!({}));
            assert!(
                s3.send(&format!("{later} /box/k"), &[], if later == "PUT" { "new" } else { "" }).status
                    < 300
            );
            let copied = copy.join().unwrap();
            assert!(
                copied.status == 200 || copied.elements("Code") == ["OperationAborted"],
                "{}",
                copied.text()
            );
        });
        match later {
            "PUT" => s3.assert_holds("/box/k", b"new"),
            _ => assert_eq!(s3.call("GET /box/k").status, 404),
        }
    }
}

#[test]
fn no_port_deletes_a_bucket_that_is_not_empty() {
    let (server, s3) = start(&[]);
    s3.put("/box/k", "x");
    let (code, _, errors) = server.run(&["rm", "box/"]);
    assert!(code != 0 && errors.contains("still has objects"), "{errors}");
    s3.call("DELETE /box").assert_s3_error(409, "BucketNotEmpty");
    s3.assert_holds("/box/k", b"x");
}

#[test]
fn a_deletion_counts_although_the_catalog_has_not_heard_of_the_object() {
    // The first is packed, and the second has a blob of its own.
    for size in [4, 300_000] {
        let (mut server, _) = start(&[]);
        let catalog = crate::database::Database::of(&server);
        server.stop();
        catalog.back_up();
        server.restart();
        let before = server.files();
        S3::of(&server).put("/box/k", random_bytes(size, 1));
        server.kill();
        let shards = Remnants::take(server.files().into_iter().filter(|file| !before.contains(file)));
        catalog.restore();
        server.restart();
        assert_eq!(S3::of(&server).call("DELETE /box/k").status, 204);
        await_log(&server);
        shards.put_back();
        assert_eq!(server.rebuild()["restored"], 0);
        assert_eq!(S3::of(&server).call("GET /box/k").status, 404);
        assert!(server.unaccounted().is_empty() && shards.are_gone());
    }
}
