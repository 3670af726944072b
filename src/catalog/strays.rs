//! Blobs that have shards, belong to no message, and that nobody has said may go.

use std::time::Duration;

use sqlx::any::AnyRow;

use super::SurveyTable;
use super::blobs::{columns_of, owner};
use super::change::Change;
use super::error::Result;
use super::log::Record;
use super::model::{BlobState, Stray, StrayReason};
use super::rows::{PAGE, all_parsed, cursor, list_of, number, parsed, with_list};
use super::settings::number_setting;
use crate::device::BlobName;
use crate::id::MessageId;

macro_rules! is_stray {
    () => {
        "state <> 'live' AND state IN ('unacknowledged', 'unknown', 'superseded', 'incomplete', 'unreadable')"
    };
}

/// The strays that have one reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StrayCount {
    pub reason: StrayReason,
    pub blobs: u64,
    pub stored_bytes: u64,
}

impl SurveyTable {
    /// Records a stray, if its blob still has the state `before`, or still no row. Its `found_at` is ignored.
    pub async fn note_stray(&self, stray: &Stray, before: Option<BlobState>) -> Result<bool> {
        assert!(before.is_none_or(BlobState::is_open));
        self.in_time(async {
            let mut change = self.begin().await?;
            let row = sqlx::query(
                "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, $2, '', 0) ON CONFLICT DO NOTHING",
            );
            let is_as_seen = match before {
                None => change.execute(row.bind(stray.name.to_string()).bind(BlobState::Writing.as_str())).await?,
                Some(before) => change.lock_blob(stray.name).await?.is_some_and(|locked| locked.state == before),
            };
            if is_as_seen {
                change.put_stray(stray).await?;
                let records = change.restate_blobs(&[stray.name]).await?;
                change.record(records);
            }
            change.commit(is_as_seen).await
        })
        .await
    }

    /// A page of strays, in the order of their names.
    pub async fn strays(&self, after: Option<BlobName>) -> Result<Vec<Stray>> {
        let select = sqlx::query(concat!(
            "SELECT * FROM blobs WHERE ",
            is_stray!(),
            " AND version > $1 ORDER BY version LIMIT $2"
        ));
        self.fetch(select.bind(cursor(after)).bind(PAGE)).await?.iter().map(stray).collect()
    }

    pub async fn count_strays(&self) -> Result<Vec<StrayCount>> {
        let select = sqlx::query(concat!(
            "SELECT state, COUNT(*) AS versions, CAST(SUM(stored_bytes) AS BIGINT) AS bytes FROM blobs WHERE ",
            is_stray!(),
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
}

impl Change<'_> {
    /// What the row knows of a blob stays if the stray does not know it.
    pub(super) async fn put_stray(&mut self, stray: &Stray) -> Result<()> {
        let upsert = sqlx::query(concat!(
            "INSERT INTO blobs (version, state, message, kind, sequence, stored_bytes, kept, epoch, found_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, ",
            number_setting!("clock"),
            ") ON CONFLICT (version) DO UPDATE SET state = $2, stored_bytes = $6, epoch = $8,
                 message = CASE WHEN $3 = '' THEN blobs.message ELSE $3 END,
                 kind = CASE WHEN $4 = '' THEN blobs.kind ELSE $4 END,
                 kept = CASE WHEN $3 = '' THEN blobs.kept ELSE $7 END,
                 sequence = CASE WHEN blobs.sequence > $5 THEN blobs.sequence ELSE $5 END,
                 found_at = CASE WHEN blobs.state = $2 THEN blobs.found_at ELSE excluded.found_at END",
        ));
        let (message, kind) = stray.owner.as_ref().map(columns_of).unwrap_or_default();
        let upsert = upsert.bind(stray.name.to_string()).bind(stray.reason.as_str()).bind(message).bind(kind);
        let upsert = upsert.bind(stray.sequence as i64).bind(stray.stored_bytes as i64);
        self.execute(upsert.bind(i64::from(stray.is_kept)).bind(i64::from(!stray.predates_log)))
            .await
            .map(drop)
    }

    /// Retires the strays that could become the null versions of these names.
    pub(super) async fn retire_strays(&mut self, ids: &[MessageId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let update = with_list!(
            self,
            "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE message IN (SELECT value ->> 0 FROM",
            concat!(") AND kept = 0 AND ", is_stray!(), " RETURNING version")
        );
        let retired: Vec<BlobName> = all_parsed(&self.fetch(update.bind(list_of(ids))).await?, "version")?;
        self.record(retired.into_iter().map(Record::Retired));
        Ok(())
    }
}

fn reason(row: &AnyRow) -> Result<StrayReason> {
    match parsed(row, "state")? {
        BlobState::Stray(reason) => Ok(reason),
        other => unreachable!("a query for strays gave a blob that is {other:?}"),
    }
}

pub(super) fn stray(row: &AnyRow) -> Result<Stray> {
    Ok(Stray {
        name: parsed(row, "version")?,
        reason: reason(row)?,
        owner: owner(row)?,
        predates_log: number(row, "epoch")? == 0,
        sequence: number(row, "sequence")?,
        is_kept: number(row, "kept")? != 0,
        stored_bytes: number(row, "stored_bytes")?,
        found_at: Duration::from_millis(number(row, "found_at")?),
    })
}
