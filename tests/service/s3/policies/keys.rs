//! An application's own keys, their rotation, and temporary keys.

use std::process::Stdio;

use super::*;

fn with_keys(server: &Server, access_key: &str, secret_key: &str) -> S3 {
    let mut s3 = S3::of(server);
    (s3.access_key, s3.secret_key) = (access_key.into(), secret_key.into());
    s3
}

fn assume_role(server: &Server, s3: &S3, parameters: &[(&str, &str)], headers: &[(&str, &str)]) -> Answer {
    let mut form = form_urlencoded::Serializer::new(String::from("Action=AssumeRole"));
    let (body, mut sts) =
        (form.extend_pairs(parameters).finish(), with_keys(server, &s3.access_key, &s3.secret_key));
    sts.service = "sts";
    sts.send("POST /", &[headers, &[("x-amz-content-sha256", &sha256(body.as_bytes()))]].concat(), body)
}

/// The keys, and their token.
fn session(server: &Server, s3: &S3, parameters: &[(&str, &str)]) -> (S3, String) {
    let answer = assume_role(server, s3, parameters, &[]);
    let [access, secret, token] =
        ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| answer.elements(name).remove(0));
    (with_keys(server, &access, &secret), token)
}

fn ask((s3, token): &(S3, String), line: &str) -> Answer {
    s3.ask(&format!("{line} x-amz-security-token:{token}"))
}

#[test]
fn an_application_keeps_its_keys_and_a_rotation_can_overlap() {
    let (server, _) = start(&[SMALL[0], SMALL[1], ("AUDIT_LOG", "audit"), ("LOG", "trace,sqlx=off")]);
    let printed = tannery(&server, "users add app --access-key app-key --secret-key first/secret+:= --json");
    for (flags, input) in [
        ("--access-key second", "second-secret\r\n"),
        ("--access-key - --secret-key -", "third\nthird-secret"),
    ] {
        let mut command =
            server.command(&Vec::from_iter(format!("users rotate app --overlap 1h {flags}").split(' ')));
        let mut child = command
            .env("TANNERY_URL", &server.url)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        assert!(child.wait().unwrap().success());
    }
    let all = [("app-key", "first/secret+:="), ("second", "second-secret"), ("third", "third-secret")];
    let statuses = || all.map(|(access, secret)| with_keys(&server, access, secret).call("GET /").status);
    assert_eq!(statuses(), [200; 3]);
    for taken in ["second", ACCESS_KEY, "a/b"] {
        assert_ne!(
            server.run(&["users", "add", "other", "--access-key", taken, "--secret-key", "long-enough"]).0,
            0
        );
    }
    tannery(&server, "users retire app");
    assert_eq!(statuses(), [403, 403, 200]);
    tannery(&server, "users rotate app --overlap 1s");
    eventually("the overlap ends", || (statuses() == [403; 3]).then_some(()));
    let written =
        std::fs::read_to_string(server.root.path().join("audit")).unwrap() + &server.log() + &printed;
    assert!(all.iter().all(|(_, secret)| !written.contains(secret)));
}

#[test]
fn temporary_keys_are_narrowed_by_their_policy_and_end_with_their_user() {
    let (server, owner) = start(&SMALL);
    ["/box/a", "/box/b"].iter().for_each(|path| _ = owner.put(path, "x"));
    let add = || {
        ["users add ann --access-key ann --secret-key anns-secret", "users allow ann box --read"]
            .map(|words| tannery(&server, words))
    };
    add();
    let ann = with_keys(&server, "ann", "anns-secret");
    let policy = document(&[statement("Allow", "*", "box/a")]);
    let (whole, narrow) = (session(&server, &ann, &[]), session(&server, &ann, &[("Policy", &policy)]));
    let statuses = |keys| ["GET /box/a", "GET /box/b", "PUT /box/a"].map(|line| ask(keys, line).status);
    let owners = session(&server, &owner, &[("Policy", &policy)]);
    assert_eq!([&whole, &narrow, &owners].map(statuses), [[200, 200, 403], [200, 403, 403], [200, 403, 200]]);
    assert_eq!(ask(&owners, "DELETE /box?policy").status, 403);

    // Neither another session's token nor further keys widen it.
    assert_eq!(narrow.0.call("GET /box/a").status, 403);
    assert_eq!(narrow.0.send("GET /box/b", &[("x-amz-security-token", &whole.1)], "").status, 403);
    assert_eq!(assume_role(&server, &narrow.0, &[], &[("x-amz-security-token", &narrow.1)]).status, 403);
    assert_eq!(
        send(narrow.0.presigned(&format!("GET /box/a?X-Amz-Security-Token={}", narrow.1))).status,
        200
    );
    assert_eq!(owners.0.post_form(&[("key", "a"), ("x-amz-security-token", &owners.1)]).status, 204);
    for (parameter, code) in [
        (("Policy", "{}"), "MalformedPolicyDocument"),
        (("PolicyArns.member.1.arn", "a"), "InvalidParameterValue"),
        (("DurationSeconds", "999999999"), "InvalidRequest"),
    ] {
        assume_role(&server, &ann, &[parameter], &[]).assert_s3_error(400, code);
    }
    assert_eq!(send(ann.unsigned("POST /").body("Action=AssumeRole")).status, 403);

    let brief = session(&server, &ann, &[("DurationSeconds", "1")]);
    eventually("it expires", || {
        (ask(&brief, "GET /box/a").elements("Code") == ["ExpiredToken"]).then_some(())
    });
    tannery(&server, "users revoke ann box");
    assert_eq!(statuses(&whole), [403; 3]);
    tannery(&server, "users remove ann");
    add();
    ask(&whole, "GET /box/a").assert_s3_error(403, "InvalidAccessKeyId");
}
