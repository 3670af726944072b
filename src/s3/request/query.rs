//! A request's parameters. A presigned URL carries its signature and its headers among them.

use axum::http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};
use s3s::{S3Result, s3_error};

use super::{PAYLOAD_HASH, UNSIGNED_PAYLOAD};
use crate::s3::checksum::Algorithm;
use crate::s3::metadata::CONTENT_HEADERS;

/// All but RFC 3986's unreserved characters.
pub const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const SIGNATURE_PARAMETERS: [&str; 9] = [
    "AWSAccessKeyId",
    "Expires",
    "Signature",
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];

const GUARDS: [&str; 5] =
    ["content-md5", "if-match", "if-modified-since", "if-none-match", "if-unmodified-since"];

/// Names and values, decoded, in the order in which they came.
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn parse(uri: &Uri) -> S3Result<Self> {
        let text = uri.query().unwrap_or_default();
        // A replacement character in place of such bytes would name another key.
        if percent_decode_str(text).decode_utf8().is_err() {
            return Err(s3_error!(InvalidURI, "the query is not UTF-8"));
        }
        Ok(Self(form_urlencoded::parse(text.as_bytes()).into_owned().collect()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    /// Those that are neither part of a signature nor a header.
    pub fn proper(&self) -> impl Iterator<Item = (&str, &str)> {
        self.iter().filter(|(name, _)| !SIGNATURE_PARAMETERS.contains(name) && !is_header(name))
    }

    /// The headers that were sent as such, and those that stand here.
    pub fn merged_into(&self, sent: &HeaderMap) -> S3Result<HeaderMap> {
        let too_many = |_| s3_error!(InvalidArgument, "there are too many parameters");
        let mut merged = HeaderMap::new();
        for (name, value) in self.iter().filter(|(name, _)| is_header(name)) {
            let unfit = || s3_error!(InvalidArgument, "the parameter {name:?} is not fit for a header");
            let name = HeaderName::try_from(name).map_err(|_| unfit())?;
            let value = HeaderValue::try_from(value).map_err(|_| unfit())?;
            // That leaves the sender free to state the hash.
            if name != PAYLOAD_HASH || value != UNSIGNED_PAYLOAD || !sent.contains_key(&name) {
                merged.try_append(name, value).map_err(too_many)?;
            }
        }
        for name in sent.keys() {
            if !merged.contains_key(name) {
                for value in sent.get_all(name) {
                    merged.try_append(name, value.clone()).map_err(too_many)?;
                }
            } else if merged.get_all(name) != sent.get_all(name) && !CONTENT_HEADERS.contains(&name.as_str())
            {
                return Err(s3_error!(InvalidArgument, "the header {name} contradicts the query"));
            }
        }
        Ok(merged)
    }

    /// The SDK for JavaScript presigns the checksum of an empty body by itself, whatever will be sent.
    /// This is the name of such a header.
    pub fn placeholder_checksum(&self) -> Option<String> {
        let algorithm = Algorithm::named(self.get("x-amz-sdk-checksum-algorithm")?).ok()?;
        Some(algorithm.field()).filter(|field| self.get(field) == Some(&algorithm.hasher().finish()))
    }
}

fn is_header(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let is_known =
        lower.starts_with("x-amz-") || CONTENT_HEADERS.contains(&&*lower) || GUARDS.contains(&&*lower);
    is_known && !SIGNATURE_PARAMETERS.contains(&name)
}
