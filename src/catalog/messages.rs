//! The rows of current messages.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row};

use super::{Catalog, CatalogError, MAX_ATTEMPTS, Result, now};
use crate::blob::faults::Injection;
use crate::blob::shard::Trailer;
use crate::blob::{ChunkHash, Layout, Manifest, ShardSet};
use crate::code::CodeError;
use crate::device::Version;
use crate::id::MessageId;

const HASHES_PER_PAGE: usize = 256;

/// The current version of a message.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub manifest: Manifest,
    pub stored_bytes: u64,
    pub missing: ShardSet,
    pub faults: Vec<Injection>,
}

/// A version whose shards are durable.
#[derive(Debug, Clone)]
pub struct NewVersion {
    pub trailer: Trailer,
    pub stored_bytes: u64,
    pub missing: ShardSet,
}

impl NewVersion {
    /// Blocks, since a code may have to be built.
    pub fn new(trailer: Trailer, missing: ShardSet) -> std::result::Result<Self, CodeError> {
        let layout = Layout::new(&trailer.manifest)?;
        let trailer_size = Trailer::size(&trailer.manifest, trailer.hashes.len()) as u64;
        let stored_bytes = (0..trailer.manifest.devices.len())
            .map(|shard| layout.trailer_offset(shard) + trailer_size)
            .sum();
        Ok(Self { trailer, stored_bytes, missing })
    }
}

/// What a conditional change came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It was made. The version that it displaced, if any, is now loose.
    Done(Option<Version>),
    ConditionFailed,
}

/// Sums over all messages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Totals {
    pub messages: u64,
    /// Those that are known to lack a shard.
    pub degraded: u64,
    pub message_bytes: u64,
    pub stored_bytes: u64,
}

/// Decides from the current manifest, if there is one, whether a change may be made.
pub type Condition = dyn Fn(Option<&Manifest>) -> bool + Send + Sync;

impl Catalog {
    pub async fn get(&self, id: &MessageId) -> Result<Option<Entry>> {
        let query =
            sqlx::query("SELECT manifest, stored_bytes, missing_shards, faults FROM messages WHERE id = $1");
        query.bind(id.as_str()).fetch_optional(&self.readers).await?.as_ref().map(entry).transpose()
    }

    /// Messages in the order of their ids' bytes, without their faults.
    pub async fn list(&self, after: &str, limit: usize) -> Result<Vec<Entry>> {
        let query = sqlx::query(
            "SELECT manifest, stored_bytes, missing_shards, '[]' FROM messages WHERE id > $1 ORDER BY id LIMIT $2",
        );
        query.bind(after).bind(limit as i64).fetch_all(&self.readers).await?.iter().map(entry).collect()
    }

    pub async fn totals(&self) -> Result<Totals> {
        let query = sqlx::query_as(
            "SELECT COUNT(*), COUNT(NULLIF(missing_shards, 0)), CAST(COALESCE(SUM(size), 0) AS BIGINT),
             CAST(COALESCE(SUM(stored_bytes), 0) AS BIGINT) FROM messages",
        );
        let totals: (i64, i64, i64, i64) = query.fetch_one(&self.readers).await?;
        let [messages, degraded, message_bytes, stored_bytes] =
            <[i64; 4]>::from(totals).map(|total| total as u64);
        Ok(Totals { messages, degraded, message_bytes, stored_bytes })
    }

    /// The hashes of some chunks of a version that has not been collected.
    pub async fn hashes(&self, version: Version, chunks: Range<usize>) -> Result<Vec<ChunkHash>> {
        let pages: Vec<Vec<u8>> = sqlx::query_scalar(
            "SELECT hashes FROM chunk_hashes WHERE version = $1 AND page >= $2 AND page < $3 ORDER BY page",
        )
        .bind(version.to_string())
        .bind((chunks.start / HASHES_PER_PAGE) as i64)
        .bind(chunks.end.div_ceil(HASHES_PER_PAGE) as i64)
        .fetch_all(&self.readers)
        .await?;
        let all = pages.iter().flat_map(|page| page.as_chunks().0).copied();
        let hashes: Vec<ChunkHash> = all.skip(chunks.start % HASHES_PER_PAGE).take(chunks.len()).collect();
        if hashes.len() < chunks.len() {
            return Err(CatalogError::Damaged(format!(
                "version {version} lacks the hashes of chunks {chunks:?}"
            )));
        }
        Ok(hashes)
    }

    /// Makes a loose version current. The one it replaces is kept until `keep_until`.
    pub async fn commit(&self, new: &NewVersion, condition: &Condition, keep_until: i64) -> Result<Outcome> {
        let Trailer { manifest, hashes } = &new.trailer;
        let version = manifest.version.to_string();
        let mut transaction = self.writers.begin().await?;
        let claim = sqlx::query("DELETE FROM loose_versions WHERE version = $1 AND condemned = 0");
        if claim.bind(&version).execute(&mut *transaction).await?.rows_affected() == 0 {
            return Err(CatalogError::Condemned);
        }
        for (page, hashes) in hashes.chunks(HASHES_PER_PAGE).enumerate() {
            let insert = sqlx::query(
                "INSERT INTO chunk_hashes (version, page, hashes) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            );
            insert
                .bind(&version)
                .bind(page as i64)
                .bind(hashes.as_flattened())
                .execute(&mut *transaction)
                .await?;
        }
        for _ in 0..MAX_ATTEMPTS {
            let current = current(&mut transaction, &manifest.id).await?;
            if !condition(current.as_ref()) {
                transaction.rollback().await?;
                return Ok(Outcome::ConditionFailed);
            }
            let displaced = current.map(|current| current.version);
            let swap = sqlx::query(
                "INSERT INTO messages (id, version, manifest, size, stored_bytes, missing_shards, faults, scrubbed_at)
                 VALUES ($1, $2, $3, $4, $5, $6, '[]', $7)
                 ON CONFLICT (id) DO UPDATE SET version = $2, manifest = $3, size = $4, stored_bytes = $5,
                 missing_shards = $6, faults = '[]', scrubbed_at = $7 WHERE messages.version = $8",
            );
            let swap = swap
                .bind(manifest.id.as_str())
                .bind(&version)
                .bind(manifest.to_json())
                .bind(manifest.size as i64);
            let swap = swap.bind(new.stored_bytes as i64).bind(i64::from(new.missing.0)).bind(now());
            let swap = swap.bind(displaced.map(String::from).unwrap_or_default());
            if swap.execute(&mut *transaction).await?.rows_affected() == 1 {
                return finish(transaction, displaced, keep_until).await;
            }
        }
        Err(CatalogError::Contended)
    }

    /// Deletes a message. Its version is kept until `keep_until`.
    pub async fn delete(&self, id: &MessageId, condition: &Condition, keep_until: i64) -> Result<Outcome> {
        let mut transaction = self.writers.begin().await?;
        for _ in 0..MAX_ATTEMPTS {
            let current = current(&mut transaction, id).await?;
            let version = match current {
                Some(current) if condition(Some(&current)) => current.version,
                Some(_) => return Ok(Outcome::ConditionFailed),
                None => return Ok(Outcome::Done(None)),
            };
            let delete = sqlx::query("DELETE FROM messages WHERE version = $1").bind(version.to_string());
            if delete.execute(&mut *transaction).await?.rows_affected() == 1 {
                return finish(transaction, Some(version), keep_until).await;
            }
        }
        Err(CatalogError::Contended)
    }

    /// Changes the faults of a version, if it is still current and `change` returns true.
    pub async fn change_faults(
        &self,
        version: Version,
        change: &(dyn Fn(&mut Vec<Injection>) -> bool + Sync),
    ) -> Result<bool> {
        let mut connection = self.writers.acquire().await?;
        for _ in 0..MAX_ATTEMPTS {
            let select = sqlx::query_scalar("SELECT faults FROM messages WHERE version = $1")
                .bind(version.to_string());
            let Some(before): Option<String> = select.fetch_optional(&mut *connection).await? else {
                return Ok(false);
            };
            let mut faults = serde_json::from_str(&before)?;
            if !change(&mut faults) {
                return Ok(false);
            }
            let swap = sqlx::query("UPDATE messages SET faults = $1 WHERE version = $2 AND faults = $3");
            let swap = swap.bind(serde_json::to_string(&faults)?).bind(version.to_string()).bind(before);
            if swap.execute(&mut *connection).await?.rows_affected() == 1 {
                return Ok(true);
            }
        }
        Err(CatalogError::Contended)
    }

    pub async fn set_missing(&self, version: Version, missing: ShardSet) -> Result<()> {
        let update = sqlx::query("UPDATE messages SET missing_shards = $1 WHERE version = $2");
        update.bind(i64::from(missing.0)).bind(version.to_string()).execute(&self.writers).await?;
        Ok(())
    }

    /// Takes the message that has waited longest for a scrub, if it was last scrubbed by `due`.
    /// No other front end is given it until it is due again.
    pub async fn claim_scrub(&self, due: i64) -> Result<Option<MessageId>> {
        let select = sqlx::query_as(
            "SELECT id, scrubbed_at FROM messages WHERE scrubbed_at <= $1 ORDER BY scrubbed_at LIMIT 1",
        );
        let Some((id, scrubbed_at)): Option<(String, i64)> =
            select.bind(due).fetch_optional(&self.readers).await?
        else {
            return Ok(None);
        };
        let claim = sqlx::query("UPDATE messages SET scrubbed_at = $1 WHERE id = $2 AND scrubbed_at = $3");
        let claimed =
            claim.bind(now().max(due + 1)).bind(&id).bind(scrubbed_at).execute(&self.writers).await?;
        (claimed.rows_affected() == 1)
            .then(|| MessageId::try_from(id).map_err(CatalogError::Damaged))
            .transpose()
    }

    /// Makes a scrub due now for every message with missing shards.
    pub async fn hasten_degraded_scrubs(&self) -> Result<()> {
        sqlx::query("UPDATE messages SET scrubbed_at = 0 WHERE missing_shards <> 0")
            .execute(&self.writers)
            .await?;
        Ok(())
    }
}

async fn current(connection: &mut AnyConnection, id: &MessageId) -> Result<Option<Manifest>> {
    let select = sqlx::query_scalar("SELECT manifest FROM messages WHERE id = $1").bind(id.as_str());
    let manifest: Option<String> = select.fetch_optional(connection).await?;
    Ok(manifest.as_deref().map(serde_json::from_str).transpose()?)
}

async fn finish(
    mut transaction: sqlx::Transaction<'_, sqlx::Any>,
    displaced: Option<Version>,
    keep_until: i64,
) -> Result<Outcome> {
    if let Some(version) = displaced {
        super::loose::insert(&mut transaction, version, keep_until).await?;
    }
    transaction.commit().await?;
    Ok(Outcome::Done(displaced))
}

fn entry(row: &AnyRow) -> Result<Entry> {
    Ok(Entry {
        manifest: serde_json::from_str(row.try_get(0)?)?,
        stored_bytes: row.try_get::<i64, _>(1)? as u64,
        missing: ShardSet(row.try_get::<i64, _>(2)? as u16),
        faults: serde_json::from_str(row.try_get(3)?)?,
    })
}
