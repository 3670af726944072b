//! Messages that arrive in parts: their uploads, and the blobs that are staged for them.
//!
//! Whatever changes an upload's parts locks the upload's row first.

use std::collections::BTreeSet;

use sqlx::any::AnyRow;

use super::blobs::blob_entry;
use super::change::Change;
use super::{BlobEntry, BlobState, Catalog, NewBlob, PAGE, Result, from_json, number, parsed, to_json};
use crate::blob::Metadata;
use crate::device::Version;
use crate::id::MessageId;

/// An upload that has begun, and is neither complete nor given up.
#[derive(Debug, Clone, PartialEq)]
pub struct PendingUpload {
    pub name: Version,
    pub id: MessageId,
    /// Seconds since 1970.
    pub created: u64,
    /// Whether its parts are sealed: all are, or none.
    pub is_sealed: bool,
    pub metadata: Metadata,
}

/// What offering a part came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Staging {
    Done {
        has_replaced: bool,
    },
    NoSuchUpload,
    /// The blob was retired or forgotten meanwhile, so its shards may be gone.
    TooLate,
}

impl Catalog {
    pub async fn begin_upload(&self, upload: &PendingUpload) -> Result<()> {
        let insert = sqlx::query("INSERT INTO uploads VALUES ($1, $2, $3, $3, $4, $5)");
        let insert =
            insert.bind(upload.name.to_string()).bind(upload.id.as_str()).bind(upload.created as i64);
        self.execute(insert.bind(i64::from(upload.is_sealed)).bind(to_json(&upload.metadata))).await.map(drop)
    }

    pub async fn upload(&self, name: Version) -> Result<Option<PendingUpload>> {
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

    /// Some of the uploads that have had no part since a time.
    pub async fn idle_uploads(&self, since: i64) -> Result<Vec<PendingUpload>> {
        let select = sqlx::query("SELECT * FROM uploads WHERE touched_at < $1 LIMIT $2");
        self.fetch(select.bind(since).bind(PAGE)).await?.iter().map(pending_upload).collect()
    }

    /// An upload's parts with numbers above `after`, in order.
    pub async fn parts(&self, upload: Version, after: u32, limit: usize) -> Result<Vec<(u32, BlobEntry)>> {
        let select = sqlx::query(
            "SELECT * FROM blobs WHERE owner = $1 AND extent > $2 AND state = 'staged' ORDER BY extent LIMIT $3",
        );
        let rows =
            self.fetch(select.bind(upload.to_string()).bind(i64::from(after)).bind(limit as i64)).await?;
        rows.iter().map(|row| Ok((number(row, "extent")? as u32, blob_entry(row)?))).collect()
    }

    /// Makes an announced blob a part of an upload, and retires the part that had its number.
    pub async fn stage(&self, upload: Version, part: u32, blob: &NewBlob) -> Result<Staging> {
        self.in_time(async {
            let (mut change, manifest) = (self.begin().await?, &blob.entry.manifest);
            if !change.touch_upload(upload, self.now()).await? {
                return change.commit(Staging::NoSuchUpload).await;
            }
            if !matches!(change.lock_blob(manifest.version).await?, Some(BlobState::Writing | BlobState::Stray(_))) {
                return change.commit(Staging::TooLate).await;
            }
            let retire = sqlx::query(
                "UPDATE blobs SET state = 'retired', keep_until = 0 WHERE owner = $1 AND extent = $2 AND state = 'staged'",
            );
            let has_replaced = change.execute(retire.bind(upload.to_string()).bind(i64::from(part))).await?;
            change.place(blob, BlobState::Staged, (upload, part as usize), manifest.sequence(), self.now()).await?;
            change.commit(Staging::Done { has_replaced }).await
        })
        .await
    }

    /// Ends an upload that has had no part since a time, retires its parts, and says whether there was one.
    ///
    /// A stray of the same message may be the index of a completion that the catalog has lost. Then
    /// the parts become strays too, so that a rebuild still finds them.
    pub async fn give_up(&self, upload: &PendingUpload, idle_since: i64) -> Result<bool> {
        self.in_time(async {
            let (mut change, name) = (self.begin().await?, upload.name.to_string());
            let delete = sqlx::query("DELETE FROM uploads WHERE upload = $1 AND touched_at < $2");
            if !change.execute(delete.bind(&name).bind(idle_since)).await? {
                return change.commit(false).await;
            }
            let doubts = sqlx::query(
                "SELECT version FROM blobs WHERE message = $1 AND state IN ('unknown', 'unacknowledged') LIMIT 1",
            );
            match change.fetch(doubts.bind(upload.id.as_str())).await?.is_empty() {
                true => change.retire(upload.name, 0).await?,
                false => change.set_parts_aside(upload.name).await?,
            }
            change.commit(true).await
        })
        .await
    }
}

impl Change<'_> {
    /// Says whether the upload exists. If so, nobody else can change it until this change ends.
    async fn touch_upload(&mut self, upload: Version, now: i64) -> Result<bool> {
        let update = sqlx::query("UPDATE uploads SET touched_at = $1 WHERE upload = $2");
        self.execute(update.bind(now).bind(upload.to_string())).await
    }

    /// Locks an upload, and returns its parts besides `wanted`, unless it or any of those has gone.
    pub async fn spare_parts(
        &mut self,
        upload: Version,
        wanted: &[Version],
        now: i64,
    ) -> Result<Option<Vec<Version>>> {
        if !self.touch_upload(upload, now).await? {
            return Ok(None);
        }
        let select = sqlx::query("SELECT version FROM blobs WHERE owner = $1 AND state = 'staged'");
        let rows = self.fetch(select.bind(upload.to_string())).await?;
        let mut staged: BTreeSet<Version> =
            rows.iter().map(|row| parsed(row, "version")).collect::<Result<_>>()?;
        Ok(wanted.iter().all(|part| staged.remove(part)).then(|| staged.into_iter().collect()))
    }

    /// Ends a locked upload: the spare parts are retired, and the others go to the message `owner`.
    pub async fn adopt_parts(
        &mut self,
        upload: Version,
        spare: &[Version],
        owner: Version,
        sequence: u64,
    ) -> Result<()> {
        for part in spare {
            let retire = sqlx::query("UPDATE blobs SET state = 'retired', keep_until = 0 WHERE version = $1");
            self.execute(retire.bind(part.to_string())).await?;
        }
        let adopt = sqlx::query(
            "UPDATE blobs SET state = 'live', owner = $2, sequence = $3 WHERE owner = $1 AND state = 'staged'",
        );
        self.execute(adopt.bind(upload.to_string()).bind(owner.to_string()).bind(sequence as i64)).await?;
        self.forget_upload(upload).await
    }

    pub async fn forget_upload(&mut self, upload: Version) -> Result<()> {
        self.execute(sqlx::query("DELETE FROM uploads WHERE upload = $1").bind(upload.to_string()))
            .await
            .map(drop)
    }
}

fn pending_upload(row: &AnyRow) -> Result<PendingUpload> {
    Ok(PendingUpload {
        name: parsed(row, "upload")?,
        id: parsed(row, "message")?,
        created: number(row, "created")?,
        is_sealed: number(row, "sealed")? != 0,
        metadata: from_json(row, "metadata")?,
    })
}
