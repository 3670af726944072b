//! Whether a request was signed with the owner's keys, or with a user's.
//!
//! `s3s` can check signatures too, but only of a request that it then parses as it stands. It would
//! refuse regions, dates and metadata that S3 accepts, and overlook the headers in a presigned URL.

mod v2;
mod v4;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use s3s::{S3Error, S3Result, s3_error};
pub use v4::Chain;

use super::caller::Keyring;
use super::query::Query;

/// How far a client's clock may be from ours.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);

/// A request as it was sent, and what it is checked against.
pub struct Unverified<'a> {
    pub head: &'a Parts,
    pub query: &'a Query,
    /// With those in the query.
    pub headers: &'a HeaderMap,
    /// The bucket that the host names.
    pub hosted_bucket: Option<&'a str>,
    pub keys: &'a Keyring<'a>,
    pub now: SystemTime,
    /// That which the scope of Signature V4 must name.
    pub service: &'a str,
}

impl Unverified<'_> {
    /// Signature V4 also yields what the signatures of the body's chunks follow from. A request without
    /// a signature passes, and asks for no secret.
    pub fn verify(&self) -> S3Result<Option<Chain>> {
        let header = self.head.headers.get(AUTHORIZATION).map(|value| value.to_str().unwrap_or_default());
        match (header, self.query.get("X-Amz-Signature"), self.query.get("Signature")) {
            (None, None, None) => Ok(None),
            (Some(header), None, None) => match header.split_once(' ') {
                Some((v4::ALGORITHM, fields)) => v4::verify_header(self, fields).map(Some),
                Some(("AWS", fields)) => v2::verify_header(self, fields).map(|()| None),
                _ => Err(unknown_mechanism()),
            },
            (None, Some(signature), None) => v4::verify_query(self, signature).map(Some),
            (None, None, Some(signature)) => v2::verify_query(self, signature).map(|()| None),
            _ => Err(s3_error!(InvalidArgument, "sign either the header or the query, and only once")),
        }
    }

    fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// When a request that is signed in its header was made, which must be about now.
    fn time(&self) -> S3Result<SystemTime> {
        let time = self.header("x-amz-date").or_else(|| self.header("date")).and_then(parse_time);
        let time = time.ok_or_else(|| s3_error!(AccessDenied, "a valid x-amz-date or Date is needed"))?;
        let skew = self.now.duration_since(time).unwrap_or_else(|ahead| ahead.duration());
        if skew > MAX_SKEW { Err(skewed()) } else { Ok(time) }
    }
}

/// By their names in lower case.
pub type Fields = BTreeMap<String, String>;

/// Whether a form's policy was signed.
pub fn verify_policy(keys: &Keyring, fields: &Fields) -> S3Result<()> {
    let unsigned =
        || s3_error!(AccessDenied, "a form needs a policy, a signature and the access key that made it");
    let field = |name: &str| fields.get(name).map(String::as_str).ok_or_else(unsigned);
    match fields.get("x-amz-algorithm").map(String::as_str) {
        None => v2::verify_policy(keys, field("awsaccesskeyid")?, field("policy")?, field("signature")?),
        Some(v4::ALGORITHM) => {
            v4::verify_policy(keys, field("x-amz-credential")?, field("policy")?, field("x-amz-signature")?)
        }
        Some(_) => Err(unknown_mechanism()),
    }
}

/// `20130524T000000Z`, or an HTTP date, whose zone some clients write as a number.
fn parse_time(text: &str) -> Option<SystemTime> {
    if text.len() == 16 && text.is_ascii() {
        let date = [&text[..4], &text[4..6], &text[6..11]].join("-");
        return humantime::parse_rfc3339(&[&date, &text[11..13], &text[13..]].join(":")).ok();
    }
    let without_zone = [" +0000", " -0000", " UTC"].into_iter().find_map(|zone| text.strip_suffix(zone));
    httpdate::parse_http_date(&without_zone.map_or(text.into(), |time| format!("{time} GMT"))).ok()
}

/// All values of a header, as both versions sign them.
fn signed_values(headers: &HeaderMap, name: &str) -> S3Result<String> {
    let values = headers.get_all(name).iter().map(|value| str::from_utf8(value.as_bytes().trim_ascii()));
    let values: Result<Vec<_>, _> = values.collect();
    Ok(values.map_err(|_| s3_error!(InvalidArgument, "the header {name} is not UTF-8"))?.join(","))
}

/// Clients look for these words.
fn unknown_mechanism() -> S3Error {
    let algorithm = v4::ALGORITHM;
    s3_error!(
        InvalidRequest,
        "The authorization mechanism you have provided is not supported. Please use {algorithm}."
    )
}

fn expired() -> S3Error {
    s3_error!(AccessDenied, "Request has expired")
}

fn skewed() -> S3Error {
    s3_error!(RequestTimeTooSkewed, "the client's clock is more than 15 minutes from the server's")
}

fn mismatch() -> S3Error {
    s3_error!(
        SignatureDoesNotMatch,
        "the signature is wrong; check the secret key, and that no proxy changes the request"
    )
}

#[cfg(test)]
mod tests;
