//! Storing a message that arrives in parts.
//!
//! Each part is a blob, staged in the catalog once it is durable. Completing moves no data: it
//! writes an empty blob, the index, whose manifest lists the parts, and commits them all at once.

use std::sync::Arc;

use futures_util::stream;

use super::blob::{Blueprint, Label};
use super::intake::{Body, Inspector};
use super::{Stored, Uploads};
use crate::blob::{CodeChoice, Manifest, Metadata, Role, Sizing};
use crate::catalog::{BlobEntry, Condition, Head, PendingUpload, Staging};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::{Result, ServiceError, blocking, uncancellable};

/// Only a message's last part may be smaller. That bounds the share of padding.
pub const MIN_PART_BYTES: u64 = 5 << 20;

pub const MAX_PARTS: u32 = 10_000;

pub struct Part {
    /// From 1 to [`MAX_PARTS`].
    pub number: u32,
    pub size: Option<u64>,
    pub body: Body,
    pub inspector: Box<dyn Inspector>,
}

/// What turns an upload into a message.
pub struct Completion {
    /// Staged parts, at least one, in the order of their numbers.
    pub parts: Vec<BlobEntry>,
    pub metadata: Metadata,
    pub condition: Box<Condition>,
    /// A message that must exist at the moment of the commit.
    pub folder: MessageId,
}

impl Uploads {
    pub async fn begin(&self, id: MessageId, metadata: Metadata) -> Result<PendingUpload> {
        let now = self.host.since_1970();
        let upload = PendingUpload {
            // The time comes first, so that a message's uploads are listed in the order they began.
            name: Version(now.as_micros() << 72 | rand::random::<u128>() >> 56),
            id,
            created: now.as_secs(),
            is_sealed: self.index.keys.newest().is_some(),
            metadata,
        };
        let (catalog, begun) = (self.index.catalog.clone(), upload.clone());
        uncancellable(async move { Ok(catalog.begin_upload(&begun).await?) }).await?;
        Ok(upload)
    }

    pub async fn pending(&self, id: &MessageId, name: Version) -> Result<PendingUpload> {
        self.index
            .catalog
            .upload(name)
            .await?
            .filter(|upload| upload.id == *id)
            .ok_or(ServiceError::NoSuchUpload)
    }

    /// The uploads that follow an id and a name, for ids before `to`.
    pub async fn all_pending(
        &self,
        after: (&str, &str),
        to: &str,
        limit: usize,
    ) -> Result<Vec<PendingUpload>> {
        Ok(self.index.catalog.uploads(after, to, limit).await?)
    }

    /// The parts with numbers above `after`, in order.
    pub async fn parts(
        &self,
        upload: &PendingUpload,
        after: u32,
        limit: usize,
    ) -> Result<Vec<(u32, BlobEntry)>> {
        Ok(self.index.catalog.parts(upload.name, after, limit).await?)
    }

    /// Returns the part's manifest once it is durable.
    pub async fn stage(self: &Arc<Self>, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let uploads = self.clone();
        uncancellable(async move { uploads.stage_or_abort(upload, part).await }).await
    }

    async fn stage_or_abort(&self, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let Part { number, size, body, inspector } = part;
        let inflow = self.inflow(body, size)?;
        // All parts have the symbols of a long message, unless this one can only be the whole of it.
        let is_alone = number == 1 && size.is_some_and(|size| size < MIN_PART_BYTES);
        let sizing = blocking(move || Sizing::new(CodeChoice::default(), upload.is_sealed)).await??;
        let symbol_size = (!is_alone).then(|| sizing.symbol_size(None));
        let blueprint =
            self.draw_up_for(&upload, CodeChoice { symbol_size, ..CodeChoice::default() }).await?;
        let label = Label { id: upload.id, role: Some(Role::Part { upload: upload.name, number }) };
        self.write_then(blueprint, label, (inflow, inspector), async |blob| {
            match self.index.catalog.stage(upload.name, number, &blob).await? {
                Staging::Done { has_replaced: true } => self.collector.collect_message(upload.name).await,
                Staging::Done { has_replaced: false } => {}
                Staging::NoSuchUpload => return Err(ServiceError::NoSuchUpload),
                Staging::TooLate => return Err(ServiceError::Busy("time for an upload that stalls")),
            }
            Ok(blob.entry.manifest)
        })
        .await
    }

    /// Returns once the message is durable.
    pub async fn complete(self: &Arc<Self>, upload: PendingUpload, completion: Completion) -> Result<Stored> {
        let uploads = self.clone();
        uncancellable(async move { uploads.complete_or_abort(upload, completion).await }).await
    }

    async fn complete_or_abort(&self, upload: PendingUpload, completion: Completion) -> Result<Stored> {
        let Completion { parts, metadata, condition, folder } = completion;
        let inflow = self.inflow(Box::pin(stream::empty()), Some(0))?;
        inflow.check_size(parts.iter().map(|part| part.manifest.size).sum())?;
        let blueprint = self.draw_up_for(&upload, CodeChoice::default()).await?;
        let versions = parts.iter().map(|part| part.manifest.version).collect();
        let label = Label { id: upload.id, role: Some(Role::Index { upload: upload.name, parts: versions }) };
        let stored = self.write_then(blueprint, label, (inflow, Box::new(metadata)), async |index| {
            let head = Head::of_parts(&index.entry.manifest, parts.iter().map(|part| &part.manifest));
            self.commit(head, (parts, index), &condition, Some(&folder)).await
        });
        let stored = stored.await?;
        self.collector.collect_message(upload.name).await;
        Ok(stored)
    }

    /// Ends an upload, and deletes its parts.
    pub async fn give_up(&self, upload: PendingUpload) -> Result<()> {
        let collector = self.collector.clone();
        let has_ended = uncancellable(async move { collector.give_up(&upload, i64::MAX).await }).await?;
        has_ended.then_some(()).ok_or(ServiceError::NoSuchUpload)
    }

    /// An upload's blobs go to the same devices, so that the message can lose as many as any of them.
    async fn draw_up_for(&self, upload: &PendingUpload, choice: CodeChoice) -> Result<Arc<Blueprint>> {
        self.draw_up(choice, Some(upload.is_sealed), Some(upload.name)).await
    }
}
