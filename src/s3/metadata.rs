//! What is kept with an object: headers under their own names, as the client sent them.

use std::time::{Duration, SystemTime};

use s3s::dto::{ETag, Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use super::checksum;
use crate::blob::{LATEST_TIME, Metadata};
use crate::catalog::Head;
use crate::conditions::joined;
use crate::policy::parse_time;

/// The entry that has the ETag, without its quotes.
pub const ETAG: &str = "etag";

pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// The entry that has the storage class, unless that is the first of these. All are stored alike.
pub const CLASS: &str = "x-amz-storage-class";
const CLASSES: [&str; 11] = [
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "GLACIER",
    "DEEP_ARCHIVE",
    "EXPRESS_ONEZONE",
    "OUTPOSTS",
    "SNOW",
];

const USER_PREFIX: &str = "x-amz-meta-";

/// S3's limits on the user's names and values, and on all headers.
const MAX_USER_BYTES: usize = 2 << 10;
const MAX_BYTES: usize = 8 << 10;

/// Whether an entry is the client's description of the object, rather than derived from its bytes.
pub fn is_descriptive(name: &str) -> bool {
    name.starts_with(USER_PREFIX) || CONTENT_HEADERS.contains(&name)
}

pub fn is_checksum(name: &str) -> bool {
    name.starts_with(checksum::PREFIX)
}

/// The description that a request gives.
pub fn described_by(headers: &axum::http::HeaderMap) -> S3Result<Metadata> {
    let names = headers.keys().map(|name| name.as_str()).filter(|name| is_descriptive(name));
    let mut metadata: Metadata =
        names.filter_map(|name| Some((name.to_owned(), joined(headers, name)?))).collect();
    if let Some(codings) = metadata.get_mut("content-encoding") {
        // That coding was for the way here only.
        let kept = codings.split(',').filter(|coding| !coding.trim().eq_ignore_ascii_case("aws-chunked"));
        *codings = kept.collect::<Vec<_>>().join(",").trim().to_owned();
    }
    metadata.retain(|name, value| !value.is_empty() || name.starts_with(USER_PREFIX));
    let sizes =
        metadata.iter().map(|(name, value)| (name.strip_prefix(USER_PREFIX), name.len(), value.len()));
    let user_bytes: usize = sizes.clone().filter_map(|(own, _, value)| Some(own?.len() + value)).sum();
    if user_bytes > MAX_USER_BYTES || sizes.map(|(_, name, value)| name + value).sum::<usize>() > MAX_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "user metadata may have {MAX_USER_BYTES} bytes, and {MAX_BYTES} together with the content headers"
        ));
    }
    metadata.extend(class_asked_by(headers)?);
    Ok(metadata)
}

/// The entry for the storage class that a write names.
pub fn class_asked_by(headers: &axum::http::HeaderMap) -> S3Result<Option<(String, String)>> {
    let Some(class) = joined(headers, CLASS).filter(|class| !class.is_empty()) else { return Ok(None) };
    match CLASSES.iter().position(|known| *known == class) {
        Some(index) => Ok((index > 0).then(|| (CLASS.into(), class))),
        None => Err(s3_error!(InvalidStorageClass, "a storage class is one of {}", CLASSES.join(", "))),
    }
}

pub fn class_of<Class: From<String>>(metadata: &Metadata) -> Option<Class> {
    Some(metadata.get(CLASS).map_or(CLASSES[0], String::as_str).to_owned().into())
}

/// A time in ISO 8601, as `s3s` can read it.
pub fn with_zone(text: &str) -> Option<String> {
    let milliseconds = u64::try_from(parse_time(text)?).unwrap_or(0);
    Some(humantime::format_rfc3339_millis(precise_time(milliseconds)).to_string())
}

/// A message that was not written through S3 has no MD5. Its ETag then has the form of a multipart
/// object's, which clients know not to be one.
pub fn etag_text(head: &Head) -> String {
    head.metadata.get(ETAG).cloned().unwrap_or_else(|| format!("{:.32}-1", head.blake3))
}

pub fn etag(head: &Head) -> Option<ETag> {
    Some(ETag::Strong(etag_text(head)))
}

pub fn part_etag(metadata: &Metadata) -> Option<ETag> {
    metadata.get(ETAG).cloned().map(ETag::Strong)
}

/// Of milliseconds since 1970, which are cut to what a date can show.
pub fn precise_time(milliseconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds.min(LATEST_TIME / 1000))
}

pub fn timestamp(seconds: u64) -> Option<Timestamp> {
    Some(precise_time(seconds.saturating_mul(1000)).into())
}

/// There are none before 1970.
pub fn milliseconds_of(time: &Timestamp) -> Option<u64> {
    let mut text = Vec::new();
    time.format(TimestampFormat::EpochSeconds, &mut text).ok()?;
    let seconds: f64 = str::from_utf8(&text).ok()?.parse().ok()?;
    (seconds >= 0.0).then(|| (seconds * 1000.0).round() as u64)
}
