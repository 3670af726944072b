//! What can be wrong with the parameters of a code or a read.

use std::ops::RangeInclusive;

/// A parameter that no code, encoder or decoder accepts.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// A number lies outside its limits.
    #[error("{name} is {value}, but must be from {least} to {most}")]
    OutOfRange {
        /// The parameter.
        name: &'static str,
        /// What was given.
        value: u64,
        /// The smallest value allowed.
        least: u64,
        /// The largest value allowed.
        most: u64,
    },
    /// The parameters are each in range, but nothing can be built from them.
    #[error("{0}")]
    Impossible(String),
}

impl CodeError {
    /// Passes `value` through if it lies in `limits`.
    pub(crate) fn check(
        name: &'static str,
        value: usize,
        limits: RangeInclusive<usize>,
    ) -> Result<usize, Self> {
        if limits.contains(&value) {
            return Ok(value);
        }
        Err(Self::OutOfRange {
            name,
            value: value as u64,
            least: *limits.start() as u64,
            most: *limits.end() as u64,
        })
    }
}

/// The check of an index that the caller must get right, with a message that says which it is.
#[inline]
#[track_caller]
pub(super) fn assert_below(name: &str, value: usize, limit: usize) {
    assert!(value < limit, "{name} is {value}, but must be below {limit}");
}
