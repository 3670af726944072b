//! Storing a message.
//!
//! The order is what makes it durable: the blob is announced in the catalog, its shards are synced,
//! and only then does it become the message. A crash at any point leaves the old version or the new.

mod blob;
mod intake;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use blob::{Blueprint, Label};
pub use intake::Inspector;
use intake::{Body, Inflow};
use parking_lot::Mutex;

use super::capacity::Capacity;
use super::collect::Collector;
use super::health::Health;
use super::index::Index;
use super::message::Message;
use super::{MessageInfo, Result, ServiceError, blocking, uncancellable};
use crate::blob::CodeChoice;
use crate::catalog::{Condition, Entry, Head, NewBlob, Origin, Outcome};
use crate::config::Config;
use crate::device::Version;
use crate::host::Host;
use crate::id::MessageId;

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
        let uploads = self.clone();
        uncancellable(async move { uploads.store_or_abort(upload).await }).await
    }

    async fn store_or_abort(&self, upload: Upload) -> Result<Stored> {
        let Upload { id, choice, seal, size, condition, body, inspector } = upload;
        let (max_size, idle_timeout) = (self.config.max_message_size, self.config.idle_timeout);
        let mut inflow = Inflow { body, announced: size, max_size, idle_timeout };
        inflow.check_size(size.unwrap_or(0))?;
        let blueprint = self.draw_up(choice, seal).await?;
        if !condition(self.index.catalog.get(&id).await?.as_ref().map(|entry| &entry.head)) {
            return Err(ServiceError::PreconditionFailed);
        }

        let (version, mut may_be_live) = (blueprint.version, false);
        let hold = self.index.holds.hold(version);
        let label = self.announce(version, id).await?;
        let stored = async {
            let blob = blueprint.write(label, (&mut inflow, inspector), &self.capacity, &*self.host).await?;
            may_be_live = true;
            self.commit(Head::of(&blob.entry.manifest), vec![blob], &condition).await
        };
        let stored = stored.await;
        drop(hold);
        if stored.is_err() {
            self.collector.abort(version, may_be_live).await;
        }
        stored
    }

    async fn draw_up(&self, choice: CodeChoice, seal: Option<bool>) -> Result<Arc<Blueprint>> {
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
            )
        };
        blocking(draw).await?.map(Arc::new)
    }

    /// The clock only keeps sequences apart where nothing else does. No order rests on it.
    async fn announce(&self, version: Version, id: MessageId) -> Result<Label> {
        let floor =
            (self.host.since_1970().as_micros() as u64).max(self.last_sequence.load(Ordering::Relaxed) + 1);
        let sequence = self.index.catalog.announce(version, &id, floor, self.collector.keep_until()).await?;
        self.last_sequence.fetch_max(sequence, Ordering::Relaxed);
        Ok(Label { id, sequence })
    }

    /// Makes blobs whose shards are durable the current version of a message.
    async fn commit(&self, head: Head, blobs: Vec<NewBlob>, condition: &Condition) -> Result<Stored> {
        let (changing, origin) =
            (self.index.changing(&head.id), Origin::Upload { keep_until: self.collector.keep_until() });
        let outcome = self.index.catalog.commit(&head, &blobs, condition, origin).await?;
        drop(changing);
        let replaced = match outcome {
            Outcome::Done(replaced) => replaced,
            Outcome::ConditionFailed => return Err(ServiceError::PreconditionFailed),
            Outcome::TooLate => return Err(ServiceError::Busy("time for an upload that stalls")),
        };
        *self.last_stored.lock() = Some(head.version);
        if let Some(version) = replaced {
            self.collector.collect_message(version).await;
        }
        let entry =
            Entry { head, faults: Vec::new(), blobs: blobs.into_iter().map(|blob| blob.entry).collect() };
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
        Ok(Stored { info, replaced: replaced.is_some() })
    }
}
