//! Conditional requests, on S3's ETags and with its errors.

use s3s::{S3Result, s3_error};

use super::error::Refusal;
use super::metadata::etag_text;
use super::request::Exchange;
use crate::catalog::{Condition, Head};
use crate::conditions::{self, Validators};

/// With the one under which the caller's rights hold, if they turn on the object.
pub struct Conditions(conditions::Conditions, Condition);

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
        let header = |name: &str| exchange.header(&format!("{prefix}{name}")).filter(|text| !text.is_empty());
        Self(conditions::Conditions::from_fields(header), exchange.permit.guard())
    }

    /// Fails unless the client's view of the object, if it stated one, is still true.
    pub fn check_expectation(&self, current: &Head) -> S3Result<()> {
        match self.0.is_as_expected(Some(validators(current))) {
            true => Ok(()),
            false => Err(s3_error!(PreconditionFailed, "the object is not the one that was expected")),
        }
    }

    /// Whether the client has the object already.
    pub fn is_cached(&self, current: &Head) -> bool {
        self.0.is_cached(validators(current))
    }

    /// As the service tests them within a commit.
    pub fn for_change(self, refusal: &Refusal) -> Condition {
        if self.0.are_none() {
            return self.1;
        }
        let (guard, refusal) = (self.1.clone(), refusal.clone());
        guard.and(Condition::new(move |current| {
            self.check_change(current).map_err(|error| refusal.note(error)).is_ok()
        }))
    }

    fn check_change(&self, current: Option<&Head>) -> S3Result<()> {
        match current {
            _ if self.0.allow_change(current.map(validators)) => Ok(()),
            None => Err(s3_error!(NoSuchKey, "there is no such key")),
            Some(current) => {
                self.check_expectation(current)?;
                Err(s3_error!(PreconditionFailed, "the object exists already"))
            }
        }
    }
}

pub fn validators(current: &Head) -> Validators {
    Validators::new(&etag_text(current), current.modified)
}

pub fn lists(tags: &str, current: &Head) -> bool {
    conditions::Conditions::from_fields(|name| (name == "if-match").then(|| tags.into()))
        .is_as_expected(Some(validators(current)))
}
