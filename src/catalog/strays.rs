//! Blobs that have shards, belong to no message, and that nobody has said may go.

use std::time::Duration;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::Catalog;
use super::blobs::{BlobState, StrayReason};
use super::change::Change;
use super::error::Result;
use super::retired::is_unused;
use super::rows::{PAGE, all_parsed, cursor, list_of, number, parsed, with_list};
use crate::device::Version;
use crate::id::MessageId;

/// SQL for the reading of the clock by which strays age, and for being a stray.
macro_rules! sql {
    (clock) => {
        "(SELECT COALESCE(MAX(CAST(value AS BIGINT)), 0) FROM settings WHERE name = 'clock')"
    };
    (is_stray) => {
        "state <> 'live' AND state IN ('unacknowledged', 'unknown', 'superseded', 'incomplete', 'unreadable')"
    };
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stray {
    pub version: Version,
    pub reason: StrayReason,
    pub id: Option<MessageId>,
    pub sequence: u64,
    /// Whether it was written for a version with an id of its own.
    pub is_kept: bool,
    pub stored_bytes: u64,
    /// When it got this reason, by [`super::Clock::Grace`].
    pub found_at: Duration,
}

/// The strays that have one reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StrayCount {
    pub reason: StrayReason,
    pub blobs: u64,
    pub stored_bytes: u64,
}

impl Catalog {
    /// Records a stray, if its blob still has the state `before`, or still no row. Its `found_at` is ignored.
    pub async fn note_stray(&self, stray: &Stray, before: Option<BlobState>) -> Result<bool> {
        assert!(before.is_none_or(BlobState::is_open));
        let note = sqlx::query(match before {
            None => concat!(
                "INSERT INTO blobs (version, state, message, sequence, stored_bytes, kept, found_at) VALUES ($1, $2, $3, $4, $5, $6, ",
                sql!(clock),
                ") ON CONFLICT DO NOTHING",
            ),
            Some(_) => concat!(
                "UPDATE blobs SET state = $2, message = CASE WHEN $3 = '' THEN message ELSE $3 END,
                 sequence = CASE WHEN sequence > $4 THEN sequence ELSE $4 END, stored_bytes = $5,
                 kept = CASE WHEN $3 = '' THEN kept ELSE $6 END,
                 found_at = CASE WHEN state = $2 THEN found_at ELSE ",
                sql!(clock),
                " END WHERE version = $1 AND state = $7",
            ),
        });
        let note = note.bind(stray.version.to_string()).bind(stray.reason.as_str());
        let note = note.bind(stray.id.as_ref().map_or("", MessageId::as_str)).bind(stray.sequence as i64);
        let note = note.bind(stray.stored_bytes as i64).bind(i64::from(stray.is_kept));
        self.execute(before.into_iter().fold(note, |note, state| note.bind(state.as_str()))).await
    }

    /// Whether the catalog saw this blob's write begin.
    pub async fn was_announced(&self, version: Version) -> Result<bool> {
        let select = sqlx::query("SELECT version FROM blobs WHERE version = $1 AND announced = 1");
        Ok(!self.fetch(select.bind(version.to_string())).await?.is_empty())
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

    pub async fn count_strays(&self) -> Result<Vec<StrayCount>> {
        let select = sqlx::query(concat!(
            "SELECT state, COUNT(*) AS versions, CAST(SUM(stored_bytes) AS BIGINT) AS bytes FROM blobs WHERE ",
            sql!(is_stray),
            " GROUP BY state",
        ));
        let count = |row: &AnyRow| {
            Ok(StrayCount {
                reason: reason(row)?,
                blobs: number(row, "versions")?,
                stored_bytes: number(row, "bytes")?,
            })
        };
        self.fetch(select).await?.iter().map(count).collect()
    }

    /// Drops the row of a stray that has no shards, if it still has this reason. Nothing is remembered,
    /// since nothing has retired it.
    pub async fn forget_stray(&self, version: Version, reason: StrayReason) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = sqlx::query("DELETE FROM blobs WHERE version = $1 AND state = $2");
            if change.execute(delete.bind(version.to_string()).bind(reason.as_str())).await? {
                for delete in
                    ["DELETE FROM chunk_hashes WHERE version = $1", "DELETE FROM leftovers WHERE blob = $1"]
                {
                    change.execute(sqlx::query(delete).bind(version.to_string())).await?;
                }
            }
            change.commit(()).await
        })
        .await
    }
}

impl Change<'_> {
    /// Makes strays of those of these live blobs that nothing refers to any more.
    pub async fn set_aside(&mut self, versions: &[Version], reason: StrayReason) -> Result<()> {
        if versions.is_empty() {
            return Ok(());
        }
        let update = with_list!(
            self,
            concat!(
                "UPDATE blobs SET state = $2, found_at = ",
                sql!(clock),
                " WHERE version IN (SELECT value ->> 0 FROM"
            ),
            concat!(") AND state = 'live' AND ", is_unused!())
        );
        self.execute(update.bind(list_of(versions)).bind(reason.as_str())).await.map(drop)
    }

    /// Whether a stray of this message may be a write that the catalog has lost.
    pub async fn may_have_lost(&mut self, id: &MessageId) -> Result<bool> {
        let select = sqlx::query(
            "SELECT version FROM blobs WHERE message = $1 AND state <> 'live' AND state IN ('unknown', 'unacknowledged') LIMIT 1",
        );
        Ok(!self.fetch(select.bind(id.as_str())).await?.is_empty())
    }

    /// Whether the devices are known to hold writes that the catalog has lost.
    pub async fn is_behind(&mut self) -> Result<bool> {
        let select =
            sqlx::query("SELECT version FROM blobs WHERE state <> 'live' AND state = 'unknown' LIMIT 1");
        Ok(!self.fetch(select).await?.is_empty())
    }

    /// Keeps a rebuild from preferring these messages' strays to the null versions that were just written.
    pub async fn supersede_strays(&mut self, ids: &[MessageId]) -> Result<()> {
        let update = with_list!(
            self,
            concat!(
                "UPDATE blobs SET state = 'superseded', found_at = ",
                sql!(clock),
                " WHERE message IN (SELECT value ->> 0 FROM"
            ),
            concat!(") AND kept = 0 AND state <> 'superseded' AND ", sql!(is_stray))
        );
        self.execute(update.bind(list_of(ids))).await.map(drop)
    }

    /// Retires the strays of a deleted null version, and returns them.
    pub async fn retire_strays(&mut self, id: &MessageId) -> Result<Vec<Version>> {
        let update = sqlx::query(concat!(
            "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE message = $1 AND kept = 0 AND ",
            sql!(is_stray),
            " RETURNING version",
        ));
        all_parsed(&self.fetch(update.bind(id.as_str())).await?, "version")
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
        id: MessageId::of_blob(row.try_get("message")?),
        sequence: number(row, "sequence")?,
        is_kept: number(row, "kept")? != 0,
        stored_bytes: number(row, "stored_bytes")?,
        found_at: Duration::from_millis(number(row, "found_at")?),
    })
}
