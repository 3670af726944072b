//! Storing a message that arrives in parts.
//!
//! Each part is a blob, staged in the catalog once it is durable. Completing moves no data: it
//! writes an empty blob, the index, whose manifest lists the parts, and commits them all at once.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Last, Stored, Uploads};
use crate::attributes::Attributes;
use crate::blob::{CodeChoice, CodeRequest, Manifest, Metadata, Owner, Role, Sizing, UploadId};
use crate::catalog::{
    Arrival, BlobEntry, Condition, Entrant, Finding, PendingUpload, StagedPart, Staging, Writer,
};
use crate::id::MessageId;
use crate::service::blobs::blueprint::{Blueprint, Label};
use crate::service::blobs::intake::{Body, Inspector};
use crate::service::upkeep::repair::RepairMode;
use crate::service::{Result, ServiceError, blocking, uncancellable};

/// Only a message's last part may be smaller. That bounds the share of padding.
pub const MIN_PART_BYTES: u64 = 5 << 20;

pub const MAX_PARTS: u32 = 10_000;
const PARTS_CHECKED_AT_ONCE: usize = 4;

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
    pub parts: Vec<StagedPart>,
    pub metadata: Metadata,
    pub condition: Condition,
}

impl Uploads {
    pub async fn begin(
        &self,
        id: MessageId,
        metadata: Metadata,
        attributes: Attributes,
    ) -> Result<PendingUpload> {
        let now = self.host.since_1970();
        let upload = PendingUpload {
            // The time comes first, so that a message's uploads are listed in the order they began.
            name: UploadId(now.as_micros() << 72 | self.host.random_bits() >> 56),
            id,
            created: now.as_secs(),
            is_sealed: self.blobs.keys.newest().is_some(),
            metadata,
            attributes: Attributes { born: self.gate.moment().await?.lifecycle, ..attributes },
        };
        let (catalog, log, begun) = (self.blobs.catalog.clone(), self.log.clone(), upload.clone());
        uncancellable(async move { log.confirm(Some(catalog.begin_upload(&begun).await?)).await }).await?;
        Ok(upload)
    }

    pub async fn pending(&self, id: &MessageId, name: UploadId) -> Result<PendingUpload> {
        self.blobs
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
        Ok(self.blobs.catalog.uploads(after, to, limit).await?)
    }

    /// The parts with numbers above `after`, in order.
    pub async fn parts(&self, upload: &PendingUpload, after: u32, limit: usize) -> Result<Vec<StagedPart>> {
        Ok(self.blobs.catalog.parts(upload.name, after, limit).await?)
    }

    /// Returns the part's manifest once it is durable.
    pub async fn stage(self: &Arc<Self>, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let uploads = self.clone();
        uncancellable(async move { uploads.stage_or_abort(upload, part).await }).await
    }

    async fn stage_or_abort(&self, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let Part { number, size, body, inspector } = part;
        let _presence = self.blobs.clients.arrive();
        let (catalog, inflow) = (&self.blobs.catalog, self.inflow(body, size)?);
        let others = catalog.size_beside(upload.name, number).await?;
        inflow.check_size(others + size.unwrap_or(0))?;
        let is_sealed = self.blobs.keys.newest().is_some();
        // A part of a version that may be kept must not pass for that of a null version which has ended.
        let Attributes { kept, born, .. } =
            self.endow(&upload.id, Attributes::default(), false, is_sealed).await?;
        let replaced =
            catalog.parts(upload.name, number - 1, 1).await?.pop().filter(|part| part.number == number);
        let gain = size.unwrap_or(0).saturating_sub(replaced.map_or(0, |part| part.blob.manifest.size));
        self.check_quota(&upload.id, gain, true).await?;
        // All parts have the symbols of a long message, unless this one can only be the whole of it.
        // An array code's would pad a part too much, so there each has those that fit it.
        let choice = self.choose(CodeRequest::default())?;
        let is_alone = number == 1 && size.is_some_and(|size| size < MIN_PART_BYTES);
        let sizing = blocking(move || Sizing::new(choice, is_sealed)).await??;
        let symbol_size = (!is_alone && choice.inner.as_array().is_none()).then(|| sizing.symbol_size(None));
        let blueprint = self.draw_up_for(&upload, CodeChoice { symbol_size, ..choice }).await?;
        let (id, role) = (upload.id, Some(Role::Part { upload: upload.name, number }));
        let label = Label {
            attributes: Attributes { kept, born, ..Attributes::default() },
            is_plain: true,
            ..Label::new(Owner::Message(id.clone()), role)
        };
        let writer = Writer { id: &id, condition: &Condition::default() };
        let mut draft = self.draft(Arc::new(blueprint), &label.owner, &[writer]).await?;
        let max_size = inflow.max_size;
        let staged = async {
            let blob = draft.write(label, inflow, inspector).await?;
            match catalog.stage(upload.name, number, &blob, Arrival::Written { max_size }).await? {
                Staging::Done(receipt) => self.log.confirm(receipt).await?,
                Staging::NoSuchUpload => return Err(ServiceError::NoSuchUpload),
                Staging::TooLate => return Err(ServiceError::stalled_upload()),
                Staging::TooLarge => return Err(ServiceError::too_large(max_size)),
                Staging::OverQuota => return Err(ServiceError::OverQuota),
            }
            Ok(blob.entry.manifest)
        };
        let staged = staged.await;
        draft.end(staged.is_ok()).await;
        staged
    }

    /// Returns once the message is durable.
    pub async fn complete(self: &Arc<Self>, upload: PendingUpload, completion: Completion) -> Result<Stored> {
        let uploads = self.clone();
        uncancellable(async move { uploads.complete_or_abort(upload, completion).await }).await
    }

    async fn complete_or_abort(&self, upload: PendingUpload, completion: Completion) -> Result<Stored> {
        let Completion { parts, metadata, condition } = completion;
        let inflow = self.inflow(Box::pin(stream::empty()), Some(0))?;
        inflow.check_size(parts.iter().map(|part| part.blob.manifest.size).sum())?;
        let blueprint = self.draw_up_for(&upload, self.choose(CodeRequest::default())?).await?;
        let at_once = self.blobs.at_once(PARTS_CHECKED_AT_ONCE);
        let checked = stream::iter(parts).map(|part| self.check_part(part)).buffered(at_once);
        let parts: Vec<BlobEntry> = checked.try_collect().await?;

        let has_key = self.blobs.keys.newest().is_some();
        let unsealed = parts.iter().filter(|part| has_key && part.manifest.key.is_none());
        let role = Role::Index {
            upload: upload.name,
            parts: parts.iter().map(|part| part.manifest.origin()).collect(),
            unsealed: unsealed.map(|part| part.manifest.origin()).collect(),
        };
        let attributes = self.endow(&upload.id, upload.attributes, true, has_key).await?;
        let label = Label { attributes, ..Label::new(Owner::Message(upload.id.clone()), Some(role)) };
        let last = Last {
            id: upload.id,
            blueprint,
            label,
            entrant: Entrant { condition, needs_bucket: true },
            parts,
        };
        self.write_last(last, inflow, Box::new(metadata)).await
    }

    /// Makes sure that a part can be read, since it may replace an object that can. Returns it as it is now.
    async fn check_part(&self, part: StagedPart) -> Result<BlobEntry> {
        let version = part.blob.name();
        // If it has moved or been replaced meanwhile, the client's next attempt finds out which.
        let blob = self.blobs.open(version).await?.ok_or_else(ServiceError::stalled_upload)?;
        if blob.live.damage.finding == Finding::Destroyed || !self.audits.vouches_for(&blob).await? {
            match self.repairs.repair_one(&blob, RepairMode::default()).await {
                Err(ServiceError::Destroyed { .. }) => return Err(ServiceError::PartDestroyed(part.number)),
                repaired => repaired?,
            };
        }
        self.blobs
            .catalog
            .blob(version)
            .await?
            .and_then(|row| row.entry)
            .ok_or_else(ServiceError::stalled_upload)
    }

    /// Ends an upload, and deletes its parts.
    pub async fn give_up(&self, upload: PendingUpload) -> Result<()> {
        let (collector, log) = (self.collector.clone(), self.log.clone());
        uncancellable(async move {
            let receipt = collector.give_up(&upload, i64::MAX).await?.ok_or(ServiceError::NoSuchUpload)?;
            log.confirm(Some(receipt)).await
        })
        .await
    }

    /// An upload's blobs go to the same devices, so that the message can lose as many as any of them.
    /// Each is sealed if there is a key by then.
    async fn draw_up_for(&self, upload: &PendingUpload, choice: CodeChoice) -> Result<Blueprint> {
        self.draw_up(choice, upload.is_sealed.then_some(true), Some(upload.name)).await
    }
}
