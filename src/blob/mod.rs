//! Blobs: immutable runs of codewords on devices. Everything here blocks, and nothing knows the catalog.
//!
//! A checksum on every symbol turns most wrong bytes into erasures, but nothing relies on it: the
//! decoders take symbols that pass it as possibly wrong, and whole reads must match their hashes.

pub mod audit;
mod block;
mod chunks;
pub mod faults;
mod format;
mod framing;
mod interest;
pub mod journal;
mod keys;
mod layout;
mod manifest;
#[cfg(test)]
mod margin;
mod mend;
mod owner;
pub mod pack;
mod parcels;
mod peel;
mod placement;
mod range;
mod reader;
mod recover;
mod remains;
mod salvage;
mod sizing;
mod source;
#[cfg(test)]
mod tests;
mod trailer;
#[cfg(test)]
mod vectors;
mod writer;

use std::sync::Arc;

pub use block::Block;
pub use format::{Format, Trailer, TrailerError, has_pages};
pub use framing::{BadFraming, check_framing};
pub use interest::{Interest, Waiter};
pub use keys::{Key, KeyId, Keys, MissingKey};
pub use layout::{CHUNK_BYTES, CodewordSpan, Layout, Shape};
pub use manifest::{
    Chosen, ChunkHash, Lineage, Link, MAX_SHARED_BYTES, Manifest, Metadata, Role, Run, ShardSet,
};
pub use owner::Owner;
pub use parcels::Parcels;
pub use placement::{MAX_SHARDS, losses_tolerated, protection, tolerance_of};
pub use range::{Care, local_budget, read_by_vertices, read_if_cached, read_range, read_unverified};
pub use reader::{CodewordReader, Lies};
pub use recover::{Errand, Goal, Loss, Recovered, complete, needs_solving, recover, solve};
pub use remains::remains;
pub use salvage::salvage;
pub use sizing::{CodeChoice, CodeRequest, Sizing};
pub use source::{Source, Traffic};
pub use trailer::read_trailer;
pub use writer::{Gaps, ShardWriters};

use crate::code::CodeError;
pub use crate::name::UploadId;

/// The end of the year 9999 in microseconds, beyond which dates cannot be written.
pub const LATEST_TIME: u64 = 253_402_300_799_000_000;

/// A blob's manifest, with its codes built and its key found.
#[derive(Debug)]
pub struct Blob {
    pub manifest: Manifest,
    pub layout: Layout,
    /// How many shards it may lose, whichever they are. The manifest has what its writer's decoder could do.
    pub tolerance: usize,
    format: Result<Arc<dyn Format>, MissingKey>,
}

impl Blob {
    /// A blob whose key is missing can be described, but not read.
    pub fn new(manifest: Manifest, keys: &Keys) -> Result<Self, CodeError> {
        let layout = Layout::new(&manifest)?;
        let key = manifest.key.map(|id| keys.find(id)).transpose();
        Ok(Self {
            tolerance: losses_tolerated(layout.code(), manifest.devices.len()),
            format: key.map(|key| <dyn Format>::of(&manifest, key)),
            manifest,
            layout,
        })
    }

    pub fn format(&self) -> Result<&Arc<dyn Format>, MissingKey> {
        self.format.as_ref().map_err(|missing| *missing)
    }

    pub fn shards(&self) -> ShardSet {
        (0..self.manifest.devices.len()).collect()
    }

    /// The shards whose devices pass a test.
    pub fn shards_on(&self, test: impl Fn(usize) -> bool) -> ShardSet {
        self.shards().iter().filter(|&shard| test(self.manifest.devices[shard])).collect()
    }

    pub fn devices_of(&self, shards: ShardSet) -> Vec<usize> {
        shards.iter().map(|shard| self.manifest.devices[shard]).collect()
    }

    /// Whether the other shards together are shorter than the message, so that no decoder could succeed.
    pub fn is_hopeless_without(&self, lost: ShardSet) -> bool {
        let (code, shards) = (self.layout.code(), self.manifest.devices.len());
        (shards - lost.len()) * code.length() < shards * code.dimension()
    }

    /// The size of all its shards.
    pub fn stored_bytes(&self) -> u64 {
        let trailer = Trailer::size(&self.manifest, self.layout.chunks()) as u64;
        self.shards().iter().map(|shard| self.layout.trailer_offset(shard) + trailer).sum()
    }
}
