//! Storing a message.
//!
//! The order is what makes it durable: the blob is announced in the catalog, its shards are synced,
//! and only then does it become the message. A crash at any point leaves the old version or the new.

mod draft;
mod packer;
mod parts;
mod repack;
mod successor;

use std::sync::Arc;

use parking_lot::Mutex;
pub use parts::{Completion, MAX_PARTS, MIN_PART_BYTES, Part};
pub(super) use repack::{Repacking, Rewritten};
pub(super) use successor::Destination;

use super::blobs::Blobs;
use super::blobs::blueprint::{Blueprint, Label};
use super::blobs::collect::Collector;
use super::blobs::intake::{Body, Inflow, Inspector};
use super::limits::capacity::Capacity;
use super::log::Log;
use super::names::gate::Gate;
use super::names::index::Index;
use super::upkeep::audit::Audits;
use super::upkeep::repair::Repairs;
use super::{Result, ServiceError, blocking, uncancellable};
use crate::attributes::Attributes;
use crate::blob::{Chosen, CodeChoice, CodeRequest, Metadata, Owner, UploadId};
use crate::catalog::{BlobEntry, Condition, Effect, Entrant, Entry, ExtentEntry, NameChange, Writer};
use crate::config::Config;
use crate::device::BlobName;
use crate::host::Host;
use crate::id::MessageId;

pub struct Upload {
    pub id: MessageId,
    pub code: CodeRequest,
    /// By default, a message is sealed if there is a key.
    pub seal: Option<bool>,
    /// Whether it may share a blob with others if it is small. It then has the usual code and seal.
    pub pack: bool,
    /// The size that the client announced, if any.
    pub size: Option<u64>,
    /// Must hold of the message that the upload replaces, or of there being none.
    pub condition: Condition,
    /// Whether its bucket must exist at the moment of the commit.
    pub needs_bucket: bool,
    /// Its bucket adds to these.
    pub attributes: Attributes,
    pub body: Body,
    pub inspector: Box<dyn Inspector>,
}

#[derive(Debug)]
pub struct Stored {
    pub entry: Entry,
    pub replaced: bool,
}

#[derive(Debug)]
pub struct Uploads {
    pub(super) config: Arc<Config>,
    pub(super) host: Arc<dyn Host>,
    pub(super) blobs: Blobs,
    pub(super) gate: Arc<Gate>,
    pub(super) index: Arc<Index>,
    pub(super) audits: Audits,
    pub(super) repairs: Repairs,
    pub(super) capacity: Arc<Capacity>,
    pub(super) collector: Arc<Collector>,
    /// The latest blob that was acknowledged, by which a catalog that has lost it is noticed.
    pub(super) last_stored: Arc<Mutex<Option<BlobName>>>,
    pub(super) packer: packer::Packer,
    pub(super) log: Arc<Log>,
}

/// A blob that makes a version, alone or as the index of its parts.
struct Last {
    id: MessageId,
    blueprint: Blueprint,
    label: Label,
    entrant: Entrant,
    parts: Vec<BlobEntry>,
}

impl Upload {
    /// With every choice left to the server.
    pub fn new(id: MessageId, size: Option<u64>, body: Body) -> Self {
        let (code, condition, attributes) = Default::default();
        let inspector = Box::new(Metadata::new());
        Self {
            id,
            code,
            seal: None,
            pack: false,
            size,
            condition,
            needs_bucket: false,
            attributes,
            body,
            inspector,
        }
    }
}

impl Uploads {
    /// An empty share of the buffer memory, for what a request holds that is not a message.
    pub fn memory_up_to(&self, bytes: usize) -> crate::service::Reservation {
        self.capacity.memory.up_to(bytes)
    }

    /// Returns once the message is durable.
    pub async fn store(self: &Arc<Self>, upload: Upload) -> Result<Stored> {
        let uploads = self.clone();
        uncancellable(async move { uploads.store_or_abort(upload).await }).await
    }

    async fn store_or_abort(&self, upload: Upload) -> Result<Stored> {
        let Upload { id, code, seal, pack, size, condition, needs_bucket, attributes, body, inspector } =
            upload;
        let _presence = self.blobs.clients.arrive();
        let chosen = Chosen { code: code.names_code(), unsealed: seal == Some(false) };
        let has_key = self.blobs.keys.newest().is_some();
        if pack && (chosen.code || code.symbol_size.is_some() || seal.is_some_and(|seal| seal != has_key)) {
            return Err(ServiceError::Invalid(
                "a packed message has the server's usual code and seal; leave out either pack or those choices".into(),
            ));
        }
        let (mut inflow, entrant) = (self.inflow(body, size)?, Entrant { condition, needs_bucket });
        let attributes = self.endow(&id, attributes, needs_bucket, has_key && !chosen.unsealed).await?;
        if pack && let Some(arrived) = self.receive_if_small(&mut inflow).await? {
            return self.store_packed((id, attributes), entrant, arrived, inspector).await;
        }
        self.check_quota(&id, size.unwrap_or(0), attributes.kept).await?;
        let blueprint = self.draw_up(self.choose(code)?, seal, None).await?;
        let is_plain = entrant.condition.is_trivial() && !id.is_bucket();
        let label = Label { chosen, attributes, is_plain, ..Label::new(Owner::Message(id.clone()), None) };
        // Boxed, so that the many small writes need not carry its large state around.
        Box::pin(self.write_last(
            Last { id, blueprint, label, entrant, parts: Vec::new() },
            inflow,
            inspector,
        ))
        .await
    }

    /// Adds what its bucket gives every version, so that this is stored with the bytes. The gate has the last word.
    async fn endow(
        &self,
        id: &MessageId,
        mut attributes: Attributes,
        needs_bucket: bool,
        is_sealed: bool,
    ) -> Result<Attributes> {
        attributes.born = id.bucket().map_or(0, |_| self.gate.last_reading());
        let Some(bucket) = self.index.bucket_of(id).await? else {
            return if needs_bucket {
                Err(ServiceError::denied(crate::catalog::Denial::NoBucket, id))
            } else {
                Ok(attributes)
            };
        };
        let settings = bucket.head.attributes.settings();
        if settings.encryption && !is_sealed {
            return Err(ServiceError::BucketState(
                "the bucket demands encryption, and this would be stored unsealed",
            ));
        }
        let now =
            if settings.default_retention.is_some() { self.gate.moment().await? } else { Default::default() };
        settings.endow(&mut attributes, now);
        Ok(attributes)
    }

    /// Spares a client the sending of what the gate would refuse.
    async fn check_quota(&self, id: &MessageId, size: u64, is_addition: bool) -> Result<()> {
        let Some(bucket) = self.index.bucket_of(id).await? else { return Ok(()) };
        let Some(quota) = bucket.head.attributes.settings().quota else { return Ok(()) };
        let catalog = &self.blobs.catalog;
        let replaced =
            if is_addition { None } else { catalog.get_version(id, crate::catalog::Which::Null).await? };
        let gain = size.saturating_sub(replaced.map_or(0, |replaced| replaced.head.size));
        if gain > quota.saturating_sub(catalog.usage(&bucket.head.id).await?.bytes) {
            return Err(ServiceError::OverQuota);
        }
        Ok(())
    }

    fn choose(&self, request: CodeRequest) -> Result<CodeChoice> {
        Ok(request.resolve(self.config.parity, self.blobs.devices.serving().len())?)
    }

    fn inflow(&self, body: Body, announced: Option<u64>) -> Result<Inflow> {
        let (max_size, idle_timeout) = (self.config.max_message_size, self.config.idle_timeout);
        let inflow = Inflow { body, announced, max_size, idle_timeout, is_reserved: false };
        inflow.check_size(announced.unwrap_or(0))?;
        Ok(inflow)
    }

    async fn draw_up(
        &self,
        choice: CodeChoice,
        seal: Option<bool>,
        family: Option<UploadId>,
    ) -> Result<Blueprint> {
        let (blobs, config, version) = (self.blobs.clone(), self.config.clone(), self.host.new_blob_name());
        if seal == Some(true) && blobs.keys.newest().is_none() {
            return Err(ServiceError::Invalid(
                "seal=true needs a key, and this server has none; make one with `tannery keygen`, and set key_file".into(),
            ));
        }
        let draw = move || {
            let key = blobs.keys.newest().filter(|_| seal != Some(false));
            Blueprint::new(version, &blobs.devices, choice, key, &config, family)
        };
        blocking(draw).await?
    }

    /// Announces a blob, writes it, and makes it and any staged parts the latest version of a message.
    async fn write_last(&self, last: Last, inflow: Inflow, inspector: Box<dyn Inspector>) -> Result<Stored> {
        let Last { id, blueprint, label, entrant: Entrant { condition, needs_bucket }, parts } = last;
        let mut draft = self
            .draft(Arc::new(blueprint), &label.owner, &[Writer { id: &id, condition: &condition }])
            .await?;
        let stored = async {
            let last = draft.write(label, inflow, inspector).await?;
            let extents: Vec<_> =
                parts.iter().chain([&last.entry]).cloned().map(ExtentEntry::whole).collect();
            let request = NameChange {
                id,
                condition,
                needs_bucket,
                effect: Effect::Write { parts, last: last.into() },
            };
            let changed = self.gate.change(&request).await?;
            self.note_stored(&extents[extents.len() - 1].blob);
            let head = changed.head.expect("a write leaves a version");
            Ok(Stored { entry: Entry { head, faults: Vec::new(), extents }, replaced: changed.had_version })
        };
        let stored = stored.await;
        draft.end(stored.is_ok()).await;
        stored
    }

    fn note_stored(&self, blob: &BlobEntry) {
        *self.last_stored.lock() = Some(blob.name());
        let missing_devices =
            Vec::from_iter(blob.damage.missing.iter().map(|shard| blob.manifest.devices[shard]));
        if !missing_devices.is_empty() {
            let device_losses_tolerated = blob.manifest.tolerance.saturating_sub(missing_devices.len());
            tracing::warn!(id = %blob.manifest.owner, ?missing_devices, device_losses_tolerated, "stored a degraded message");
        }
    }
}
