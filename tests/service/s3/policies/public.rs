//! What is public, and what the public can learn.

use super::*;

fn public_parts(server: &Server) -> Value {
    server.call("GET /v1/admin/buckets").ok()["buckets"][0]["public"].clone()
}

fn block(owner: &S3, setting: &str) {
    owner.put(
        "/box?publicAccessBlock",
        format!(
            "<PublicAccessBlockConfiguration><{setting}>true</{setting}></PublicAccessBlockConfiguration>"
        ),
    );
}

#[test]
fn a_policy_opens_what_it_names_until_it_is_blocked_or_its_bucket_goes() {
    let (server, owner) = start(&SMALL);
    let (ann, kim) = (add_user(&server, "ann", &[]), add_user(&server, "kim", &[]));
    ["/box/site/k", "/box/k"].iter().for_each(|path| _ = owner.put(path, "x"));
    tannery(&server, "groups add staff ann");
    let of_staff = with(
        statement("Allow", "GetObject", "box/*"),
        "Principal",
        json!({"AWS": "arn:aws:iam:::group/staff"}),
    );
    owner.set_bucket_policy(std::slice::from_ref(&of_staff));
    assert_eq!(
        (public_parts(&server), owner.call("GET /box?policyStatus").elements("IsPublic")),
        (json!([]), vec!["false".into()])
    );
    let statements = [of_staff, to_anybody(statement("Allow", "GetObject", "box/site/*"))];
    owner.set_bucket_policy(&statements);
    assert_eq!(owner.call("GET /box?policy").text(), document(&statements));
    assert!(tannery(&server, "buckets").contains("read box/site/*"));
    assert_eq!(owner.call("GET /box?policyStatus").elements("IsPublic"), ["true"]);
    let lines =
        ["GET /box/site/k", "GET /box/k", "GET /box", "PUT /box/site/k", "GET /box/site/k?versionId=null"];
    assert_eq!(lines.map(|line| owner.status_for_strangers(line)), [200, 403, 403, 403, 403]);
    kim.assert_rights(&["GET /box/site/k"], &["GET /box/k"]);

    tannery(&server, "users allow public box/k --read");
    block(&owner, "RestrictPublicBuckets");
    assert_eq!(
        (lines.map(|line| owner.status_for_strangers(line)), public_parts(&server)),
        ([403; 5], json!([]))
    );
    ann.assert_rights(&["GET /box/k"], &[]);
    block(&owner, "BlockPublicPolicy");
    owner.send("PUT /box?policy", &[], document(&statements)).assert_s3_error(403, "AccessDenied");
    assert_ne!(server.run(&["users", "allow", "public", "box", "--read"]).0, 0);

    owner.assert_rights(
        &["DELETE /box/k", "DELETE /box/site/k", "DELETE /box", "PUT /box", "PUT /box/site/k"],
        &[],
    );
    assert_eq!(owner.status_for_strangers("GET /box/site/k"), 403);
}

#[test]
fn an_acl_opens_one_version_and_no_copy_or_successor() {
    let (server, owner) = start(&SMALL);
    owner.set_versioning("box", "Enabled");
    let version = owner.put_version("/box/k", &[("x-amz-acl", "public-read")], "x");
    let upload = owner.begin_upload("/box/parts", &[("x-amz-acl", "public-read")]);
    owner.complete(("/box/parts", &upload), &[owner.put_part(("/box/parts", &upload), 1, "x")]);
    let copies = ["PUT /box/copy x-amz-copy-source:box/k", "PUT /box/shared x-amz-copy-source:box/parts"];
    owner.assert_rights(&[copies[0], copies[1], "PUT /box/signed x-amz-acl:authenticated-read"], &[]);
    let statuses = || {
        ["k", "parts", "copy", "shared", "signed", "absent"]
            .map(|key| owner.status_for_strangers(&format!("GET /box/{key}")))
    };
    assert_eq!(statuses(), [200, 200, 403, 403, 403, 403]);
    add_user(&server, "user", &[]).assert_rights(&["GET /box/signed"], &["GET /box/copy", "GET /box"]);
    assert_eq!(public_parts(&server), json!(["read the objects whose ACL says so"]));

    // As a client that copies an ACL does it.
    owner.put("/box/copy?acl", owner.call("GET /box/k?acl").text());
    owner.put("/box/k", "private");
    assert_eq!(statuses(), [403, 200, 200, 403, 403, 403]);
    assert_eq!(owner.status_for_strangers(&format!("GET /box/k?versionId={version}")), 403);

    block(&owner, "IgnorePublicAcls");
    assert_eq!(statuses(), [403; 6]);
    block(&owner, "BlockPublicAcls");
    owner.assert_rights(
        &["PUT /box/k x-amz-acl:private"],
        &["PUT /box/k x-amz-acl:public-read", "PUT /box?acl x-amz-acl:public-read"],
    );
    owner.put("/box?ownershipControls", "<OwnershipControls><Rule><ObjectOwnership>BucketOwnerEnforced</ObjectOwnership></Rule></OwnershipControls>");
    assert_eq!(statuses(), [403; 6]);
    owner.ask("PUT /box/k x-amz-acl:public-read").assert_s3_error(400, "AccessControlListNotSupported");
}

#[test]
fn strangers_write_only_where_a_bucket_invites_them() {
    let (server, owner) = start(&SMALL);
    let mut stranger = S3::of(&server);
    stranger.access_key.clear();
    owner.put("/box/k", "secret");
    assert_eq!(stranger.post_form(&[("key", "in/a")]).status, 403);
    owner.set_bucket_policy(&[to_anybody(statement("Allow", "PutObject", "box/in/*"))]);
    assert_eq!(["in/a", "a"].map(|key| stranger.post_form(&[("key", key)]).status), [204, 403]);
    let lines = [
        "PUT /box/in/b",
        "PUT /box/b",
        "DELETE /box/in/a",
        "PUT /box/in/b?x-amz-acl=public-read",
        "PUT /box/in/b?x-amz-copy-source=box/k",
    ];
    assert_eq!(
        lines.map(|line| send(owner.unsigned(line).body("").header("content-length", 0)).status),
        [200, 403, 403, 403, 403]
    );
}

#[test]
fn the_public_sees_no_locks_tags_or_deletions() {
    let (server, owner) = start(&SMALL);
    let held = "PUT /locked/k x-amz-object-lock-legal-hold:ON x-amz-tagging:a=b x-amz-object-lock-mode:GOVERNANCE x-amz-object-lock-retain-until-date:2099-01-01";
    owner.assert_rights(
        &[
            "PUT /locked x-amz-bucket-object-lock-enabled:true",
            held,
            "PUT /locked/gone",
            "DELETE /locked/gone",
        ],
        &[],
    );
    tannery(&server, "users allow public locked --read");
    let telling = |answer: Answer| {
        answer
            .headers
            .keys()
            .filter(|name| name.as_str().contains("lock") || name.as_str().contains("tagging"))
            .count()
    };
    assert_eq!([owner.call("GET /locked/k"), send(owner.unsigned("GET /locked/k"))].map(telling), [4, 0]);
    let absence = |answer: Answer| {
        (answer.status, answer.header("x-amz-delete-marker").to_owned(), answer.headers.len())
    };
    let [gone, never] =
        ["gone", "never"].map(|key| absence(send(owner.unsigned(&format!("GET /locked/{key}")))));
    assert_eq!((gone, &*absence(owner.call("GET /locked/gone")).1), (never, "true"));
}
