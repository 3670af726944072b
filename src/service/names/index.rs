//! Finding messages by their ids, and every change to a message's rows, which the cache must know of.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::message::{Message, OpenMessage};
use crate::blob::faults::Injection;
use crate::blob::{Keys, ShardSet};
use crate::catalog::{Catalog, Finding, Head};
use crate::device::{Devices, Version};
use crate::id::MessageId;
use crate::service::blobs::holds::Holds;
use crate::service::{Result, ServiceError, blocking, uncancellable};

const CACHED_MESSAGES: usize = 16_384;

/// A message with more listed fault positions or more extents is not cached, which bounds the cache's memory.
const CACHED_POSITIONS: usize = 1024;
const CACHED_EXTENTS: usize = 16;

/// A few of those with more extents are cached all the same: clients read them in many ranges.
const CACHED_LONG_MESSAGES: usize = 4;

#[derive(Debug)]
pub struct Index {
    pub(in crate::service) catalog: Catalog,
    pub(in crate::service) devices: Devices,
    pub(in crate::service) keys: Arc<Keys>,
    pub(in crate::service) holds: Arc<Holds>,
    cache: Mutex<Cache>,
}

/// Recently used messages, never symbols. It stays empty if other processes share the catalog.
#[derive(Debug)]
struct Cache {
    messages: LruCache<MessageId, Arc<Message>>,
    long_messages: LruCache<MessageId, Arc<Message>>,
    /// A message is kept only if no change was under way at any time while it was being read.
    changes_begun: u64,
    changes_ended: u64,
}

/// Keeps the cache clear of a message while its rows may be changing.
pub(in crate::service) struct Changing<'a>(&'a Index);

impl Index {
    pub(in crate::service) fn new(catalog: Catalog, devices: Devices, keys: Arc<Keys>) -> Self {
        let cache = Cache {
            messages: LruCache::new(CACHED_MESSAGES),
            long_messages: LruCache::new(CACHED_LONG_MESSAGES),
            changes_begun: 0,
            changes_ended: 0,
        };
        Self { catalog, devices, keys, holds: Arc::default(), cache: Mutex::new(cache) }
    }

    pub async fn find(&self, id: &MessageId) -> Result<Arc<Message>> {
        let changes_ended = {
            let mut cache = self.cache.lock();
            if let Some(message) = cache.messages.get(id) {
                return Ok(message.clone());
            }
            if let Some(message) = cache.long_messages.get(id) {
                return Ok(message.clone());
            }
            cache.changes_ended
        };
        // Boxed, so that a call which the cache answers need not carry its large state around.
        Box::pin(self.load(id, changes_ended)).await
    }

    async fn load(&self, id: &MessageId, changes_ended: u64) -> Result<Arc<Message>> {
        let entry = self.catalog.get(id).await?.ok_or_else(|| ServiceError::NoSuchMessage(id.clone()))?;
        let listed = entry.faults.iter().map(|injection| 1 + injection.listed_positions());
        let is_small = listed.sum::<usize>() <= CACHED_POSITIONS;
        let keys = self.keys.clone();
        let message = Arc::new(blocking(move || Message::new(entry, &keys)).await??);
        let mut cache = self.cache.lock();
        if is_small && !self.catalog.is_shared() && cache.changes_begun == changes_ended {
            match message.extents.len() {
                ..=CACHED_EXTENTS => cache.messages.insert(id.clone(), message.clone()),
                _ => cache.long_messages.insert(id.clone(), message.clone()),
            };
        }
        Ok(message)
    }

    /// The messages with `from <= id < to`, in order.
    pub async fn heads(&self, from: &str, to: &str, limit: usize) -> Result<Vec<Head>> {
        Ok(self.catalog.heads(from, to, limit).await?)
    }

    /// The messages whose ids end with their only slash, from an id on.
    pub async fn folders(&self, from: &str, limit: usize) -> Result<Vec<Head>> {
        Ok(self.catalog.folders(from, limit).await?)
    }

    /// Finds a message and keeps its shards from being collected.
    pub async fn open(&self, id: &MessageId) -> Result<Arc<OpenMessage>> {
        let mut found = self.find(id).await?;
        for _ in 0..100 {
            let hold = self.holds.hold(found.head.version);
            // A shared catalog keeps replaced versions for a while. Otherwise the hold is good
            // only if the version was still current after it was taken.
            let message = if self.catalog.is_shared() { found.clone() } else { self.find(id).await? };
            if message.head.version == found.head.version {
                return Ok(Arc::new(OpenMessage {
                    message,
                    devices: self.devices.clone(),
                    reported: Mutex::default(),
                    _hold: hold,
                }));
            }
            found = message;
        }
        Err(ServiceError::Busy("writers to one message"))
    }

    /// The message that a live blob belongs to, and the blob's place in it, unless it has gone meanwhile.
    pub(in crate::service) async fn open_blob(
        &self,
        id: &MessageId,
        version: Version,
    ) -> Result<Option<(Arc<OpenMessage>, usize)>> {
        match self.open(id).await {
            Ok(message) => Ok(message
                .extents
                .iter()
                .position(|extent| extent.version() == version)
                .map(|extent| (message, extent))),
            Err(ServiceError::NoSuchMessage(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(in crate::service) fn changing(&self, id: &MessageId) -> Changing<'_> {
        let mut cache = self.cache.lock();
        cache.messages.remove(id);
        cache.long_messages.remove(id);
        cache.changes_begun += 1;
        Changing(self)
    }

    /// Changes the faults of a version, if it is still current and `edit` returns true.
    pub(in crate::service) async fn change_faults(
        self: &Arc<Self>,
        head: &Head,
        edit: impl Fn(&mut Vec<Injection>) -> bool + Send + Sync + 'static,
    ) -> Result<bool> {
        let (index, id, version) = (self.clone(), head.id.clone(), head.version);
        uncancellable(async move {
            let _changing = index.changing(&id);
            Ok(index.catalog.change_faults(version, &edit).await?)
        })
        .await
    }

    /// Changes what is on record about one of a message's blobs.
    pub(in crate::service) async fn note_condition(
        self: &Arc<Self>,
        head: &Head,
        blob: Version,
        edit: impl Fn(&mut ShardSet, &mut Finding) + Send + Sync + 'static,
    ) -> Result<()> {
        let (index, id, owner) = (self.clone(), head.id.clone(), head.version);
        uncancellable(async move {
            let _changing = index.changing(&id);
            Ok(index.catalog.note_condition((owner, blob), &edit).await?)
        })
        .await
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.cache.lock().changes_ended += 1;
    }
}
