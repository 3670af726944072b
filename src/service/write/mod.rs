//! Storing a message.
//!
//! The order is what makes it durable: the blob is announced in the catalog, its shards are synced,
//! and only then does it become the message. A crash at any point leaves the old version or the new.

mod admission;
mod copies;
mod draft;
mod packer;
mod parts;
mod repack;
mod rewriter;
mod successor;

use std::sync::Arc;

pub(super) use admission::Admission;
pub use copies::{Copies, Duplicate};
pub(super) use draft::Drafts;
use parking_lot::Mutex;
pub use parts::{Completion, MAX_PARTS, MIN_PART_BYTES, Part, Parts};
pub(super) use repack::{Repacking, Rewritten};
pub(super) use rewriter::Rewriter;
pub(super) use successor::Destination;

use super::blobs::Blobs;
use super::blobs::blueprint::{Blueprint, Label};
use super::blobs::intake::{Body, Inflow, Inspector};
use super::limits::capacity::Capacity;
use super::log::Log;
use super::names::gate::Gate;
use super::{Result, ServiceError, uncancellable};
use crate::attributes::Attributes;
use crate::blob::{Chosen, CodeRequest, Metadata, Owner};
use crate::catalog::{BlobEntry, Condition, Effect, Entrant, Entry, ExtentEntry, NameChange, Writer};
use crate::device::BlobName;
use crate::host::Host;
use crate::id::MessageId;
use crate::name::VersionId;

/// The id of a version that is yet to be written. It may become a blob's name, which is a nonce, so it is used up.
#[derive(Debug)]
pub struct ReservedVersion(BlobName);

impl ReservedVersion {
    pub fn id(&self) -> VersionId {
        VersionId::of_origin(self.0)
    }
}

pub struct Upload {
    pub id: MessageId,
    /// For a writer who must name the version before it is there.
    pub version: Option<ReservedVersion>,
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
    pub(super) host: Arc<dyn Host>,
    pub(super) blobs: Blobs,
    pub(super) gate: Arc<Gate>,
    pub(super) capacity: Arc<Capacity>,
    pub(super) drafts: Drafts,
    pub(super) admission: Admission,
    /// The latest blob that was acknowledged, by which a catalog that has lost it is noticed.
    pub(super) last_stored: Arc<Mutex<Option<BlobName>>>,
    pub(super) packer: packer::Packer,
    pub(super) log: Arc<Log>,
}

impl Upload {
    /// With every choice left to the server.
    pub fn new(id: MessageId, size: Option<u64>, body: Body) -> Self {
        let (code, condition, attributes) = Default::default();
        let inspector = Box::new(Metadata::new());
        Self {
            id,
            version: None,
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

    pub fn reserve_version(&self) -> ReservedVersion {
        ReservedVersion(self.host.new_blob_name())
    }

    /// Returns once the message is durable.
    pub async fn store(self: &Arc<Self>, upload: Upload) -> Result<Stored> {
        let uploads = self.clone();
        uncancellable(async move { uploads.store_or_abort(upload).await }).await
    }

    async fn store_or_abort(&self, upload: Upload) -> Result<Stored> {
        let Upload {
            id,
            version,
            code,
            seal,
            pack,
            size,
            condition,
            needs_bucket,
            attributes,
            body,
            inspector,
        } = upload;
        let _presence = self.blobs.clients.arrive();
        let chosen = Chosen { code: code.names_code(), unsealed: seal == Some(false) };
        let has_key = self.blobs.keys.newest().is_some();
        if pack && (chosen.code || code.symbol_size.is_some() || seal.is_some_and(|seal| seal != has_key)) {
            return Err(ServiceError::Invalid(
                "a packed message has the server's usual code and seal; leave out either pack or those choices".into(),
            ));
        }
        let (mut inflow, entrant) = (self.drafts.inflow(body, size)?, Entrant { condition, needs_bucket });
        let attributes =
            self.admission.endow(&id, attributes, needs_bucket, has_key && !chosen.unsealed).await?;
        if pack && let Some(arrived) = self.receive_if_small(&mut inflow).await? {
            let version = version.map_or_else(|| VersionId(self.host.random_bits()), |version| version.id());
            return self.store_packed((id, attributes), version, entrant, arrived, inspector).await;
        }
        self.admission.check_quota(&id, size.unwrap_or(0), attributes.kept).await?;
        let name = version.map_or_else(|| self.host.new_blob_name(), |ReservedVersion(name)| name);
        let blueprint = self.drafts.draw_up_as(name, self.drafts.choose(code)?, seal, None).await?;
        let is_plain = entrant.condition.is_trivial() && !id.is_bucket();
        let label = Label { chosen, attributes, is_plain, ..Label::new(Owner::Message(id.clone()), None) };
        // Boxed, so that the many small writes need not carry its large state around.
        Box::pin(self.write_alone(id, entrant, (blueprint, label), inflow, inspector)).await
    }

    /// Announces a blob, writes it, and makes it the latest version of a message.
    async fn write_alone(
        &self,
        id: MessageId,
        Entrant { condition, needs_bucket }: Entrant,
        (blueprint, label): (Blueprint, Label),
        inflow: Inflow,
        inspector: Box<dyn Inspector>,
    ) -> Result<Stored> {
        let writers = [Writer { id: &id, condition: &condition }];
        let mut draft = self.drafts.draft(Arc::new(blueprint), &label.owner, &writers).await?;
        let stored = async {
            let blob = draft.write(label, inflow, inspector).await?;
            let (extent, effect) = (ExtentEntry::whole(blob.entry.clone()), Effect::Write(blob.into()));
            let changed = self.gate.change(NameChange { id, condition, needs_bucket, effect }).await?;
            self.note_stored(&extent.blob);
            let head = changed.head.expect("a write leaves a version");
            Ok(Stored { entry: Entry { head, extents: vec![extent] }, replaced: changed.had_version })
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
