//! The end of a blob's life, and the memory of what has ended.
//!
//! A shard can turn up after its blob was collected: a device may store a write late, or be restored
//! from a snapshot. Without a memory it would pass for a write that the catalog has lost.

use super::Catalog;
use super::blobs::BlobState;
use super::change::Change;
use super::error::Result;
use super::rows::{all_parsed, list_of, number, with_list};
use crate::device::Version;
use crate::id::MessageId;

/// How many collected blobs are remembered, and how many deletions.
pub const REMEMBERED: u64 = 1_000_000;

/// The most that one transaction forgets.
const FORGOTTEN_AT_ONCE: i64 = 10_000;

impl Catalog {
    /// Retires a blob at its writer's wish, unless it has become live after all.
    pub async fn abort(&self, version: Version) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, 'retired', '', 0)
             ON CONFLICT (version) DO UPDATE SET state = 'retired', keep_until = 0 WHERE blobs.manifest = ''",
        );
        self.execute(upsert.bind(version.to_string())).await.map(drop)
    }

    /// Retires a stray, or a write that was cut off, if it is still in this state.
    pub async fn retire(&self, version: Version, state: BlobState) -> Result<bool> {
        assert!(state.is_open());
        let update = sqlx::query(
            "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE version = $1 AND state = $2",
        );
        self.execute(update.bind(version.to_string()).bind(state.as_str())).await
    }

    /// Retires a blob that has no row, on the evidence of [`Self::was_collected`] or [`Self::deleted_at`].
    pub async fn retire_unlisted(&self, version: Version) -> Result<bool> {
        let insert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, 'retired', '', 0) ON CONFLICT DO NOTHING",
        );
        self.execute(insert.bind(version.to_string())).await
    }

    /// Records that some device may still have shards of these retired blobs.
    pub async fn note_lingering(&self, versions: &[Version]) -> Result<()> {
        let update = with_list!(
            self,
            "UPDATE blobs SET state = 'lingering' WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state = 'retired'"
        );
        self.execute(update.bind(list_of(versions))).await.map(drop)
    }

    /// Records that no device has shards of these retired blobs. Only the memory of them stays.
    pub async fn note_collected(&self, versions: &[Version]) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = with_list!(
                self,
                "DELETE FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
                ") AND state IN ('retired', 'lingering') RETURNING version"
            );
            let gone = list_of(&all_parsed::<Version>(
                &change.fetch(delete.bind(list_of(versions))).await?,
                "version",
            )?);
            let delete =
                with_list!(self, "DELETE FROM chunk_hashes WHERE version IN (SELECT value ->> 0 FROM", ")");
            change.execute(delete.bind(&gone)).await?;
            let delete =
                with_list!(self, "DELETE FROM leftovers WHERE blob IN (SELECT value ->> 0 FROM", ")");
            change.execute(delete.bind(&gone)).await?;
            let remember = with_list!(
                self,
                "INSERT INTO collected (version) SELECT value ->> 0 FROM",
                "WHERE TRUE ON CONFLICT DO NOTHING"
            );
            change.execute(remember.bind(&gone)).await?;
            change.commit(()).await
        })
        .await
    }

    pub async fn was_collected(&self, version: Version) -> Result<bool> {
        let select = sqlx::query("SELECT version FROM collected WHERE version = $1");
        Ok(!self.fetch(select.bind(version.to_string())).await?.is_empty())
    }

    /// The sequence of the latest deletion of a message that is remembered, or else 0.
    pub async fn deleted_at(&self, id: &MessageId) -> Result<u64> {
        let select =
            sqlx::query("SELECT COALESCE(MAX(sequence), 0) AS latest FROM deletions WHERE id_hash = $1");
        number(&self.fetch(select.bind(id_hash(id))).await?[0], "latest")
    }

    /// Forgets all but the latest `kept` collected blobs, and likewise the deletions.
    pub async fn trim_memory(&self, kept: u64) -> Result<()> {
        macro_rules! statements {
            ($table:literal) => {
                [
                    concat!(
                        "SELECT COALESCE((SELECT MIN(number) FROM ",
                        $table,
                        "), 1) AS first,
                         COALESCE((SELECT MAX(number) FROM ",
                        $table,
                        "), 0) AS last"
                    ),
                    concat!("DELETE FROM ", $table, " WHERE number < $1"),
                ]
            };
        }
        for [select, delete] in [statements!("collected"), statements!("deletions")] {
            let span = self.fetch(sqlx::query(select)).await?.remove(0);
            let first_kept = number(&span, "last")? as i64 + 1 - kept as i64;
            for from in (number(&span, "first")? as i64..first_kept).step_by(FORGOTTEN_AT_ONCE as usize) {
                self.execute(sqlx::query(delete).bind(first_kept.min(from + FORGOTTEN_AT_ONCE))).await?;
            }
        }
        Ok(())
    }
}

impl Change<'_> {
    /// Retires those of these live blobs that nothing refers to any more, and returns them.
    pub async fn release(&mut self, versions: &[Version], keep_until: i64) -> Result<Vec<Version>> {
        if versions.is_empty() {
            return Ok(Vec::new());
        }
        let update = with_list!(
            self,
            "UPDATE blobs SET state = 'retired', keep_until = $2 WHERE version IN (SELECT value ->> 0 FROM",
            concat!(") AND state = 'live' AND ", is_unused!(), " RETURNING version")
        );
        all_parsed(&self.fetch(update.bind(list_of(versions)).bind(keep_until)).await?, "version")
    }

    pub async fn remember_deletion(&mut self, id: &MessageId, sequence: u64) -> Result<()> {
        let insert = sqlx::query("INSERT INTO deletions (id_hash, sequence) VALUES ($1, $2)");
        self.execute(insert.bind(id_hash(id)).bind(sequence as i64)).await.map(drop)
    }
}

/// SQL for a blob that nothing refers to. A journal also stays until the facts that replace its own are in another.
macro_rules! is_unused {
    () => {
        "NOT EXISTS (SELECT 1 FROM extents WHERE blob = blobs.version)
         AND NOT EXISTS (SELECT 1 FROM parts WHERE blob = blobs.version)
         AND NOT EXISTS (SELECT 1 FROM facts WHERE journal = blobs.version)
         AND NOT (blobs.message = '..' AND EXISTS (SELECT 1 FROM facts JOIN leftovers ON leftovers.key = facts.key
             WHERE facts.journal = '' AND length(facts.value) > 0 AND leftovers.blob = blobs.version))"
    };
}
pub(super) use is_unused;

/// It bounds the size of a record, and keeps no deleted name.
pub(super) fn id_hash(id: &MessageId) -> String {
    hex::encode(&blake3::hash(id.as_str().as_bytes()).as_bytes()[..16])
}
