//! Conditional and range requests, as RFC 9110 has them.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use axum::http::HeaderMap;
use axum::http::header::{
    AsHeaderName, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE,
};

use crate::catalog::Head;

#[derive(Debug, Default)]
pub struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
    if_modified_since: Option<SystemTime>,
    if_unmodified_since: Option<SystemTime>,
}

impl Conditions {
    pub fn new(headers: &HeaderMap) -> Self {
        let date = |name: axum::http::HeaderName| {
            joined(headers, name).and_then(|text| httpdate::parse_http_date(&text).ok())
        };
        Self {
            if_match: joined(headers, IF_MATCH),
            if_none_match: joined(headers, IF_NONE_MATCH),
            if_modified_since: date(IF_MODIFIED_SINCE),
            if_unmodified_since: date(IF_UNMODIFIED_SINCE),
        }
    }

    /// Whether the client's view of the message, if it stated one, is still true.
    pub fn is_as_expected(&self, current: Option<&Head>) -> bool {
        match (&self.if_match, self.if_unmodified_since.zip(current)) {
            (Some(tags), _) => current.is_some_and(|current| lists(tags, current, false)),
            (None, Some((since, current))) => last_modified(current) <= since,
            (None, None) => true,
        }
    }

    /// Whether the client has the message already.
    pub fn is_cached(&self, current: &Head) -> bool {
        match &self.if_none_match {
            Some(tags) => lists(tags, current, true),
            None => self.if_modified_since.is_some_and(|since| last_modified(current) <= since),
        }
    }

    pub fn allow_change(&self, current: Option<&Head>) -> bool {
        let is_excluded = self
            .if_none_match
            .as_ref()
            .zip(current)
            .is_some_and(|(tags, current)| lists(tags, current, true));
        self.is_as_expected(current) && !is_excluded
    }
}

/// All values of a header, as one list.
pub fn joined(headers: &HeaderMap, name: impl AsHeaderName) -> Option<String> {
    let values: Vec<_> =
        headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    (!values.is_empty()).then(|| values.join(","))
}

/// Quotes are optional, since shells so often eat them.
fn lists(tags: &str, current: &Head, weak_too: bool) -> bool {
    let strong = |tag: &'_ str| tag == "*" || tag.trim_matches('"') == current.blake3;
    tags.split(',')
        .map(str::trim)
        .any(|tag| strong(tag.strip_prefix("W/").filter(|_| weak_too).unwrap_or(tag)))
}

pub fn etag(blake3: &str) -> String {
    format!("\"{blake3}\"")
}

/// In whole seconds, as HTTP dates are.
pub fn last_modified(head: &Head) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(head.modified)
}

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// What a GET asks for. Only an ETag satisfies `If-Range`: two versions can share a second.
pub fn selection(headers: &HeaderMap, current: &Head) -> Selection {
    let is_same_version = joined(headers, IF_RANGE).is_none_or(|tag| tag == etag(&current.blake3));
    let range = joined(headers, RANGE).filter(|_| is_same_version);
    range.and_then(|range| parse_range(&range, current.size)).unwrap_or(Selection::Whole)
}

/// `None` for what a server may ignore: several ranges, other units, and bad syntax.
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
