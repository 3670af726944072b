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

/// Makes all that is stored three days older.
fn age(server: &mut Server) -> S3 {
    server.stop();
    Database::of(server).run("UPDATE messages SET modified = modified - 3 * 86400; UPDATE uploads SET created = created - 3 * 86400");
    server.restart();
    S3::of(server)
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
