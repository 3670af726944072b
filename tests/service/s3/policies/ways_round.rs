//! What a policy forbids cannot be done in another way.

use super::*;

fn on_condition(statement: Value, operator: &str, key: &str, value: Value) -> Value {
    with(statement, "Condition", json!({operator: {key: value}}))
}

#[test]
fn a_denied_key_is_not_reached_by_a_copy_a_batch_a_form_a_link_or_a_rule() {
    let (server, owner) = start(&SMALL);
    ["/box/open", "/box/vault/k"].iter().for_each(|path| _ = owner.put(path, "x"));
    let user = user_with(
        &server,
        "user",
        &[statement("Allow", "*", "*"), statement("Deny", "*Object", "box/vault/*")],
    );
    let upload = user.begin_upload("/box/copy", &[]);
    let rule = |filter: &str| {
        let rule =
            format!("<Rule>{filter}<Status>Enabled</Status><Expiration><Days>1</Days></Expiration></Rule>");
        format!("PUT /box?lifecycle <LifecycleConfiguration>{rule}</LifecycleConfiguration>")
    };
    user.assert_rights(
        &["PUT /box/copy x-amz-copy-source:box/open", &rule("<Filter><Prefix>vaults/</Prefix></Filter>")],
        &[
            "GET /box/vault%2Fk",
            "GET /box/vault/k?versionId=null",
            "PUT /box/copy x-amz-copy-source:/box/vault%2Fk",
            "PUT /box/copy x-amz-copy-source:box/vault/k?versionId=null",
            "PUT /box/vault/k x-amz-copy-source:box/open",
            &format!("PUT /box/copy?partNumber=1&uploadId={upload} x-amz-copy-source:box/vault/k"),
            "POST /box?delete <Delete><Object><Key>copy</Key></Object><Object><Key>vault/k</Key></Object></Delete>",
            "POST /box?delete <Delete><Object><Key>vault/k</Key><VersionId>null</VersionId></Object></Delete>",
            &rule("<Filter/>"),
            &rule("<Prefix>vault/a</Prefix>"),
            &rule("<Filter><And><Prefix>va</Prefix></And></Filter>"),
        ],
    );
    for line in [
        "GET /box/vault/k?x-id=1",
        "PUT /box/vault/k?x-id=1",
        "PUT /box/copy?x-amz-copy-source=box%2Fvault%2Fk",
    ] {
        assert_eq!(send(user.presigned(line)).status, 403, "{line}");
    }
    assert_eq!(
        ["vault/${filename}", "${filename}"].map(|key| user.post_form(&[("key", key)]).status),
        [403, 204]
    );
    assert_eq!(owner.call("GET /box").elements("Key"), ["a.txt", "open", "vault/k"]);
}

#[test]
fn deleting_is_not_erasing_and_erasing_is_not_bypassing() {
    let (server, owner) = start(&SMALL);
    owner.assert_rights(&["PUT /locked x-amz-bucket-object-lock-enabled:true"], &[]);
    let lock = [
        ("x-amz-object-lock-mode", "GOVERNANCE"),
        ("x-amz-object-lock-retain-until-date", "2099-01-01T00:00:00"),
    ];
    let erase = format!(
        "DELETE /locked/k?versionId={} x-amz-bypass-governance-retention:true",
        owner.put_version("/locked/k", &lock, "x")
    );
    let user = user_with(
        &server,
        "user",
        &[statement("Allow", "DeleteObject BypassGovernanceRetention", "locked/*")],
    );
    user.assert_rights(&["DELETE /locked/k"], &[&erase]);
    set_policy(&server, "user", &[statement("Allow", "DeleteObjectVersion", "locked/*")]);
    user.assert_rights(&[], &[&erase]);
    set_policy(
        &server,
        "user",
        &[statement("Allow", "DeleteObjectVersion BypassGovernanceRetention", "locked/k")],
    );
    user.assert_rights(&[&erase], &[]);
}

#[test]
fn a_listing_keeps_to_its_prefix() {
    let (server, owner) = start(&SMALL);
    owner.put("/box/other", "x");
    let listing = on_condition(
        statement("Allow", "ListBucket*", "box"),
        "StringLikeIfExists",
        "s3:prefix",
        json!("home/*"),
    );
    let user = user_with(&server, "user", &[listing]);
    user.assert_rights(
        &["GET /box?prefix=home%2F", "GET /box?prefix=home%2Fa&versions"],
        &[
            "GET /box",
            "GET /box?prefix=home",
            "GET /box?list-type=2&start-after=home%2F",
            "GET /box?versions",
            "GET /box?uploads",
        ],
    );
    assert_eq!(
        ["HEAD /box/home/absent", "HEAD /box/absent", "HEAD /box/other"].map(|line| user.call(line).status),
        [404, 403, 403]
    );
    owner.set_bucket_policy(&[to_anybody(on_condition(
        statement("Allow", "ListBucket", "box"),
        "StringLike",
        "s3:prefix",
        json!("home/*"),
    ))]);
    assert_eq!(owner.status_for_strangers("GET /box?prefix=home/&prefix="), 400);
}

#[test]
fn conditions_on_tags_hold_for_each_way_of_reading_and_giving_them() {
    let (server, owner) = start(&SMALL);
    owner.assert_rights(
        &["PUT /box/secret x-amz-tagging:class=secret", "PUT /box/red x-amz-tagging:colour=red"],
        &[],
    );
    let denial = |actions, key, value| {
        on_condition(statement("Deny", actions, "*"), "StringEquals", key, json!(value))
    };
    let user = user_with(
        &server,
        "user",
        &[
            statement("Allow", "*", "*"),
            denial("*Object *ObjectTagging", "s3:ExistingObjectTag/class", "secret"),
            denial("PutObjectTagging", "s3:RequestObjectTag/colour", "red"),
        ],
    );
    let red = "<Tagging><TagSet><Tag><Key>colour</Key><Value>red</Value></Tag></TagSet></Tagging>";
    user.assert_rights(
        &[
            "GET /box/red",
            "PUT /box/new x-amz-tagging:colour=blue",
            "PUT /box/new x-amz-copy-source:box/red x-amz-tagging-directive:REPLACE",
        ],
        &[
            "GET /box/secret",
            "GET /box/secret?versionId=null",
            "PUT /box/secret",
            "DELETE /box/secret?tagging",
            "PUT /box/new x-amz-copy-source:box/secret",
            "POST /box?delete <Delete><Object><Key>secret</Key></Object></Delete>",
            "PUT /box/new x-amz-tagging:colour=%72ed",
            "POST /box/new?uploads x-amz-tagging:colour=red",
            "PUT /box/new x-amz-copy-source:box/red x-amz-tagging:colour=blue",
            &format!("PUT /box/new?tagging {red}"),
        ],
    );
    assert_eq!(user.post_form(&[("key", "new"), ("tagging", red)]).status, 403);
}

#[test]
fn a_demand_for_encryption_binds_the_owner_and_lets_parts_through() {
    let (_server, owner) = start_sealing(&SMALL);
    let unencrypted = on_condition(
        statement("Deny", "PutObject", "box/*"),
        "Null",
        "s3:x-amz-server-side-encryption",
        json!(true),
    );
    owner.set_bucket_policy(&[to_anybody(unencrypted)]);
    owner.assert_rights(
        &["PUT /box/k x-amz-server-side-encryption:AES256"],
        &["PUT /box/k", "POST /box/k?uploads"],
    );
    let upload = owner.begin_upload("/box/k", &[("x-amz-server-side-encryption", "AES256")]);
    assert_eq!(
        owner.complete(("/box/k", &upload), &[owner.put_part(("/box/k", &upload), 1, "x")]).status,
        200
    );

    owner.set_bucket_policy(&[to_anybody(statement("Deny", "*", "box box/*"))]);
    owner.assert_rights(&["GET /box?policy"], &["GET /box/k"]);
    owner.assert_rights(&["DELETE /box?policy", "GET /box/k"], &[]);
}

#[test]
fn only_a_trusted_proxy_says_where_a_request_comes_from() {
    let conditions =
        json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}, "Bool": {"aws:SecureTransport": true}});
    for (proxies, statuses) in [("192.0.2.1", [403; 4]), ("127.0.0.1,192.0.2.0/24", [200, 200, 403, 403])] {
        let (_server, owner) = start(&[SMALL[0], SMALL[1], ("TRUSTED_PROXIES", proxies)]);
        owner.set_bucket_policy(&[with(
            to_anybody(statement("Allow", "ListBucket", "box")),
            "Condition",
            conditions.clone(),
        )]);
        let ask = |(hops, scheme)| {
            send(
                owner
                    .unsigned("GET /box")
                    .header("x-forwarded-for", hops)
                    .header("x-forwarded-proto", scheme),
            )
            .status
        };
        let cases = [
            ("10.0.0.1", "https"),
            ("10.0.0.1, 192.0.2.9", "https"),
            ("10.0.0.1, 11.0.0.1", "https"),
            ("10.0.0.1", "http"),
        ];
        assert_eq!(cases.map(ask), statuses);
    }
}

#[test]
fn only_all_four_rights_can_share_a_bucket() {
    let (server, owner) = start(&SMALL);
    owner.put("/box/k", "x");
    let sharing = [
        "PUT /box/k?acl x-amz-acl:public-read",
        "PUT /box/new x-amz-acl:authenticated-read",
        "POST /box/new?uploads x-amz-acl:public-read",
        "PUT /box?acl x-amz-acl:public-read-write",
        "DELETE /box?policy",
        "DELETE /box?publicAccessBlock",
        "DELETE /box?ownershipControls",
    ];
    let rights = ["--read", "--write", "--delete", "--configure"];
    for lacking in rights {
        let others = Vec::from_iter(rights.into_iter().filter(|right| *right != lacking)).join(" ");
        let user = add_user(&server, &lacking[2..], &[&format!("box {others}"), &format!("other {lacking}")]);
        user.assert_rights(&[], &sharing);
        assert_eq!(user.post_form(&[("key", "new"), ("acl", "public-read")]).status, 403);
    }
    add_user(&server, "all", &["box --read --write", "b* --delete --configure"]).assert_rights(&sharing, &[]);
}
