//! The life of a blob: announced, live, retired, forgotten.

use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::any::AnyRow;

use super::change::Change;
use super::{Catalog, CatalogError, PAGE, Result, StrayReason, from_json, number, parsed};
use crate::blob::{ChunkHash, Manifest, ShardSet};
use crate::device::Version;
use crate::id::MessageId;

const HASHES_PER_PAGE: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlobState {
    /// Announced by an upload, before any shard of it exists.
    Writing,
    /// A part of an upload that is not yet complete.
    Staged,
    /// Part of a message.
    Live,
    /// Replaced, deleted, purged or given up by its writer. Its shards are to go.
    Retired,
    /// It has shards, and nothing says that they may go.
    Stray(StrayReason),
}

/// What reads and repairs have found of a blob.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Finding {
    #[default]
    Sound,
    /// Some records are bad, and a repair is due.
    Damaged,
    /// A codeword could not be recovered although no device was away.
    Destroyed,
}

/// A live blob.
#[derive(Debug, Clone, PartialEq)]
pub struct BlobEntry {
    pub manifest: Manifest,
    pub stored_bytes: u64,
    pub missing: ShardSet,
    pub finding: Finding,
}

/// A blob whose shards are durable.
#[derive(Debug, Clone)]
pub struct NewBlob {
    pub entry: BlobEntry,
    pub hashes: Vec<ChunkHash>,
}

/// A blob in any state.
#[derive(Debug, Clone)]
pub struct BlobRow {
    pub version: Version,
    pub state: BlobState,
    /// The version of the message, or the upload, that it is or was part of.
    pub owner: Option<Version>,
    pub keep_until: i64,
    pub claimed_until: i64,
    /// Only while it is live.
    pub entry: Option<BlobEntry>,
}

impl BlobState {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Writing => "writing",
            Self::Staged => "staged",
            Self::Live => "live",
            Self::Retired => "retired",
            Self::Stray(reason) => reason.as_str(),
        }
    }
}

impl FromStr for BlobState {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let mut states = [Self::Writing, Self::Staged, Self::Live, Self::Retired]
            .into_iter()
            .chain(StrayReason::ALL.map(Self::Stray));
        states.find(|state| state.as_str() == text).ok_or_else(|| format!("{text:?} is no state"))
    }
}

impl Catalog {
    /// Announces a blob for the message `id`, and returns its sequence: at least `floor`, and above
    /// that of every other version of the message that may have shards.
    pub async fn announce(
        &self,
        version: Version,
        id: &MessageId,
        floor: u64,
        keep_until: i64,
    ) -> Result<u64> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let latest = sqlx::query("SELECT COALESCE(MAX(sequence), 0) AS latest FROM blobs WHERE message = $1");
            let sequence = floor.max(1 + number(&change.fetch(latest.bind(id.as_str())).await?[0], "latest")?);
            let insert = sqlx::query(
                "INSERT INTO blobs (version, state, message, sequence, keep_until) VALUES ($1, 'writing', $2, $3, $4)",
            );
            change.execute(insert.bind(version.to_string()).bind(id.as_str()).bind(sequence as i64).bind(keep_until)).await?;
            change.commit(sequence).await
        })
        .await
    }

    /// Retires a blob at its writer's wish, and says so, unless it has become live after all.
    pub async fn abort(&self, version: Version) -> Result<bool> {
        let upsert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence) VALUES ($1, 'retired', '', 0)
             ON CONFLICT (version) DO UPDATE SET state = 'retired', keep_until = 0 WHERE blobs.owner = ''",
        );
        self.execute(upsert.bind(version.to_string())).await
    }

    /// Extends the lease on these uploads and messages, where they are not live.
    pub async fn keep(&self, versions: &[Version], keep_until: i64) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            for version in versions {
                let update = sqlx::query(
                    "UPDATE blobs SET keep_until = $1
                     WHERE (version = $2 OR owner = $2) AND state IN ('writing', 'retired') AND keep_until < $1",
                );
                change.execute(update.bind(keep_until).bind(version.to_string())).await?;
            }
            change.commit(()).await
        })
        .await
    }

    /// Drops the last trace of a blob that has no shards, if it is still in this state.
    pub async fn forget(&self, version: Version, state: BlobState) -> Result<()> {
        assert_ne!(state, BlobState::Live);
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = sqlx::query("DELETE FROM blobs WHERE version = $1 AND state = $2");
            if change.execute(delete.bind(version.to_string()).bind(state.as_str())).await? {
                change
                    .execute(
                        sqlx::query("DELETE FROM chunk_hashes WHERE version = $1").bind(version.to_string()),
                    )
                    .await?;
            }
            change.commit(()).await
        })
        .await
    }

    pub async fn blob(&self, version: Version) -> Result<Option<BlobRow>> {
        let select = sqlx::query("SELECT * FROM blobs WHERE version = $1").bind(version.to_string());
        self.fetch(select).await?.first().map(blob_row).transpose()
    }

    /// The blobs of a message's version, whether it is current or not.
    pub async fn blobs_of(&self, owner: Version) -> Result<Vec<BlobRow>> {
        self.blob_rows(sqlx::query("SELECT * FROM blobs WHERE owner = $1").bind(owner.to_string())).await
    }

    /// A page of all blobs, in the order of their versions.
    pub async fn blobs(&self, after: Option<Version>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query("SELECT * FROM blobs WHERE version > $1 ORDER BY version LIMIT $2");
        self.blob_rows(select.bind(cursor(after)).bind(PAGE)).await
    }

    /// The same for the blobs in one state other than live.
    pub async fn blobs_in(&self, state: BlobState, after: Option<Version>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE state <> 'live' AND state = $1 AND version > $2 ORDER BY version LIMIT $3",
        );
        self.blob_rows(select.bind(state.as_str()).bind(cursor(after)).bind(PAGE)).await
    }

    pub(super) async fn blob_rows(&self, select: super::Query<'_>) -> Result<Vec<BlobRow>> {
        self.fetch(select).await?.iter().map(blob_row).collect()
    }

    /// The hashes of some chunks of a blob that has not been forgotten.
    pub async fn hashes(&self, version: Version, chunks: Range<usize>) -> Result<Vec<ChunkHash>> {
        let select = sqlx::query(
            "SELECT hashes FROM chunk_hashes WHERE version = $1 AND page >= $2 AND page < $3 ORDER BY page",
        )
        .bind(version.to_string())
        .bind((chunks.start / HASHES_PER_PAGE) as i64)
        .bind(chunks.end.div_ceil(HASHES_PER_PAGE) as i64);
        let pages: Vec<Vec<u8>> =
            self.fetch(select).await?.iter().map(|row| row.try_get(0)).collect::<sqlx::Result<_>>()?;
        let all = pages.iter().flat_map(|page| page.as_chunks().0).copied();
        let hashes: Vec<ChunkHash> = all.skip(chunks.start % HASHES_PER_PAGE).take(chunks.len()).collect();
        if hashes.len() < chunks.len() {
            return Err(CatalogError::Damaged(format!(
                "blob {version} lacks the hashes of chunks {chunks:?}"
            )));
        }
        Ok(hashes)
    }
}

impl Change<'_> {
    /// The state of a blob, which nobody else can change until this change ends.
    pub async fn lock_blob(&mut self, version: Version) -> Result<Option<BlobState>> {
        let lock = sqlx::query("UPDATE blobs SET extent = extent WHERE version = $1 RETURNING state");
        self.fetch(lock.bind(version.to_string())).await?.first().map(|row| parsed(row, "state")).transpose()
    }

    /// Makes a blob a live extent of the message whose version is `owner`, or a staged part of that upload.
    pub async fn place(
        &mut self,
        blob: &NewBlob,
        state: BlobState,
        (owner, extent): (Version, usize),
        sequence: u64,
        now: i64,
    ) -> Result<()> {
        let BlobEntry { manifest, stored_bytes, missing, .. } = &blob.entry;
        let update = sqlx::query(
            "UPDATE blobs SET state = $10, message = $2, sequence = $3, owner = $4, extent = $5, manifest = $6,
             stored_bytes = $7, missing_shards = $8, finding = 0, scrubbed_at = $9, audited_at = $9 WHERE version = $1",
        );
        let version = manifest.version.to_string();
        let update =
            update.bind(&version).bind(manifest.id.as_str()).bind(sequence as i64).bind(owner.to_string());
        let update = update.bind(extent as i64).bind(manifest.to_json()).bind(*stored_bytes as i64);
        self.execute(update.bind(i64::from(missing.0)).bind(now).bind(state.as_str())).await?;
        for (page, hashes) in (0i64..).zip(blob.hashes.chunks(HASHES_PER_PAGE)) {
            let insert = sqlx::query(
                "INSERT INTO chunk_hashes (version, page, hashes) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            );
            self.execute(insert.bind(&version).bind(page).bind(hashes.as_flattened())).await?;
        }
        Ok(())
    }
}

pub(super) fn cursor(after: Option<Version>) -> String {
    after.map(String::from).unwrap_or_default()
}

fn blob_row(row: &AnyRow) -> Result<BlobRow> {
    let state = parsed(row, "state")?;
    Ok(BlobRow {
        version: parsed(row, "version")?,
        state,
        owner: parsed(row, "owner").ok(),
        keep_until: row.try_get("keep_until")?,
        claimed_until: row.try_get("claimed_until")?,
        entry: (state == BlobState::Live).then(|| blob_entry(row)).transpose()?,
    })
}

pub(super) fn blob_entry(row: &AnyRow) -> Result<BlobEntry> {
    let finding =
        [Finding::Sound, Finding::Damaged, Finding::Destroyed].get(number(row, "finding")? as usize);
    Ok(BlobEntry {
        manifest: from_json(row, "manifest")?,
        stored_bytes: number(row, "stored_bytes")?,
        missing: ShardSet(number(row, "missing_shards")? as u16),
        finding: *finding.ok_or_else(|| CatalogError::Damaged("a row's finding is out of range".into()))?,
    })
}
