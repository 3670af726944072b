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

/// Each is compared with every pattern. A request itself may have no more.
const MAX_ASKED_HEADERS: usize = 100;

/// What a browser asks for a page.
#[derive(Clone)]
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
            headers: names.take(MAX_ASKED_HEADERS + 1).collect(),
        })
    }

    /// The headers that say yes, if a rule of the bucket does.
    pub async fn permission(&self, service: &Service, bucket: &str, is_stranger: bool) -> Option<HeaderMap> {
        if self.headers.len() > MAX_ASKED_HEADERS {
            return None;
        }
        let (bucket, question) = (bucket_id(bucket).ok()?, self.clone());
        let _turn = if is_stranger { Some(service.places.turn_to_look_up().await.ok()?) } else { None };
        service.buckets.with_rules(&bucket, move |settings| question.answer(&settings.cors)).await.ok()?
    }

    fn answer(&self, rules: &[CorsRule]) -> Option<HeaderMap> {
        let rule = rules.iter().find(|rule| self.is_allowed_by(rule))?;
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
        let allows = |patterns: &[String], texts: &[String]| {
            let patterns = Vec::from_iter(patterns.iter().map(|text| Pattern::of(text)));
            texts.iter().all(|text| patterns.iter().any(|pattern| pattern.matches(text)))
        };
        rule.methods.contains(&self.method)
            && allows(&rule.origins, std::slice::from_ref(&self.origin))
            && allows(&rule.headers, &self.headers)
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

/// What stands before its `*`, and if it has one, what stands after.
struct Pattern<'a>(&'a str, Option<&'a str>);

impl<'a> Pattern<'a> {
    fn of(text: &'a str) -> Self {
        text.split_once('*').map_or(Self(text, None), |(front, back)| Self(front, Some(back)))
    }

    fn matches(&self, text: &str) -> bool {
        let Self(front, Some(back)) = self else { return self.0.eq_ignore_ascii_case(text) };
        let text = text.as_bytes();
        text.len() >= front.len() + back.len()
            && text[..front.len()].eq_ignore_ascii_case(front.as_bytes())
            && text[text.len() - back.len()..].eq_ignore_ascii_case(back.as_bytes())
    }
}

#[test]
fn a_star_stands_for_any_text_and_nothing_else_does() {
    let matches = |pattern, text| Pattern::of(pattern).matches(text);
    assert!(matches("https://*.example.com", "https://App.example.com") && matches("*", "null"));
    assert!(!matches("https://*.example.com", "https://example.com.evil.org"));
    assert!(!matches("https://example.com", "https://example.com.org") && !matches("ab*ba", "aba"));
}
