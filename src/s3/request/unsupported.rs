//! Refusing what a request asks for and would not get.

use s3s::{S3Result, s3_error};

use super::Exchange;

/// By the beginning of their names: headers that ask for what is lacking, unless they have one of these values.
const HEADERS: [(&str, &[&str], &str); 14] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read"], "ACLs"),
    ("x-amz-grant-", &[], "ACLs"),
    ("x-amz-object-lock-", &[], "object locks"),
    ("x-amz-bucket-object-lock-", &["false"], "object locks"),
    ("x-amz-server-side-encryption-", &[], "customers' and managed keys"),
    ("x-amz-copy-source-server-side-encryption", &[], "customers' keys"),
    ("x-amz-storage-class", &["STANDARD"], "storage classes"),
    ("x-amz-tagging", &["COPY", "REPLACE"], "tags"),
    ("x-amz-website-", &[], "websites"),
    ("x-amz-write-offset-", &[], "appends"),
    ("x-amz-if-match-", &[], "conditions on sizes and times"),
    ("x-amz-mfa", &[], "second factors"),
    ("x-amz-expected-bucket-owner", &[], "accounts"),
    ("x-amz-source-expected-bucket-owner", &[], "accounts"),
];

/// The parameters that a listing may have without a value.
const LISTING_PARAMETERS: [&str; 8] = [
    "prefix",
    "delimiter",
    "marker",
    "start-after",
    "continuation-token",
    "encoding-type",
    "max-keys",
    "fetch-owner",
];

/// With `seals`, new objects are encrypted.
pub fn check(exchange: &Exchange, operation: &str, seals: bool) -> S3Result<()> {
    for (name, value) in exchange.headers.iter().filter(|(_, value)| !value.is_empty()) {
        let is = |text: &&str| value.as_bytes().eq_ignore_ascii_case(text.as_bytes());
        let asks = |(prefix, harmless, _): &&(&str, &[&str], &str)| {
            name.as_str().starts_with(prefix) && !harmless.iter().any(is)
        };
        if let Some((.., feature)) = HEADERS.iter().find(asks) {
            return Err(s3_error!(
                NotImplemented,
                "{feature} are not supported, so the header {name} cannot be honoured"
            ));
        }
        if name == "x-amz-server-side-encryption" && !(seals && is(&"AES256")) {
            return Err(s3_error!(
                NotImplemented,
                "the only encryption is AES256, on a server that has a key_file"
            ));
        }
        if name == "content-range" {
            return Err(s3_error!(
                NotImplemented,
                "an object is written whole; send it without Content-Range"
            ));
        }
    }
    match exchange.query.iter().find(|(name, value)| names_another_resource(operation, name, value)) {
        Some((name, _)) => Err(s3_error!(NotImplemented, "the parameter {name:?} is not supported here")),
        None => Ok(()),
    }
}

/// `s3s` ignores a subresource that it does not know, and so would delete a bucket when asked to delete a setting of it.
fn names_another_resource(operation: &str, name: &str, value: &str) -> bool {
    let is_general = name == "x-id" || name.to_ascii_lowercase().starts_with("x-amz-");
    match operation {
        _ if is_general => false,
        "CreateBucket" | "DeleteBucket" | "PutObject" | "CopyObject" => true,
        "DeleteObject" => name != "versionId",
        "ListObjects" | "ListObjectsV2" => value.is_empty() && !LISTING_PARAMETERS.contains(&name),
        "GetObject" => value.is_empty() && !name.starts_with("response-"),
        _ => false,
    }
}
