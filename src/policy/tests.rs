use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value as Json, json};

use super::pattern::Pattern;
use super::*;

fn parse(statements: Json, holder: Holder) -> Result<Policy, String> {
    Policy::parse(&json!({"Version": "2012-10-17", "Statement": statements}).to_string(), holder, "it".into())
}

/// A statement that allows getting anything, with these fields in place of its own.
fn statement(changes: Json) -> Json {
    let mut statement = json!({"Effect": "Allow", "Action": "s3:GetObject", "Resource": "*"});
    let fields = statement.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    statement
}

fn allows(statements: Json, name: Option<&str>, line: &str) -> bool {
    let (mut words, mut details) = (line.split(' '), Context::default());
    let (action, resource) = (words.next().unwrap().parse().unwrap(), words.next().unwrap_or_default());
    words
        .filter_map(|word| word.split_once('='))
        .for_each(|(key, value)| details.set_typed(key, value).unwrap());
    let request = Request {
        asker: &Asker::new(Standing::User, name.map(Into::into)),
        action,
        resource: resource.trim_end_matches('…'),
        is_prefix: resource.ends_with('…'),
        origin: &Context::default(),
        details: &details,
        deferred: Deferred::Nothing,
        tags: None,
        now: parse_time("2030-06-01T00:00:00Z").unwrap(),
    };
    let own = [Arc::new(parse(statements, Holder::Identity).unwrap())];
    matches!(Rules { own: &own, ..Rules::default() }.decide(&request), Decision::Allowed(_))
}

#[test]
fn each_operator_passes_what_it_should() {
    // The values that pass and those that fail. A dash leaves the key out.
    for (operator, key, values, passing, failing) in [
        ("StringEquals", "s3:prefix", json!(["a*", ""]), "a* ", "ab A* -"),
        ("StringNotEquals", "s3:x-amz-acl", json!(["a", "b"]), "c -", "a b"),
        ("StringEqualsIgnoreCase", "aws:Referer", json!("Äb"), "äB", "ab -"),
        ("StringLike", "S3:PREFIX", json!("h/${aws:username}/?*"), "h/ann/é h/ann/xy", "h/ann/ h/kim/x -"),
        ("StringLikeIfExists", "s3:delimiter", json!("${*}*"), "*a -", "a"),
        ("StringNotLike", "aws:UserAgent", json!("*bot*"), "curl -", "a-bot"),
        ("StringLike", "s3:x-amz-copy-source", json!("/box/*"), "box/k", "boxes/k"),
        ("NumericLessThanEquals", "s3:max-keys", json!(10), "10 -1", "11 -"),
        ("NumericNotEquals", "s3:max-keys", json!(["1", 2]), "3 -", "2"),
        ("DateLessThan", "aws:CurrentTime", json!("2030-06-01T02:00:01+02:00"), "- 2030-01-01", "2030-06-02"),
        ("DateGreaterThan", "aws:CurrentTime", json!(1906502400), "2030-06-01T00:00:01", "-"),
        ("Bool", "aws:SecureTransport", json!(false), "false", "true -"),
        ("IpAddress", "aws:SourceIp", json!(["10.1.0.9/16", "::1"]), "10.1.2.3 ::1", "10.2.0.0 ::2 -"),
        ("NotIpAddress", "aws:SourceIp", json!("10.0.0.0/8"), "11.0.0.1 -", "10.0.0.1"),
        ("Null", "s3:x-amz-server-side-encryption", json!("true"), "-", "AES256"),
        ("Null", "s3:RequestObjectTag/a", json!(false), "b", "-"),
        ("ForAllValues:StringEquals", "s3:RequestObjectTagKeys", json!(["a", "b"]), "a a,b -", "a,c"),
        ("ForAnyValue:StringEquals", "s3:RequestObjectTagKeys", json!("a"), "c,a", "c -"),
        ("StringNotEquals", "s3:RequestObjectTagKeys", json!("a"), "b,c", "b,a"),
    ] {
        let outcomes = [(passing, true), (failing, false)];
        for (given, passes) in
            outcomes.into_iter().flat_map(|(all, is)| all.split(' ').map(move |one| (one, is)))
        {
            let details =
                given.split(',').filter(|value| *value != "-").map(|value| format!(" {key}={value}"));
            let line = format!("GetObject box/k{}", String::from_iter(details));
            let test = json!({operator: {key: values}});
            let (allowing, denying) =
                (json!({"Condition": test}), json!({"Condition": test, "Effect": "Deny"}));
            assert_eq!(allows(statement(allowing), Some("ann"), &line), passes, "{operator} {line}");
            let both = json!([statement(json!({})), statement(denying)]);
            assert_eq!(allows(both, Some("ann"), &line), !passes, "denying {operator} {line}");
        }
    }
}

#[test]
fn a_variable_is_text_and_one_without_a_value_gives_nothing() {
    let home = "arn:aws:s3:::home/${aws:username}/*";
    let inside = || statement(json!({"Resource": home}));
    let outside = |effect| statement(json!({"Resource": null, "NotResource": home, "Effect": effect}));
    assert!(
        allows(inside(), Some("*"), "GetObject home/*/k")
            && !allows(inside(), Some("*"), "GetObject home/ann/k")
    );
    assert!(
        !allows(inside(), None, "GetObject home//k")
            && !allows(outside("Allow"), None, "GetObject home/ann/k")
    );
    assert!(!allows(json!([statement(json!({})), outside("Deny")]), None, "GetObject home/ann/k"));
}

#[test]
fn no_wildcard_makes_an_admin_and_no_version_gets_round_a_denial() {
    for actions in [json!({"Action": "*"}), json!({"Action": null, "NotAction": "s3:DeleteObject"})] {
        assert!(allows(statement(actions.clone()), None, "PutObject box/k"));
        assert!(!allows(statement(actions), None, "admin:ManageUsers"));
    }
    assert!(allows(statement(json!({"Action": "admin:*", "Resource": null})), None, "admin:ManageUsers"));
    assert!(!allows(
        statement(json!({"Action": "admin:*", "Resource": "arn:aws:s3:::box/*"})),
        None,
        "admin:Heal"
    ));
    assert!(!allows(
        statement(json!({"Action": null, "NotAction": "s3:DeleteObject"})),
        None,
        "DeleteObjectVersion box/k"
    ));
    assert!(!allows(statement(json!({})), None, "GetObjectVersion box/k"));
}

#[test]
fn a_prefix_is_denied_if_any_key_under_it_is() {
    let with = |denial| json!([statement(json!({})), statement(denial)]);
    let some = || with(json!({"Effect": "Deny", "Resource": "arn:aws:s3:::box/a/*.log"}));
    let others = || with(json!({"Effect": "Deny", "Resource": null, "NotResource": "arn:aws:s3:::box/a/*"}));
    for (prefix, expected) in
        [("", [false, false]), ("a", [false, false]), ("a/b", [false, true]), ("b", [true, false])]
    {
        assert_eq!(
            [some(), others()].map(|all| allows(all, None, &format!("GetObject box/{prefix}…"))),
            expected,
            "{prefix}"
        );
    }
}

#[test]
fn what_is_not_understood_is_refused_by_name() {
    for (changes, words) in [
        (json!({"Action": "s3:GetObjects"}), "the nearest is s3:GetObject"),
        (json!({"Action": "ec2:*"}), "ec2:*"),
        (json!({"Action": []}), "Action is empty"),
        (json!({"NotAction": "s3:PutObject"}), "both Action and NotAction"),
        (json!({"Effect": "deny"}), "Allow or Deny"),
        (json!({"Resource": null}), "needs a Resource"),
        (json!({"Resource": "box/*"}), "is no resource"),
        (json!({"Resource": "arn:aws:s3:::${aws:user}"}), "no variable"),
        (json!({"Conditions": {}}), "Conditions"),
        (json!({"Principal": "*"}), "only a bucket's policy"),
        (json!({"Condition": {"StringEquals": {"aws:SourceVpc": "a"}}}), "aws:SourceVpc"),
        (json!({"Condition": {"StringEquals": {"tannery:bucket": "a"}}}), "not for policies"),
        (json!({"Condition": {"StringEquals": {}}}), "tests no key"),
        (json!({"Condition": {"StringEqual": {"s3:prefix": "a"}}}), "StringEqual"),
        (json!({"Condition": {"StringLike": {"aws:SourceIp": "10.*"}}}), "no operator"),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0/8"}}}), "10.0.0/8"),
        (json!({"Condition": {"DateLessThan": {"aws:CurrentTime": "soon"}}}), "soon"),
        (json!({"Condition": {"Bool": {"aws:SecureTransport": "no"}}}), "true or false"),
    ] {
        let error = parse(statement(changes), Holder::Identity).unwrap_err();
        assert!(error.starts_with("statement 1: ") && error.contains(words), "{error}");
    }
    for (changes, words) in [
        (json!({}), "needs a Principal"),
        (json!({"NotPrincipal": {"AWS": "ann"}}), "only with Deny"),
        (json!({"Principal": {"Service": "logs"}}), "Service"),
        (json!({"Principal": {"AWS": "arn:aws:iam:::user/a*"}}), "no principal"),
        (json!({"Principal": "*", "Resource": "arn:aws:s3:::boxes/*"}), "not in the bucket"),
    ] {
        let error = parse(statement(changes), Holder::Bucket("box")).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
    let twice = r#"{"Statement": {"Effect": "Deny", "Effect": "Allow", "Action": "*", "Resource": "*"}}"#;
    assert!(Policy::parse(twice, Holder::Identity, String::new()).unwrap_err().contains("comes twice"));
}

#[test]
fn a_statement_for_anybody_is_public_unless_it_names_few() {
    for (condition, is_public) in [
        (json!({}), true),
        (json!({"StringLike": {"aws:Referer": "https://example.com/*"}}), true),
        (json!({"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}), true),
        (json!({"NotIpAddress": {"aws:SourceIp": "10.0.0.1"}}), true),
        (json!({"StringEqualsIfExists": {"aws:username": "ann"}}), true),
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
        (json!({"StringEquals": {"aws:username": "ann"}}), false),
    ] {
        let policy =
            parse(statement(json!({"Principal": "*", "Condition": condition})), Holder::Bucket("box"));
        assert_eq!(!policy.unwrap().public_parts().is_empty(), is_public, "{condition}");
    }
}

fn fits_plainly(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        (['*', rest @ ..], _) => (0..=text.len()).any(|taken| fits_plainly(rest, &text[taken..])),
        ([own, rest @ ..], [first, others @ ..]) => {
            (*own == '?' || own == first) && fits_plainly(rest, others)
        }
        _ => false,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_pattern_fits_as_its_definition_says(
        pattern in prop::collection::vec(prop::sample::select(vec!['a', 'é', '*', '?']), 0..7),
        text in prop::collection::vec(prop::sample::select(vec!['a', 'é', '*']), 0..7),
        cut in 0..7usize,
    ) {
        let (parsed, fits) = (Pattern::parse(&String::from_iter(&pattern), true).unwrap(), fits_plainly(&pattern, &text));
        prop_assert_eq!(parsed.fits(&String::from_iter(&text), None), Some(fits));
        let prefix = String::from_iter(text.iter().take(cut));
        let is_belied = if fits { !parsed.fits_any_under(&prefix, None) } else { parsed.fits_all_under(&prefix, None) };
        prop_assert!(!is_belied);
    }
}

#[test]
fn fuzz_no_policy_panics() {
    let example = json!({"Statement": [statement(json!({
        "Principal": {"AWS": ["arn:aws:iam:::user/ann"]},
        "Resource": "arn:aws:s3:::box/${aws:username}/?*",
        "Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}, "DateLessThan": {"aws:CurrentTime": "2030-01-01"}},
    }))]});
    let words = ["${", "é", "Not", "IfExists", "ForAllValues:", "9999999999999999999"];
    crate::fuzz::run("policies", &[example.to_string().as_bytes()], &words, |input, _| {
        let policy = Policy::parse(&String::from_utf8_lossy(input), Holder::Bucket("box"), String::new());
        policy.map(|policy| policy.public_parts()).is_ok()
    });
}

#[test]
fn a_time_is_in_iso_8601() {
    let times = ["1970-01-02", "1970-01-02T00:00:00", "1970-01-02T01:00:00.000+01:00"];
    assert_eq!(times.map(parse_time), [Some(86_400_000); 3]);
    assert_eq!(parse_time("1970-01-02 00:00:00+00:00"), None);
}
