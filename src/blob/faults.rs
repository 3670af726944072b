//! The fault simulator: a seeded map of faults, laid over what the devices return.
//!
//! It acts below the checksum test and changes no shard, so injected and real damage reach the
//! decoders by one path. A position reads the same way for as long as its injection stands.
//! Where records are pages, a fault takes its whole page, as real damage does.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::CodewordSpan;
use super::format::Records;
use crate::code::pinned::PinnedRandom;

/// A burst is the consecutive records of a shard that have this many symbols.
const BURST_SYMBOLS: usize = 64;

/// How a faulty position reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum FaultKind {
    /// Wrong bytes with a valid checksum
    #[default]
    Silent,
    /// Wrong bytes that fail the checksum
    Bitrot,
    /// An I/O error
    Erase,
}

/// What is XORed into the faulty symbols.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Mask {
    /// A different non-zero mask for each symbol
    #[default]
    Random,
    /// One mask for all: the worst case, as errors then cancel
    Same,
}

/// Where the faults go.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    /// Anywhere, independently
    #[default]
    Uniform,
    /// Runs of 64 records on disk
    Burst,
    /// Every edge at the two vertices of the target symbol
    Neighborhood,
    /// Light inner codewords through the target, so that both its vertices look valid
    Forged,
    /// The few hundred errors around the target that fool the adaptive decoder, though not the verified one
    Crafted,
}

impl Pattern {
    /// Whether it plays an attacker, who knows the format but has no key.
    pub fn is_aimed(self) -> bool {
        !matches!(self, Self::Uniform | Self::Burst)
    }
}

/// How much of a codeword is hit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Extent)]
pub enum Amount {
    /// This share of the positions, rounded to the nearest count.
    Rate(f64),
    /// This many positions.
    Count(usize),
    /// These positions, ascending.
    Positions(Vec<usize>),
}

impl Amount {
    /// How many of a codeword's positions are hit.
    pub fn count(&self, span: &CodewordSpan) -> usize {
        let record = |&position: &usize| span.code.slot(position) / span.page;
        let records = match self {
            Self::Rate(rate) => (rate * span.records() as f64).round() as usize,
            Self::Count(count) => count.div_ceil(span.page),
            Self::Positions(positions) if span.page == 1 => positions.len(),
            Self::Positions(positions) => HashSet::<usize>::from_iter(positions.iter().map(record)).len(),
        };
        records * span.page
    }
}

/// One call of `corrupt`. Where injections overlap, the latest decides.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Injection {
    pub kind: FaultKind,
    pub mask: Mask,
    pub pattern: Pattern,
    #[schema(format = "uint64")]
    pub seed: u64,
    /// The codeword that is hit, or null for all.
    pub codeword: Option<usize>,
    #[serde(flatten)]
    pub amount: Amount,
}

impl Injection {
    pub fn applies_to(&self, codeword: usize) -> bool {
        self.codeword.is_none_or(|only| only == codeword)
    }

    /// How many positions it names one by one, which is what its size depends on.
    pub fn listed_positions(&self) -> usize {
        match &self.amount {
            Amount::Positions(positions) => positions.len(),
            Amount::Rate(_) | Amount::Count(_) => 0,
        }
    }
}

/// The injections that bear on one codeword, latest first.
#[derive(Debug)]
pub struct FaultMap<'a> {
    span: &'a CodewordSpan,
    layers: Vec<Layer<'a>>,
    /// For each shard, how many of the codeword's records lie in the shards before it.
    shard_starts: Vec<usize>,
}

#[derive(Debug)]
struct Layer<'a> {
    injection: &'a Injection,
    /// How many records it hits, unless it lists positions.
    count: usize,
    key: u64,
}

impl<'a> FaultMap<'a> {
    /// `number` is the codeword's number in its message, which is how injections name it.
    pub fn new(injections: &'a [Injection], span: &'a CodewordSpan, number: usize) -> Self {
        let applies = |injection: &&Injection| injection.applies_to(number);
        let layer = |injection: &'a Injection| Layer {
            injection,
            count: if injection.listed_positions() > 0 {
                0
            } else {
                injection.amount.count(span) / span.page
            },
            key: PinnedRandom::keyed(&[injection.seed, number as u64]).draw(),
        };
        let layers: Vec<Layer> = injections.iter().rev().filter(applies).map(layer).collect();
        let shards = if layers.is_empty() { 0 } else { span.placement.shards() };
        let start = |shard: usize| (0..shard).map(|before| span.records_in(before)).sum();
        Self { span, layers, shard_starts: (0..shards).map(start).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.layers.is_empty()
    }

    /// The fault of a slot whose record is at a `place` of its shard.
    pub fn kind_at(&self, slot: usize, place: usize) -> Option<FaultKind> {
        self.layer_at(slot, place).map(|layer| layer.injection.kind)
    }

    fn layer_at(&self, slot: usize, place: usize) -> Option<&Layer<'a>> {
        let (span, shard) = (self.span, self.span.placement.place(slot).shard);
        let (number, records) = (slot / span.page, span.records());
        self.layers.iter().find(|layer| match (&layer.injection.amount, layer.injection.pattern) {
            (Amount::Positions(positions), pattern) => {
                // An attacker hits the records in which his positions would lie if nothing were shuffled.
                let unshuffled = || span.first_slots(shard, place).next();
                let meant = if pattern.is_aimed() { unshuffled() } else { Some(number * span.page) };
                let mut slots = meant.into_iter().flat_map(|first| first..first + span.page);
                slots.any(|slot| positions.binary_search(&span.code.position_of_symbol(slot)).is_ok())
            }
            (_, Pattern::Burst) => {
                let (on_disk, length) = (self.shard_starts[shard] + place, BURST_SYMBOLS / span.page);
                let (burst, bursts) = (on_disk / length, records / length);
                let rank = if burst < bursts { permute(layer.key, burst, bursts) } else { burst };
                rank * length + on_disk % length < layer.count
            }
            _ => permute(layer.key, number, records) < layer.count,
        })
    }

    /// Damages the record that begins with a slot as its fault demands, and says whether it has one.
    pub fn apply(&self, slot: usize, place: usize, record: &mut [u8], records: &dyn Records) -> bool {
        let Some(layer) = self.layer_at(slot, place) else { return false };
        let mut random = match layer.injection.mask {
            Mask::Random => PinnedRandom::keyed(&[layer.key, slot as u64]),
            Mask::Same => PinnedRandom::keyed(&[layer.injection.seed]),
        };
        // Drawn again if it is all zeros, as one in 256 one-byte masks is.
        records.falsify(slot, record, &mut |symbol| while !xor_mask(symbol, &mut random) {});
        if layer.injection.kind != FaultKind::Silent {
            record[self.span.page_bytes() + 1] ^= 1;
        }
        true
    }
}

/// Returns whether anything changed.
fn xor_mask(symbol: &mut [u8], random: &mut PinnedRandom) -> bool {
    let mut any = 0;
    for bytes in symbol.chunks_mut(8) {
        for (byte, mask) in bytes.iter_mut().zip(random.draw().to_le_bytes()) {
            *byte ^= mask;
            any |= mask;
        }
    }
    any != 0
}

/// A keyed permutation of `0..size`. "The first k under it" is a random set of exactly k, which
/// can be tested for one member in constant time and needs no storage.
///
/// It is a Feistel network on the next power of four, repeated until the result is in range.
fn permute(key: u64, mut index: usize, size: usize) -> usize {
    let half_bits = size.next_power_of_two().ilog2().div_ceil(2);
    let half_mask = (1 << half_bits) - 1;
    loop {
        let (mut high, mut low) = (index >> half_bits, index & half_mask);
        for round in 0..4 {
            let mixed = PinnedRandom::new(key ^ round << 60 ^ low as u64).draw() as usize;
            (high, low) = (low, high ^ mixed & half_mask);
        }
        index = high << half_bits | low;
        if index < size {
            return index;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::{Format, Layout, Manifest};
    use crate::device::BlobName;

    #[test]
    fn every_pattern_hits_exactly_its_count_and_always_changes_the_symbol() {
        let span = Layout::new(&Manifest::example("m", BlobName(1))).unwrap().span(0).unwrap();
        let format = <dyn Format>::new(BlobName(1), None, Default::default());
        let records = format.records(0);
        for pattern in [Pattern::Uniform, Pattern::Burst] {
            for (rate, count) in [(0.0, 0), (0.05, 408), (0.999, 8152), (1.0, 8160)] {
                for kind in [FaultKind::Silent, FaultKind::Bitrot] {
                    let injections = [Injection {
                        kind,
                        mask: Mask::Random,
                        pattern,
                        seed: 3,
                        codeword: None,
                        amount: Amount::Rate(rate),
                    }];
                    let map = FaultMap::new(&injections, &span, 0);
                    let (mut changed, mut invalid) = (0, 0);
                    for slot in 0..8160 {
                        let mut record = [0; 5];
                        records.close(slot, &[0], &mut record);
                        map.apply(slot, span.placement.place(slot).rank, &mut record, &*records);
                        changed += usize::from(record[0] != 0);
                        invalid += usize::from(!records.open(slot, &record, &mut [0]));
                    }
                    assert_eq!(
                        (changed, invalid),
                        (count, if kind == FaultKind::Silent { 0 } else { count })
                    );
                }
            }
        }
    }
}
