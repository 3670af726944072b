//! Messages that arrive in parts: their uploads, and the blobs that are staged for them.
//!
//! Whatever changes an upload's parts locks the upload's row first.

use std::collections::HashMap;

use sqlx::any::AnyRow;

use super::Catalog;
use super::blobs::{BlobEntry, NewBlob, StrayReason, blob_entry, damage};
use super::change::Change;
use super::error::Result;
use super::profiles::{Damage, NewProfiles};
use super::rows::{PAGE, all_parsed, cursor, from_json, number, parsed, to_json};
use crate::attributes::Attributes;
use crate::blob::{Metadata, UploadId};
use crate::device::Version;
use crate::id::MessageId;

/// An upload that has begun, and is neither complete nor given up.
#[derive(Debug, Clone, PartialEq)]
pub struct PendingUpload {
    pub name: UploadId,
    pub id: MessageId,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether it began on a server with a key, and so takes only sealed parts.
    pub is_sealed: bool,
    pub metadata: Metadata,
    pub attributes: Attributes,
}

#[derive(Debug, Clone, PartialEq)]
pub struct StagedPart {
    pub number: u32,
    pub blob: BlobEntry,
}

/// What offering a part came to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Staging {
    /// With the part that had its number, if any.
    Done {
        retired: Vec<Version>,
    },
    NoSuchUpload,
    /// The blob was retired meanwhile, so its shards may be gone.
    TooLate,
    /// With it, the upload would be larger than a message may be.
    TooLarge,
    OverQuota,
}

impl Catalog {
    pub async fn begin_upload(&self, upload: &PendingUpload) -> Result<()> {
        let insert = sqlx::query("INSERT INTO uploads VALUES ($1, $2, $3, $3, $4, $5, $6)");
        let insert =
            insert.bind(upload.name.to_string()).bind(upload.id.as_str()).bind(upload.created as i64);
        let insert = insert.bind(i64::from(upload.is_sealed)).bind(to_json(&upload.metadata));
        self.execute(insert.bind(to_json(&upload.attributes))).await.map(drop)
    }

    pub async fn upload(&self, name: UploadId) -> Result<Option<PendingUpload>> {
        let select = sqlx::query("SELECT * FROM uploads WHERE upload = $1").bind(name.to_string());
        self.fetch(select).await?.first().map(pending_upload).transpose()
    }

    /// The uploads that follow an id and a name, for ids before `to`, in that order.
    pub async fn uploads(&self, after: (&str, &str), to: &str, limit: usize) -> Result<Vec<PendingUpload>> {
        let select = sqlx::query(
            "SELECT * FROM uploads WHERE (message, upload) > ($1, $2) AND message < $3
             ORDER BY message, upload LIMIT $4",
        );
        let select = select.bind(after.0).bind(after.1).bind(to).bind(limit as i64);
        self.fetch(select).await?.iter().map(pending_upload).collect()
    }

    /// A page of the uploads that have had no part since a time, in the order of their names.
    pub async fn idle_uploads(&self, since: i64, after: Option<Version>) -> Result<Vec<PendingUpload>> {
        let select = sqlx::query(
            "SELECT * FROM uploads WHERE touched_at < $1 AND upload > $2 ORDER BY upload LIMIT $3",
        );
        self.fetch(select.bind(since).bind(cursor(after)).bind(PAGE))
            .await?
            .iter()
            .map(pending_upload)
            .collect()
    }

    /// An upload's parts with numbers above `after`, in order.
    pub async fn parts(&self, upload: UploadId, after: u32, limit: usize) -> Result<Vec<StagedPart>> {
        let select = sqlx::query(
            "SELECT number, b.* FROM parts JOIN blobs AS b ON version = blob
             WHERE upload = $1 AND number > $2 ORDER BY number LIMIT $3",
        );
        let select = select.bind(upload.to_string()).bind(i64::from(after)).bind(limit as i64);
        let part =
            |row: &AnyRow| Ok(StagedPart { number: number(row, "number")? as u32, blob: blob_entry(row)? });
        self.fetch(select).await?.iter().map(part).collect()
    }

    /// The size of an upload's parts, but for the one with this number.
    pub async fn size_beside(&self, upload: UploadId, part: u32) -> Result<u64> {
        number(&self.fetch(size_beside(upload, part)).await?[0], "bytes")
    }

    /// Makes an announced blob a part of an upload, and retires the part that had its number.
    pub async fn stage(&self, upload: UploadId, part: u32, blob: &NewBlob, max_size: u64) -> Result<Staging> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let (id, size) = (&blob.entry.manifest.id, blob.entry.manifest.size);
            let buckets = change.open_buckets(&[id]).await?;
            if !change.touch_upload(upload).await? {
                return change.commit(Staging::NoSuchUpload).await;
            }
            if number(&change.fetch(size_beside(upload, part)).await?[0], "bytes")? + size > max_size {
                return change.commit(Staging::TooLarge).await;
            }
            if let Some(free) = buckets.values().next().and_then(|bucket| bucket.free) {
                let select = sqlx::query(
                    "SELECT size FROM parts JOIN blobs ON version = blob WHERE upload = $1 AND number = $2",
                );
                let replaced = change.fetch(select.bind(upload.to_string()).bind(i64::from(part))).await?;
                let freed = replaced.first().map_or(Ok(0), |row| number(row, "size"))?;
                if size.saturating_sub(freed) as i64 > free.max(0) {
                    return change.commit(Staging::OverQuota).await;
                }
            }
            if !change.lock_blob(blob.entry.version()).await?.is_some_and(|locked| locked.state.is_open()) {
                return change.commit(Staging::TooLate).await;
            }
            let name = upload.to_string();
            let delete = sqlx::query("DELETE FROM parts WHERE upload = $1 AND number = $2 RETURNING blob");
            let replaced =
                all_parsed(&change.fetch(delete.bind(&name).bind(i64::from(part))).await?, "blob")?;
            let retired = change.release(&replaced, 0).await?;
            let insert = sqlx::query("INSERT INTO parts VALUES ($1, $2, $3)").bind(&name);
            change.execute(insert.bind(i64::from(part)).bind(blob.entry.version().to_string())).await?;
            let mut profiles = NewProfiles::default();
            change.make_live(blob, blob.entry.manifest.sequence(), &mut profiles).await?;
            profiles.store(&mut change).await?;
            change.commit(Staging::Done { retired }).await
        })
        .await
    }

    /// Ends an upload that has had no part since a time, if there is one, and returns the parts that it retires.
    ///
    /// A stray of the same message may be the index of a completion that the catalog has lost. Then
    /// the parts become strays too, so that a rebuild still finds them.
    pub async fn give_up(&self, upload: &PendingUpload, idle_since: i64) -> Result<Option<Vec<Version>>> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = sqlx::query("DELETE FROM uploads WHERE upload = $1 AND touched_at < $2");
            if !change.execute(delete.bind(upload.name.to_string()).bind(idle_since)).await? {
                return change.commit(None).await;
            }
            let parts = change.end_upload(upload.name).await?;
            if change.may_have_lost(&upload.id).await? {
                change.set_aside(&parts, StrayReason::Unacknowledged).await?;
                return change.commit(Some(Vec::new())).await;
            }
            let retired = change.release(&parts, 0).await?;
            change.commit(Some(retired)).await
        })
        .await
    }
}

impl Change<'_> {
    /// Says whether the upload exists. If so, nobody else can change it until this change ends.
    async fn touch_upload(&mut self, upload: UploadId) -> Result<bool> {
        let update = sqlx::query("UPDATE uploads SET touched_at = $1 WHERE upload = $2");
        self.execute(update.bind(self.now()).bind(upload.to_string())).await
    }

    /// Locks an upload and its parts, and returns those with their damage. One that has ended has none.
    pub async fn lock_parts(&mut self, upload: UploadId) -> Result<HashMap<Version, Damage>> {
        self.touch_upload(upload).await?;
        macro_rules! select {
            () => {
                "SELECT blob, missing_shards, finding FROM parts JOIN blobs ON version = blob WHERE upload = $1 AND state = 'live'"
            };
        }
        let lock = sqlx::query(if self.is_shared() {
            concat!(select!(), " FOR UPDATE OF blobs")
        } else {
            select!()
        });
        let rows = self.fetch(lock.bind(upload.to_string())).await?;
        rows.iter().map(|row| Ok((parsed(row, "blob")?, damage(row)?))).collect()
    }

    /// Returns its parts, which the same change must release or set aside.
    pub async fn end_upload(&mut self, upload: UploadId) -> Result<Vec<Version>> {
        self.execute(sqlx::query("DELETE FROM uploads WHERE upload = $1").bind(upload.to_string())).await?;
        let delete = sqlx::query("DELETE FROM parts WHERE upload = $1 RETURNING blob");
        all_parsed(&self.fetch(delete.bind(upload.to_string())).await?, "blob")
    }
}

fn size_beside(upload: UploadId, part: u32) -> super::Query<'static> {
    let select = sqlx::query(
        "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) AS bytes FROM parts JOIN blobs ON version = blob
         WHERE upload = $1 AND number <> $2",
    );
    select.bind(upload.to_string()).bind(i64::from(part))
}

fn pending_upload(row: &AnyRow) -> Result<PendingUpload> {
    Ok(PendingUpload {
        name: parsed(row, "upload")?,
        id: parsed(row, "message")?,
        created: number(row, "created")?,
        is_sealed: number(row, "sealed")? != 0,
        metadata: from_json(row, "metadata")?,
        attributes: from_json(row, "attributes")?,
    })
}
