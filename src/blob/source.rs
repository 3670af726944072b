//! A blob as it can be read now, and the account of a read.

use std::sync::Arc;

use super::faults::Injection;
use super::placement::Place;
use super::{Blob, CodewordSpan, Format, ShardSet};
use crate::device::{Devices, OnlineDevice};

/// In a shuffled blob, wanting one record in this many of a part makes it cheaper to read the part.
const DENSE_SHARE: usize = 8;

/// A blob on its devices, seen through the fault simulator.
#[derive(Debug, Clone)]
pub struct Source {
    pub devices: Devices,
    pub blob: Arc<Blob>,
    pub format: Arc<dyn Format>,
    /// Shards that are on record as absent or damaged. They are tried all the same.
    pub missing: ShardSet,
    /// The injected faults, or `None` to bypass the simulator's faults and lies.
    pub faults: Option<Arc<[Injection]>>,
    /// The number in its message of the blob's first codeword.
    pub first_codeword: usize,
}

/// What a reader has asked of storage, and what it met there.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    /// Positions asked for, whether or not they could be read.
    pub queries: usize,
    /// Requests sent and bytes received, as the devices report them.
    pub requests: u64,
    pub bytes: u64,
    /// Shards that were wanted, and whose devices were offline, passed over, late, or failing for now.
    pub away: ShardSet,
    /// Shards that their devices said they do not have.
    pub absent: ShardSet,
    /// Shards of which nothing could be read, for a reason that may last.
    pub unreadable: ShardSet,
    /// Shards with records that are lacking or fail their check, injected faults aside.
    pub damaged: ShardSet,
}

impl Traffic {
    pub fn and(self, other: Self) -> Self {
        Self {
            queries: self.queries + other.queries,
            requests: self.requests + other.requests,
            bytes: self.bytes + other.bytes,
            away: self.away.with(other.away),
            absent: self.absent.with(other.absent),
            unreadable: self.unreadable.with(other.unreadable),
            damaged: self.damaged.with(other.damaged),
        }
    }
}

impl Source {
    /// The shards whose devices are offline, and those whose devices are better avoided.
    pub fn trouble(&self) -> (ShardSet, ShardSet) {
        let (mut offline, mut shunned) = (ShardSet::default(), ShardSet::default());
        for (shard, &number) in self.blob.manifest.devices.iter().enumerate() {
            match self.devices.get(number) {
                Err(_) => offline.insert(shard),
                Ok(device) if device.is_slow() || device.is_distrusted() => shunned.insert(shard),
                Ok(_) => {}
            }
        }
        (offline, shunned)
    }

    /// The shards whose devices are online and pass a test.
    pub fn shards_where(&self, test: impl Fn(&OnlineDevice) -> bool) -> ShardSet {
        self.blob.shards_on(|number| self.devices.get(number).is_ok_and(|device| test(&device)))
    }

    /// Whether reading this many slots of a codeword is best done by whole parts of shards.
    pub fn is_dense(&self, span: &CodewordSpan, slots: usize) -> bool {
        !self.format.is_sealed() || slots * DENSE_SHARE >= span.code.dimension()
    }

    /// The symbol at a position, if it is intact and can be had without waiting. This never blocks.
    pub fn read_if_cached(
        &self,
        span: &CodewordSpan,
        position: usize,
        traffic: &mut Traffic,
    ) -> Option<Vec<u8>> {
        let slot = span.code.slot(position);
        let Place { shard, rank } = span.rank_of(slot);
        let device = self.devices.get(self.blob.manifest.devices[shard]).ok()?;
        if device.is_distrusted() || device.is_simulated_liar() || !self.injections().is_empty() {
            return None;
        }
        let record = self.format.order_if_known(span, shard)?.record(rank);
        let range = span.bytes_of(shard, record..record + 1);
        let record = device.read_if_cached(self.blob.manifest.name, &[range])?.into_bytes();
        traffic.requests += 1;
        traffic.bytes += record.len() as u64;
        let (within, mut symbols) = (slot % span.page, vec![0; span.page_bytes()]);
        self.format.records(span.number).open(slot - within, &record, &mut symbols).then_some(())?;
        traffic.queries += 1;
        symbols.drain(..within * span.symbol_size);
        symbols.truncate(span.symbol_size);
        Some(symbols)
    }

    pub(super) fn injections(&self) -> &[Injection] {
        self.faults.as_deref().unwrap_or_default()
    }
}
