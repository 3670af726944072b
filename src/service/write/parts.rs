//! Storing a message that arrives in parts.
//!
//! Each part is a blob, staged in the catalog once it is durable. Completing moves no data: the parts
//! become the extents of a version, and the log says so.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::copies::may_share;
use super::{Admission, Drafts};
use crate::attributes::Attributes;
use crate::blob::{CodeChoice, CodeRequest, Manifest, Metadata, Owner, Role, Sizing, UploadId};
use crate::catalog::{
    Arrival, Assembly, BlobEntry, Condition, Finding, Head, PartPlace, PendingUpload, StagedPart, Staging,
    UploadTable, Writer,
};
use crate::id::MessageId;
use crate::name::VersionId;
use crate::service::blobs::blueprint::Label;
use crate::service::blobs::intake::{Body, Inspector};
use crate::service::log::Log;
use crate::service::names::message::OpenMessage;
use crate::service::upkeep::audit::Audits;
use crate::service::upkeep::repair::{RepairMode, Repairs};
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

#[derive(Debug)]
pub struct Parts {
    pub(in crate::service) table: UploadTable,
    pub(in crate::service) drafts: Drafts,
    pub(in crate::service) admission: Admission,
    pub(in crate::service) audits: Audits,
    pub(in crate::service) repairs: Repairs,
    pub(in crate::service) log: Arc<Log>,
}

impl Parts {
    pub async fn begin(
        &self,
        id: MessageId,
        metadata: Metadata,
        attributes: Attributes,
    ) -> Result<PendingUpload> {
        let now = self.drafts.host.since_1970();
        let upload = PendingUpload {
            // The time comes first, so that a message's uploads are listed in the order they began.
            name: UploadId(now.as_micros() << 72 | self.drafts.host.random_bits() >> 56),
            id,
            created: now.as_secs(),
            is_sealed: self.drafts.blobs.keys.newest().is_some(),
            metadata,
            attributes: Attributes { born: self.drafts.gate.moment().await?.lifecycle, ..attributes },
            bytes: 0,
        };
        let (catalog, log, begun) = (self.table.clone(), self.log.clone(), upload.clone());
        uncancellable(async move { log.confirm(Some(catalog.begin_upload(&begun).await?)).await }).await?;
        Ok(upload)
    }

    pub async fn pending(&self, id: &MessageId, name: UploadId) -> Result<PendingUpload> {
        self.table.upload(name).await?.filter(|upload| upload.id == *id).ok_or(ServiceError::NoSuchUpload)
    }

    /// The uploads that follow an id and a name, for ids before `to`.
    pub async fn all_pending(
        &self,
        after: (&str, &str),
        to: &str,
        limit: usize,
    ) -> Result<Vec<PendingUpload>> {
        Ok(self.table.uploads(after, to, limit).await?)
    }

    /// The parts with numbers above `after`, in order.
    pub async fn parts(&self, upload: &PendingUpload, after: u32, limit: usize) -> Result<Vec<StagedPart>> {
        Ok(self.table.parts(upload.name, after, limit).await?)
    }

    /// Returns the part's manifest once it is durable.
    pub async fn stage(self: &Arc<Self>, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let parts = self.clone();
        uncancellable(async move { parts.stage_or_abort(upload, part).await }).await
    }

    async fn stage_or_abort(&self, upload: PendingUpload, part: Part) -> Result<Manifest> {
        let Part { number, size, body, inspector } = part;
        let _presence = self.drafts.blobs.clients.arrive();
        let inflow = self.drafts.inflow(body, size)?;
        let replaced = self.parts(&upload, number - 1, 1).await?.pop().filter(|part| part.number == number);
        let gain = size.unwrap_or(0).saturating_sub(replaced.map_or(0, |part| part.blob.manifest.size));
        inflow.check_size(upload.bytes + gain)?;
        let is_sealed = self.drafts.blobs.keys.newest().is_some();
        // A part of a version that may be kept must not pass for that of a null version which has ended.
        let Attributes { kept, born, .. } =
            self.admission.endow(&upload.id, Attributes::default(), false, is_sealed).await?;
        self.admission.check_quota(&upload.id, gain, true).await?;
        // All parts have the symbols of a long message, unless this one can only be the whole of it.
        // An array code's would pad a part too much, so there each has those that fit it.
        let choice = self.drafts.choose(CodeRequest::default())?;
        let is_alone = number == 1 && size.is_some_and(|size| size < MIN_PART_BYTES);
        let sizing = blocking(move || Sizing::new(choice, is_sealed)).await??;
        let symbol_size = (!is_alone && choice.inner.as_array().is_none()).then(|| sizing.symbol_size(None));
        // An upload's blobs go to the same devices, so that the message can lose as many as any of them.
        let (choice, seal) = (CodeChoice { symbol_size, ..choice }, upload.is_sealed.then_some(true));
        let blueprint = self.drafts.draw_up(choice, seal, Some(upload.name)).await?;
        let (id, role) = (&upload.id, Some(Role::Part { upload: upload.name, number }));
        let label = Label {
            attributes: Attributes { kept, born, ..Attributes::default() },
            is_plain: true,
            ..Label::new(Owner::Message(id.clone()), role)
        };
        let writer = Writer { id, condition: &Condition::default() };
        let mut draft = self.drafts.draft(Arc::new(blueprint), &label.owner, &[writer]).await?;
        let max_size = inflow.max_size;
        let staged = async {
            let blob = draft.write(label, inflow, inspector).await?;
            let is_staged = self.offer(&upload, number, Arrival::Written { blob: &blob, max_size }).await?;
            is_staged.then_some(blob.entry.manifest).ok_or_else(ServiceError::stalled_upload)
        };
        let staged = staged.await;
        draft.end(staged.is_ok()).await;
        staged
    }

    /// Makes a part of the blob that is exactly some bytes of a message. It returns false if they must be written anew.
    pub async fn share(
        self: &Arc<Self>,
        upload: PendingUpload,
        number: u32,
        source: &OpenMessage,
        bytes: &Range<u64>,
    ) -> Result<bool> {
        let Some(extent) = source.blob_of(bytes) else { return Ok(false) };
        let (parts, blob, max_size) = (self.clone(), extent.entry(), self.drafts.config.max_message_size);
        let is_sealed = blob.manifest.key.is_some();
        if upload.is_sealed && !is_sealed
            || !may_share(&self.drafts.blobs, source, std::slice::from_ref(extent)).await?
        {
            return Ok(false);
        }
        self.admission.endow(&upload.id, Attributes::default(), false, is_sealed).await?;
        self.drafts.collector.reserve.admit_writer().await?;
        uncancellable(
            async move { parts.offer(&upload, number, Arrival::Shared { blob: &blob, max_size }).await },
        )
        .await
    }

    /// It returns false if the blob has been retired meanwhile.
    async fn offer(&self, upload: &PendingUpload, number: u32, arrival: Arrival<'_>) -> Result<bool> {
        let place = PartPlace { id: &upload.id, upload: upload.name, number };
        match self.table.stage(place, arrival, self.drafts.collector.keep_until()).await? {
            Staging::Done(receipt) => self.log.confirm(receipt).await.map(|()| true),
            Staging::TooLate => Ok(false),
            Staging::NoSuchUpload => Err(ServiceError::NoSuchUpload),
            Staging::TooLarge => Err(ServiceError::too_large(self.drafts.config.max_message_size)),
            Staging::OverQuota => Err(ServiceError::OverQuota),
        }
    }

    /// Returns once the message is durable.
    pub async fn complete(self: &Arc<Self>, upload: PendingUpload, completion: Completion) -> Result<Head> {
        let parts = self.clone();
        uncancellable(async move { parts.assemble(upload, completion).await }).await
    }

    async fn assemble(&self, upload: PendingUpload, completion: Completion) -> Result<Head> {
        let (Completion { parts, metadata, condition }, Drafts { blobs, gate, config, .. }) =
            (completion, &self.drafts);
        if parts.iter().map(|part| part.blob.manifest.size).sum::<u64>() > config.max_message_size {
            return Err(ServiceError::too_large(config.max_message_size));
        }
        let checked = stream::iter(parts).map(|part| self.check_part(part));
        let parts: Vec<BlobEntry> =
            checked.buffered(blobs.at_once(PARTS_CHECKED_AT_ONCE)).try_collect().await?;
        let has_key = blobs.keys.newest().is_some();
        let attributes = self.admission.endow(&upload.id, upload.attributes, true, has_key).await?;
        let head = Head {
            upload: Some(upload.name),
            version: VersionId::of_upload(upload.name),
            ..gate.new_head(upload.id, metadata, attributes)
        };
        let assembly = Assembly { head: head.with_parts(&parts), blobs: parts, ends_upload: true };
        gate.assemble(assembly, condition).await?.ok_or_else(ServiceError::stalled_upload)
    }

    /// Makes sure that a part can be read, since it may replace an object that can.
    async fn check_part(&self, part: StagedPart) -> Result<BlobEntry> {
        let version = part.blob.name();
        // If it has moved or been replaced meanwhile, the client's next attempt finds out which.
        let blob = self.drafts.blobs.open(version).await?.ok_or_else(ServiceError::stalled_upload)?;
        if blob.live.damage.finding == Finding::Destroyed || !self.audits.vouches_for(&blob).await? {
            match self.repairs.repair_one(&blob, RepairMode::default()).await {
                Err(ServiceError::Destroyed { .. }) => return Err(ServiceError::PartDestroyed(part.number)),
                repaired => repaired?,
            };
        }
        Ok(part.blob)
    }

    /// Ends an upload, and deletes its parts.
    pub async fn give_up(self: &Arc<Self>, upload: PendingUpload) -> Result<()> {
        let parts = self.clone();
        uncancellable(async move {
            let collector = &parts.drafts.collector;
            let end = || parts.table.give_up(&upload, i64::MAX, collector.keep_until());
            let receipt = collector.reserve.even_if_full(end).await?.ok_or(ServiceError::NoSuchUpload)?;
            parts.log.confirm(Some(receipt)).await
        })
        .await
    }
}
