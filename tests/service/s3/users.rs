//! A user can do what the rights say, and nothing else by any way round.

use super::*;
use crate::database::{Database, on_each_catalog};

/// Each operation, a header that it sends, and the rights that it needs, by their initials.
/// `+` means any right in the bucket, and `|` that either will do.
#[rustfmt::skip]
const OPERATIONS: &[(&str, &str, &str)] = &[
    ("HEAD /box", "", "+"),
    ("GET /box?location", "", "+"),
    ("GET /box?versioning", "", "+"),
    ("GET /box?object-lock", "", "+"),
    ("GET /box", "", "r"),
    ("GET /box?list-type=2", "", "r"),
    ("GET /box?versions", "", "r"),
    ("GET /box?uploads", "", "r|w"),
    ("GET /box/k", "", "r"),
    ("HEAD /box/k", "", "r"),
    ("GET /box/k?versionId=null", "", "r"),
    ("GET /box/k?attributes", "x-amz-object-attributes:ETag", "r"),
    ("GET /box/k?tagging", "", "r"),
    ("GET /box/k?acl", "", "r"),
    ("GET /box/k?retention", "", "r"),
    ("GET /box/k?legal-hold", "", "r"),
    ("PUT /box/new", "", "w"),
    ("PUT /box/new", "x-amz-copy-source:box/k", "rw"),
    ("POST /box/new?uploads", "", "w"),
    ("PUT /box/new?partNumber=1&uploadId=UPLOAD", "", "w"),
    ("PUT /box/new?partNumber=1&uploadId=UPLOAD", "x-amz-copy-source:box/k", "rw"),
    ("GET /box/new?uploadId=UPLOAD", "", "w"),
    ("POST /box/new?uploadId=UPLOAD <CompleteMultipartUpload><Part><PartNumber>9</PartNumber><ETag>x</ETag></Part></CompleteMultipartUpload>", "", "w"),
    ("DELETE /box/new?uploadId=UPLOAD", "", "w"),
    ("PUT /box/k?tagging <Tagging><TagSet/></Tagging>", "", "w"),
    ("DELETE /box/k?tagging", "", "w"),
    ("PUT /box/k?acl", "x-amz-acl:private", "w"),
    ("PUT /box/absent?retention <Retention/>", "", "w"),
    ("PUT /box/k?legal-hold <LegalHold><Status>ON</Status></LegalHold>", "", "w"),
    ("PUT /box/k?legal-hold <LegalHold><Status>OFF</Status></LegalHold>", "", "wc"),
    ("DELETE /box/new", "", "d"),
    ("DELETE /box/new?versionId=null", "", "d"),
    ("POST /box?delete <Delete><Object><Key>new</Key></Object></Delete>", "", "d"),
    ("DELETE /box/governed?versionId=GOVERNED", "x-amz-bypass-governance-retention:true", "dc"),
    ("PUT /box?versioning <VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>", "", "c"),
    ("PUT /box?object-lock <ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>", "", "c"),
    ("GET /box?lifecycle", "", "c"),
    ("PUT /box?lifecycle <LifecycleConfiguration><Rule><Status>Enabled</Status><Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>", "", "c"),
    ("DELETE /box?lifecycle", "", "c"),
    ("GET /box?cors", "", "c"),
    ("PUT /box?cors <CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>", "", "c"),
    ("DELETE /box?cors", "", "c"),
    ("GET /box?tagging", "", "c"),
    ("PUT /box?tagging <Tagging><TagSet/></Tagging>", "", "c"),
    ("DELETE /box?tagging", "", "c"),
    ("GET /box?encryption", "", "c"),
    ("PUT /box?encryption <ServerSideEncryptionConfiguration><Rule/></ServerSideEncryptionConfiguration>", "", "c"),
    ("DELETE /box?encryption", "", "c"),
    ("GET /box?policy", "", "c"),
    ("DELETE /box?policy", "", "rwdc"),
    ("GET /box?acl", "", "c"),
    ("PUT /box?acl", "x-amz-acl:private", "c"),
    ("DELETE /box", "", "c"),
    ("PUT /other", "", "never"),
];

/// Adds a user through the command line. Each grant is the rest of a `users allow`.
pub fn add_user(server: &Server, name: &str, grants: &[&str]) -> S3 {
    let keys: Value = serde_json::from_str(&users(server, &format!("add {name} --json"))).unwrap();
    grants.iter().for_each(|grant| _ = users(server, &format!("allow {name} {grant}")));
    let mut s3 = S3::of(server);
    [s3.access_key, s3.secret_key] =
        ["access_key", "secret_key"].map(|key| keys[key].as_str().unwrap().into());
    s3
}

#[track_caller]
pub fn users(server: &Server, words: &str) -> String {
    let (code, printed, errors) = server.run(&Vec::from_iter(["users"].into_iter().chain(words.split(' '))));
    assert_eq!(code, 0, "{errors}");
    printed
}

pub fn is_denied(answer: &Answer) -> bool {
    answer.status == 403 || answer.elements("Code") == ["AccessDenied"]
}

#[test]
fn every_operation_needs_exactly_its_rights() {
    let (server, owner) = start(&[("DEVICES", "4")]);
    owner.put("/box/k", "x");
    owner.set_versioning("box", "Enabled");
    owner.put(
        "/box?object-lock",
        "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>",
    );
    let governance = [
        ("x-amz-object-lock-mode", "GOVERNANCE"),
        ("x-amz-object-lock-retain-until-date", "2099-01-01T00:00:00Z"),
    ];
    for set in 0..16 {
        let rights = Vec::from_iter(
            ["read", "write", "delete", "configure"]
                .into_iter()
                .enumerate()
                .filter(|(bit, _)| set >> bit & 1 == 1)
                .map(|(_, right)| right),
        );
        let grant = format!("box --{}", rights.join(" --"));
        let everything_elsewhere = "boxes --read --write --delete --configure";
        let user = add_user(
            &server,
            &format!("user-{set}"),
            &[everything_elsewhere, &grant][..1 + usize::from(set > 0)],
        );
        let (upload, governed) =
            (owner.begin_upload("/box/new", &[]), owner.put_version("/box/governed", &governance, "x"));
        let has = |initial: char| rights.iter().any(|right| right.starts_with(initial));
        for &(request, header, needed) in OPERATIONS {
            let request = request.replace("UPLOAD", &upload).replace("GOVERNED", &governed);
            let (line, body) =
                request.find(" <").map_or((&*request, ""), |end| (&request[..end], &request[end + 1..]));
            let headers = Vec::from_iter(header.split_once(':'));
            let is_allowed = match needed {
                "+" => set > 0,
                needed => needed.split('|').any(|all| all.chars().all(has)),
            };
            let answer = user.send(line, &headers, body.to_owned());
            assert_eq!(is_denied(&answer), !is_allowed, "{line} {header} with {rights:?}: {}", answer.text());
            if set == 0 {
                let unsigned = user.unsigned(line).body(body.to_owned());
                assert_eq!(send(unsigned).status, 403, "{line} unsigned");
            }
        }
        assert_eq!(user.call("GET /").elements("Name").len(), usize::from(set > 0));
    }
}

#[test]
fn a_prefix_is_a_fence() {
    let (server, owner) = start(&[]);
    ["in/k", "out/k", "in"].iter().for_each(|key| _ = owner.put(&format!("/box/{key}"), "secret"));
    let foreign_upload = owner.begin_upload("/box/out/k", &[]);
    let user = add_user(&server, "user", &["box/in/ --read --write --delete"]);
    assert_eq!(user.call("GET /box?prefix=in%2F").elements("Key"), ["in/k"]);
    for line in [
        "GET /box",
        "GET /box?prefix=in",
        "GET /box?versions",
        "GET /box?uploads",
        "GET /box/in",
        "GET /box/absent",
        "PUT /box/out/k",
        "DELETE /box",
    ] {
        user.call(line).assert_s3_error(403, "AccessDenied");
    }
    for source in ["box/out/k", "/box/out%2Fk", "box/in/../out/k", "box/out/k?versionId=null"] {
        let answer = user.send("PUT /box/in/copy", &[("x-amz-copy-source", source)], "");
        assert!([403, 404].contains(&answer.status), "{source}: {}", answer.text());
    }
    assert!(is_denied(&send(user.presigned("PUT /box/in/copy?x-amz-copy-source=box%2Fout%2Fk"))));
    user.call(&format!("DELETE /box/in/k?uploadId={foreign_upload}")).assert_s3_error(404, "NoSuchUpload");
    let both = "<Delete><Object><Key>out/k</Key></Object><Object><Key>in/k</Key></Object></Delete>";
    assert_eq!(user.send("POST /box?delete", &[], both).elements("Code"), ["AccessDenied"]);
    assert_eq!(owner.call("GET /box").elements("Key"), ["in", "out/k"]);
}

#[test]
fn the_public_reads_current_versions_under_its_prefix_and_nothing_else() {
    let (server, s3) = start(&[]);
    ["site/page", "private"].iter().for_each(|key| _ = s3.put(&format!("/box/{key}"), "<script></script>"));
    let status = |line: &str| send(s3.unsigned(line)).status;
    assert_eq!(status("GET /box/site/page"), 403);
    users(&server, "allow public box/site/ --read");
    assert_ne!(server.run(&["users", "allow", "public", "box", "--write"]).0, 0);
    assert_eq!(["GET /box/site/page", "HEAD /box/site/page"].map(status), [200; 2]);
    let others = [
        "GET /box/private",
        "GET /box?prefix=site/",
        "GET /box/site/page?versionId=null",
        "DELETE /box/site/page",
    ];
    assert_eq!(others.map(status), [403; 4]);
    users(&server, "revoke public box");
    assert_eq!(status("GET /box/site/page"), 403);
}

#[test]
fn the_native_port_is_no_way_round() {
    let (mut server, s3) = start(&[]);
    s3.put("/box/k", "x");
    let assert_closed = |server: &Server| {
        let call = |line: &str| {
            let (method, path) = line.split_once(' ').unwrap();
            send(server.client.request(method.parse().unwrap(), format!("{}{path}", server.url)))
        };
        for rest in ["", "/info", "/symbols/0", "/salvage", "/versions", "/codewords/0/positions/0"] {
            call(&format!("GET /v1/messages/box%2fk{rest}")).assert_problem(
                401,
                "unauthorized",
                "TANNERY_API_TOKEN",
            );
        }
        for line in [
            "HEAD /v1/messages/box%2Fk",
            "PUT /v1/messages/box%2Fk",
            "DELETE /v1/messages/%62ox%2Fk",
            "PUT /v1/messages/new%2F",
            "GET /v1/messages?prefix=box/",
        ] {
            assert_eq!(call(line).status, 401, "{line}");
        }
        assert!(call("PUT /v1/messages/loose").status < 300);
        for query in ["", "prefix=bo", "after=box/", "limit=1", "in_trouble=true", "versions=true"] {
            assert!(!call(&format!("GET /v1/messages?{query}")).ok().to_string().contains("box"), "{query}");
        }
        assert_eq!(call("GET /v1/messages").ok()["messages"][0]["id"], "loose");
        assert!(server.run(&["ls", "box/"]).1.contains("box/k"), "the admin still may");
    };
    server.simulate([0], json!({"state": "offline"}));
    assert_closed(&server);

    // A front end without the keys goes by the users.
    add_user(&server, "user", &[]);
    server.settings.retain(|(key, _)| !key.starts_with("S3_"));
    server.restart();
    assert_closed(&server);
}

#[test]
fn users_outlive_the_catalog_and_what_was_revoked_does_not() {
    let (mut server, owner) = start(&[("LOG", "trace,sqlx=off")]);
    owner.put("/box/k", "x");
    let mut all = ["kept", "revoked", "removed", "rotated"]
        .map(|name| add_user(&server, name, &["box --read --write"]));
    for change in ["revoke revoked box --read", "remove removed", "rotate rotated"] {
        users(&server, change);
    }
    let mut assert_only_one_reads = |server: &Server| {
        all.iter_mut().for_each(|user| user.host = S3::of(server).host);
        assert_eq!(all.each_ref().map(|user| user.call("GET /box/k").status), [200, 403, 403, 403]);
        all[1].put("/box/other", "x");
        let secret = all[0].secret_key.as_bytes();
        assert!(!server.has_on_devices(secret) && !server.log().contains(&all[0].secret_key));
        assert!(!Database::of(server).run("SELECT value FROM facts").concat().contains(&all[0].secret_key));
    };
    assert_only_one_reads(&server);
    lose_catalog(&mut server);
    assert_only_one_reads(&server);

    server.stop();
    server.settings.push(("S3_SECRET_KEY".into(), "the-owners-next-secret".into()));
    server.settings.push(("S3_PREVIOUS_SECRET_KEY".into(), SECRET_KEY.into()));
    server.restart();
    await_log(&server);
    server.settings.pop();
    lose_catalog(&mut server);
    assert_only_one_reads(&server);
}

#[test]
fn rights_end_with_their_bucket() {
    on_each_catalog(
        "rights on a deleted bucket",
        &[&WITH_S3[..], &[("DEVICES", "4")]].concat(),
        |server, catalog| {
            let (owner, mut user) = (S3::of(server), add_user(server, "user", &["other --read"]));
            owner.put("/other", "");
            for deletion in
                ["/box", "/v1/admin/buckets/box", "/v1/messages/box%2F", "/v1/messages/box%2F?version=null"]
            {
                // A right that is given before its bucket is made holds, and a refused deletion ends none.
                users(server, "allow user box --read --write --configure");
                users(server, "allow public box/k --read");
                owner.call("DELETE /box").assert_s3_error(404, "NoSuchBucket");
                user.put("/box", "");
                user.put("/box/k", "x");
                owner.call("DELETE /box").assert_s3_error(409, "BucketNotEmpty");
                assert_eq!(send(user.unsigned("GET /box/k")).status, 200);

                owner.call("DELETE /box/k");
                let token = std::fs::read_to_string(server.data().join("admin-token")).unwrap();
                let deleted = match deletion {
                    "/box" => user.call("DELETE /box"),
                    _ => send(
                        server.client.delete(format!("{}{deletion}", server.url)).bearer_auth(token.trim()),
                    ),
                };
                assert_eq!(deleted.status, 204, "{deletion}");
                owner.put("/box", "");
                assert_eq!(
                    [user.call("GET /box/k").status, send(user.unsigned("GET /box/k")).status],
                    [403; 2]
                );
                assert!(!users(server, "--json").contains("box"));
                owner.call("DELETE /box");
            }

            users(server, "allow user box --read");
            users(server, "allow public box --read");
            ["PUT /box", "DELETE /box"].iter().for_each(|line| _ = owner.call(line));
            if catalog.url.starts_with("sqlite") {
                user.host = lose_catalog(server).host;
            }
            S3::of(server).put("/box", "");
            assert_eq!([user.call("GET /box/k").status, send(user.unsigned("GET /box/k")).status], [403; 2]);
            assert_eq!(user.call("GET /other").status, 200);
        },
    );
}

#[test]
fn an_open_request_ends_with_its_rights() {
    let (server, owner) = start(&[("DEVICES", "4")]);
    let upload = owner.begin_upload("/box/k", &[]);
    let part = format!(
        "<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>",
        owner.put_part(("/box/k", &upload), 1, "x")
    );
    let requests = [
        ("POST /box?delete".into(), "<Delete><Object><Key>k</Key></Object></Delete>".into()),
        ("PUT /box/k".into(), "small".into()),
        ("PUT /box/k".into(), "large".repeat(60_000)),
        ("PUT /box/k?tagging".into(), "<Tagging><TagSet/></Tagging>".into()),
        ("PUT /box?cors".into(), "<CORSConfiguration/>".into()),
        ("DELETE /box/k".into(), "a body that is only a delay".into()),
        (format!("PUT /box/k?partNumber=2&uploadId={upload}"), "part".into()),
        (
            format!("POST /box/k?uploadId={upload}"),
            format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>"),
        ),
    ];
    for (name, change) in [("a", "remove a"), ("b", "rotate b"), ("c", "revoke c box")] {
        let user = add_user(&server, name, &["box --read --write --delete --configure"]);
        let open = requests.each_ref().map(|(line, body): &(String, String)| {
            let mut stream =
                user.begin(line, &[("content-length", &body.len().to_string()), ("expect", "100-continue")]);
            await_go_ahead(&mut stream);
            stream.write_all(&body.as_bytes()[..body.len() - 1]).unwrap();
            stream
        });
        users(&server, change);
        owner.put("/box/k", "later");
        for (mut stream, (line, body)) in open.into_iter().zip(&requests) {
            stream.write_all(&body.as_bytes()[body.len() - 1..]).unwrap();
            assert_eq!(status_on(&mut stream), 403, "{line} after {change}");
        }
        owner.assert_holds("/box/k", b"later");
    }

    owner.put("/box/long", vec![0; 16 << 20]);
    let mut download =
        add_user(&server, "d", &["box --read"]).begin("GET /box/long", &[("connection", "close")]);
    assert_eq!(status_on(&mut download), 200);
    users(&server, "remove d");
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert!(std::io::copy(&mut download, &mut std::io::sink()).unwrap_or(0) < 16 << 20);
}

#[test]
fn a_change_holds_at_once_on_every_front_end() {
    let Some(database) = Database::postgres("users on two front ends") else { return };
    let (first, owner) = start(&[("CATALOG", &database.url)]);
    owner.put("/box/k", "x");
    let (_second, there) = join(&first);
    let mut user = add_user(&first, "user", &["box --read"]);
    user.host = there.host;
    user.assert_holds("/box/k", b"x");
    users(&first, "revoke user box");
    user.call("GET /box/k").assert_s3_error(403, "AccessDenied");
}

#[test]
fn the_audit_log_has_a_line_for_each_change_and_each_refusal() {
    let (server, owner) = start(&[("AUDIT_LOG", "audit")]);
    owner.set_versioning("box", "Enabled");
    let user = add_user(&server, "user", &["box/in --read --write --delete"]);
    let version = user.put_version("/box/in%0A%22", &[], "x");
    user.call("GET /box/in%0A%22");
    user.call("GET /box/out");
    user.send(
        "POST /box?delete",
        &[],
        "<Delete><Object><Key>in</Key></Object><Object><Key>out</Key></Object></Delete>",
    );
    send(server.client.put(format!("{}/v1/messages/loose", server.url))).ok();

    let text = std::fs::read_to_string(server.root.path().join("audit")).unwrap();
    let lines = Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(lines.iter().all(|line| line["address"] == "127.0.0.1" && line["time"].is_string()), "{text}");
    let own = Vec::from_iter(lines.iter().filter(|line| line["user"] == "user"));
    assert_eq!(
        json!(Vec::from_iter(own.iter().map(|line| [&line["operation"], &line["key"], &line["error"]]))),
        json!([
            ["PutObject", "in\n\"", null],
            ["GetObject", "out", "AccessDenied"],
            ["DeleteObjects", "in", null],
            ["DeleteObjects", "out", "AccessDenied"]
        ])
    );
    assert_eq!(own[0]["version"], *version);
    let count = |user: &str| lines.iter().filter(|line| line["user"] == user).count();
    assert_eq!(["owner", "admin", "anonymous"].map(count), [2, 2, 1], "{text}");
    assert!(!text.contains(&user.secret_key));
}
