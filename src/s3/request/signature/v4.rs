//! Signature V4: of a request's head, and of the chunks of its body.

use std::time::{Duration, SystemTime};

use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use ring::{digest, hmac};
use s3s::{S3Error, S3Result, s3_error};

use super::{
    Keyring, MAX_SKEW, Unverified, expired, mismatch, parse_time, signed_values, skewed, unknown_mechanism,
};
use crate::s3::request::query::ESCAPED;
use crate::s3::request::{PAYLOAD_HASH, UNSIGNED_PAYLOAD};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";

const MAX_PRESIGNED_SECONDS: i64 = 7 * 24 * 3600;

const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');

/// What a request says of its signature.
struct Claim<'a> {
    /// The access key, the date, the region, the service and a fixed word, with slashes between.
    credential: &'a str,
    /// Their names, with semicolons between.
    signed_headers: &'a str,
    signature: &'a str,
    time: SystemTime,
    /// What may stand for the body in the text that is signed.
    payloads: &'a [&'a str],
}

/// Checks the signatures of a body's chunks, each of which covers the one before.
#[derive(Clone)]
pub struct Chain {
    key: hmac::Key,
    time_and_scope: String,
    previous: String,
}

pub fn verify_header(request: &Unverified, fields: &str) -> S3Result<Chain> {
    let field = |name: &str| {
        fields.split(',').find_map(|field| field.trim().strip_prefix(name)).ok_or_else(malformed)
    };
    let payload = request.header(PAYLOAD_HASH);
    let claim = Claim {
        credential: field("Credential=")?,
        signed_headers: field("SignedHeaders=")?,
        signature: field("Signature=")?,
        time: request.time()?,
        payloads: &[payload.ok_or_else(|| s3_error!(InvalidRequest, "the header {PAYLOAD_HASH} is missing"))?],
    };
    claim.verify(request)
}

pub fn verify_query(request: &Unverified, signature: &str) -> S3Result<Chain> {
    let unfit = |name: &str| s3_error!(AuthorizationQueryParametersError, "{name} is missing or not valid");
    let parameter = |name: &str| request.query.get(name).ok_or_else(|| unfit(name));
    if parameter("X-Amz-Algorithm")? != ALGORITHM {
        return Err(unknown_mechanism());
    }
    let time = parse_time(parameter("X-Amz-Date")?).ok_or_else(|| unfit("X-Amz-Date"))?;
    let lifetime = match parameter("X-Amz-Expires")?.parse() {
        Ok(seconds @ 1..=MAX_PRESIGNED_SECONDS) => Duration::from_secs(seconds as u64),
        Ok(..=0) => return Err(expired()),
        _ => {
            return Err(s3_error!(
                AuthorizationQueryParametersError,
                "X-Amz-Expires must be at most {MAX_PRESIGNED_SECONDS} seconds"
            ));
        }
    };
    if time > request.now + MAX_SKEW {
        return Err(skewed());
    }
    if time + lifetime < request.now {
        return Err(expired());
    }
    let claim = Claim {
        credential: parameter("X-Amz-Credential")?,
        signed_headers: parameter("X-Amz-SignedHeaders")?,
        signature,
        time,
        payloads: &[UNSIGNED_PAYLOAD, request.header(PAYLOAD_HASH).unwrap_or(UNSIGNED_PAYLOAD)],
    };
    claim.verify(request)
}

pub fn verify_policy(keys: &Keyring, credential: &str, policy: &str, signature: &str) -> S3Result<()> {
    // Some SDKs end it with a slash.
    let credential = credential.strip_suffix('/').unwrap_or(credential);
    let ["aws4_request", "s3", _region, _date, access_key] =
        credential.rsplitn(5, '/').collect::<Vec<_>>()[..]
    else {
        return Err(malformed());
    };
    let key = signing_key(&keys.secret_key(access_key)?, &credential[access_key.len() + 1..]);
    hmac::verify(&key, policy.as_bytes(), &hex::decode(signature).map_err(|_| mismatch())?)
        .map_err(|_| mismatch())
}

impl Claim<'_> {
    fn verify(&self, request: &Unverified) -> S3Result<Chain> {
        let time = humantime::format_rfc3339_seconds(self.time).to_string().replace(['-', ':'], "");
        let [end, service, _region, date, access_key] =
            self.credential.rsplitn(5, '/').collect::<Vec<_>>().try_into().map_err(|_| malformed())?;
        if end != "aws4_request" || service != request.service || date != &time[..8] {
            return Err(malformed());
        }
        let scope = &self.credential[access_key.len() + 1..];
        let key = signing_key(&request.keys.secret_key(access_key)?, scope);
        let signature = hex::decode(self.signature).map_err(|_| mismatch())?;

        let method = &request.head.method;
        let queries = canonical_queries(request);
        let headers = self.canonical_headers(request)?;
        let sent = request.head.uri.path();
        let decoded: Vec<u8> = percent_decode_str(sent).collect();
        // Some clients sign the path as they send it, with characters that should have been escaped.
        for path in [&percent_encode(&decoded, ESCAPED_IN_PATH).to_string(), sent] {
            for (query, payload) in
                queries.iter().flat_map(|query| self.payloads.iter().map(move |one| (query, one)))
            {
                let hash = sha256(&format!("{method}\n{path}\n{query}\n{headers}\n{payload}"));
                let text = format!("{ALGORITHM}\n{time}\n{scope}\n{hash}");
                if hmac::verify(&key, text.as_bytes(), &signature).is_ok() {
                    let time_and_scope = format!("{time}\n{scope}");
                    return Ok(Chain { key, time_and_scope, previous: hex::encode(signature) });
                }
            }
        }
        Err(mismatch())
    }

    fn canonical_headers(&self, request: &Unverified) -> S3Result<String> {
        let sent = &request.head.headers;
        let mut names: Vec<&str> = self.signed_headers.split(';').collect();
        names.sort_unstable();
        names.dedup();
        // Otherwise whoever holds a presigned URL could add a header, and so turn a PUT into a copy.
        // The payload's hash is signed in a place of its own.
        let matters = |name: &&str| name.starts_with("x-amz-") && *name != PAYLOAD_HASH;
        let mut needed = sent.keys().map(|name| name.as_str()).filter(matters).chain(["host"]);
        if let Some(name) = needed.find(|name| names.binary_search(name).is_err()) {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
        let mut text = String::new();
        for &name in &names {
            if !sent.contains_key(name) || name.bytes().any(|byte| byte.is_ascii_uppercase()) {
                return Err(s3_error!(
                    SignatureDoesNotMatch,
                    "the header {name:?} is signed and did not arrive; a proxy may have dropped it"
                ));
            }
            let values = signed_values(sent, name)?;
            text += &format!("{name}:{}\n", Vec::from_iter(values.split_ascii_whitespace()).join(" "));
        }
        Ok(format!("{text}\n{}", names.join(";")))
    }
}

/// The values of a repeated parameter are to be sorted too, but clients in Go leave them in their order.
fn canonical_queries(request: &Unverified) -> Vec<String> {
    let escape = |text: &str| percent_encode(text.as_bytes(), ESCAPED).to_string();
    let signed = request.query.iter().filter(|(name, _)| *name != "X-Amz-Signature");
    let mut parameters: Vec<_> = signed.map(|(name, value)| [escape(name), escape(value)]).collect();
    let text =
        |parameters: &[[String; 2]]| Vec::from_iter(parameters.iter().map(|pair| pair.join("="))).join("&");
    parameters.sort_by(|first, second| first[0].cmp(&second[0]));
    let mut queries = vec![text(&parameters)];
    if !parameters.is_sorted() {
        parameters.sort_unstable();
        queries.push(text(&parameters));
    }
    queries
}

fn signing_key(secret_key: &str, scope: &str) -> hmac::Key {
    let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
    let root = key(format!("AWS4{secret_key}").as_bytes());
    scope.split('/').fold(root, |parent, step| key(hmac::sign(&parent, step.as_bytes()).as_ref()))
}

fn sha256(text: &str) -> String {
    hex::encode(digest::digest(&digest::SHA256, text.as_bytes()))
}

fn malformed() -> S3Error {
    s3_error!(
        AuthorizationHeaderMalformed,
        "the signature lacks a field, or is not for the request's date and the service s3"
    )
}

impl Chain {
    pub fn accepts_chunk(&mut self, hash: digest::Digest, signature: &[u8]) -> bool {
        self.accepts("PAYLOAD", &format!("{}\n{}", sha256(""), hex::encode(hash)), signature)
    }

    /// The trailers are given as lines of `name:value`, each with its line feed.
    pub fn accepts_trailers(&mut self, trailers: &str, signature: &[u8]) -> bool {
        self.accepts("TRAILER", &sha256(trailers), signature)
    }

    fn accepts(&mut self, kind: &str, hashes: &str, signature: &[u8]) -> bool {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.time_and_scope, self.previous);
        self.previous = hex::encode(signature);
        hmac::verify(&self.key, text.as_bytes(), signature).is_ok()
    }
}

#[cfg(test)]
impl Chain {
    pub fn example() -> Self {
        Self {
            key: signing_key("secret", "scope"),
            time_and_scope: "time\nscope".into(),
            previous: sha256(""),
        }
    }

    /// The signature that a client gives its next chunk, or with the kind `TRAILER` its trailers.
    pub fn sign(&mut self, kind: &str, text: &str) -> String {
        let empty = if kind == "TRAILER" { String::new() } else { sha256("") + "\n" };
        let text = format!(
            "{ALGORITHM}-{kind}\n{}\n{}\n{empty}{}",
            self.time_and_scope,
            self.previous,
            sha256(text)
        );
        self.previous = hex::encode(hmac::sign(&self.key, text.as_bytes()));
        self.previous.clone()
    }
}
