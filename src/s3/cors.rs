//! Telling browsers which pages may use a bucket.

use axum::http::header::*;
use axum::http::{HeaderMap, HeaderValue, Method};
use s3s::{S3Result, s3_error};

use super::error::custom;
use super::names::bucket_id;
use crate::attributes::CorsRule;
use crate::conditions::joined;
use crate::service::Service;

const VARIES_BY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

/// What a browser asks for a page.
pub struct Question {
    origin: String,
    method: String,
    /// Only before the request itself.
    headers: Vec<String>,
}

impl Question {
    pub fn of(method: &Method, headers: &HeaderMap) -> Option<Self> {
        let origin = joined(headers, ORIGIN)?;
        if method != Method::OPTIONS {
            return Some(Self { origin, method: method.to_string(), headers: Vec::new() });
        }
        let names = joined(headers, ACCESS_CONTROL_REQUEST_HEADERS).unwrap_or_default().to_ascii_lowercase();
        let names = names.split(',').map(str::trim).filter(|name| !name.is_empty()).map(Into::into);
        Some(Self {
            origin,
            method: joined(headers, ACCESS_CONTROL_REQUEST_METHOD)?,
            headers: names.collect(),
        })
    }

    /// The headers that say yes, if a rule of the bucket does.
    pub async fn permission(&self, service: &Service, bucket: Option<&str>) -> Option<HeaderMap> {
        let bucket = service.index.find(&bucket_id(bucket?).ok()?).await.ok()?;
        let rule = bucket.head.attributes.settings().cors.iter().find(|rule| self.is_allowed_by(rule))?;
        let is_for_all = rule.origins.iter().any(|origin| origin == "*");
        let fields = [
            (ACCESS_CONTROL_ALLOW_ORIGIN, if is_for_all { "*".into() } else { self.origin.clone() }),
            (ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_for_all { String::new() } else { "true".into() }),
            (ACCESS_CONTROL_ALLOW_METHODS, rule.methods.join(", ")),
            (ACCESS_CONTROL_ALLOW_HEADERS, self.headers.join(", ")),
            (ACCESS_CONTROL_EXPOSE_HEADERS, rule.expose.join(", ")),
            (ACCESS_CONTROL_MAX_AGE, rule.max_age.map(|seconds| seconds.to_string()).unwrap_or_default()),
        ];
        let given = fields.into_iter().filter(|(_, value)| !value.is_empty());
        Some(given.filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))).collect())
    }

    fn is_allowed_by(&self, rule: &CorsRule) -> bool {
        rule.origins.iter().any(|pattern| matches(pattern, &self.origin))
            && rule.methods.contains(&self.method)
            && self.headers.iter().all(|name| rule.headers.iter().any(|pattern| matches(pattern, name)))
    }
}

/// The answer to `OPTIONS`, which needs no signature.
pub fn preflight(question: Option<&Question>, is_allowed: bool) -> S3Result<()> {
    match question {
        None => {
            Err(s3_error!(InvalidRequest, "OPTIONS needs an Origin and an Access-Control-Request-Method"))
        }
        Some(_) if is_allowed => Ok(()),
        Some(_) => Err(custom(
            axum::http::StatusCode::FORBIDDEN,
            "AccessForbidden",
            "no CORS rule of the bucket allows this origin, method and headers",
        )),
    }
}

/// Every answer gets it, or a cache would give a page the one that was meant for a link.
pub fn vary() -> (HeaderName, HeaderValue) {
    (VARY, HeaderValue::from_static(VARIES_BY))
}

/// A pattern may have one `*`.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((front, back)) => text.strip_prefix(front).is_some_and(|rest| rest.ends_with(back)),
        None => pattern == text,
    }
}

#[test]
fn a_star_stands_for_any_text_and_nothing_else_does() {
    assert!(matches("https://*.example.com", "https://App.example.com") && matches("*", "null"));
    assert!(!matches("https://*.example.com", "https://example.com.evil.org"));
    assert!(!matches("https://example.com", "https://example.com.org") && !matches("ab*ba", "aba"));
}
