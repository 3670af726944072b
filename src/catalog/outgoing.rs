//! What a change tells the log.

use super::log::Record;

/// Names a change, so that its maker can wait until the log has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Receipt(pub(super) i64);

/// What a change will add to the outbox.
#[derive(Default)]
pub(super) struct Outgoing {
    pub records: Vec<Record>,
    pub receipt: Option<Receipt>,
    /// The greatest sequence of a version that it removes.
    pub sequence: u64,
    /// Whether a client has asked for the end of all that it retires.
    pub deletes: bool,
    /// Whether the log has it already.
    pub is_replayed: bool,
}
