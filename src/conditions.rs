//! Conditional and range requests as RFC 9110 has them, for both ports.

use std::iter;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use axum::http::header::{AsHeaderName, IF_RANGE, RANGE};
use axum::http::{HeaderMap, HeaderValue};
use headers::{ETag, Header, IfMatch, IfModifiedSince, IfNoneMatch, IfUnmodifiedSince};

use crate::catalog::{Condition, Head};

/// What a client knows a version by.
#[derive(Debug)]
pub struct Validators {
    /// With its quotes.
    pub etag: String,
    /// In whole seconds, as HTTP dates are.
    pub modified: SystemTime,
}

/// A date that cannot be parsed is ignored, and a tag that cannot matches nothing.
#[derive(Debug, Default)]
pub struct Conditions {
    if_match: Option<IfMatch>,
    if_none_match: Option<IfNoneMatch>,
    if_modified_since: Option<IfModifiedSince>,
    if_unmodified_since: Option<IfUnmodifiedSince>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl Validators {
    pub fn new(tag: &str, modified_seconds: u64) -> Self {
        Self {
            etag: format!("\"{tag}\""),
            modified: SystemTime::UNIX_EPOCH + Duration::from_secs(modified_seconds),
        }
    }

    /// The native port's. The S3 port has ETags of its own.
    pub fn native(head: &Head) -> Self {
        Self::new(&head.blake3, head.modified)
    }

    fn tag(&self) -> Option<ETag> {
        self.etag.parse().ok()
    }
}

impl Conditions {
    pub fn are_none(&self) -> bool {
        self.if_match.is_none()
            && self.if_none_match.is_none()
            && self.if_modified_since.is_none()
            && self.if_unmodified_since.is_none()
    }

    /// As the gate tests them on a change through the native port.
    pub fn for_native_change(self) -> Condition {
        match self.are_none() {
            true => Condition::default(),
            false => Condition::new(move |current| self.allow_change(current.map(Validators::native))),
        }
    }

    pub fn new(headers: &HeaderMap) -> Self {
        Self::from_fields(|name| joined(headers, name))
    }

    /// From whatever stands for the header of each name.
    pub fn from_fields(field: impl Fn(&str) -> Option<String>) -> Self {
        Self {
            if_match: field("if-match").map(requoted).and_then(decode),
            if_none_match: field("if-none-match").map(requoted).and_then(decode),
            if_modified_since: field("if-modified-since").and_then(decode),
            if_unmodified_since: field("if-unmodified-since").and_then(decode),
        }
    }

    /// Whether the client's view of the message, if it stated one, is still true.
    pub fn is_as_expected(&self, current: Option<Validators>) -> bool {
        self.expect(current.as_ref())
    }

    /// Whether the client has the message already.
    pub fn is_cached(&self, current: Validators) -> bool {
        match (&self.if_none_match, self.if_modified_since) {
            (None, Some(since)) => !since.is_modified(current.modified),
            _ => self.exclude(&current),
        }
    }

    pub fn allow_change(&self, current: Option<Validators>) -> bool {
        self.expect(current.as_ref()) && !current.is_some_and(|current| self.exclude(&current))
    }

    fn expect(&self, current: Option<&Validators>) -> bool {
        match (&self.if_match, self.if_unmodified_since.zip(current)) {
            (Some(tags), _) => {
                current.and_then(Validators::tag).is_some_and(|own| tags.precondition_passes(&own))
            }
            (None, Some((since, current))) => since.precondition_passes(current.modified),
            (None, None) => true,
        }
    }

    fn exclude(&self, current: &Validators) -> bool {
        self.if_none_match
            .as_ref()
            .is_some_and(|tags| current.tag().is_none_or(|own| !tags.precondition_passes(&own)))
    }
}

/// All values of a header, as one list.
pub fn joined(headers: &HeaderMap, name: impl AsHeaderName) -> Option<String> {
    let values: Vec<_> =
        headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    (!values.is_empty()).then(|| values.join(","))
}

fn decode<Typed: Header>(text: String) -> Option<Typed> {
    Typed::decode(&mut iter::once(&HeaderValue::try_from(text).ok()?)).ok()
}

/// A well-formed list of tags. Quotes are optional, since shells so often eat them and S3 needs none.
fn requoted(tags: String) -> String {
    let mut list = Vec::new();
    for tag in tags.split(',').map(str::trim) {
        let weakness = if tag.starts_with("W/") { "W/" } else { "" };
        match tag[weakness.len()..].trim_matches('"') {
            "*" if weakness.is_empty() => return "*".into(),
            bare if bare.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"') => {
                list.push(format!("{weakness}\"{bare}\""));
            }
            _ => {}
        }
    }
    list.join(",")
}

/// What a GET asks for. Only an ETag satisfies `If-Range`: two versions can share a second.
pub fn selection(headers: &HeaderMap, current: &Validators, size: u64) -> Selection {
    let is_same_version = joined(headers, IF_RANGE).is_none_or(|tag| tag == current.etag);
    let range = joined(headers, RANGE).filter(|_| is_same_version);
    range.and_then(|range| parse_range(&range, size)).unwrap_or(Selection::Whole)
}

/// `None` for what a server may ignore: several ranges, other units, and bad syntax.
///
/// `headers::Range` would drop a suffix that is longer than the message, and an end beyond 64 bits.
fn parse_range(header: &str, size: u64) -> Option<Selection> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) = range.trim().split_once('-').filter(|_| unit.trim().eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    let range = match (first, last) {
        ("", suffix) if size == 0 && number(suffix)? > 0 => return Some(Selection::Whole),
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) if number(first)? <= number(last)? => {
            number(first)?..number(last)?.saturating_add(1).min(size)
        }
        _ => return None,
    };
    Some(if range.is_empty() { Selection::Unsatisfiable } else { Selection::Part(range) })
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    #[test]
    fn tags_are_compared_as_the_rfc_says_with_or_without_quotes() {
        let current = || Validators::new("abc", 0);
        for (tags, is_strong, is_weak) in [
            ("\"abc\"", true, true),
            ("abc", true, true),
            ("\"x\", abc", true, true),
            ("*", true, true),
            ("W/\"abc\"", false, true),
            ("\"a bc\"", false, false),
            ("é\"\u{1}", false, false),
            ("", false, false),
        ] {
            let only = |field: &str| Conditions::from_fields(|name| (name == field).then(|| tags.into()));
            assert_eq!(only("if-match").allow_change(Some(current())), is_strong, "{tags}");
            assert_eq!(only("if-none-match").is_cached(current()), is_weak, "{tags}");
            assert!(!only("if-match").allow_change(None) && only("if-none-match").allow_change(None));
        }
    }

    #[test]
    fn ranges_follow_the_rfc() {
        let cases = [
            ("bytes=2-4", 10, Some(Part(2..5))),
            ("bytes=2-", 10, Some(Part(2..10))),
            ("bytes=-3", 10, Some(Part(7..10))),
            ("bytes=-30", 10, Some(Part(0..10))),
            ("bytes=9-99999999999999999999999", 10, Some(Part(9..10))),
            ("bytes=10-", 10, Some(Unsatisfiable)),
            ("bytes=-0", 10, Some(Unsatisfiable)),
            ("bytes=0-", 0, Some(Unsatisfiable)),
            ("bytes=-1", 0, Some(Whole)),
            ("bytes=4-2", 10, None),
            ("bytes=0-1,3-4", 10, None),
            ("bytes=+1-2", 10, None),
            ("items=0-1", 10, None),
        ];
        for (header, size, expected) in cases {
            assert_eq!(parse_range(header, size), expected, "{header}");
        }
    }
}
