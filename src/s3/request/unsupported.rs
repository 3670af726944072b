//! Refusing what a request asks for and would not get.

use axum::http::Method;
use s3s::{S3Result, s3_error};

use super::Exchange;
use crate::s3::OWNER;

/// Headers that ask for what is lacking.
struct Lack {
    /// The name, or if this ends in a hyphen, the beginning of the names.
    header: &'static str,
    /// The values that ask for nothing.
    harmless: &'static [&'static str],
    feature: &'static str,
}

const fn lack(header: &'static str, harmless: &'static [&'static str], feature: &'static str) -> Lack {
    Lack { header, harmless, feature }
}

/// These describe what is written. Reads and deletions ignore them, as S3's do.
const IN_WRITES: [Lack; 5] = [
    lack("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read"], "ACLs"),
    lack("x-amz-grant-", &[], "ACLs"),
    lack("x-amz-storage-class", &["STANDARD"], "storage classes"),
    lack("x-amz-website-", &[], "websites"),
    lack("x-amz-write-offset-", &[], "appends"),
];

const ANYWHERE: [Lack; 4] = [
    lack("x-amz-server-side-encryption-", &["false"], "customers' and managed keys"),
    lack("x-amz-copy-source-server-side-encryption-", &[], "customers' keys"),
    lack("x-amz-if-match-", &[], "conditions on sizes and times"),
    lack("x-amz-mfa", &[], "second factors"),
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
    let is_write = [Method::PUT, Method::POST].contains(&exchange.method);
    let names_managed_key = exchange.headers.contains_key("x-amz-server-side-encryption-aws-kms-key-id");
    if is_write && names_managed_key && !exchange.headers.contains_key("x-amz-server-side-encryption") {
        return Err(s3_error!(InvalidArgument, "a managed key's id needs x-amz-server-side-encryption"));
    }
    for (name, value) in exchange.headers.iter().filter(|(_, value)| !value.is_empty()) {
        let name = name.as_str();
        let is = |text: &&str| value.as_bytes().eq_ignore_ascii_case(text.as_bytes());
        let asks = |lack: &&Lack| {
            let is_named = name == lack.header || lack.header.ends_with('-') && name.starts_with(lack.header);
            is_named && !lack.harmless.iter().any(is)
        };
        if let Some(Lack { feature, .. }) =
            ANYWHERE.iter().chain(IN_WRITES.iter().filter(|_| is_write)).find(asks)
        {
            return Err(s3_error!(
                NotImplemented,
                "{feature} are not supported, so the header {name} cannot be honoured"
            ));
        }
        if name.ends_with("-expected-bucket-owner") && !is(&OWNER) {
            return Err(s3_error!(AccessDenied, "the owner of every bucket is {OWNER}"));
        }
        if is_write && name == "x-amz-server-side-encryption" && !(seals && is(&"AES256")) {
            return Err(s3_error!(
                NotImplemented,
                "the only encryption is AES256, on a server that has a key_file"
            ));
        }
        if is_write && name == "content-range" {
            return Err(s3_error!(
                NotImplemented,
                "an object is written whole; send it without Content-Range"
            ));
        }
    }
    match exchange.query.proper().find(|(name, value)| names_another_resource(operation, name, value)) {
        Some((name, _)) => Err(s3_error!(NotImplemented, "the parameter {name:?} is not supported here")),
        None => Ok(()),
    }
}

/// `s3s` ignores a subresource that it does not know, and so would delete a bucket when asked to delete a setting of it.
fn names_another_resource(operation: &str, name: &str, value: &str) -> bool {
    match operation {
        _ if name == "x-id" => false,
        "CreateBucket" | "DeleteBucket" | "PutObject" | "CopyObject" => true,
        "DeleteObject" => name != "versionId",
        "ListObjects" | "ListObjectsV2" => value.is_empty() && !LISTING_PARAMETERS.contains(&name),
        // A number is how a link gets past a cache.
        "GetObject" => value.is_empty() && !name.starts_with("response-") && name.parse::<f64>().is_err(),
        _ => false,
    }
}
