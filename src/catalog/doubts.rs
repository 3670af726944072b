//! Counting the reasons to think that the catalog has gone back.

use std::sync::Arc;

use tokio::sync::watch;

#[derive(Debug, Clone, Default)]
pub(super) struct Doubts(pub(super) Arc<watch::Sender<Counts>>);

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counts {
    pub raised: u64,
    pub dispelled: u64,
    /// Whether somebody is there to dispel them. Until then they hold nobody up.
    pub are_heeded: bool,
}

/// All doubts up to one moment.
#[derive(Debug, Clone, Copy)]
pub struct Doubt(pub(super) u64);

impl Counts {
    pub fn is_trusted(&self) -> bool {
        !self.are_heeded || self.dispelled == self.raised
    }
}

impl Doubts {
    pub fn raise(&self) {
        self.0.send_modify(|counts| counts.raised += 1);
    }
}
