//! The native port goes by the same policies.

use super::*;

fn call(server: &Server, token: &str, line: &str) -> Answer {
    let (method, path) = line.split_once(' ').unwrap();
    let request = server.client.request(method.parse().unwrap(), format!("{}{path}", server.url));
    send(if token.is_empty() { request } else { request.bearer_auth(token) })
}

fn token_of(user: &S3) -> String {
    format!("{}:{}", user.access_key, user.secret_key)
}

const READS: [&str; 4] = ["", "/info", "/symbols/0", "/salvage"];

#[test]
fn keys_read_and_write_what_their_policies_allow_and_strangers_what_is_public() {
    let (server, owner) = start(&SMALL);
    ["/box/in/k", "/box/out", "/hidden", "/hidden/k", "/last"]
        .iter()
        .for_each(|path| _ = owner.put(path, if path.matches('/').count() > 1 { "x" } else { "" }));
    let user = add_user(&server, "user", &["box/in/ --read", "box/drop/ --write", "last --read"]);
    let (token, status) = (token_of(&user), |token: &str, line: &str| call(&server, token, line).status);
    for rest in READS {
        let statuses = |token| {
            ["in%2Fk", "out"].map(|key| status(token, &format!("GET /v1/messages/box%2F{key}{rest}")))
        };
        assert_eq!(
            [statuses(&token), statuses(""), statuses("user:wrong")],
            [[200, 403], [401; 2], [401; 2]],
            "{rest}"
        );
    }
    for (line, expected) in [
        ("PUT /v1/messages/box%2Fdrop%2Fk", 201),
        ("PUT /v1/messages/box%2Fin%2Fk", 403),
        ("PUT /v1/messages/new%2F", 403),
        ("DELETE /v1/messages/box%2Fin%2Fk", 403),
        ("GET /v1/messages/box%2Fout/versions", 403),
        ("GET /v1/messages/box%2Fout/codewords/0/positions/0", 403),
        ("GET /v1/messages?prefix=box/in/", 200),
        ("GET /v1/messages?prefix=box/", 403),
        ("PUT /v1/admin/buckets/new", 403),
        ("DELETE /v1/admin/buckets/last", 403),
    ] {
        assert_eq!(status(&token, line), expected, "{line}");
    }
    let guess = server
        .client
        .put(format!("{}/v1/messages/box%2Fdrop%2Fk", server.url))
        .header("if-match", "\"guess\"");
    assert_eq!(send(guess.bearer_auth(&token)).status, 403);
    for query in ["", "limit=1", "versions=true&limit=2", "prefix=hid"] {
        let page = call(&server, &token, &format!("GET /v1/messages?{query}")).ok().to_string();
        assert!(
            !page.contains("box")
                && !page.contains("hidden")
                && page.contains("last/") != query.contains("hid"),
            "{page}"
        );
    }
    let buckets = call(&server, &token, "GET /v1/admin/buckets").ok();
    assert_eq!(
        Vec::from_iter(buckets["buckets"].as_array().unwrap().iter().map(|bucket| &bucket["name"])),
        ["box", "last"]
    );

    owner.assert_rights(&["PUT /box/out?acl x-amz-acl:public-read"], &[]);
    assert_eq!(READS.map(|rest| status("", &format!("GET /v1/messages/box%2Fout{rest}"))), [200; 4]);
    assert_eq!(
        ["?version=null", "/versions"].map(|rest| status("", &format!("GET /v1/messages/box%2Fout{rest}"))),
        [401; 2]
    );
}

#[test]
fn a_buckets_denial_binds_the_api_token_and_not_the_admins() {
    let (server, owner) = start(&[SMALL[0], SMALL[1], ("API_TOKEN", "a-token-for-programs")]);
    owner.put("/box/k", "x");
    owner.set_bucket_policy(&[to_anybody(statement("Deny", "GetObject", "box/*"))]);
    let admin = std::fs::read_to_string(server.data().join("admin-token")).unwrap();
    let read = |token| call(&server, token, "GET /v1/messages/box%2Fk/symbols/0").status;
    assert_eq!(["a-token-for-programs", admin.trim()].map(read), [403, 200]);
    let user = token_of(&user_with(&server, "user", &[statement("Allow", "*", "*")]));
    assert_eq!(
        ["PUT /v1/messages/loose", "GET /v1/messages", "GET /v1/status"]
            .map(|line| call(&server, &user, line).status),
        [403; 3]
    );
}

#[test]
fn administering_is_a_right_and_the_audit_log_names_who_used_it() {
    let (server, owner) = start(&[SMALL[0], SMALL[1], ("AUDIT_LOG", "audit")]);
    let ann = add_user(&server, "ann", &["* --read --write --delete --configure"]);
    let keys = json!({"access_key": ann.access_key, "secret_key": ann.secret_key}).to_string();
    let session = send(server.client.post(format!("{}/sign-in", server.url)).body(keys)).ok()["session"]
        .as_str()
        .unwrap()
        .to_owned();
    let description = server.call("GET /openapi.json").ok();
    let routes = description["paths"].as_object().unwrap().iter();
    for (path, methods) in
        routes.filter(|(path, _)| path.starts_with("/v1/admin") && !path.contains("buckets"))
    {
        for method in methods.as_object().unwrap().keys() {
            let line = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            assert_eq!(
                [&session, &token_of(&owner)].map(|token| call(&server, token, &line).status),
                [403; 2],
                "{line}"
            );
        }
    }
    tannery(&server, "policies attach diagnostics --user ann");
    assert_eq!(
        ["GET /v1/admin/devices", "GET /v1/admin/users"].map(|line| call(&server, &session, line).status),
        [200, 403]
    );
    tannery(&server, "policies attach consoleAdmin --user ann");
    tannery(&server, &format!("users add kim --token {}", token_of(&ann)));
    tannery(&server, "users rotate ann");
    assert_eq!(call(&server, &session, "GET /v1/admin/users").status, 401);
    let text = std::fs::read_to_string(server.root.path().join("audit")).unwrap();
    let lines = Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(lines.iter().any(|line| line["user"] == "ann" && line["details"]["name"] == "kim"), "{text}");
    assert!(lines.iter().any(|line| line["user"] == "ann" && line["operation"] == "POST /sign-in"));
    assert!(!text.contains(&ann.secret_key));
}

#[test]
fn metrics_name_buckets_only_for_those_who_may_know_them() {
    let (server, owner) = start(&SMALL);
    tannery(&server, "buckets set box --quota 1000");
    owner.put("/box/k", "12345");
    ["GET /box/k", "GET /box/k", "GET /absent/k"].iter().for_each(|line| _ = owner.call(line));
    let token = token_of(&add_user(&server, "scraper", &[]));
    assert!(["", &token].iter().all(|token| !call(&server, token, "GET /metrics").text().contains("box")));
    tannery(&server, "policies attach diagnostics --user scraper");
    let metrics = call(&server, &token, "GET /metrics").text();
    for line in [
        r#"tannery_bucket_objects{bucket="box"} 1"#,
        r#"tannery_bucket_used_bytes{bucket="box"} 5"#,
        r#"tannery_bucket_quota_bytes{bucket="box"} 1000"#,
        r#"tannery_bucket_requests_total{bucket="box",operation="GetObject",status="200"} 2"#,
    ] {
        assert!(metrics.lines().any(|own| own == line) && !metrics.contains("\"absent\""), "{line}");
    }
}
