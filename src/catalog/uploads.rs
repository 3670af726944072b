//! Messages that arrive in parts: their uploads, and the blobs that are staged for them.
//!
//! Whatever changes an upload's parts locks the upload's row first.

use std::collections::HashSet;

use sqlx::any::AnyRow;

use super::UploadTable;
use super::blobs::blob_entry;
use super::change::Change;
use super::error::Result;
use super::log::{Receipt, Record};
use super::model::{BlobEntry, BlobState, NewBlob, PendingUpload};
use super::profiles::NewProfiles;
use super::rows::{PAGE, all_parsed, cursor, from_json, number, parsed, to_json};
use crate::blob::UploadId;
use crate::device::BlobName;
use crate::id::MessageId;

#[derive(Debug, Clone, PartialEq)]
pub struct StagedPart {
    pub number: u32,
    pub blob: BlobEntry,
}

/// How a blob comes to be a part.
#[derive(Debug, Clone, Copy)]
pub enum Arrival<'a> {
    /// From its writer, for an upload that may grow to this size.
    Written { blob: &'a NewBlob, max_size: u64 },
    /// From a version that goes on using it.
    Shared { blob: &'a BlobEntry, max_size: u64 },
    /// From a survey. It may have been acknowledged after the log's head.
    Found(&'a NewBlob),
}

/// The place of a part.
#[derive(Debug, Clone, Copy)]
pub struct PartPlace<'a> {
    pub id: &'a MessageId,
    pub upload: UploadId,
    pub number: u32,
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

impl UploadTable {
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

    /// Makes a blob a part of an upload, and releases the part that had its number.
    pub async fn stage(
        &self,
        place: PartPlace<'_>,
        arrival: Arrival<'_>,
        keep_until: i64,
    ) -> Result<Staging> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let staging = change.stage(place, arrival, keep_until).await?;
            change.commit(staging).await
        })
        .await
    }

    /// Ends an upload that has had no part since a time, if there is one, and retires its parts.
    pub async fn give_up(
        &self,
        upload: &PendingUpload,
        idle_since: i64,
        keep_until: i64,
    ) -> Result<Option<Receipt>> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let delete = sqlx::query("DELETE FROM uploads WHERE upload = $1 AND touched_at < $2");
            if !change.execute(delete.bind(upload.name.to_string()).bind(idle_since)).await? {
                return change.commit(None).await;
            }
            let parts = change.end_upload(upload.name).await?;
            change.release(&parts, keep_until).await?;
            change.outgoing.deletes = true;
            let receipt = change.receipt();
            change.commit(Some(receipt)).await
        })
        .await
    }
}

impl Change<'_> {
    async fn stage(
        &mut self,
        place: PartPlace<'_>,
        arrival: Arrival<'_>,
        keep_until: i64,
    ) -> Result<Staging> {
        let (entry, max_size) = match arrival {
            Arrival::Written { blob, max_size } => (&blob.entry, Some(max_size)),
            Arrival::Shared { blob, max_size } => (blob, Some(max_size)),
            Arrival::Found(blob) => (&blob.entry, None),
        };
        let (PartPlace { id, upload, number }, manifest) = (place, &entry.manifest);
        let free = self.open_buckets(&[id]).await?.into_values().find_map(|bucket| bucket.free);
        let Some(before) = self.touch_upload(upload).await? else { return Ok(Staging::NoSuchUpload) };
        let select =
            sqlx::query("SELECT * FROM parts JOIN blobs ON version = blob WHERE upload = $1 AND number = $2");
        let replaced = self.fetch(select.bind(upload.to_string()).bind(i64::from(number))).await?;
        let replaced = replaced.first().map(blob_entry).transpose()?.map(|replaced| replaced.manifest);
        let gain = manifest.size as i64 - replaced.as_ref().map_or(0, |replaced| replaced.size as i64);
        if max_size.is_some_and(|max_size| before.saturating_add_signed(gain) > max_size) {
            return Ok(Staging::TooLarge);
        }
        if max_size.is_some() && free.is_some_and(|free| gain > free.max(0)) {
            return Ok(Staging::OverQuota);
        }
        let is_later = replaced.as_ref().is_none_or(|replaced| replaced.sequence() < manifest.sequence());
        let locked = self.lock_blob(manifest.name).await?;
        let (is_free, new) = match arrival {
            Arrival::Written { blob, .. } => {
                (locked.as_ref().is_some_and(|locked| locked.state.is_open()), Some(blob))
            }
            Arrival::Shared { .. } => {
                (locked.as_ref().is_some_and(|locked| locked.state == BlobState::Live), None)
            }
            Arrival::Found(blob) => (is_later && self.may_adopt(manifest).await?, Some(blob)),
        };
        if !is_free {
            return Ok(Staging::TooLate);
        }
        if let Some(blob) = new {
            let mut profiles = NewProfiles::default();
            self.make_live(blob, manifest.sequence(), &mut profiles).await?;
            profiles.store(self).await?;
        }
        self.put_part(upload, number, manifest.name).await?;
        let grow = sqlx::query("UPDATE uploads SET bytes = bytes + $1 WHERE upload = $2");
        self.execute(grow.bind(gain).bind(upload.to_string())).await?;
        self.release(replaced.map(|replaced| replaced.name).as_slice(), keep_until).await?;
        let is_plain = is_later && locked.is_some_and(|locked| locked.is_plain(manifest));
        Ok(Staging::Done((!is_plain).then(|| self.receipt())))
    }

    /// The log does not say when its latest part came, so after a replay it counts as touched.
    pub(super) async fn put_upload(&mut self, upload: &PendingUpload) -> Result<()> {
        let insert =
            sqlx::query("INSERT INTO uploads VALUES ($1, $2, $3, $4, $5, $6, $7, 0) ON CONFLICT DO NOTHING");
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

    /// For a replay, which may meet a part before its blob.
    pub(super) async fn recount_uploads(&mut self) -> Result<()> {
        self.run(
            "UPDATE uploads SET bytes = (
                 SELECT COALESCE(SUM(size), 0) FROM parts JOIN blobs ON version = blob WHERE upload = uploads.upload)",
        )
        .await
    }

    /// Returns the size of its parts if the upload exists. Then nobody else can change it until this change ends.
    async fn touch_upload(&mut self, upload: UploadId) -> Result<Option<u64>> {
        let update = sqlx::query("UPDATE uploads SET touched_at = $1 WHERE upload = $2 RETURNING bytes");
        let rows = self.fetch(update.bind(self.now()).bind(upload.to_string())).await?;
        rows.first().map(|row| number(row, "bytes")).transpose()
    }

    /// Locks an upload, and says whether all these blobs are among its parts.
    pub(super) async fn has_parts(&mut self, upload: UploadId, blobs: &[BlobName]) -> Result<bool> {
        self.touch_upload(upload).await?;
        let select = sqlx::query("SELECT blob FROM parts WHERE upload = $1").bind(upload.to_string());
        let staged = HashSet::<BlobName>::from_iter(all_parsed(&self.fetch(select).await?, "blob")?);
        Ok(blobs.iter().all(|blob| staged.contains(blob)))
    }

    /// Returns its parts, which the same change must release.
    pub async fn end_upload(&mut self, upload: UploadId) -> Result<Vec<BlobName>> {
        self.record([Record::UploadEnded(upload)]);
        self.execute(sqlx::query("DELETE FROM uploads WHERE upload = $1").bind(upload.to_string())).await?;
        let delete = sqlx::query("DELETE FROM parts WHERE upload = $1 RETURNING blob");
        all_parsed(&self.fetch(delete.bind(upload.to_string())).await?, "blob")
    }
}

pub(super) fn pending_upload(row: &AnyRow) -> Result<PendingUpload> {
    Ok(PendingUpload {
        name: parsed(row, "upload")?,
        id: parsed(row, "message")?,
        created: number(row, "created")?,
        is_sealed: number(row, "sealed")? != 0,
        metadata: from_json(row, "metadata")?,
        attributes: from_json(row, "attributes")?,
        bytes: number(row, "bytes")?,
    })
}
