//! Conditional requests, on S3's ETags.

use std::time::SystemTime;

use s3s::{S3Result, s3_error};

use super::error::Refusal;
use super::metadata::{etag_text, time};
use super::request::Exchange;
use crate::catalog::{Condition, Head};

pub struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
    if_modified_since: Option<SystemTime>,
    if_unmodified_since: Option<SystemTime>,
}

impl Conditions {
    /// Those on the object that the request is for.
    pub fn on_target(exchange: &Exchange) -> Self {
        Self::with_prefix(exchange, "")
    }

    /// Those on the object that it copies.
    pub fn on_source(exchange: &Exchange) -> Self {
        Self::with_prefix(exchange, "x-amz-copy-source-")
    }

    fn with_prefix(exchange: &Exchange, prefix: &str) -> Self {
        let text = |name: &str| exchange.header(&format!("{prefix}{name}")).filter(|text| !text.is_empty());
        let date = |name: &str| httpdate::parse_http_date(&text(name)?).ok();
        Self {
            if_match: text("if-match"),
            if_none_match: text("if-none-match"),
            if_modified_since: date("if-modified-since"),
            if_unmodified_since: date("if-unmodified-since"),
        }
    }

    /// Fails unless the client's view of the object, if it stated one, is still true.
    pub fn check_expectation(&self, current: &Head) -> S3Result<()> {
        let holds = match &self.if_match {
            Some(tags) => lists(tags, current),
            None => self.if_unmodified_since.is_none_or(|since| time(current.modified) <= since),
        };
        holds
            .then_some(())
            .ok_or_else(|| s3_error!(PreconditionFailed, "the object is not the one that was expected"))
    }

    /// Whether the client has the object already.
    pub fn is_cached(&self, current: &Head) -> bool {
        match &self.if_none_match {
            Some(tags) => lists(&tags.replace("W/", ""), current),
            None => self.if_modified_since.is_some_and(|since| time(current.modified) <= since),
        }
    }

    /// As the service tests them within a commit.
    pub fn for_change(self, refusal: &Refusal) -> Box<Condition> {
        let refusal = refusal.clone();
        Box::new(move |current| self.check_change(current).map_err(|error| refusal.note(error)).is_ok())
    }

    fn check_change(&self, current: Option<&Head>) -> S3Result<()> {
        match current {
            None if self.if_match.is_some() => Err(s3_error!(NoSuchKey, "there is no such key")),
            None => Ok(()),
            Some(current) if self.if_none_match.is_some() && self.is_cached(current) => {
                Err(s3_error!(PreconditionFailed, "the object exists already"))
            }
            Some(current) => self.check_expectation(current),
        }
    }
}

pub fn lists(tags: &str, current: &Head) -> bool {
    let own = etag_text(current);
    tags.split(',').map(|tag| tag.trim().trim_matches('"')).any(|tag| tag == "*" || tag == own)
}
