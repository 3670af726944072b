//! Blobs that have shards, belong to no message, and that nobody has said may go.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::any::AnyRow;
use utoipa::ToSchema;

use super::blobs::cursor;
use super::change::Change;
use super::{BlobState, Catalog, PAGE, Result, number, parsed};
use crate::device::Version;
use crate::id::MessageId;

/// The setting that holds the store's own clock, in milliseconds.
const CLOCK: &str = "clock";

/// SQL for that clock's reading, and for being a stray.
macro_rules! sql {
    (clock) => {
        "(SELECT COALESCE(MAX(CAST(value AS BIGINT)), 0) FROM settings WHERE name = 'clock')"
    };
    (is_stray) => {
        "state <> 'live' AND state IN ('unacknowledged', 'unknown', 'superseded', 'incomplete', 'unreadable')"
    };
}

/// Why a version is unaccounted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = UnaccountedReason)]
pub enum StrayReason {
    /// It is complete, and the catalog saw its upload begin but not end.
    Unacknowledged,
    /// It is complete, and shows that the catalog is older than the devices.
    Unknown,
    /// Its message has a later version.
    Superseded,
    /// Too few of its shards can be found to read it.
    Incomplete,
    /// Its key is missing, its format is newer, or its devices failed to answer.
    Unreadable,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stray {
    pub version: Version,
    pub reason: StrayReason,
    pub id: Option<MessageId>,
    pub sequence: u64,
    pub stored_bytes: u64,
    /// When it got this reason, by [`Catalog::clock`].
    pub found_at: Duration,
}

impl StrayReason {
    pub const ALL: [Self; 5] =
        [Self::Unacknowledged, Self::Unknown, Self::Superseded, Self::Incomplete, Self::Unreadable];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unacknowledged => "unacknowledged",
            Self::Unknown => "unknown",
            Self::Superseded => "superseded",
            Self::Incomplete => "incomplete",
            Self::Unreadable => "unreadable",
        }
    }
}

impl Catalog {
    /// Records a stray, if its blob still has the state `before`, or still no row. Its `found_at` is ignored.
    pub async fn note_stray(&self, stray: &Stray, before: Option<BlobState>) -> Result<bool> {
        assert!(!matches!(before, Some(BlobState::Staged | BlobState::Live | BlobState::Retired)));
        let note = sqlx::query(match before {
            None => concat!(
                "INSERT INTO blobs (version, state, message, sequence, stored_bytes, found_at) VALUES ($1, $2, $3, $4, $5, ",
                sql!(clock),
                ") ON CONFLICT DO NOTHING",
            ),
            Some(_) => concat!(
                "UPDATE blobs SET state = $2, message = CASE WHEN $3 = '' THEN message ELSE $3 END,
                 sequence = CASE WHEN sequence > $4 THEN sequence ELSE $4 END, stored_bytes = $5,
                 found_at = CASE WHEN state = $2 THEN found_at ELSE ",
                sql!(clock),
                " END WHERE version = $1 AND state = $6",
            ),
        });
        let note = note.bind(stray.version.to_string()).bind(stray.reason.as_str());
        let note = note.bind(stray.id.as_ref().map_or("", MessageId::as_str)).bind(stray.sequence as i64);
        let note = note.bind(stray.stored_bytes as i64);
        self.execute(before.into_iter().fold(note, |note, state| note.bind(state.as_str()))).await
    }

    /// A page of strays, in the order of their versions.
    pub async fn strays(&self, after: Option<Version>) -> Result<Vec<Stray>> {
        let select = sqlx::query(concat!(
            "SELECT * FROM blobs WHERE ",
            sql!(is_stray),
            " AND version > $1 ORDER BY version LIMIT $2"
        ));
        self.fetch(select.bind(cursor(after)).bind(PAGE)).await?.iter().map(stray).collect()
    }

    /// The strays of one message, the latest first.
    pub async fn strays_of(&self, id: &MessageId) -> Result<Vec<Stray>> {
        let select = sqlx::query(concat!(
            "SELECT * FROM blobs WHERE message = $1 AND ",
            sql!(is_stray),
            " ORDER BY sequence DESC"
        ));
        self.fetch(select.bind(id.as_str())).await?.iter().map(stray).collect()
    }

    /// For each reason that any stray has: their number, and the size of their shards.
    pub async fn count_strays(&self) -> Result<Vec<(StrayReason, u64, u64)>> {
        let select = sqlx::query(concat!(
            "SELECT state, COUNT(*) AS versions, CAST(SUM(stored_bytes) AS BIGINT) AS bytes FROM blobs WHERE ",
            sql!(is_stray),
            " GROUP BY state",
        ));
        let count = |row: &AnyRow| Ok((reason(row)?, number(row, "versions")?, number(row, "bytes")?));
        self.fetch(select).await?.iter().map(count).collect()
    }

    /// Lets a stray's shards go, if it still has this reason.
    pub async fn retire_stray(&self, version: Version, reason: StrayReason) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE version = $1 AND state = $2",
        );
        self.execute(update.bind(version.to_string()).bind(reason.as_str())).await
    }

    /// The store's own clock, by which strays age. It moves only when a running server moves it,
    /// so neither a wrong date nor a week without a server uses up their grace.
    pub async fn clock(&self) -> Result<Duration> {
        let rows = self.fetch(sqlx::query(concat!("SELECT ", sql!(clock), " AS reading"))).await?;
        Ok(Duration::from_millis(number(&rows[0], "reading")?))
    }

    /// Moves that clock on from `reading`, unless another server has.
    pub async fn advance_clock(&self, reading: Duration, by: Duration) -> Result<()> {
        self.set_if(CLOCK, &reading.as_millis().to_string(), &(reading + by).as_millis().to_string()).await
    }
}

impl Change<'_> {
    /// Keeps the blobs of a version that lost to another in a rebuild.
    pub async fn set_aside(&mut self, owner: Version) -> Result<()> {
        let update = sqlx::query(concat!(
            "UPDATE blobs SET state = 'superseded', owner = '', found_at = ",
            sql!(clock),
            " WHERE owner = $1"
        ));
        self.execute(update.bind(owner.to_string())).await.map(drop)
    }

    /// Keeps the parts of an upload that has ended, because a message may yet turn out to need them.
    pub async fn set_parts_aside(&mut self, upload: Version) -> Result<()> {
        let update = sqlx::query(concat!(
            "UPDATE blobs SET state = 'unacknowledged', owner = '', found_at = ",
            sql!(clock),
            " WHERE owner = $1 AND state = 'staged'"
        ));
        self.execute(update.bind(upload.to_string())).await.map(drop)
    }

    /// Keeps a rebuild from preferring a message's strays to the version that was just written.
    pub async fn supersede_strays(&mut self, id: &MessageId) -> Result<()> {
        let update = sqlx::query(concat!(
            "UPDATE blobs SET state = 'superseded', found_at = ",
            sql!(clock),
            " WHERE message = $1 AND state <> 'superseded' AND ",
            sql!(is_stray),
        ));
        self.execute(update.bind(id.as_str())).await.map(drop)
    }

    /// Lets a deleted message's strays go with its version `owner`.
    pub async fn retire_strays(&mut self, id: &MessageId, owner: Version) -> Result<()> {
        let update = sqlx::query(concat!(
            "UPDATE blobs SET state = 'retired', keep_until = 0, owner = $2 WHERE message = $1 AND ",
            sql!(is_stray),
        ));
        self.execute(update.bind(id.as_str()).bind(owner.to_string())).await.map(drop)
    }
}

fn reason(row: &AnyRow) -> Result<StrayReason> {
    match parsed(row, "state")? {
        BlobState::Stray(reason) => Ok(reason),
        other => unreachable!("a query for strays gave a blob that is {other:?}"),
    }
}

fn stray(row: &AnyRow) -> Result<Stray> {
    Ok(Stray {
        version: parsed(row, "version")?,
        reason: reason(row)?,
        id: row.try_get::<&str, _>("message")?.parse().ok(),
        sequence: number(row, "sequence")?,
        stored_bytes: number(row, "stored_bytes")?,
        found_at: Duration::from_millis(number(row, "found_at")?),
    })
}
