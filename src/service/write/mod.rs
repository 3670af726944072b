//! Storing a message.
//!
//! The order is what makes it durable: the blob is announced in the catalog, its shards are synced,
//! and only then does it become the message. A crash at any point leaves the old version or the new.

mod blob;
mod intake;
mod parts;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use blob::{Blueprint, Label};
use intake::Inflow;
pub use intake::{Body, Inspector};
use parking_lot::Mutex;
pub use parts::{Completion, MAX_PARTS, MIN_PART_BYTES, Part};

use crate::blob::CodeChoice;
use crate::catalog::{BlobEntry, Condition, Entry, Head, NewBlob, Origin, Outcome};
use crate::config::Config;
use crate::device::Version;
use crate::host::Host;
use crate::id::MessageId;
use crate::service::limits::capacity::Capacity;
use crate::service::names::health::Health;
use crate::service::names::index::Index;
use crate::service::names::message::Message;
use crate::service::upkeep::collect::Collector;
use crate::service::{MessageInfo, Result, ServiceError, blocking, uncancellable};

pub struct Upload {
    pub id: MessageId,
    pub choice: CodeChoice,
    /// By default, a message is sealed if there is a key.
    pub seal: Option<bool>,
    /// The size that the client announced, if any.
    pub size: Option<u64>,
    /// Must hold of the message that the upload replaces, or of there being none.
    pub condition: Box<Condition>,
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
    pub(super) index: Arc<Index>,
    pub(super) health: Health,
    pub(super) capacity: Arc<Capacity>,
    pub(super) collector: Arc<Collector>,
    /// The greatest sequence that this process has used. It outlasts a catalog that is rolled back.
    pub(super) last_sequence: AtomicU64,
    /// The latest version that was acknowledged, by which such a catalog is noticed.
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
        let Upload { id, choice, seal, size, condition, body, inspector } = upload;
        let inflow = self.inflow(body, size)?;
        let blueprint = self.draw_up(choice, seal, None).await?;
        if !condition(self.index.catalog.get(&id).await?.as_ref().map(|entry| &entry.head)) {
            return Err(ServiceError::PreconditionFailed);
        }
        self.write_then(blueprint, Label { id, role: None }, (inflow, inspector), async |blob| {
            self.commit(Head::of(&blob.entry.manifest), (Vec::new(), blob), &condition, folder.as_ref()).await
        })
        .await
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
        (mut inflow, inspector): (Inflow, Box<dyn Inspector>),
        settle: impl AsyncFnOnce(NewBlob) -> Result<T>,
    ) -> Result<T> {
        let (version, mut may_be_live) = (blueprint.version, false);
        let hold = self.index.holds.hold(version);
        let sequence = self.announce(version, &label.id).await?;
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
        family: Option<Version>,
    ) -> Result<Arc<Blueprint>> {
        let (index, margin, version) =
            (self.index.clone(), self.config.write_margin, self.host.new_version());
        if seal == Some(true) && index.keys.newest().is_none() {
            return Err(ServiceError::Invalid(
                "seal=true needs a key, and this server has none; make one with `tannery keygen`, and set key_file".into(),
            ));
        }
        let draw = move || {
            Blueprint::new(
                version,
                &index.devices,
                choice,
                index.keys.newest().filter(|_| seal != Some(false)),
                margin,
                family,
            )
        };
        blocking(draw).await?.map(Arc::new)
    }

    /// The clock only keeps sequences apart where nothing else does. No order rests on it.
    async fn announce(&self, version: Version, id: &MessageId) -> Result<u64> {
        let floor =
            (self.host.since_1970().as_micros() as u64).max(self.last_sequence.load(Ordering::Relaxed) + 1);
        let sequence = self.index.catalog.announce(version, id, floor, self.collector.keep_until()).await?;
        self.last_sequence.fetch_max(sequence, Ordering::Relaxed);
        Ok(sequence)
    }

    /// Makes any staged parts, and a last blob whose shards are durable, the current version of a message.
    async fn commit(
        &self,
        head: Head,
        (mut blobs, last): (Vec<BlobEntry>, NewBlob),
        condition: &Condition,
        folder: Option<&MessageId>,
    ) -> Result<Stored> {
        let (changing, origin) =
            (self.index.changing(&head.id), Origin::Upload { keep_until: self.collector.keep_until() });
        let new_blobs = (&blobs[..], std::slice::from_ref(&last));
        let outcome = self.index.catalog.commit_in(folder, &head, new_blobs, condition, origin).await?;
        drop(changing);
        let replaced = match outcome {
            Outcome::Done(replaced) => replaced,
            Outcome::ConditionFailed => return Err(ServiceError::PreconditionFailed),
            Outcome::NoFolder => return Err(ServiceError::NoSuchMessage(folder.unwrap_or(&head.id).clone())),
            Outcome::TooLate => return Err(ServiceError::Busy("time for an upload that stalls")),
        };
        *self.last_stored.lock() = Some(head.version);
        if let Some(version) = replaced {
            self.collector.collect_message(version).await;
        }
        blobs.push(last.entry);
        let entry = Entry { head: head.clone(), faults: Vec::new(), blobs };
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
        Ok(Stored { head, info, replaced: replaced.is_some() })
    }
}
