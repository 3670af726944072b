//! The catalog's side of the log.
//!
//! Each transaction adds its [`Record`]s to the outbox. One shipper at a time takes them from there to a
//! segment on the devices. A catalog that lacks a segment is behind, and replays it.

mod outbox;
mod record;
mod replay;
mod restate;
mod ship;

pub use super::outgoing::Receipt;
pub use record::{Record, SegmentContents};
pub use replay::Replayed;
use serde::{Deserialize, Serialize};
pub use ship::{LogSize, Shipment};

use super::LogTable;
use super::change::Change;
use super::error::Result;
use super::rows::{from_json, to_json};
use crate::blob::Link;
use crate::device::BlobName;

/// Where the log stands, as far as this catalog knows.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LogState {
    /// The number of the latest segment that was begun. The catalog has all that any segment up to it says.
    pub attempt: u64,
    /// In seconds since 1970: until when other shippers leave that attempt alone.
    leased_until: i64,
    /// The latest segment that was committed, and whether it is sealed.
    pub head: Option<Link>,
    pub is_sealed: bool,
    pub checkpoint: Option<Checkpoint>,
    /// Whether the head has ended a checkpoint, and the segments before that are to go with the next one. A backup
    /// from the middle of the head's attempt counts on them, until a later segment shows that it is behind.
    pub has_needless_segments: bool,
    restating: Option<Restating>,
}

/// Some segments in a row that together state all that the log keeps.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub first: BlobName,
    pub last: BlobName,
    /// When it ended, in seconds since 1970.
    pub ended: i64,
    /// How many versions the store had then.
    pub versions: u64,
}

/// A checkpoint that is under way.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Restating {
    first: BlobName,
    next: restate::Place,
}

/// Attempts that a catalog has lost may lie unseen on devices that are away. The next is numbered beyond them.
const NUMBERS_SKIPPED: u64 = 1 << 20;

const READ_STATE: &str = "SELECT value FROM settings WHERE name = 'log'";

impl LogState {
    pub fn head(&self) -> Option<BlobName> {
        self.head.as_ref().map(|head| head.segment)
    }

    pub fn is_restating(&self) -> bool {
        self.restating.is_some()
    }
}

impl LogTable {
    /// There is none until the catalog has been compared with the devices for the first time.
    pub async fn log_state(&self) -> Result<Option<LogState>> {
        self.fetch(sqlx::query(READ_STATE)).await?.first().map(|row| from_json(row, "value")).transpose()
    }

    /// Declares the catalog true, whatever the segments up to this number say.
    pub async fn begin_log(&self, passed_over: u64) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let state = change.lock_log().await?;
            let attempt =
                if passed_over > state.attempt { passed_over + NUMBERS_SKIPPED } else { state.attempt };
            change.set_log(&LogState { attempt, ..state }).await?;
            change.commit(()).await
        })
        .await
    }
}

impl Change<'_> {
    /// Nobody else can change it until this change ends.
    async fn lock_log(&mut self) -> Result<LogState> {
        let lock = sqlx::query(
            "INSERT INTO settings VALUES ('log', $1) ON CONFLICT (name) DO UPDATE SET value = settings.value RETURNING value",
        );
        from_json(&self.fetch(lock.bind(to_json(&LogState::default()))).await?[0], "value")
    }

    async fn set_log(&mut self, state: &LogState) -> Result<()> {
        self.set("log", &to_json(state)).await
    }
}
