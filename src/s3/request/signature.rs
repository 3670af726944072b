//! Signature V4, as far as `s3s` leaves it to us: what must be signed, and the signatures of chunks.

use axum::http::Method;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::request::Parts;
use ring::{digest, hmac};
use s3s::{S3Result, s3_error};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

const MAX_PRESIGNED_SECONDS: i64 = 7 * 24 * 3600;

/// What a request claims. `s3s` checks that it is true.
pub struct Signature {
    /// The date, the region, the service and a fixed word, with slashes between.
    scope: String,
    value: String,
}

/// Checks the signatures of a body's chunks, each of which covers the one before.
pub struct Chain {
    key: hmac::Key,
    time_and_scope: String,
    previous: String,
}

impl Signature {
    pub fn of(head: &Parts, query: &[(String, String)]) -> S3Result<Self> {
        let parameter =
            |name: &str| query.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str());
        let is_form =
            |kind: &[u8]| kind.trim_ascii().to_ascii_lowercase().starts_with(b"multipart/form-data");
        if head.method == Method::POST
            && head.headers.get_all(CONTENT_TYPE).iter().any(|kind| is_form(kind.as_bytes()))
        {
            return Err(s3_error!(
                NotImplemented,
                "uploads from forms are not supported; use a presigned PUT"
            ));
        }
        let header = head.headers.get(AUTHORIZATION).map(|value| value.to_str().unwrap_or_default());
        if parameter("Signature").is_some() || header.is_some_and(|header| !header.starts_with(ALGORITHM)) {
            return Err(s3_error!(
                InvalidRequest,
                "The authorization mechanism you have provided is not supported. Please use {ALGORITHM}."
            ));
        }
        let fields = match (header, parameter("X-Amz-Signature")) {
            (None, None) => return Err(s3_error!(AccessDenied, "every request must be signed")),
            (Some(_), Some(_)) => {
                return Err(s3_error!(InvalidArgument, "sign either the header or the query, not both"));
            }
            (Some(header), None) => header_fields(header),
            (None, Some(value)) => {
                check_lifetime(parameter("X-Amz-Expires"))?;
                parameter("X-Amz-Credential")
                    .zip(parameter("X-Amz-SignedHeaders"))
                    .map(|(credential, signed)| [credential, signed, value])
            }
        };
        let malformed = || {
            s3_error!(
                AuthorizationHeaderMalformed,
                "the signature lacks a field, or is not for the service s3"
            )
        };
        let [credential, signed, value] = fields.ok_or_else(malformed)?;
        let (_, scope) = credential
            .split_once('/')
            .filter(|_| credential.ends_with("/s3/aws4_request"))
            .ok_or_else(malformed)?;
        check_coverage(head, signed)?;
        Ok(Self { scope: scope.into(), value: value.into() })
    }

    pub fn chain(&self, secret_key: &str, time: &str) -> Chain {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let root = key(format!("AWS4{secret_key}").as_bytes());
        Chain {
            key: self
                .scope
                .split('/')
                .fold(root, |parent, step| key(hmac::sign(&parent, step.as_bytes()).as_ref())),
            time_and_scope: format!("{time}\n{}", self.scope),
            previous: self.value.clone(),
        }
    }
}

fn header_fields(header: &str) -> Option<[&str; 3]> {
    let mut fields = header.strip_prefix(ALGORITHM)?.strip_prefix(' ')?.split(',').map(str::trim);
    let mut next = |name: &str| fields.next()?.strip_prefix(name);
    Some([next("Credential=")?, next("SignedHeaders=")?, next("Signature=")?])
}

fn check_lifetime(seconds: Option<&str>) -> S3Result<()> {
    match seconds.and_then(|seconds| seconds.parse().ok()) {
        Some(1..=MAX_PRESIGNED_SECONDS) => Ok(()),
        Some(..=0) => Err(s3_error!(AccessDenied, "Request has expired")),
        _ => Err(s3_error!(
            AuthorizationQueryParametersError,
            "X-Amz-Expires must be at most {MAX_PRESIGNED_SECONDS} seconds"
        )),
    }
}

/// Otherwise whoever holds a presigned URL could add a header, and so turn a PUT into a copy.
fn check_coverage(head: &Parts, signed: &str) -> S3Result<()> {
    for (name, value) in head.headers.iter().map(|(name, value)| (name.as_str(), value)) {
        // The payload's hash is signed in a place of its own.
        let matters = name == "host" || name.starts_with("x-amz-") && name != "x-amz-content-sha256";
        if matters && !signed.split(';').any(|listed| listed == name) {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
        // `s3s` leaves such a value out of what it checks.
        if (matters || crate::s3::metadata::is_descriptive(name)) && str::from_utf8(value.as_bytes()).is_err()
        {
            return Err(s3_error!(InvalidArgument, "the header {name} is not UTF-8"));
        }
    }
    Ok(())
}

impl Chain {
    pub fn accepts_chunk(&mut self, hash: digest::Digest, signature: &[u8]) -> bool {
        let nothing = hex::encode(digest::digest(&digest::SHA256, b""));
        self.accepts("PAYLOAD", &format!("{nothing}\n{}", hex::encode(hash)), signature)
    }

    /// The trailers are given as lines of `name:value`, each with its line feed.
    pub fn accepts_trailers(&mut self, trailers: &str, signature: &[u8]) -> bool {
        self.accepts("TRAILER", &hex::encode(digest::digest(&digest::SHA256, trailers.as_bytes())), signature)
    }

    fn accepts(&mut self, kind: &str, hashes: &str, signature: &[u8]) -> bool {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.time_and_scope, self.previous);
        self.previous = hex::encode(signature);
        hmac::verify(&self.key, text.as_bytes(), signature).is_ok()
    }
}
