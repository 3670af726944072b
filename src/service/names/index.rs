//! Finding messages by their ids.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::message::{Message, OpenMessage};
use crate::catalog::{Condition, Entry, FaultTable, Head, ListedVersion, NameTable, Stamp, Which};
use crate::id::MessageId;
use crate::service::blobs::Blobs;
use crate::service::{Result, ServiceError, blocking};

const CACHED_MESSAGES: usize = 16_384;

/// A message with more listed fault positions or more extents is not cached, which bounds the cache's memory.
const CACHED_POSITIONS: usize = 1024;
const CACHED_EXTENTS: usize = 16;

/// A few of those with more extents are cached all the same: clients read them in many ranges.
const CACHED_LONG_MESSAGES: usize = 4;

#[derive(Debug)]
pub struct Index {
    pub(in crate::service) blobs: Blobs,
    pub(in crate::service) names: NameTable,
    /// Only where faults may be injected.
    faults: Option<FaultTable>,
    cache: Mutex<Cache>,
}

/// Recently used messages, never symbols.
#[derive(Debug)]
struct Cache {
    messages: LruCache<MessageId, Cached>,
    long_messages: LruCache<MessageId, Cached>,
    /// Where others share the catalog, every row is read anew. These only spare opening it again.
    opened: LruCache<MessageId, (Entry, Arc<Message>)>,
}

#[derive(Debug)]
struct Cached {
    message: Arc<Message>,
    stamp: Stamp,
}

impl Index {
    pub(in crate::service) fn new(blobs: Blobs, faults: Option<FaultTable>) -> Self {
        let cache = Cache {
            messages: LruCache::new(CACHED_MESSAGES),
            long_messages: LruCache::new(CACHED_LONG_MESSAGES),
            opened: LruCache::new(CACHED_MESSAGES),
        };
        Self { names: NameTable::of(&blobs.catalog), blobs, faults, cache: Mutex::new(cache) }
    }

    pub async fn find(&self, id: &MessageId) -> Result<Arc<Message>> {
        match self.cached(id) {
            Some(message) => Ok(message),
            // Boxed, so that a call which the cache answers need not carry its large state around.
            None => Box::pin(self.load(id)).await,
        }
    }

    pub async fn find_version(&self, id: &MessageId, which: Which) -> Result<Arc<Message>> {
        if which == Which::Current {
            return self.find(id).await;
        }
        let load = async {
            let entry = self.names.get_version(id, which).await?.ok_or(ServiceError::NoSuchVersion)?;
            if entry.head.is_marker {
                return Err(ServiceError::IsMarker);
            }
            self.message_of(entry).await
        };
        Box::pin(load).await
    }

    /// For work that only reads one object. On a shared catalog, one statement then finds it, its bucket and the users.
    pub async fn glancing_at<T>(&self, object: Option<MessageId>, work: impl Future<Output = T>) -> T {
        let Some(object) = object.filter(|_| self.names.is_shared()) else { return work.await };
        let _finding = self.blobs.holds.find();
        self.names.at_one_glance(object.bucket().into_iter().chain([object]).collect(), work).await
    }

    /// There is none if the id is not that of an object, or its bucket does not exist.
    pub async fn bucket_of(&self, id: &MessageId) -> Result<Option<Arc<Message>>> {
        let Some(bucket) = id.bucket() else { return Ok(None) };
        match self.find(&bucket).await {
            Err(ServiceError::NoSuchMessage(_)) => Ok(None),
            found => found.map(Some),
        }
    }

    fn cached(&self, id: &MessageId) -> Option<Arc<Message>> {
        let Cache { messages, long_messages, .. } = &mut *self.cache.lock();
        let is_current = |cached: &&Cached| self.names.is_unchanged_since(cached.stamp);
        let cached = messages.get(id).filter(is_current).or_else(|| long_messages.get(id).filter(is_current));
        cached.map(|cached| cached.message.clone())
    }

    async fn load(&self, id: &MessageId) -> Result<Arc<Message>> {
        let stamp = self.names.stamp(id);
        let entry = self.names.get(id).await?.ok_or_else(|| ServiceError::NoSuchMessage(id.clone()))?;
        if self.names.is_shared() && self.faults.is_none() && entry.extents.len() <= CACHED_EXTENTS {
            return self.remembered_message_of(entry).await;
        }
        let message = self.message_of(entry).await?;
        let listed = message.faults.iter().map(|injection| 1 + injection.listed_positions());
        let is_small = listed.sum::<usize>() <= CACHED_POSITIONS;
        if let Some(stamp) = stamp.filter(|_| is_small) {
            let (mut cache, cached) = (self.cache.lock(), Cached { message: message.clone(), stamp });
            match message.extents.len() {
                ..=CACHED_EXTENTS => cache.messages.insert(id.clone(), cached),
                _ => cache.long_messages.insert(id.clone(), cached),
            };
        }
        Ok(message)
    }

    /// Opening a message takes another thread, which the same row need not.
    async fn remembered_message_of(&self, entry: Entry) -> Result<Arc<Message>> {
        if let Some((_, message)) =
            self.cache.lock().opened.get(&entry.head.id).filter(|(row, _)| *row == entry)
        {
            return Ok(message.clone());
        }
        let message = self.message_of(entry.clone()).await?;
        self.cache.lock().opened.insert(entry.head.id.clone(), (entry, message.clone()));
        Ok(message)
    }

    async fn message_of(&self, entry: Entry) -> Result<Arc<Message>> {
        let faults = match &self.faults {
            Some(table) => table.faults(entry.head.version).await?,
            None => Vec::new(),
        };
        let keys = self.blobs.keys.clone();
        Ok(Arc::new(blocking(move || Message::new(entry, faults, &keys)).await??))
    }

    /// The messages with `from <= id < to`, in order.
    pub async fn heads(&self, from: &str, to: &str, limit: usize) -> Result<Vec<Head>> {
        Ok(self.names.heads(from, to, limit).await?)
    }

    /// The versions of the names before `to`, from a name's versions below a sequence on.
    pub async fn versions(&self, from: (&str, u64), to: &str, limit: usize) -> Result<Vec<ListedVersion>> {
        Ok(self.names.versions(from, to, limit).await?)
    }

    /// That of a version or a delete marker, if it exists.
    pub async fn sequence_of(&self, id: &MessageId, which: Which) -> Result<Option<u64>> {
        Ok(self.names.get_version(id, which).await?.map(|entry| entry.head.sequence))
    }

    /// Those of one name, the latest first.
    pub async fn versions_of(&self, id: &MessageId, before: u64, limit: usize) -> Result<Vec<ListedVersion>> {
        self.versions((id.as_str(), before), &id.successor(), limit).await
    }

    /// The messages whose ids end with their only slash, from an id on.
    pub async fn folders(&self, from: &str, limit: usize) -> Result<Vec<Head>> {
        Ok(self.names.folders(from, limit).await?)
    }

    /// Finds a message and keeps its shards from being collected.
    pub async fn open_version(&self, id: &MessageId, which: Which) -> Result<Arc<OpenMessage>> {
        let _finding = self.names.is_shared().then(|| self.blobs.holds.find());
        let mut found = self.find_version(id, which).await?;
        for _ in 0..100 {
            let hold = self.blobs.holds.hold(found.blobs.clone());
            // A shared catalog keeps retired blobs for a while. Otherwise the hold is good only if
            // the blobs were still the message's after it was taken.
            let message =
                if self.names.is_shared() { found.clone() } else { self.find_version(id, which).await? };
            if Arc::ptr_eq(&message, &found) || message.blobs == found.blobs {
                return Ok(Arc::new(OpenMessage {
                    message,
                    devices: self.blobs.devices.clone(),
                    _hold: hold,
                    _presence: self.blobs.clients.arrive(),
                }));
            }
            found = message;
        }
        Err(ServiceError::Busy("writers to one message"))
    }

    /// The condition for a copy: that its target stays as it is now. A copy runs on after its client
    /// has sent all it has to, and may have gone. So it must not land on a later change of its
    /// target, least of all if the target is its source.
    pub async fn undisturbed(&self, target: &MessageId, source: &Head, which: Which) -> Result<Condition> {
        if source.id == *target && which == Which::Current {
            return Ok(Condition::unchanged(Some(source.version)));
        }
        match self.find(target).await {
            Err(ServiceError::NoSuchMessage(_)) => Ok(Condition::unchanged(None)),
            current => Ok(Condition::unchanged(Some(current?.head.version))),
        }
    }
}
