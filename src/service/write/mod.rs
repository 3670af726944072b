//! Storing a message.
//!
//! The order is what makes it durable: the blob is announced in the catalog, its shards are synced,
//! and only then does it become the message. A crash at any point leaves the old version or the new.

mod blob;
mod intake;
mod parts;
mod successor;

use std::sync::Arc;

use blob::{Blueprint, Label};
use intake::Inflow;
pub use intake::{Body, Inspector};
use parking_lot::Mutex;
pub use parts::{Completion, MAX_PARTS, MIN_PART_BYTES, Part};

pub(super) use successor::Destination;

use super::blobs::Blobs;
use super::blobs::collect::Collector;
use super::limits::capacity::Capacity;
use super::names::gate::Gate;
use super::names::health::{Health, MessageInfo};
use super::names::message::Message;
use super::upkeep::audit::Audits;
use super::upkeep::repair::Repairs;
use super::{Result, ServiceError, blocking, uncancellable};
use crate::blob::{Chosen, CodeChoice, CodeRequest, UploadId};
use crate::catalog::{BlobEntry, Condition, Effect, Entry, ExtentEntry, Head, NameChange, NewBlob};
use crate::config::Config;
use crate::device::Version;
use crate::host::Host;
use crate::id::MessageId;

pub struct Upload {
    pub id: MessageId,
    pub code: CodeRequest,
    /// By default, a message is sealed if there is a key.
    pub seal: Option<bool>,
    /// The size that the client announced, if any.
    pub size: Option<u64>,
    /// Must hold of the message that the upload replaces, or of there being none.
    pub condition: Condition,
    pub body: Body,
    pub inspector: Box<dyn Inspector>,
}

#[derive(Debug)]
pub struct Stored {
    pub head: Head,
    pub info: MessageInfo,
    pub replaced: bool,
}

#[derive(Debug)]
pub struct Uploads {
    pub(super) config: Arc<Config>,
    pub(super) host: Arc<dyn Host>,
    pub(super) blobs: Blobs,
    pub(super) gate: Arc<Gate>,
    pub(super) audits: Audits,
    pub(super) repairs: Repairs,
    pub(super) health: Health,
    pub(super) capacity: Arc<Capacity>,
    pub(super) collector: Arc<Collector>,
    /// The latest version that was acknowledged, by which a catalog that has lost it is noticed.
    pub(super) last_stored: Arc<Mutex<Option<Version>>>,
}

impl Uploads {
    /// Returns once the message is durable.
    pub async fn store(self: &Arc<Self>, upload: Upload) -> Result<Stored> {
        self.store_in(None, upload).await
    }

    /// The same, provided that the message `folder` exists at the moment of the commit.
    pub async fn store_in(self: &Arc<Self>, folder: Option<MessageId>, upload: Upload) -> Result<Stored> {
        let uploads = self.clone();
        uncancellable(async move { uploads.store_or_abort(folder, upload).await }).await
    }

    async fn store_or_abort(&self, folder: Option<MessageId>, upload: Upload) -> Result<Stored> {
        let Upload { id, code, seal, size, condition, body, inspector } = upload;
        let inflow = self.inflow(body, size)?;
        let blueprint = self.draw_up(self.choose(code)?, seal, None).await?;
        let chosen = Chosen { code: code.names_code(), unsealed: seal == Some(false) };
        let settle = async |blob| self.commit(Vec::new(), blob, condition.clone(), folder).await;
        self.write_then(
            blueprint,
            Label { chosen, ..Label::new(id, None) },
            &condition,
            (inflow, inspector),
            settle,
        )
        .await
    }

    fn choose(&self, request: CodeRequest) -> Result<CodeChoice> {
        Ok(request.resolve(self.config.parity, self.blobs.devices.serving().len())?)
    }

    fn inflow(&self, body: Body, announced: Option<u64>) -> Result<Inflow> {
        let (max_size, idle_timeout) = (self.config.max_message_size, self.config.idle_timeout);
        let inflow = Inflow { body, announced, max_size, idle_timeout };
        inflow.check_size(announced.unwrap_or(0))?;
        Ok(inflow)
    }

    /// Announces a blob, writes it, and has `settle` give it its place. After a failure it is aborted.
    async fn write_then<T>(
        &self,
        blueprint: Arc<Blueprint>,
        label: Label,
        condition: &Condition,
        (mut inflow, inspector): (Inflow, Box<dyn Inspector>),
        settle: impl AsyncFnOnce(NewBlob) -> Result<T>,
    ) -> Result<T> {
        let (version, mut may_be_live) = (blueprint.version, false);
        let hold = self.blobs.holds.hold([version].into());
        let sequence = self.gate.announce(version, &label.id, condition).await?;
        let settled = async {
            let blob = blueprint
                .write((label, sequence), (&mut inflow, inspector), &self.capacity, &*self.host)
                .await?;
            may_be_live = true;
            settle(blob).await
        };
        let settled = settled.await;
        drop(hold);
        if settled.is_err() {
            self.collector.abort(version, may_be_live).await;
        }
        settled
    }

    async fn draw_up(
        &self,
        choice: CodeChoice,
        seal: Option<bool>,
        family: Option<UploadId>,
    ) -> Result<Arc<Blueprint>> {
        let (blobs, config, version) = (self.blobs.clone(), self.config.clone(), self.host.new_version());
        if seal == Some(true) && blobs.keys.newest().is_none() {
            return Err(ServiceError::Invalid(
                "seal=true needs a key, and this server has none; make one with `tannery keygen`, and set key_file".into(),
            ));
        }
        let draw = move || {
            Blueprint::new(
                version,
                &blobs.devices,
                choice,
                blobs.keys.newest().filter(|_| seal != Some(false)),
                &config,
                family,
            )
        };
        blocking(draw).await?.map(Arc::new)
    }

    /// Makes any staged parts, and a last blob whose shards are durable, the current version of a message.
    async fn commit(
        &self,
        parts: Vec<BlobEntry>,
        last: NewBlob,
        condition: Condition,
        folder: Option<MessageId>,
    ) -> Result<Stored> {
        let (id, version) = (last.entry.manifest.id.clone(), last.entry.version());
        let extents = parts.iter().chain([&last.entry]).cloned().map(ExtentEntry::whole).collect();
        let changed = self
            .gate
            .change(&NameChange { id, condition, folder, effect: Effect::Write { parts, last } })
            .await?;
        *self.last_stored.lock() = Some(version);

        let head = changed.head.expect("a write leaves a version");
        let entry = Entry { head: head.clone(), faults: Vec::new(), extents };
        let health = self.health.clone();
        let mut info =
            blocking(move || Message::new(entry, &health.keys).map(|message| health.info(&message)))
                .await??;
        if info.degraded {
            let MessageInfo { id, missing_devices, device_losses_tolerated: spare, .. } = &info;
            tracing::warn!(
                ?id,
                ?missing_devices,
                device_losses_tolerated = spare,
                "stored a degraded message"
            );
            let risk = if *spare == 0 { "no further device" } else { "only one more device" };
            info.warning = (*spare <= 1).then(|| {
                format!("devices {missing_devices:?} have no shard of this message, so it can lose {risk} until they are back")
            });
        }
        Ok(Stored { head, info, replaced: changed.had_version })
    }
}
