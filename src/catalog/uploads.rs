//! Messages that arrive in parts: their uploads, and the blobs that are staged for them.
//!
//! Whatever changes an upload's parts locks the upload's row first.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;

use super::Catalog;
use super::blobs::{BlobEntry, NewBlob, blob_entry, damage};
use super::change::Change;
use super::error::Result;
use super::log::{Receipt, Record};
use super::profiles::{Damage, NewProfiles};
use super::rows::{PAGE, all_parsed, cursor, from_json, number, parsed, to_json};
use crate::attributes::Attributes;
use crate::blob::{Metadata, UploadId};
use crate::device::BlobName;
use crate::id::MessageId;

/// An upload that has begun, and is neither complete nor given up. Its JSON is part of the log's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PendingUpload {
    pub name: UploadId,
    pub id: MessageId,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether it began on a server with a key, and so takes only sealed parts.
    #[serde(rename = "sealed")]
    pub is_sealed: bool,
    pub metadata: Metadata,
    pub attributes: Attributes,
}

#[derive(Debug, Clone, PartialEq)]
pub struct StagedPart {
    pub number: u32,
    pub blob: BlobEntry,
}

/// Who offers a part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// Its writer, for an upload that may grow to this size.
    Written { max_size: u64 },
    /// A survey. It may have been acknowledged after the log's head.
    Found,
}

/// What offering a part came to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Staging {
    /// With the change that its writer must wait for, unless the part's shards speak for it.
    Done(Option<Receipt>),
    NoSuchUpload,
    /// The blob was retired meanwhile, so its shards may be gone.
    TooLate,
    /// With it, the upload would be larger than a message may be.
    TooLarge,
    OverQuota,
}

impl Catalog {
    pub async fn begin_upload(&self, upload: &PendingUpload) -> Result<Receipt> {
        self.in_time(async {
            let mut change = self.begin().await?;
            change.put_upload(upload).await?;
            let receipt = change.receipt();
            change.commit(receipt).await
        })
        .await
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
    pub async fn idle_uploads(&self, since: i64, after: Option<UploadId>) -> Result<Vec<PendingUpload>> {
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

    /// Makes a blob a part of an upload, and retires the part that had its number.
    pub async fn stage(
        &self,
        upload: UploadId,
        part: u32,
        blob: &NewBlob,
        arrival: Arrival,
    ) -> Result<Staging> {
        let manifest = &blob.entry.manifest;
        self.in_time(async {
            let mut change = self.begin().await?;
            let buckets = change.open_buckets(manifest.owner.message().as_slice()).await?;
            if !change.touch_upload(upload).await? {
                return change.commit(Staging::NoSuchUpload).await;
            }
            let select = sqlx::query(
                "SELECT * FROM parts JOIN blobs ON version = blob WHERE upload = $1 AND number = $2",
            );
            let replaced = change.fetch(select.bind(upload.to_string()).bind(i64::from(part))).await?;
            let replaced = replaced.first().map(blob_entry).transpose()?.map(|replaced| replaced.manifest);
            let is_later = replaced.as_ref().is_none_or(|replaced| replaced.sequence() < manifest.sequence());
            let locked = change.lock_blob(manifest.name).await?;
            let is_free = match arrival {
                Arrival::Found => is_later && change.may_adopt(manifest).await?,
                Arrival::Written { max_size } => {
                    if number(&change.fetch(size_beside(upload, part)).await?[0], "bytes")? + manifest.size
                        > max_size
                    {
                        return change.commit(Staging::TooLarge).await;
                    }
                    let gain =
                        manifest.size.saturating_sub(replaced.as_ref().map_or(0, |replaced| replaced.size));
                    if buckets
                        .values()
                        .any(|bucket| bucket.free.is_some_and(|free| gain as i64 > free.max(0)))
                    {
                        return change.commit(Staging::OverQuota).await;
                    }
                    locked.as_ref().is_some_and(|locked| locked.state.is_open())
                }
            };
            if !is_free {
                return change.commit(Staging::TooLate).await;
            }
            let mut profiles = NewProfiles::default();
            change.make_live(blob, manifest.sequence(), &mut profiles).await?;
            change.put_part(upload, part, manifest.name).await?;
            change.release(replaced.map(|replaced| replaced.name).as_slice(), 0).await?;
            profiles.store(&mut change).await?;
            let is_plain = is_later && locked.is_some_and(|locked| locked.is_plain(manifest));
            let receipt = (!is_plain).then(|| change.receipt());
            change.commit(Staging::Done(receipt)).await
        })
        .await
    }

    /// Ends an upload that has had no part since a time, if there is one, and retires its parts.
    pub async fn give_up(&self, upload: &PendingUpload, idle_since: i64) -> Result<Option<Receipt>> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = sqlx::query("DELETE FROM uploads WHERE upload = $1 AND touched_at < $2");
            if !change.execute(delete.bind(upload.name.to_string()).bind(idle_since)).await? {
                return change.commit(None).await;
            }
            let parts = change.end_upload(upload.name).await?;
            change.release(&parts, 0).await?;
            change.outgoing.deletes = true;
            let receipt = change.receipt();
            change.commit(Some(receipt)).await
        })
        .await
    }
}

impl Change<'_> {
    /// The log does not say when its latest part came, so after a replay it counts as touched.
    pub(super) async fn put_upload(&mut self, upload: &PendingUpload) -> Result<()> {
        let insert =
            sqlx::query("INSERT INTO uploads VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING");
        let insert =
            insert.bind(upload.name.to_string()).bind(upload.id.as_str()).bind(upload.created as i64);
        let insert =
            insert.bind(self.now()).bind(i64::from(upload.is_sealed)).bind(to_json(&upload.metadata));
        self.record([Record::Upload(upload.clone().into())]);
        self.execute(insert.bind(to_json(&upload.attributes))).await.map(drop)
    }

    pub(super) async fn put_part(&mut self, upload: UploadId, number: u32, blob: BlobName) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO parts VALUES ($1, $2, $3) ON CONFLICT (upload, number) DO UPDATE SET blob = $3",
        );
        self.record([Record::Part { upload, number, blob }]);
        self.execute(upsert.bind(upload.to_string()).bind(i64::from(number)).bind(blob.to_string()))
            .await
            .map(drop)
    }

    /// Says whether the upload exists. If so, nobody else can change it until this change ends.
    async fn touch_upload(&mut self, upload: UploadId) -> Result<bool> {
        let update = sqlx::query("UPDATE uploads SET touched_at = $1 WHERE upload = $2");
        self.execute(update.bind(self.now()).bind(upload.to_string())).await
    }

    /// Locks an upload and its parts, and returns those with their damage. One that has ended has none.
    pub async fn lock_parts(&mut self, upload: UploadId) -> Result<HashMap<BlobName, Damage>> {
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

    /// Returns its parts, which the same change must release.
    pub async fn end_upload(&mut self, upload: UploadId) -> Result<Vec<BlobName>> {
        self.record([Record::UploadEnded(upload)]);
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

pub(super) fn pending_upload(row: &AnyRow) -> Result<PendingUpload> {
    Ok(PendingUpload {
        name: parsed(row, "upload")?,
        id: parsed(row, "message")?,
        created: number(row, "created")?,
        is_sealed: number(row, "sealed")? != 0,
        metadata: from_json(row, "metadata")?,
        attributes: from_json(row, "attributes")?,
    })
}
