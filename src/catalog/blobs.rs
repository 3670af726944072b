//! The rows of blobs, and the hashes that vouch for their bytes.

use std::collections::HashMap;
use std::ops::Range;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::change::Change;
use super::error::{CatalogError, Result};
use super::log::Record;
use super::model::{BlobEntry, BlobRow, BlobState, Damage, Finding, NewBlob};
use super::profiles::NewProfiles;
use super::rows::{PAGE, cursor, from_json, list_of, number, parsed, to_json, with_list};
use super::settings::number_setting;
use super::{BlobTable, Query};
use crate::blob::{ChunkHash, Manifest, Owner, ShardSet};
use crate::name::{BlobName, VersionId};

const HASHES_PER_PAGE: usize = 256;

/// A blob's row, which nobody else can change until the change ends.
pub(super) struct LockedBlob {
    pub state: BlobState,
    pub was_ever_live: bool,
}

impl LockedBlob {
    /// Whether a survey would take the blob, should the catalog be lost. The horizon may have passed a stray.
    pub fn is_plain(&self, blob: &Manifest) -> bool {
        blob.plain && self.state == BlobState::Writing
    }
}

impl BlobTable {
    pub async fn blob(&self, name: BlobName) -> Result<Option<BlobRow>> {
        let select = sqlx::query("SELECT * FROM blobs WHERE version = $1").bind(name.to_string());
        Ok(self.blob_rows(select).await?.pop())
    }

    /// Those of these blobs that have rows, in the order of their names.
    pub async fn some_blobs(&self, names: &[BlobName]) -> Result<Vec<BlobRow>> {
        let select = with_list!(
            self,
            "SELECT * FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
            ") ORDER BY version"
        );
        self.blob_rows(select.bind(list_of(names))).await
    }

    /// A page of all blobs, in the order of their names.
    pub async fn blobs(&self, after: Option<BlobName>) -> Result<Vec<BlobRow>> {
        let select = sqlx::query("SELECT * FROM blobs WHERE version > $1 ORDER BY version LIMIT $2");
        self.blob_rows(select.bind(cursor(after)).bind(PAGE)).await
    }

    /// The same for the blobs in one state other than live.
    pub async fn blobs_in(&self, state: BlobState, after: Option<BlobName>) -> Result<Vec<BlobRow>> {
        assert_ne!(state, BlobState::Live);
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE state <> 'live' AND state = $1 AND version > $2 ORDER BY version LIMIT $3",
        );
        self.blob_rows(select.bind(state.as_str()).bind(cursor(after)).bind(PAGE)).await
    }

    pub(super) async fn blob_rows(&self, select: Query<'_>) -> Result<Vec<BlobRow>> {
        self.fetch(select).await?.iter().map(blob_row).collect()
    }

    /// Extends the lease on those of these blobs that are being written or are retired.
    pub async fn keep(&self, names: &[BlobName], keep_until: i64) -> Result<()> {
        let update = with_list!(
            self,
            "UPDATE blobs SET keep_until = $2 WHERE version IN (SELECT value ->> 0 FROM",
            ") AND state IN ('writing', 'retired') AND keep_until < $2"
        );
        self.execute(update.bind(list_of(names)).bind(keep_until)).await.map(drop)
    }

    /// The hashes of some chunks of a blob that has not been collected.
    pub async fn hashes(&self, name: BlobName, chunks: Range<usize>) -> Result<Vec<ChunkHash>> {
        let select = sqlx::query(
            "SELECT hashes FROM chunk_hashes WHERE version = $1 AND page >= $2 AND page < $3 ORDER BY page",
        )
        .bind(name.to_string())
        .bind((chunks.start / HASHES_PER_PAGE) as i64)
        .bind(chunks.end.div_ceil(HASHES_PER_PAGE) as i64);
        let pages: Vec<Vec<u8>> =
            self.fetch(select).await?.iter().map(|row| row.try_get(0)).collect::<sqlx::Result<_>>()?;
        let all = pages.iter().flat_map(|page| page.as_chunks().0).copied();
        let hashes: Vec<ChunkHash> = all.skip(chunks.start % HASHES_PER_PAGE).take(chunks.len()).collect();
        if hashes.len() < chunks.len() {
            return Err(CatalogError::Damaged(format!("blob {name} lacks the hashes of chunks {chunks:?}")));
        }
        Ok(hashes)
    }
}

impl Change<'_> {
    pub(super) async fn lock_blob(&mut self, name: BlobName) -> Result<Option<LockedBlob>> {
        let lock = sqlx::query(match self.is_shared() {
            true => "SELECT state, manifest FROM blobs WHERE version = $1 FOR UPDATE",
            false => "SELECT state, manifest FROM blobs WHERE version = $1",
        });
        let Some(row) = self.fetch(lock.bind(name.to_string())).await?.pop() else { return Ok(None) };
        Ok(Some(LockedBlob {
            state: parsed(&row, "state")?,
            was_ever_live: !row.try_get::<&str, _>("manifest")?.is_empty(),
        }))
    }

    /// Locks some blobs, and returns those that are live with their damage. The blobs of a version that is to be
    /// `replaced` are locked in the same order, so that two copies never wait for each other.
    pub(super) async fn lock_live(
        &mut self,
        names: &[BlobName],
        replaced: Option<VersionId>,
    ) -> Result<HashMap<BlobName, Damage>> {
        macro_rules! select {
            ($lock:literal) => {
                with_list!(
                    self,
                    "SELECT version, missing_shards, finding FROM blobs WHERE version IN (SELECT value ->> 0 FROM",
                    concat!("UNION SELECT blob FROM extents WHERE version = $2) AND state = 'live' AND kind = ''", $lock)
                )
            };
        }
        let select =
            if self.is_shared() { select!(" ORDER BY version FOR NO KEY UPDATE") } else { select!("") };
        let rows = self.fetch(select.bind(list_of(names)).bind(cursor(replaced))).await?;
        rows.iter().map(|row| Ok((parsed(row, "version")?, damage(row)?))).collect()
    }

    /// Puts on record that a blob is about to be written, and returns its epoch.
    pub(super) async fn insert_writing(
        &mut self,
        blob: BlobName,
        homes: &[usize],
        (owner, sequence): (&Owner, u64),
        keep_until: i64,
    ) -> Result<u64> {
        let insert = sqlx::query(concat!(
            "INSERT INTO blobs (version, state, message, kind, sequence, keep_until, homes, epoch)
             VALUES ($1, 'writing', $2, $3, $4, $5, $6, ",
            number_setting!("epoch"),
            ") RETURNING epoch"
        ));
        let (message, kind) = columns_of(owner);
        let insert = insert.bind(blob.to_string()).bind(message).bind(kind).bind(sequence as i64);
        number(&self.fetch(insert.bind(keep_until).bind(to_json(&homes))).await?[0], "epoch")
    }

    /// The same change must make an extent or a part refer to it, or else make it the log's head.
    pub async fn make_live(
        &mut self,
        blob: &NewBlob,
        sequence: u64,
        profiles: &mut NewProfiles,
    ) -> Result<()> {
        let BlobEntry { manifest, stored_bytes, damage } = &blob.entry;
        let name = manifest.name.to_string();
        let (message, kind) = columns_of(&manifest.owner);
        let upsert = sqlx::query(
            "INSERT INTO blobs (version, state, message, sequence, manifest, stored_bytes, missing_shards, finding,
                 profile, scrubbed_at, audited_at, size, kept, kind)
             VALUES ($1, 'live', $2, $3, $4, $5, $6, $7, $8, $9, $9, $10, $11, $12)
             ON CONFLICT (version) DO UPDATE SET state = 'live', message = $2, sequence = $3, manifest = $4,
                 stored_bytes = $5, missing_shards = $6, finding = $7, profile = $8, scrubbed_at = $9, audited_at = $9,
                 size = $10, kept = $11, kind = $12",
        )
        .bind(&name)
        .bind(message)
        .bind(sequence as i64)
        .bind(manifest.to_json())
        .bind(*stored_bytes as i64)
        .bind(i64::from(damage.missing.0))
        .bind(damage.finding as i64)
        .bind(profiles.name([blob.entry.profile()]).0)
        .bind(self.now())
        .bind(manifest.size as i64)
        .bind(i64::from(manifest.attributes.kept))
        .bind(kind);
        self.execute(upsert).await?;
        self.record(
            (!matches!(manifest.owner, Owner::Log | Owner::Journal)).then_some(blob).map(Record::of_blob),
        );
        for (page, hashes) in (0i64..).zip(blob.hashes.chunks(HASHES_PER_PAGE)) {
            let insert = sqlx::query(
                "INSERT INTO chunk_hashes (version, page, hashes) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            );
            self.execute(insert.bind(&name).bind(page).bind(hashes.as_flattened())).await?;
        }
        self.add_vertex_hashes(manifest.name, &blob.vertex_hashes).await
    }
}

/// The columns `message` and `kind`.
pub(super) fn columns_of(owner: &Owner) -> (&str, &'static str) {
    match owner {
        Owner::Message(id) => (id.as_str(), ""),
        Owner::Members => ("", "pack"),
        Owner::Journal => ("", "journal"),
        Owner::Log => ("", "segment"),
    }
}

/// There is none for a stray whose trailers cannot be read.
pub(super) fn owner(row: &AnyRow) -> Result<Option<Owner>> {
    let kind: &str = row.try_get("kind")?;
    let shared =
        [Owner::Members, Owner::Journal, Owner::Log].into_iter().find(|owner| columns_of(owner).1 == kind);
    Ok(shared.or(row.try_get::<&str, _>("message")?.parse().ok().map(Owner::Message)))
}

fn blob_row(row: &AnyRow) -> Result<BlobRow> {
    let state = parsed(row, "state")?;
    Ok(BlobRow {
        name: parsed(row, "version")?,
        state,
        keep_until: row.try_get("keep_until")?,
        predates_log: number(row, "epoch")? == 0,
        entry: (state == BlobState::Live).then(|| blob_entry(row)).transpose()?,
    })
}

pub(super) fn blob_entry(row: &AnyRow) -> Result<BlobEntry> {
    Ok(BlobEntry {
        manifest: from_json(row, "manifest")?,
        stored_bytes: number(row, "stored_bytes")?,
        damage: damage(row)?,
    })
}

fn damage(row: &AnyRow) -> Result<Damage> {
    let finding =
        [Finding::Sound, Finding::Damaged, Finding::Destroyed].get(number(row, "finding")? as usize);
    Ok(Damage {
        missing: ShardSet(number(row, "missing_shards")? as u16),
        finding: *finding.ok_or_else(|| CatalogError::Damaged("a row's finding is out of range".into()))?,
    })
}
