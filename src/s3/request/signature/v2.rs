//! Signature V2, with which boto3 presigns by default.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::hmac;
use s3s::{S3Result, s3_error};

use super::{Keyring, Unverified, expired, mismatch, signed_values};

/// The parameters that are signed, besides `response-*`. These are all that select an operation, also
/// those that are newer than V2, or whoever holds a URL could add one.
const SUBRESOURCES: &str = "accelerate acl analytics attributes cors delete encryption intelligent-tiering \
    inventory legal-hold lifecycle location logging metadataTable metrics notification object-lock \
    ownershipControls partNumber policy policyStatus publicAccessBlock replication requestPayment restore \
    retention select select-type session tagging torrent uploadId uploads versionId versioning versions website";

pub fn verify_header(request: &Unverified, fields: &str) -> S3Result<()> {
    let (access_key, signature) = fields
        .rsplit_once(':')
        .ok_or_else(|| s3_error!(InvalidArgument, "the authorization must be AWS KEY:SIGNATURE"))?;
    request.time()?;
    let date = request.header("date").filter(|_| request.header("x-amz-date").is_none());
    verify(request, access_key, date.unwrap_or_default(), signature)
}

pub fn verify_query(request: &Unverified, signature: &str) -> S3Result<()> {
    let incomplete = || s3_error!(AccessDenied, "a presigned URL needs AWSAccessKeyId and Expires");
    let access_key = request.query.get("AWSAccessKeyId").ok_or_else(incomplete)?;
    let expires = request.query.get("Expires").ok_or_else(incomplete)?;
    let seconds = expires.parse().map_err(|_| incomplete())?;
    let end = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds));
    if end.is_none_or(|end| end < request.now) {
        return Err(expired());
    }
    verify(request, access_key, expires, signature)
}

pub fn verify_policy(keys: &Keyring, access_key: &str, policy: &str, signature: &str) -> S3Result<()> {
    let (key, signature) =
        (signing_key(keys, access_key)?, BASE64_STANDARD.decode(signature).map_err(|_| mismatch())?);
    hmac::verify(&key, policy.as_bytes(), &signature).map_err(|_| mismatch())
}

fn signing_key(keys: &Keyring, access_key: &str) -> S3Result<hmac::Key> {
    Ok(hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, keys.secret_key(access_key)?.as_bytes()))
}

fn verify(request: &Unverified, access_key: &str, time: &str, signature: &str) -> S3Result<()> {
    let key = signing_key(request.keys, access_key)?;
    let signature = BASE64_STANDARD.decode(signature).map_err(|_| mismatch())?;
    let mut text = format!("{}\n", request.head.method);
    for name in ["content-md5", "content-type"] {
        text += &format!("{}\n", signed_values(request.headers, name)?);
    }
    text += &format!("{time}\n");
    let mut names: Vec<&str> = request.headers.keys().map(|name| name.as_str()).collect();
    names.retain(|name| name.starts_with("x-amz-"));
    names.sort_unstable();
    for name in names {
        text += &format!("{name}:{}\n", signed_values(request.headers, name)?);
    }
    let subresources = subresources(request);
    let is_signed =
        |path: &str| hmac::verify(&key, format!("{text}{path}{subresources}").as_bytes(), &signature).is_ok();
    let bucket = request.hosted_bucket.map(|bucket| format!("/{bucket}")).unwrap_or_default();
    let path = format!("{bucket}{}", request.head.uri.path());
    // boto3 signs a bucket's path with a slash that it does not send.
    let is_bare_bucket = path.rfind('/') == Some(0);
    if is_signed(&path) || is_bare_bucket && is_signed(&format!("{path}/")) {
        Ok(())
    } else {
        Err(mismatch())
    }
}

fn subresources(request: &Unverified) -> String {
    let is_signed =
        |name: &str| name.starts_with("response-") || SUBRESOURCES.split(' ').any(|known| known == name);
    let mut parameters: Vec<_> = request.query.iter().filter(|(name, _)| is_signed(name)).collect();
    parameters.sort_by_key(|(name, _)| *name);
    let mut text = String::new();
    for (name, value) in parameters {
        let separator = if text.is_empty() { "?" } else { "&" };
        text.extend([separator, name, if value.is_empty() { "" } else { "=" }, value]);
    }
    text
}
