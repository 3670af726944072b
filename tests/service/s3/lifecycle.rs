//! What a bucket's rules expire, and what they spare.

use super::*;
use crate::database::Database;

const LONG_AGO: &str = "<Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>";

impl S3 {
    fn set_rules(&self, bucket: &str, rules: &[(&str, &str)]) -> Answer {
        let rule = |(filter, action): &(&str, &str)| {
            format!("<Rule><Status>Enabled</Status><Filter>{filter}</Filter>{action}</Rule>")
        };
        let rules: String = rules.iter().map(rule).collect();
        self.send(
            &format!("PUT /{bucket}?lifecycle"),
            &[],
            format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>"),
        )
    }

    #[track_caller]
    fn await_listing(&self, query: &str, element: &str, expected: &[&str]) {
        eventually("the rules are applied", || {
            (self.call(&format!("GET {query}")).elements(element) == expected).then_some(())
        });
    }
}

/// Restarts the server after a change to its catalog.
fn after(server: &mut Server, sql: &str) -> S3 {
    server.stop();
    Database::of(server).run(sql);
    server.restart();
    S3::of(server)
}

/// What the catalog looks like when the wall clock has moved on by some days.
fn by_wall_clock(days: u64) -> String {
    let seconds = days * 86400;
    format!(
        "UPDATE messages SET modified = modified - {seconds};
         UPDATE uploads SET created = created - {seconds}, touched_at = touched_at - {seconds};"
    )
}

/// The same when servers have run for that many in all.
fn by_running_clock(days: u64) -> String {
    format!("INSERT OR REPLACE INTO settings VALUES ('lifecycle_clock', '{}');", days * 86400 * 1000)
}

/// Makes all that is stored three days older.
fn age(server: &mut Server) -> S3 {
    after(server, &(by_wall_clock(3) + &by_running_clock(3)))
}

#[test]
fn objects_expire_by_prefix_tag_size_and_age() {
    let (mut server, s3) = start(&[("AUDIT_LOG", "audit")]);
    for key in ["days/old", "logs/a", "logs0", "sized/small"] {
        s3.put(&format!("/box/{key}"), "x");
    }
    s3.put("/box/sized/large", vec![0; 101]);
    for value in ["yes", "no"] {
        s3.send(&format!("PUT /box/tagged-{value}"), &[("x-amz-tagging", &format!("scrap={value}"))], "x");
    }
    let s3 = age(&mut server);
    s3.put("/box/days/new", "x");
    let rules = [
        ("<Prefix>logs/</Prefix>", LONG_AGO),
        ("<Tag><Key>scrap</Key><Value>yes</Value></Tag>", LONG_AGO),
        ("<And><Prefix>sized/</Prefix><ObjectSizeGreaterThan>100</ObjectSizeGreaterThan></And>", LONG_AGO),
        ("<Prefix>days/</Prefix>", "<Expiration><Days>1</Days></Expiration>"),
        ("", "<Expiration><Days>4</Days></Expiration>"),
    ];
    assert_eq!(s3.set_rules("box", &rules).status, 200);
    s3.await_listing("/box", "Key", &["days/new", "logs0", "sized/small", "tagged-no"]);
    let audit = || std::fs::read_to_string(server.root.path().join("audit")).unwrap();
    eventually("each is on record", || (audit().matches(r#""user":"lifecycle""#).count() == 4).then_some(()));

    let transition = "<Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition>";
    s3.set_rules("box", &[("", transition)]).assert_s3_error(501, "NotImplemented");
    assert_eq!(lose_catalog(&mut server).call("GET /box?lifecycle").elements("Rule").len(), 5);
}

#[test]
fn old_versions_lone_markers_and_uploads_expire_but_locked_versions_stay() {
    let (mut server, s3) = start(&[]);
    s3.send("PUT /vault", &[("x-amz-bucket-object-lock-enabled", "true")], "");
    let held = s3.put_version("/vault/k", &[("x-amz-object-lock-legal-hold", "ON")], "held");
    let [_, spared, current] = [(); 3].map(|()| s3.put_version("/vault/k", &[], "x"));
    s3.put("/vault/z", "x");
    s3.call("DELETE /vault/z");
    let old_upload = s3.begin_upload("/vault/old", &[]);
    s3.put_part(("/vault/old", &old_upload), 1, "part");
    let s3 = age(&mut server);
    s3.begin_upload("/vault/new", &[]);

    let noncurrent = |more| {
        format!(
            "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>{more}</NoncurrentVersionExpiration>"
        )
    };
    let rules = [
        ("<Prefix>k</Prefix>", &*noncurrent("<NewerNoncurrentVersions>1</NewerNoncurrentVersions>")),
        ("<Prefix>z</Prefix>", &*noncurrent("")),
        ("", "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>"),
        (
            "",
            "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>",
        ),
    ];
    assert_eq!(s3.set_rules("vault", &rules).status, 200);
    s3.await_listing("/vault?versions", "VersionId", &[&current, &spared, &held]);
    s3.await_listing("/vault?uploads", "Key", &["new"]);
}

#[test]
fn nothing_expires_by_the_wall_clock_alone() {
    let mut server = start(&[("DEVICES", "4")]).0;
    // The store is old, and all that is in it is new.
    let s3 = after(&mut server, &by_running_clock(1000));
    s3.set_versioning("box", "Enabled");
    let kept = ["date", "days", "earlier-date", "old", "old"];
    kept.iter().for_each(|key| _ = s3.put(&format!("/box/{key}"), "x"));
    s3.begin_upload("/box/upload", &[]);
    let date = |day| format!("<Expiration><Date>2100-01-0{day}T00:00:00Z</Date></Expiration>");
    let rules = [
        ("<Prefix>date</Prefix>", &*date(1)),
        ("<Prefix>days</Prefix>", "<Expiration><Days>1</Days></Expiration>"),
        ("<Prefix>earlier-date</Prefix>", &date(2)),
        (
            "<Prefix>old</Prefix>",
            "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>",
        ),
        (
            "",
            "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>",
        ),
        ("<Prefix>z</Prefix>", LONG_AGO),
    ];
    assert_eq!(s3.set_rules("box", &rules).status, 200);
    // Both dates are past now, and the second is as an earlier release has stored it.
    let dates = "UPDATE messages SET attributes = json_remove(json_set(attributes, '$.bucket.lifecycle[0].expiration.date', 0,
        '$.bucket.lifecycle[2].expiration.date', 86400), '$.bucket.lifecycle[2].lapse') WHERE id = 'box/';";
    let s3 = after(&mut server, &(by_wall_clock(3650) + dates));
    // Once this has gone, a whole pass has come before.
    s3.put("/box/z", "x");
    s3.await_listing("/box?prefix=z", "Key", &[]);
    assert_eq!(s3.call("GET /box?versions").elements("Key"), [&kept[..], &["z", "z"]].concat());
    assert_eq!(s3.call("GET /box?uploads").elements("Key"), ["upload"]);

    let s3 = after(&mut server, &by_running_clock(1003));
    s3.await_listing("/box", "Key", &["date", "old"]);
    s3.await_listing("/box?versions&prefix=old", "Key", &["old"]);
    s3.await_listing("/box?uploads", "Key", &[]);
}

#[test]
fn an_upload_is_abandoned_only_by_both_clocks() {
    let (mut server, s3) = start(&[("DEVICES", "4")]);
    let [_, resumed] = ["/box/left", "/box/resumed"].map(|path| s3.begin_upload(path, &[]));
    after(&mut server, &by_running_clock(6)).put_part(("/box/resumed", &resumed), 1, "x");
    let s3 = after(&mut server, &(by_wall_clock(3650) + &by_running_clock(8)));
    s3.await_listing("/box?uploads", "Key", &["resumed"]);
    after(&mut server, &by_running_clock(14)).await_listing("/box?uploads", "Key", &[]);
}
