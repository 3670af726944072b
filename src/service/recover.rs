//! Reading and decoding one whole codeword, with the catalog's hashes as the judge.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Message, Result, Service, ServiceError, blocking};
use crate::blob::{CHUNK_BYTES, ChunkHash, CodewordReader, Segment, Traffic};
use crate::code::Codeword;

/// How much of a codeword is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// The message's bytes.
    Message,
    /// Every symbol as it was written, and which of the stored ones differ.
    Codeword,
}

/// Whether a read goes through the fault simulator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Injected {
    Seen,
    Bypassed,
}

pub(super) struct Recovered<'a> {
    pub word: &'a Codeword,
    pub traffic: Traffic,
    /// For [`Goal::Codeword`]: the slots that were wrong or unreadable, ascending.
    pub bad_slots: Vec<usize>,
}

impl Recovered<'_> {
    pub fn was_intact(&self, position: usize) -> bool {
        self.bad_slots.binary_search(&self.word.code().slot(position)).is_err()
    }
}

impl Service {
    /// Recovers a codeword on a worker, and calls `then` there with it.
    pub(super) async fn recover<T: Send + 'static>(
        &self,
        message: &Arc<Message>,
        segment: &Segment,
        goal: Goal,
        injected: Injected,
        then: impl FnOnce(Recovered<'_>) -> T + Send + 'static,
    ) -> Result<T> {
        let hashes = self.catalog.hashes(message.manifest().version, segment.chunks()).await?;
        let mut worker = self.capacity.worker().await?;
        let (devices, message, segment) = (self.devices.clone(), message.clone(), segment.clone());
        let recovered = blocking(move || {
            let word = worker.word(&segment.code, segment.symbol_size)?;
            let faults = if injected == Injected::Seen { message.entry.faults.as_slice() } else { &[] };
            let mut reader = CodewordReader::new(&devices, message.manifest(), &segment, faults);
            reader.read_all(word);
            let bad_slots = restore(word, &segment, &hashes, goal).ok_or(ServiceError::Unrecoverable {
                codeword: segment.number,
                queries: reader.traffic.queries,
            })?;
            Ok(then(Recovered { word, traffic: reader.traffic, bad_slots }))
        })
        .await?;
        recovered.inspect_err(|_| _ = self.metrics.unrecoverable.inc())
    }
}

fn restore(word: &mut Codeword, segment: &Segment, hashes: &[ChunkHash], goal: Goal) -> Option<Vec<usize>> {
    let compared = if goal == Goal::Codeword { segment.code.length() } else { 0 };
    let digest = |word: &Codeword, slot: usize| word.slot(slot).map(xxh3_64);
    let as_read: Vec<Option<u64>> = (0..compared).map(|slot| digest(word, slot)).collect();

    let is_verified = |word: &Codeword| matches_hashes(&word.message()[..segment.size()], hashes);
    if !is_verified(word) {
        word.decode();
        is_verified(word).then_some(())?;
    }
    if goal == Goal::Codeword {
        // The hashes vouch for the message alone, so all else is derived from it afresh.
        word.message_mut()[segment.size()..].fill(0);
        word.encode();
    }
    Some((0..compared).filter(|&slot| as_read[slot] != digest(word, slot)).collect())
}

pub(super) fn matches_hashes(bytes: &[u8], hashes: &[ChunkHash]) -> bool {
    bytes.chunks(CHUNK_BYTES).map(|chunk| ChunkHash::from(blake3::hash(chunk))).eq(hashes.iter().copied())
}
