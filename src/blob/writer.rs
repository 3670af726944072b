//! Writing some or all shards of one version.

use std::io;

use super::ShardSet;
use super::placement::Placement;
use super::shard::{self, Checksums};
use crate::code::Codeword;
use crate::device::ShardWriter;
use crate::device::{Devices, Version};

/// Records are handed to a device in batches that stay in the processor's cache.
const BATCH_BYTES: usize = 256 << 10;

/// A shard that fails is dropped and noted; the caller decides how many failures are too many.
/// Nothing is visible on a device before [`Self::commit`], and dropping this leaves nothing behind.
pub struct ShardWriters {
    devices: Devices,
    version: Version,
    homes: Vec<usize>,
    writers: Vec<Option<Box<dyn ShardWriter>>>,
    codewords: usize,
    failures: Vec<(usize, io::Error)>,
}

impl ShardWriters {
    /// Starts those of a version's shards that are in `wanted`. `homes` has each shard's device.
    pub fn create(devices: &Devices, version: Version, homes: &[usize], wanted: ShardSet) -> Self {
        let writers = homes.iter().map(|_| None).collect();
        let mut this = Self {
            devices: devices.clone(),
            version,
            homes: homes.to_vec(),
            writers,
            codewords: 0,
            failures: Vec::new(),
        };
        for shard in (0..homes.len()).filter(|&shard| wanted.contains(shard)) {
            match devices.get(homes[shard]).and_then(|device| device.create(version)) {
                Ok(writer) => this.writers[shard] = Some(writer),
                Err(error) => this.fail(shard, error),
            }
            this.write(shard, &shard::header(version, shard));
        }
        this
    }

    /// Each failed shard's device, and why.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &io::Error)> {
        self.failures.iter().map(|(shard, error)| (self.homes[*shard], error))
    }

    pub fn failed(&self) -> ShardSet {
        self.failures.iter().map(|(shard, _)| *shard).collect()
    }

    /// Appends the next codeword, which must have no erasures.
    pub fn append(&mut self, word: &Codeword) {
        let placement = Placement::get(word.code(), self.homes.len());
        let checksums = Checksums::new(self.version, self.codewords);
        let mut batch = Vec::with_capacity(BATCH_BYTES + word.symbol_size() + shard::CHECKSUM_BYTES);
        for shard in 0..self.homes.len() {
            if self.writers[shard].is_none() {
                continue;
            }
            for slot in placement.slots(shard, 0) {
                let symbol = word.slot(slot).unwrap_or_default();
                batch.extend_from_slice(symbol);
                batch.extend_from_slice(&checksums.of(slot, symbol));
                if batch.len() >= BATCH_BYTES {
                    self.write(shard, &batch);
                    batch.clear();
                }
            }
            self.write(shard, &batch);
            batch.clear();
        }
        self.codewords += 1;
    }

    /// Ends the shards with `trailer` and makes them durable, all devices at once.
    pub fn commit(&mut self, trailer: &[u8]) {
        let writers =
            self.writers.iter_mut().enumerate().filter_map(|(shard, writer)| Some((shard, writer.take()?)));
        let results = crate::device::in_parallel(writers, |(shard, mut writer)| {
            (shard, writer.write(trailer).and_then(|()| writer.commit()))
        });
        for (shard, result) in results {
            if let Err(error) = result {
                self.fail(shard, error);
            }
        }
    }

    fn write(&mut self, shard: usize, bytes: &[u8]) {
        if let Some(Err(error)) = self.writers[shard].as_mut().map(|writer| writer.write(bytes)) {
            self.fail(shard, error);
        }
    }

    fn fail(&mut self, shard: usize, error: io::Error) {
        self.devices.errors(self.homes[shard]).note_write();
        self.writers[shard] = None;
        self.failures.push((shard, error));
    }
}

/// Whether a write failed for lack of space.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
