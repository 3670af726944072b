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
const IN_WRITES: [Lack; 4] = [
    lack("x-amz-grant-", &[], "ACLs other than the canned ones"),
    lack("x-amz-website-", &[], "websites"),
    lack("x-amz-write-offset-", &[], "appends"),
    lack("x-amz-meta-snowball-auto-extract", &["false"], "archives that the server unpacks"),
];

const IN_CHANGES: [Lack; 2] = [
    lack("x-minio-source-", &[], "versions and times that the client chooses"),
    lack("x-amz-rename-source", &[], "renamings"),
];

/// By the beginning of their names, the headers that an operation would pass over, although their sender counts on them.
const MISPLACED: [(&str, &[&str]); 4] = [
    ("CreateBucket", &["x-amz-tagging", "x-amz-object-lock-"]),
    ("CopyObject", &["x-amz-copy-source-range"]),
    ("CreateMultipartUpload", &["x-amz-copy-source"]),
    ("DeleteObject", &["x-minio-force-delete"]),
];

const LOCK_HEADERS: [&str; 3] = ["mode", "retain-until-date", "legal-hold"];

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
    let is_change = !exchange.method.is_safe();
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
        let lacks = ANYWHERE.iter().chain(IN_CHANGES.iter().filter(|_| is_change));
        if let Some(Lack { feature, .. }) = lacks.chain(IN_WRITES.iter().filter(|_| is_write)).find(asks) {
            return Err(s3_error!(
                NotImplemented,
                "{feature} are not supported, so the header {name} cannot be honoured"
            ));
        }
        if is_change && is_unheard(operation, name) && !is(&"false") {
            return Err(s3_error!(NotImplemented, "{operation} cannot honour the header {name}"));
        }
        // A read may pass over such a date, but a change would be made without its guard.
        let is_date = || value.to_str().is_ok_and(|date| httpdate::parse_http_date(date).is_ok());
        if is_change && name.ends_with("if-unmodified-since") && !is_date() {
            return Err(s3_error!(InvalidArgument, "the header {name} is not an HTTP date"));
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
    // MinIO's clients go on without it if they get this answer.
    if operation.starts_with("List") && exchange.query.get("events").is_some() {
        return Err(s3_error!(NotImplemented, "listening for a bucket's events is not supported"));
    }
    let mut parameters = exchange.query.proper().filter(|(name, _)| *name != "x-id");
    let unknown = match is_change {
        true => parameters.filter(|(name, _)| !qualifies(operation, name)).nth(selectors_of(operation)),
        false => parameters.find(|(name, value)| names_another_resource(operation, name, value)),
    };
    match unknown {
        Some((name, _)) => Err(s3_error!(NotImplemented, "the parameter {name:?} is not supported here")),
        None => Ok(()),
    }
}

fn is_unheard(operation: &str, header: &str) -> bool {
    let mut misplaced = MISPLACED.iter().filter(|(own, _)| *own == operation).flat_map(|(_, starts)| *starts);
    misplaced.any(|start| header.starts_with(start))
        || header.strip_prefix("x-amz-object-lock-").is_some_and(|rest| !LOCK_HEADERS.contains(&rest))
}

/// How many parameters select a change. `s3s` ignores any further one, and so would delete a bucket when asked to
/// delete an unknown setting of it, or all rules when asked to delete one.
fn selectors_of(operation: &str) -> usize {
    usize::from(
        !["CreateBucket", "DeleteBucket", "PutObject", "CopyObject", "DeleteObject"].contains(&operation),
    )
}

/// Whether a parameter says which version or part a change is for.
fn qualifies(operation: &str, parameter: &str) -> bool {
    match operation {
        "UploadPart" | "UploadPartCopy" => parameter == "partNumber",
        "DeleteObject"
        | "DeleteObjectTagging"
        | "PutObjectAcl"
        | "PutObjectLegalHold"
        | "PutObjectRetention"
        | "PutObjectTagging" => parameter == "versionId",
        _ => false,
    }
}

/// `s3s` would answer with the listing or the object, when asked for a subresource that it does not know.
fn names_another_resource(operation: &str, name: &str, value: &str) -> bool {
    match operation {
        "ListObjects" | "ListObjectsV2" => value.is_empty() && !LISTING_PARAMETERS.contains(&name),
        // A number is how a link gets past a cache.
        "GetObject" => value.is_empty() && !name.starts_with("response-") && name.parse::<f64>().is_err(),
        _ => false,
    }
}
