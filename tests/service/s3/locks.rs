//! Nothing removes a locked version.

use std::time::{Duration, SystemTime};

use super::*;
use crate::database::Database;

const BYPASS: (&str, &str) = ("x-amz-bypass-governance-retention", "true");
const FAR: &str = "2099-01-01T00:00:00Z";

fn start_locking() -> (Server, S3) {
    let (server, s3) = start(&[("API_TOKEN", "a-token-for-programs"), ("GRACE_PERIOD", "1s")]);
    assert_eq!(s3.send("PUT /vault", &[("x-amz-bucket-object-lock-enabled", "true")], "").status, 200);
    (server, s3)
}

impl S3 {
    fn put_retained(&self, path: &str, mode: &str, until: &str, size: usize) -> String {
        let headers = [("x-amz-object-lock-mode", mode), ("x-amz-object-lock-retain-until-date", until)];
        self.put_version(path, &headers, random_bytes(size, 1))
    }

    fn remove(&self, path: &str, version: &str, headers: &[(&str, &str)]) -> u16 {
        self.send(&format!("DELETE {path}?versionId={version}"), headers, "").status
    }
}

#[test]
fn no_route_command_or_job_removes_a_version_under_compliance() {
    for size in [10, 300_000] {
        let (mut server, s3) = start_locking();
        let version = s3.put_retained("/vault/k", "COMPLIANCE", FAR, size);
        let try_everything = |server: &Server| {
            let s3 = S3::of(server);
            assert_eq!(s3.remove("/vault/k", &version, &[BYPASS]), 403);
            let listed =
                format!("<Delete><Object><Key>k</Key><VersionId>{version}</VersionId></Object></Delete>");
            assert_eq!(s3.send("POST /vault?delete", &[BYPASS], listed).elements("Code"), ["AccessDenied"]);
            for retention in
                ["", "<Mode>GOVERNANCE</Mode><RetainUntilDate>2099-06-01T00:00:00Z</RetainUntilDate>"]
            {
                let line = format!("PUT /vault/k?retention&versionId={version}");
                assert_eq!(
                    s3.send(&line, &[BYPASS], format!("<Retention>{retention}</Retention>")).status,
                    403
                );
            }
            assert_eq!(s3.set_versioning("vault", "Suspended").status, 409);
            assert_eq!(s3.call("DELETE /vault").status, 409);
            let native = server.request(&format!("DELETE /v1/messages/vault%2Fk?version={version}"));
            assert_eq!(send(native.bearer_auth("a-token-for-programs")).status, 403);
            s3.put("/vault/k", "newer");
            for command in ["rm vault/k", "compact", "migrate --all", "unaccounted purge --all"] {
                let (code, _, errors) = server.run(&Vec::from_iter(command.split(' ')));
                assert_eq!(code, 0, "{command}: {errors}");
            }
            assert_ne!(server.run(&["rm", "vault/"]).0, 0);
            s3.assert_holds(&format!("/vault/k?versionId={version}"), &random_bytes(size, 1));
        };
        try_everything(&server);
        lose_catalog(&mut server);
        try_everything(&server);
    }
}

#[test]
fn a_locked_version_that_the_catalog_has_lost_cannot_be_purged() {
    let (mut server, _) = start_locking();
    server.stop();
    let catalog = Database::of(&server);
    catalog.back_up();
    server.restart();
    let s3 = S3::of(&server);
    let versions = [10, 300_000].map(|size| (s3.put_retained("/vault/k", "COMPLIANCE", FAR, size), size));
    server.kill();
    catalog.restore();
    server.restart();
    server.run(&["unaccounted", "purge", "--all"]);
    versions.iter().for_each(|(version, _)| _ = S3::of(&server).remove("/vault/k", version, &[]));
    server.rebuild();
    for (version, size) in versions {
        S3::of(&server).assert_holds(&format!("/vault/k?versionId={version}"), &random_bytes(size, 1));
    }
}

#[test]
fn a_hold_or_a_default_lasts_through_a_rebuild_and_governance_can_be_bypassed() {
    let (mut server, s3) = start_locking();
    let [held, released] = [(); 2].map(|()| s3.put_version("/vault/k", &[], "x"));
    let hold = |s3: &S3, version: &str, status: &str| {
        s3.put(
            &format!("/vault/k?legal-hold&versionId={version}"),
            format!("<LegalHold><Status>{status}</Status></LegalHold>"),
        );
    };
    for (version, status) in [(&held, "ON"), (&released, "ON"), (&released, "OFF")] {
        hold(&s3, version, status);
    }
    let rule = "<Rule><DefaultRetention><Mode>GOVERNANCE</Mode><Days>1</Days></DefaultRetention></Rule>";
    s3.put("/vault?object-lock", format!("<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}</ObjectLockConfiguration>"));

    // Each of those changes was on the devices before its answer.
    let s3 = lose_catalog(&mut server);
    let by_default = s3.put_version("/vault/k", &[], "x");
    assert_eq!(
        [&held, &released, &by_default].map(|version| s3.remove("/vault/k", version, &[])),
        [403, 204, 403]
    );
    assert_eq!([&held, &by_default].map(|version| s3.remove("/vault/k", version, &[BYPASS])), [403, 204]);
    hold(&s3, &held, "OFF");
    assert_eq!(s3.remove("/vault/k", &held, &[]), 204);
}

#[test]
fn a_lock_ends_at_its_date_but_not_because_the_clock_says_so() {
    let (mut server, s3) = start_locking();
    let soon = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(4)).to_string();
    let [brief, long] = [&soon, FAR].map(|until| s3.put_retained("/vault/k", "COMPLIANCE", until, 10));
    eventually("the brief lock ends", || (s3.remove("/vault/k", &brief, &[]) == 204).then_some(()));

    // To the store, this looks as if the wall clock had jumped past the date.
    server.stop();
    Database::of(&server)
        .run("UPDATE messages SET attributes = json_replace(attributes, '$.retention.until', 1000)");
    server.restart();
    let s3 = S3::of(&server);
    assert!(s3.call("HEAD /vault/k").header("x-amz-object-lock-retain-until-date").starts_with("1970"));
    assert_eq!(s3.remove("/vault/k", &long, &[]), 403);
}
