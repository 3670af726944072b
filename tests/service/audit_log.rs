//! The audit log's lines are complete, bounded, and not lost in silence.

use std::fs;

use crate::s3::client::*;
use crate::support::*;

fn start() -> (Server, S3) {
    let server = Server::start(&[&WITH_S3[..], &[("AUDIT_LOG", "audit"), ("DEVICES", "4")]].concat());
    let s3 = S3::of(&server);
    assert_eq!(s3.send("PUT /box", &[("x-amz-bucket-object-lock-enabled", "true")], "").status, 200);
    (server, s3)
}

fn lines(server: &Server) -> Vec<Value> {
    let text = fs::read_to_string(server.root.path().join("audit")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The bucket, key, version and details of the last line.
fn last(server: &Server) -> Value {
    let line = lines(server).pop().unwrap();
    json!([line["bucket"], line["key"], line["version"], line["details"]])
}

#[test]
fn a_line_says_what_the_admin_did_and_to_whom() {
    let (server, _) = start();
    let rights = |read, write| json!({"name": "ann", "target": "box/in/", "read": read, "write": write, "delete": false, "configure": false});
    for (command, expected) in [
        ("users add ann", json!([null, null, null, {"name": "ann"}])),
        ("users allow ann box/in/ --read --write", json!(["box", "in/", null, rights(true, true)])),
        ("users revoke ann box/in/ --write", json!(["box", "in/", null, rights(false, true)])),
        ("users remove ann", json!([null, null, null, {"name": "ann"}])),
        ("migrate --dry-run", json!([null, null, null, {"dry_run": "true", "all": "false"}])),
    ] {
        assert_eq!(server.run(&Vec::from_iter(command.split(' '))).0, 0);
        assert_eq!(last(&server), expected, "{command}");
    }
    send(server.request("PUT /v1/admin/buckets/other").body(r#"{"quota": 5}"#)).ok();
    assert_eq!(last(&server), json!(["other", null, null, {"quota": 5}]));
    let created = send(server.request("POST /v1/messages").body("x")).ok();
    assert_eq!(last(&server), json!([null, created["id"], null, null]));
    assert_eq!(send(server.request("POST /sign-in").body(r#"{"code": "hush"}"#)).status, 403);
    assert_eq!(last(&server), json!([null, null, null, null]));
}

#[test]
fn a_line_has_the_true_version_and_tells_a_hold_from_its_lifting() {
    let (server, s3) = start();
    let version = s3.put("/box/k", "x").header("x-amz-version-id").to_owned();
    for status in ["ON", "OFF"] {
        let padding = " ".repeat(10_000);
        s3.put("/box/k?legal-hold", format!("<LegalHold>{padding}<Status>{status}</Status></LegalHold>"));
        assert_eq!(
            last(&server),
            json!(["box", "k", version, {"document": format!("<Status>{status}</Status>")}])
        );
    }
    for line in
        ["PUT /box/k?versionId=chosen", "POST /box/k?uploads&versionId=chosen", "PUT /new?versionId=chosen"]
    {
        let answer = s3.call(line);
        let made = answer.headers.get("x-amz-version-id").map(|version| version.to_str().unwrap());
        assert_eq!(last(&server)[2], json!(made), "{line}");
    }
    assert_eq!(server.call("PUT /v1/messages/box%2Fk?version=chosen").status, 400);
    assert_eq!(last(&server), json!(["box", "k", null, null]));

    let source = format!("box/k?versionId={version}");
    let copy = s3.send(
        "PUT /box/copy",
        &[("x-amz-copy-source", &source), ("x-amz-object-lock-legal-hold", "ON")],
        "",
    );
    let copy = copy.header("x-amz-version-id");
    let details = json!({"x-amz-copy-source": source, "x-amz-object-lock-legal-hold": "ON"});
    assert_eq!(last(&server), json!(["box", "copy", copy, details]));
    assert_eq!(s3.call(&format!("DELETE /box/copy?versionId={copy}")).status, 403);
    assert_eq!(last(&server), json!(["box", "copy", null, {"versionId": copy}]));
    assert_eq!(server.call(&format!("DELETE /v1/messages/box%2Fk?version={version}")).status, 204);
    assert_eq!(last(&server), json!(["box", "k", version, {"version": version}]));
    assert_eq!(server.call("DELETE /v1/messages/box%2Fcopy").status, 204);
    let marker = server.call("GET /v1/messages/box%2Fcopy/versions").ok()["versions"][0].take();
    assert_eq!((&last(&server)[2], &marker["delete_marker"]), (&marker["version"], &json!(true)));
}

#[test]
fn a_stranger_cannot_make_a_line_long() {
    let (server, s3) = start();
    let long = "x".repeat(7000);
    send(s3.unsigned(&format!("PUT /{long}/{long}?versionId={long}")).header("x-amz-copy-source", &long));
    for path in [
        format!("messages/{long}"),
        format!("admin/users/{long}"),
        format!("admin/buckets/{long}"),
        long.clone(),
    ] {
        send(server.client.delete(format!("{}/v1/{path}?version={long}&{long}", server.url)));
    }
    let lengths = Vec::from_iter(lines(&server)[1..].iter().map(|line| line.to_string().len()));
    assert!(lengths.len() == 5 && lengths.iter().all(|&length| length < 2000), "{lengths:?}");
}

#[test]
fn the_status_says_when_it_cannot_be_written_and_no_line_is_lost() {
    let (server, _) = start();
    let (path, warnings) =
        (server.root.path().join("audit"), || server.call("GET /v1/status").ok()["warnings"].to_string());
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("/dev/full", &path).unwrap();
    server.put("meanwhile", "x");
    assert!(warnings().contains("audit cannot be written: No space left"), "{}", warnings());
    assert_eq!(server.metric("audit_log_failing"), 1);

    // As a write that was cut off leaves it.
    fs::write(path.with_extension("new"), r#"{"time":"#).unwrap();
    fs::rename(path.with_extension("new"), &path).unwrap();
    eventually("it is written again", || (!warnings().contains("audit_log")).then_some(()));
    let text = fs::read_to_string(&path).unwrap();
    let [_, line] = Vec::from_iter(text.lines())[..] else { panic!("{text}") };
    assert_eq!(serde_json::from_str::<Value>(line).unwrap()["key"], "meanwhile");
    assert_eq!(server.metric("audit_log_failing"), 0);
}
