//! The end of a blob's life.
//!
//! A shard can turn up after its blob was collected: a device may store a write late, or be restored
//! from a snapshot. So the row stays until the horizon has passed it.

use super::change::Change;
use super::error::Result;
use super::log::Record;
use super::model::{BlobRow, BlobState};
use super::rows::{PAGE, all_parsed, cursor, list_of, with_list};
use super::settings::number_setting;
use super::{BlobTable, Query};
use crate::device::BlobName;

/// Which retired blobs may lose their shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Release {
    /// Those of which the log says so.
    Logged,
    /// Also those whose end a client has asked for. That makes room for a log that has none.
    Deleted,
}

/// SQL for a blob that is retired and released, where `$2` is 1 for [`Release::Deleted`].
macro_rules! is_released {
    () => {
        "state = 'retired' AND NOT EXISTS (
             SELECT 1 FROM outbox WHERE id = retired_by AND shipped = 0 AND (deletes = 0 OR $2 = 0))"
    };
}

impl BlobTable {
    /// Retires a blob at its writer's wish, unless it has become live after all.
    pub async fn abort(&self, name: BlobName) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            change.abort(name).await?;
            change.commit(()).await
        })
        .await
    }

    /// Retires a blob that is not live, if it still has this state, or still no row.
    pub async fn retire(&self, name: BlobName, before: Option<BlobState>) -> Result<bool> {
        assert_ne!(before, Some(BlobState::Live));
        let upsert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, 'retired', '', 0)
             ON CONFLICT (version) DO UPDATE SET state = 'retired', keep_until = 0 WHERE blobs.state = $2",
        );
        let upsert = upsert.bind(name.to_string()).bind(before.map_or("", BlobState::as_str));
        self.in_time(async {
            let mut change = self.begin().await?;
            let is_retired = change.retire_with(name, upsert).await?;
            change.commit(is_retired).await
        })
        .await
    }

    /// A page of the blobs that may be collected, in the order of their names.
    pub async fn released(&self, after: Option<BlobName>, release: Release) -> Result<Vec<BlobRow>> {
        let select = sqlx::query(concat!(
            "SELECT * FROM blobs WHERE state <> 'live' AND version > $1 AND ",
            is_released!(),
            " ORDER BY version LIMIT $3"
        ));
        self.blob_rows(select.bind(cursor(after)).bind(i64::from(release == Release::Deleted)).bind(PAGE))
            .await
    }

    /// The same among some blobs.
    pub async fn released_among(&self, names: &[BlobName]) -> Result<Vec<BlobRow>> {
        let select = with_list!(
            self,
            "SELECT * FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
            concat!(") AND ", is_released!())
        );
        self.blob_rows(select.bind(list_of(names)).bind(0i64)).await
    }

    /// Records that some device may still have shards of these retired blobs.
    pub async fn note_lingering(&self, names: &[BlobName]) -> Result<()> {
        let update = with_list!(
            self,
            "UPDATE blobs SET state = 'lingering' WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state = 'retired'"
        );
        self.execute(update.bind(list_of(names))).await.map(drop)
    }

    /// Records that no device has shards of these retired blobs. Only their names stay.
    pub async fn note_collected(&self, names: &[BlobName]) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let update = with_list!(
                self,
                concat!(
                    "UPDATE blobs SET state = 'collected', message = '', manifest = '', sequence = 0, size = 0, epoch = ",
                    number_setting!("epoch"),
                    " WHERE version IN (SELECT value ->> 0 FROM"
                ),
                ") AND state IN ('retired', 'lingering') RETURNING version"
            );
            let gone = change.fetch(update.bind(list_of(names))).await?;
            let gone = list_of(&all_parsed::<BlobName>(&gone, "version")?);
            let delete =
                with_list!(self, "DELETE FROM chunk_hashes WHERE version IN (SELECT value ->> 0 FROM", ")");
            change.execute(delete.bind(&gone)).await?;
            let delete = with_list!(self, "DELETE FROM vertex_hashes WHERE blob IN (SELECT value ->> 0 FROM", ")");
            change.execute(delete.bind(&gone)).await?;
            let delete = with_list!(self, "DELETE FROM waste WHERE blob IN (SELECT value ->> 0 FROM", ")");
            change.execute(delete.bind(&gone)).await?;
            change.commit(()).await
        })
        .await
    }
}

impl Change<'_> {
    /// Retires those of these live blobs that nothing refers to any more, and returns them.
    pub async fn release(&mut self, names: &[BlobName], keep_until: i64) -> Result<Vec<BlobName>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        if self.is_shared() {
            // Only a statement that begins after the lock sees what another user of the blob has just committed.
            self.lock_live(names, None).await?;
        }
        let update = with_list!(
            self,
            "UPDATE blobs SET state = 'retired', keep_until = $2, retired_by = $3
             WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state = 'live' AND NOT EXISTS (SELECT 1 FROM extents WHERE blob = blobs.version)
             AND NOT EXISTS (SELECT 1 FROM parts WHERE blob = blobs.version) RETURNING version"
        );
        let update = update.bind(list_of(names)).bind(keep_until).bind(self.receipt().0);
        let retired: Vec<BlobName> = all_parsed(&self.fetch(update).await?, "version")?;
        self.record(retired.iter().copied().map(Record::Retired));
        Ok(retired)
    }

    /// Retires a writer's blob, unless it has ever been live.
    pub(super) async fn abort(&mut self, name: BlobName) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, 'retired', '', 0)
             ON CONFLICT (version) DO UPDATE SET state = 'retired', keep_until = 0
             WHERE blobs.manifest = ''",
        );
        self.retire_with(name, upsert.bind(name.to_string())).await.map(drop)
    }

    /// The log need not say that a segment has ended, since a later one that does not lead to it shows that.
    async fn retire_with(&mut self, name: BlobName, statement: Query<'_>) -> Result<bool> {
        let is_retired = self.execute(statement).await?;
        self.record((is_retired && name.segment_number().is_none()).then_some(Record::Retired(name)));
        Ok(is_retired)
    }

    /// For a replay. A survey finds the shards of any that the catalog did not know, should there be some.
    pub(super) async fn put_retired(&mut self, names: &[BlobName]) -> Result<()> {
        let upsert = with_list!(
            self,
            "INSERT INTO blobs (version, state, message, sequence) SELECT value ->> 0, 'collected', '', 0 FROM",
            "WHERE TRUE ON CONFLICT (version) DO UPDATE SET state = 'retired' WHERE blobs.state <> 'collected'"
        );
        self.execute(upsert.bind(list_of(names))).await.map(drop)
    }
}
