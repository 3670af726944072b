//! Whether a form keeps to the policy that its signer has set.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use s3s::{S3Result, s3_error};
use serde::Deserialize;
use serde_json::Value;

use super::Fields;
use crate::policy::parse_time;

/// The fields that a policy need not speak of, besides `x-ignore-*`, and checksums, which can only refuse a file.
const FREE: [&str; 4] = ["awsaccesskeyid", "policy", "signature", "x-amz-signature"];

#[derive(Deserialize)]
struct Policy {
    expiration: String,
    conditions: Vec<Value>,
}

/// Returns the sizes that the file may have.
pub fn check(fields: &Fields, now: SystemTime) -> S3Result<RangeInclusive<u64>> {
    let invalid = |cause: &str| s3_error!(InvalidPolicyDocument, "the policy is not valid: {cause}");
    let broken = |cause: String| s3_error!(AccessDenied, "Invalid according to Policy: {cause}");
    let json = BASE64_STANDARD.decode(fields.get("policy").map_or("", |policy| policy.trim()));
    let policy: Policy = serde_json::from_slice(&json.map_err(|_| invalid("it is not base64"))?)
        .map_err(|_| invalid("it must be JSON, with an expiration and conditions"))?;
    let end =
        parse_time(&policy.expiration).ok_or_else(|| invalid("its expiration is no time in ISO 8601"))?;
    if end < now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64 {
        return Err(broken("Policy expired.".into()));
    }
    let (mut sizes, mut covered) = (0..=u64::MAX, HashSet::new());
    for condition in &policy.conditions {
        let text = |value: &'_ Value| {
            value.as_str().map(String::from).ok_or_else(|| invalid("a condition needs text"))
        };
        let number = |value: &Value| value.as_u64().or_else(|| value.as_str()?.parse().ok());
        let tests = match (condition.as_object(), condition.as_array().map(Vec::as_slice)) {
            (Some(pairs), _) if !pairs.is_empty() => pairs
                .iter()
                .map(|(name, value)| Ok(("eq".into(), name.clone(), text(value)?)))
                .collect::<S3Result<_>>()?,
            (_, Some([operator, least, most])) if *operator == "content-length-range" => {
                let (least, most) =
                    number(least).zip(number(most)).ok_or_else(|| invalid("a size is no number"))?;
                sizes = least.max(*sizes.start())..=most.min(*sizes.end());
                Vec::new()
            }
            (_, Some([operator, name, value])) => {
                let name = text(name)?
                    .strip_prefix('$')
                    .map(String::from)
                    .ok_or_else(|| invalid("a field lacks its $"))?;
                vec![(text(operator)?.to_ascii_lowercase(), name, text(value)?)]
            }
            _ => return Err(invalid("a condition is neither an object nor a list of three")),
        };
        for (operator, name, wanted) in tests {
            let name = name.to_ascii_lowercase();
            let given = fields.get(&name).map_or("", String::as_str);
            let holds = match operator.as_str() {
                "eq" => given == wanted,
                // A browser goes by the last of several types.
                "starts-with" if name == "content-type" => {
                    given.split(',').all(|kind| kind.trim().starts_with(&wanted))
                }
                "starts-with" => given.starts_with(&wanted),
                _ => return Err(invalid("the only operators are eq, starts-with and content-length-range")),
            };
            if !holds {
                return Err(broken(format!("Policy Condition failed: {condition}")));
            }
            covered.insert(name);
        }
    }
    let is_free = |name: &str| {
        FREE.contains(&name) || ["x-ignore-", "x-amz-checksum-"].iter().any(|start| name.starts_with(start))
    };
    match fields.keys().find(|name| !covered.contains(*name) && !is_free(name)) {
        Some(name) => Err(broken(format!("Extra input fields: {name}"))),
        None => Ok(sizes),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn outcome(conditions: Value, given: &[(&str, &str)]) -> Result<RangeInclusive<u64>, String> {
        let policy = json!({"expiration": "2030-01-01T00:00:00.000Z", "conditions": conditions});
        let mut fields: Fields =
            given.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        fields.insert("policy".into(), BASE64_STANDARD.encode(policy.to_string()));
        check(&fields, SystemTime::UNIX_EPOCH).map_err(|error| error.code().as_str().into())
    }

    #[test]
    fn every_field_must_be_covered_and_every_condition_hold() {
        let conditions =
            || json!([{"bucket": "box"}, ["starts-with", "$Key", "in/"], ["content-length-range", 1, "9"]]);
        let denied = Err("AccessDenied".into());
        assert_eq!(
            outcome(conditions(), &[("bucket", "box"), ("key", "in/a"), ("x-ignore-b", "")]),
            Ok(1..=9)
        );
        assert_eq!(outcome(conditions(), &[("bucket", "box"), ("key", "out/a")]), denied);
        assert_eq!(outcome(conditions(), &[("bucket", "boxes"), ("key", "in/a")]), denied);
        assert_eq!(
            outcome(conditions(), &[("bucket", "box"), ("key", "in/a"), ("x-amz-meta-b", "")]),
            denied
        );
        assert_eq!(
            outcome(
                json!([["starts-with", "$content-type", "image/"]]),
                &[("content-type", "image/png,text/html")]
            ),
            denied
        );
        assert_eq!(outcome(json!([["matches", "$key", ""]]), &[]), Err("InvalidPolicyDocument".into()));
    }
}
