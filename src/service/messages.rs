//! Finding, describing, listing and deleting messages.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::holds::Hold;
use super::{Result, Service, ServiceError, blocking, uncancellable};
use crate::blob::{Layout, Manifest};
use crate::catalog::{CatalogError, Condition, Entry, Outcome, Totals};
use crate::code::CodeInfo;
use crate::id::MessageId;

const CACHED_MESSAGES: usize = 16_384;

/// A message with more listed fault positions than this is not cached, which bounds the cache's memory.
const CACHED_POSITIONS: usize = 1024;

/// What is known about a stored message.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MessageInfo {
    pub id: String,
    /// The message's size in bytes.
    pub size: u64,
    /// The size of all its shards.
    pub stored_bytes: u64,
    /// The message's BLAKE3 hash in hex, which is also its ETag.
    pub blake3: String,
    /// When it was written, in RFC 3339 form.
    pub created: String,
    pub symbol_size: usize,
    /// The number of symbols in the message. The last may be short.
    pub symbols: u64,
    /// How many more devices may be lost, whichever they are.
    pub device_losses_tolerated: usize,
    /// Whether the last write or repair left any shard missing.
    pub degraded: bool,
    /// The devices that lack their shard.
    pub missing_devices: Vec<usize>,
    pub codewords: usize,
    /// The code of the first codeword. The last few may have fewer vertices.
    pub code: CodeInfo,
}

/// Messages in the order of their ids' bytes.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct MessagePage {
    pub messages: Vec<MessageInfo>,
    /// The `after` for the next page, or null on the last.
    pub next: Option<String>,
}

/// A catalog entry with its codes built.
#[derive(Debug)]
pub struct Resolved {
    pub(super) entry: Entry,
    pub(super) layout: Layout,
}

/// A version whose shards stay in place while this exists.
#[derive(Debug)]
pub struct Message {
    resolved: Arc<Resolved>,
    _hold: Hold,
}

impl Deref for Message {
    type Target = Resolved;

    fn deref(&self) -> &Resolved {
        &self.resolved
    }
}

impl Resolved {
    /// Blocks, since a code may have to be built.
    pub(super) fn new(entry: Entry) -> Result<Self> {
        let layout =
            Layout::new(&entry.manifest).map_err(|error| CatalogError::Damaged(error.to_string()))?;
        Ok(Self { entry, layout })
    }

    pub fn manifest(&self) -> &Manifest {
        &self.entry.manifest
    }

    pub fn created(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.manifest().created)
    }

    pub(super) fn symbols(&self) -> u64 {
        self.manifest().size.div_ceil(self.manifest().symbol_size as u64)
    }

    pub fn info(&self) -> MessageInfo {
        let Entry { manifest, stored_bytes, missing, .. } = &self.entry;
        let missing_shards = (0..manifest.devices.len()).filter(|&shard| missing.contains(shard));
        MessageInfo {
            id: manifest.id.as_str().to_owned(),
            size: manifest.size,
            stored_bytes: *stored_bytes,
            blake3: manifest.blake3.clone(),
            created: humantime::format_rfc3339_seconds(self.created()).to_string(),
            symbol_size: manifest.symbol_size,
            symbols: self.symbols(),
            device_losses_tolerated: manifest.tolerance.saturating_sub(missing.len()),
            degraded: !missing.is_empty(),
            missing_devices: missing_shards.map(|shard| manifest.devices[shard]).collect(),
            codewords: self.layout.codewords(),
            code: self.layout.code().info(),
        }
    }
}

/// Recently used entries, never symbols. It stays empty if other processes share the catalog.
#[derive(Debug)]
pub(super) struct MessageCache(Mutex<CacheState>);

#[derive(Debug)]
struct CacheState {
    entries: LruCache<MessageId, Arc<Resolved>>,
    /// An entry is kept only if no change was under way at any time while it was being read.
    changes_begun: u64,
    changes_ended: u64,
}

/// Keeps the cache clear of a message while its row may be changing.
pub(super) struct Changing<'a>(&'a MessageCache);

impl MessageCache {
    pub fn new() -> Self {
        Self(Mutex::new(CacheState {
            entries: LruCache::new(CACHED_MESSAGES),
            changes_begun: 0,
            changes_ended: 0,
        }))
    }

    pub fn changing(&self, id: &MessageId) -> Changing<'_> {
        let mut state = self.0.lock();
        state.entries.remove(id);
        state.changes_begun += 1;
        Changing(self)
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.0.lock().changes_ended += 1;
    }
}

impl Service {
    pub async fn find(&self, id: &MessageId) -> Result<Arc<Resolved>> {
        let changes_ended = {
            let mut cache = self.cache.0.lock();
            if let Some(resolved) = cache.entries.get(id) {
                return Ok(resolved.clone());
            }
            cache.changes_ended
        };
        let entry = self.catalog.get(id).await?.ok_or_else(|| ServiceError::NoSuchMessage(id.clone()))?;
        let listed = entry.faults.iter().map(|injection| 1 + injection.listed_positions());
        let is_cacheable = listed.sum::<usize>() <= CACHED_POSITIONS && !self.catalog.is_shared();
        let resolved = Arc::new(blocking(|| Resolved::new(entry)).await??);
        let mut cache = self.cache.0.lock();
        if is_cacheable && cache.changes_begun == changes_ended {
            cache.entries.insert(id.clone(), resolved.clone());
        }
        Ok(resolved)
    }

    /// Finds a message and keeps its shards from being collected.
    pub async fn open(&self, id: &MessageId) -> Result<Message> {
        let mut resolved = self.find(id).await?;
        for _ in 0..100 {
            let hold = self.holds.hold(resolved.manifest().version);
            // A shared catalog keeps replaced versions for a while. Otherwise the hold is good
            // only if the version was still current after it was taken.
            let current = if self.catalog.is_shared() { resolved.clone() } else { self.find(id).await? };
            if current.manifest().version == resolved.manifest().version {
                return Ok(Message { resolved: current, _hold: hold });
            }
            resolved = current;
        }
        Err(ServiceError::Busy("writers to one message"))
    }

    pub async fn list(&self, after: &str, limit: usize) -> Result<MessagePage> {
        let mut entries = self.catalog.list(after, limit + 1).await?;
        let has_more = entries.len() > limit;
        entries.truncate(limit);
        let describe =
            || entries.into_iter().map(|entry| Ok(Resolved::new(entry)?.info())).collect::<Result<Vec<_>>>();
        let messages = blocking(describe).await??;
        Ok(MessagePage { next: messages.last().filter(|_| has_more).map(|last| last.id.clone()), messages })
    }

    pub async fn totals(&self) -> Result<Totals> {
        Ok(self.catalog.totals().await?)
    }

    pub async fn delete(self: &Arc<Self>, id: MessageId, condition: Box<Condition>) -> Result<()> {
        let service = self.clone();
        uncancellable(async move {
            let changing = service.cache.changing(&id);
            let outcome = service
                .even_if_full(|| service.catalog.delete(&id, &condition, service.keep_until()))
                .await?;
            drop(changing);
            match outcome {
                Outcome::Done(Some(version)) => service.collect_soon(version).await,
                Outcome::Done(None) => return Err(ServiceError::NoSuchMessage(id)),
                Outcome::ConditionFailed => return Err(ServiceError::PreconditionFailed),
            }
            Ok(())
        })
        .await
    }
}
