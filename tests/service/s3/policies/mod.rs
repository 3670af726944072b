//! Policies on users, groups and buckets, with the keys and sessions that they bind.

mod actions;
mod keys;
mod native;
mod newcomers;
mod public;
mod ways_round;

use super::users::{add_user, is_denied};
use super::*;

const SMALL: [(&str, &str); 2] = [("DEVICES", "3"), ("PARITY", "1")];

fn statement(effect: &str, actions: &str, targets: &str) -> Value {
    let actions =
        actions.split(' ').map(|name| if name.contains(':') { name.into() } else { format!("s3:{name}") });
    let resources = targets.split(' ').map(|target| format!("arn:aws:s3:::{target}"));
    json!({"Effect": effect, "Action": Vec::from_iter(actions), "Resource": Vec::from_iter(resources)})
}

fn with(mut statement: Value, field: &str, value: Value) -> Value {
    statement[field] = value;
    statement
}

fn to_anybody(statement: Value) -> Value {
    with(statement, "Principal", json!("*"))
}

fn document(statements: &[Value]) -> String {
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

#[track_caller]
fn tannery(server: &Server, words: &str) -> String {
    let (code, printed, errors) = server.run(&Vec::from_iter(words.split(' ')));
    assert_eq!(code, 0, "{errors}");
    printed
}

/// Replaces the policy of this name.
#[track_caller]
fn set_policy(server: &Server, name: &str, statements: &[Value]) {
    let body = json!({"document": document(statements)}).to_string();
    send(server.request(&format!("PUT /v1/admin/policies/{name}")).body(body)).ok();
}

/// A user with a policy of the same name.
fn user_with(server: &Server, name: &str, statements: &[Value]) -> S3 {
    let user = add_user(server, name, &[]);
    set_policy(server, name, statements);
    tannery(server, &format!("policies attach {name} --user {name}"));
    user
}

impl S3 {
    #[track_caller]
    fn set_bucket_policy(&self, statements: &[Value]) {
        let answer = self.send("PUT /box?policy", &[], document(statements));
        assert_eq!(answer.status, 204, "{}", answer.text());
    }

    /// Of a method, a target, any headers as `name:value`, and any XML.
    fn ask(&self, request: &str) -> Answer {
        let (head, body) = request.split_at(request.find(" <").unwrap_or(request.len()));
        let words = Vec::from_iter(head.split(' '));
        let headers = Vec::from_iter(words[2..].iter().map(|header| header.split_once(':').unwrap()));
        self.send(&words[..2].join(" "), &headers, body.trim().to_owned())
    }

    #[track_caller]
    fn assert_rights(&self, allowed: &[&str], denied: &[&str]) {
        for request in allowed {
            let answer = self.ask(request);
            assert!(answer.status < 300 && !is_denied(&answer), "{request}: {}", answer.text());
        }
        denied.iter().for_each(|request| assert!(is_denied(&self.ask(request)), "{request} is allowed"));
    }

    fn status_for_strangers(&self, line: &str) -> u16 {
        send(self.unsigned(line)).status
    }

    /// It is signed if there is an access key.
    fn post_form(&self, fields: &[(&str, &str)]) -> Answer {
        use base64::prelude::*;
        use ring::hmac;
        let mut conditions =
            Vec::from_iter(fields.iter().map(|(name, _)| json!(["starts-with", format!("${name}"), ""])));
        let credential = format!("{}/20300101/us-east-1/s3/aws4_request/", self.access_key);
        conditions.extend([
            json!({"bucket": "box", "x-amz-algorithm": "AWS4-HMAC-SHA256", "x-amz-credential": credential}),
        ]);
        let policy = BASE64_STANDARD
            .encode(json!({"expiration": "2099-01-01T00:00:00", "conditions": conditions}).to_string());
        let sign = |key: Vec<u8>, text| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), str::as_bytes(text)).as_ref().into()
        };
        let steps = ["20300101", "us-east-1", "s3", "aws4_request", &policy];
        let signature =
            hex::encode(steps.into_iter().fold(format!("AWS4{}", self.secret_key).into_bytes(), sign));
        let signing = [
            ("x-amz-algorithm", "AWS4-HMAC-SHA256"),
            ("x-amz-credential", &credential),
            ("policy", &policy),
            ("x-amz-signature", &signature),
        ];
        let part = |(name, value): &(&str, &str)| {
            format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
        };
        let parts = String::from_iter(
            fields.iter().chain(signing.iter().filter(|_| !self.access_key.is_empty())).map(part),
        );
        let file =
            "--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.txt\"\r\n\r\nx\r\n--b--\r\n";
        send(
            self.unsigned("POST /box")
                .header("content-type", "multipart/form-data; boundary=b")
                .body(parts + file),
        )
    }
}

#[test]
fn the_commands_manage_policies_and_groups_and_say_why() {
    let (server, owner) = start(&SMALL);
    ["home/ann/k", "home/kim/k"].iter().for_each(|key| _ = owner.put(&format!("/box/{key}"), "x"));
    let (ann, kim) = (add_user(&server, "ann", &[]), add_user(&server, "kim", &[]));
    let text =
        document(&[with(statement("Allow", "GetObject", "box/home/${aws:username}/*"), "Sid", json!("own"))]);
    let as_windows_saves_it =
        format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    std::fs::write(server.root.path().join("home.json"), as_windows_saves_it).unwrap();
    for words in
        ["policies add home home.json", "groups add staff ann kim", "policies attach home --group staff"]
    {
        tannery(&server, words);
    }
    assert_eq!(tannery(&server, "policies show home").trim(), text);
    ann.assert_rights(&["GET /box/home/ann/k"], &["GET /box/home/kim/k", "PUT /box/home/ann/k"]);
    let reason = tannery(&server, "policies check --user kim s3:GetObject box/home/kim/k");
    assert_eq!(reason, "Allowed: statement \"own\" of the policy home allows it.\n");
    let (code, reason, _) =
        server.run(&["policies", "check", "--user", "kim", "GetObject", "box/home/ann/k"]);
    assert_eq!((code, &*reason), (5, "Denied: no statement allows it.\n"));

    for (words, cause) in [
        ("policies remove home", "is attached"),
        ("policies remove readonly", "built in"),
        ("policies detach home --user ann", "not attached to ann itself"),
        ("policies attach home --user nobody", "no user"),
        ("policies attach home --user public", "users allow"),
        ("policies attach absent --user ann", "no policy"),
        ("policies add bad data/admin-token", "not valid"),
        ("policies check s3:GetObject box", "BUCKET/KEY"),
    ] {
        let (code, _, errors) = server.run(&Vec::from_iter(words.split(' ')));
        assert!(code != 0 && errors.contains(cause), "{words}: {errors}");
    }
    tannery(&server, "groups remove staff kim");
    kim.assert_rights(&[], &["GET /box/home/kim/k"]);
    // A group of the same name is another group.
    for words in ["groups remove staff", "groups add staff", "policies attach home --group staff"] {
        tannery(&server, words);
    }
    ann.assert_rights(&[], &["GET /box/home/ann/k"]);
}

#[test]
fn a_star_in_a_right_stays_within_the_buckets_name() {
    let (server, owner) = start(&SMALL);
    for path in [
        "/team-a",
        "/team-a/in/k",
        "/team-a/out/in/k",
        "/a-logs",
        "/a-logs/k",
        "/box/a-logs/k",
        "/box/a%2Ab/k",
        "/box/axb/k",
    ] {
        owner.put(path, "");
    }
    let user = add_user(&server, "user", &["team-*/in/ --read", "*-logs --read", "box/a*b/ --read"]);
    user.assert_rights(
        &["GET /team-a/in/k", "GET /team-a?prefix=in%2F", "GET /a-logs/k", "GET /box/a%2Ab/k"],
        &[
            "GET /team-a/out/in/k",
            "GET /team-a",
            "GET /box/a-logs/k",
            "GET /box/axb/k",
            "GET /box?prefix=axb%2F",
        ],
    );
    assert!(server.run(&["users", "revoke", "user", "a-logs"]).2.contains("*-logs"));
    assert_ne!(server.run(&["users", "allow", "public", "team-*", "--read"]).0, 0);
}

#[test]
fn policies_outlive_the_catalog_and_the_owners_secret() {
    let (mut server, owner) = start(&SMALL);
    for request in [
        "PUT /box/open x-amz-acl:public-read",
        "PUT /box/shut x-amz-acl:public-read",
        "PUT /box/shut?acl x-amz-acl:private",
        "PUT /box/denied",
    ] {
        owner.assert_rights(&[request], &[]);
    }
    owner.set_bucket_policy(&[to_anybody(statement("Deny", "GetObject", "box/denied"))]);
    let mut all = ["member", "detached"].map(|name| add_user(&server, name, &[]));
    set_policy(&server, "reading", &[statement("Allow", "GetObject", "box/*")]);
    for words in [
        "groups add staff member",
        "policies attach reading --group staff --user detached",
        "policies detach reading --user detached",
    ] {
        tannery(&server, words);
    }
    server.stop();
    server.settings.push(("S3_SECRET_KEY".into(), "the-owners-next-secret".into()));
    server.settings.push(("S3_PREVIOUS_SECRET_KEY".into(), SECRET_KEY.into()));
    server.restart();
    server.settings.pop();
    let host = lose_catalog(&mut server).host;
    all.iter_mut().for_each(|user| user.host.clone_from(&host));
    all[0].assert_rights(&["GET /box/shut"], &["GET /box/denied"]);
    all[1].assert_rights(&["GET /box/open"], &["GET /box/shut"]);
}

#[test]
fn a_policy_holds_at_once_on_every_front_end() {
    let Some(database) = crate::database::Database::postgres("policies on two front ends") else { return };
    let (first, owner) = start(&[("CATALOG", &database.url)]);
    owner.put("/box/k", "x");
    let (_second, there) = join(&first);
    let mut user = user_with(&first, "user", &[statement("Allow", "GetObject", "box/*")]);
    user.host.clone_from(&there.host);
    for (effect, status) in [("Allow", 200), ("Deny", 403), ("Allow", 200)] {
        set_policy(&first, "user", &[statement(effect, "GetObject", "box/*")]);
        assert_eq!(user.call("GET /box/k").status, status);
        owner.set_bucket_policy(&[to_anybody(statement(effect, "GetObject", "box/*"))]);
        assert_eq!(there.status_for_strangers("GET /box/k"), status);
        owner.call("DELETE /box?policy");
    }
    for (acl, status) in [("public-read", 200), ("private", 403)] {
        owner.assert_rights(&[&format!("PUT /box/k?acl x-amz-acl:{acl}")], &[]);
        assert_eq!(there.status_for_strangers("GET /box/k"), status);
    }
}
