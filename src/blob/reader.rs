//! Reading the symbols of one codeword from its shards, and counting what that costs.

use std::ops::Range;

use super::faults::{FaultKind, FaultMap};
use super::format::{Order, Records};
use super::placement::Place;
use super::{CodewordSpan, Interest, MAX_SHARDS, ShardSet, Source, Traffic};
use crate::code::{SymbolSource, Symbols};
use crate::device::{Failure, Fetched, OnlineDevice, Work, is_passing};

/// For each shard, a number of wrong symbols that passed their check.
pub type Lies = [u64; MAX_SHARDS];

pub struct CodewordReader<'a> {
    source: &'a Source,
    span: &'a CodewordSpan,
    faults: FaultMap<'a>,
    records: Box<dyn Records + 'a>,
    orders: [Option<Order>; MAX_SHARDS],
    /// Shards that are not asked, or no longer.
    out: ShardSet,
    /// How many more may be given up for being late.
    spare: usize,
    /// Shards for whose failures their devices have been blamed.
    blamed: ShardSet,
    pub traffic: Traffic,
    /// Once this ends, a decoder gets no more symbols.
    pub interest: Interest,
    /// Whether a decoder's queries that are neighbours on a device become one request. Sorting them
    /// pays only for a decoder that reads whole vertices.
    pub merges_queries: bool,
}

/// The ranges wanted of one shard, and how many symbols they are wanted for.
struct Request {
    shard: usize,
    ranges: Vec<Range<u64>>,
    queries: usize,
}

/// How the records of one answer are to be taken.
#[derive(Clone, Copy)]
struct Delivery {
    shard: usize,
    is_falsified: bool,
    /// The device reported an error, so a record that fails was most likely never read.
    failure: Option<Excuse>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Excuse {
    Passing,
    Lasting,
}

impl<'a> CodewordReader<'a> {
    /// A reader that does without slow and lying devices, as long as no more than `bearable` shards are then out.
    pub fn new(source: &'a Source, span: &'a CodewordSpan, bearable: usize) -> Self {
        let (offline, shunned) = source.trouble();
        let out = Some(offline.with(shunned)).filter(|out| out.with(source.missing).len() <= bearable);
        let out = out.unwrap_or(offline);
        Self {
            source,
            span,
            faults: FaultMap::new(source.injections(), span, source.first_codeword + span.number),
            records: source.format.records(span.number),
            orders: Default::default(),
            out,
            spare: bearable.saturating_sub(out.with(source.missing).len()),
            blamed: ShardSet::default(),
            traffic: Traffic::default(),
            interest: Interest::default(),
            merges_queries: false,
        }
    }

    /// The same reader, but it does not ask for these shards.
    pub fn without(self, shards: ShardSet) -> Self {
        Self { out: self.out.with(shards), ..self }
    }

    /// The shards from which nothing is to be expected.
    pub fn lost(&self) -> ShardSet {
        self.out.with(self.traffic.absent).with(self.traffic.unreadable)
    }

    /// The fault that the simulator lays over a slot.
    pub fn injected(&mut self, slot: usize) -> Option<FaultKind> {
        let place = (!self.faults.is_empty()).then(|| self.place(slot))?;
        self.faults.kind_at(slot, place)
    }

    /// For each shard, how many of these slots it holds, injected faults aside. They were wrong, and passed their check.
    pub fn count_lies(&mut self, slots: impl Iterator<Item = usize>) -> Lies {
        let (span, mut lies) = (self.span, Lies::default());
        slots
            .filter(|&slot| self.injected(slot).is_none())
            .for_each(|slot| lies[span.placement.place(slot).shard] += 1);
        lies
    }

    /// Reads consecutive slots, with one request to each shard if it can. Unless `is_checked`, the
    /// caller must check the symbols against their hashes.
    pub fn read_run(
        &mut self,
        slots: Range<usize>,
        is_checked: bool,
        mut take: impl FnMut(usize, Option<&[u8]>),
    ) {
        let (span, is_sealed) = (self.span, self.source.format.is_sealed());
        if !self.source.is_dense(span, slots.len()) {
            let slots: Vec<usize> = slots.collect();
            return self.read_scattered(&slots, true, |index, symbol| take(slots[index], symbol));
        }
        let parts =
            0..if slots.end <= span.code.dimension() { span.code.dimension() } else { span.code.length() };
        let ranks = |shard: usize| span.placement.records_within(shard, &slots);
        let cover =
            |shard: usize| span.placement.records_within(shard, if is_sealed { &parts } else { &slots });
        let request = |shard| Request {
            shard,
            ranges: vec![span.bytes_of(shard, cover(shard))],
            queries: ranks(shard).len(),
        };
        // Beginning with the shard of the first slot, a short run arrives in order.
        let mut shards: Vec<usize> =
            (0..span.placement.shards()).filter(|&shard| !ranks(shard).is_empty()).collect();
        shards.sort_by_cached_key(|&shard| span.placement.slots(shard, ranks(shard).start).next());
        let requests = shards.into_iter().map(request);
        self.gather(requests, |reader, shard, answer| {
            let (ranks, first, size) = (ranks(shard), cover(shard).start, span.record_size());
            let wanted = span.placement.slots(shard, ranks.start).take(ranks.len());
            let Some((fetched, delivery)) = answer else {
                return wanted.for_each(|slot| take(slot, None));
            };
            let (order, bytes) =
                (reader.order(shard).clone(), fetched.ranges_mut().next().unwrap_or_default());
            let is_plain = !is_checked && !is_sealed && !delivery.is_falsified && reader.faults.is_empty();
            if is_plain && bytes.len() == ranks.len() * size {
                let mut symbols = bytes.chunks_exact(size).map(|record| &record[..span.symbol_size]);
                return wanted.for_each(|slot| take(slot, symbols.next()));
            }
            for (slot, rank) in wanted.zip(ranks) {
                let record = order.record(rank);
                let bytes = bytes.get_mut((record - first) * size..(record - first + 1) * size);
                take(slot, reader.open(delivery, slot, record, bytes));
            }
        });
    }

    /// Reads distinct slots, and hands over each with its index. Neighbours on a device may be `merged`.
    pub fn read_scattered(
        &mut self,
        slots: &[usize],
        merged: bool,
        mut take: impl FnMut(usize, Option<&[u8]>),
    ) {
        let (span, size) = (self.span, self.span.record_size());
        let wanted = self.by_shard(slots, merged);
        let request = |(shard, records): (usize, &Vec<(u32, u32)>)| Request {
            shard,
            ranges: runs(records, merged)
                .map(|run| span.bytes_of(shard, run[0].0 as usize..run[0].0 as usize + run.len()))
                .collect(),
            queries: records.len(),
        };
        let requests = wanted.iter().enumerate().filter(|(_, records)| !records.is_empty()).map(request);
        self.gather(requests, |reader, shard, answer| {
            let Some((fetched, delivery)) = answer else {
                return wanted[shard].iter().for_each(|&(_, index)| take(index as usize, None));
            };
            let mut ranges = fetched.ranges_mut();
            for run in runs(&wanted[shard], merged) {
                let mut delivered = ranges.next().unwrap_or_default().chunks_exact_mut(size);
                for (record, index) in run.iter().map(|&(record, index)| (record as usize, index as usize)) {
                    take(index, reader.open(delivery, slots[index], record, delivered.next()));
                }
            }
        });
    }

    /// How many ranges [`Self::read_scattered`] would ask for, merged.
    pub fn count_ranges(&mut self, slots: &[usize]) -> usize {
        self.by_shard(slots, true).iter().map(|records| runs(records, true).count()).sum()
    }

    /// For each shard, its records among `slots`, each with the slot's index.
    fn by_shard(&mut self, slots: &[usize], sorted: bool) -> Vec<Vec<(u32, u32)>> {
        let shards = self.span.placement.shards();
        let mut wanted: Vec<_> =
            (0..shards).map(|_| Vec::with_capacity(3 * slots.len() / (2 * shards))).collect();
        for (index, &slot) in slots.iter().enumerate() {
            let Place { shard, record } = self.place(slot);
            wanted[shard].push((record as u32, index as u32));
        }
        wanted.iter_mut().filter(|_| sorted).for_each(|records| records.sort_unstable());
        wanted
    }

    fn order(&mut self, shard: usize) -> &Order {
        self.orders[shard]
            .get_or_insert_with(|| self.source.format.order(&self.span.code, &self.span.placement, shard))
    }

    fn place(&mut self, slot: usize) -> Place {
        let Place { shard, record: rank } = self.span.placement.place(slot);
        Place { shard, record: self.order(shard).record(rank) }
    }

    /// Takes what is cached on this thread, and the rest from all devices at once.
    fn gather(
        &mut self,
        requests: impl Iterator<Item = Request>,
        mut deliver: impl FnMut(&mut Self, usize, Option<(&mut Fetched, Delivery)>),
    ) {
        let (source, name) = (self.source, self.source.blob.manifest.name);
        let (mut batch, mut asked) = (source.devices.batch(Work::Read, None), Vec::new());
        let mut accept =
            |reader: &mut Self, shard: usize, answer: Option<(Fetched, OnlineDevice)>| match answer {
                Some((mut fetched, device)) => {
                    let delivery = reader.note(shard, &fetched, &device);
                    deliver(reader, shard, Some((&mut fetched, delivery)));
                }
                None => {
                    reader.out.insert(shard);
                    reader.traffic.away.insert(shard);
                    deliver(reader, shard, None);
                }
            };
        for Request { shard, ranges, queries } in requests {
            self.traffic.queries += queries;
            match source.devices.get(source.blob.manifest.devices[shard]) {
                Ok(device) if !self.out.contains(shard) => match device.read_if_cached(name, &ranges) {
                    Some(fetched) => accept(self, shard, Some((fetched, device))),
                    None => {
                        asked.push((shard, ranges.len(), device.clone()));
                        batch.add(device, move |device| Ok(device.read(name, &ranges)));
                    }
                },
                _ => accept(self, shard, None),
            }
        }
        for ((shard, ranges, device), answer) in asked.into_iter().zip(batch.wait(self.spare)) {
            if answer.is_err() {
                self.traffic.requests += ranges as u64;
                self.spare = self.spare.saturating_sub(1);
            }
            accept(self, shard, answer.ok().map(|fetched| (fetched, device)));
        }
    }

    fn note(&mut self, shard: usize, fetched: &Fetched, device: &OnlineDevice) -> Delivery {
        self.traffic.requests += fetched.requests;
        self.traffic.bytes += fetched.bytes_read;
        let excuse = |error| if is_passing(error) { Excuse::Passing } else { Excuse::Lasting };
        let failure = fetched.failure.as_ref().map(excuse);
        match failure {
            Some(Excuse::Passing) => self.traffic.away.insert(shard),
            Some(Excuse::Lasting) if fetched.is_absent() => self.traffic.absent.insert(shard),
            Some(Excuse::Lasting) if fetched.bytes_read == 0 => self.traffic.unreadable.insert(shard),
            _ => {}
        }
        Delivery { shard, is_falsified: self.source.faults.is_some() && device.is_simulated_liar(), failure }
    }

    /// Passes a record, if the device delivered it, through the simulator and its check.
    fn open<'r>(
        &mut self,
        delivery: Delivery,
        slot: usize,
        record: usize,
        bytes: Option<&'r mut [u8]>,
    ) -> Option<&'r [u8]> {
        let Delivery { shard, is_falsified, failure } = delivery;
        let kind = if bytes.is_none() || failure.is_some() { Failure::Read } else { Failure::Checksum };
        let mut is_simulated = false;
        if let Some(bytes) = bytes {
            if is_falsified {
                self.records.falsify(slot, bytes, &mut |symbol| symbol[0] ^= 1);
            }
            is_simulated = !self.faults.is_empty()
                && self.faults.apply(slot, Place { shard, record }, bytes, &*self.records);
            if self.records.open(slot, bytes) {
                return Some(&bytes[..self.span.symbol_size]);
            }
        }
        if !is_simulated && !self.blamed.contains(shard) {
            self.blame(shard, kind);
        }
        if !is_simulated && !is_falsified && failure != Some(Excuse::Passing) {
            self.traffic.damaged.insert(shard);
        }
        None
    }

    /// A device is not to blame for lacking a shard that it has yet to be given.
    fn blame(&mut self, shard: usize, kind: Failure) {
        self.blamed.insert(shard);
        let manifest = &self.source.blob.manifest;
        let failures = self.source.devices.failures(manifest.devices[shard]);
        let is_awaited = self.source.missing.contains(shard) || failures.are_absences_excused();
        if !(is_awaited && self.traffic.absent.contains(shard)) {
            failures.add_shard(kind, manifest.name);
        }
    }
}

/// The records in groups, each of which is one range.
fn runs(records: &[(u32, u32)], merged: bool) -> impl Iterator<Item = &[(u32, u32)]> {
    records.chunk_by(move |before, after| merged && before.0 + 1 == after.0)
}

/// After this many symbols, a reader sees whether its request is still there.
const FETCHED_AT_ONCE: usize = 4096;

impl SymbolSource for CodewordReader<'_> {
    fn symbol_size(&self) -> usize {
        self.span.symbol_size
    }

    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        let slots: Vec<usize> = positions.iter().map(|&position| self.span.code.slot(position)).collect();
        for (first, slots) in (0..).step_by(FETCHED_AT_ONCE).zip(slots.chunks(FETCHED_AT_ONCE)) {
            match self.is_wanted() {
                true => self.read_scattered(slots, self.merges_queries, |index, symbol| {
                    symbols.set(first + index, symbol)
                }),
                false => (first..first + slots.len()).for_each(|index| symbols.set(index, None)),
            }
        }
    }

    fn is_wanted(&self) -> bool {
        self.interest.lasts()
    }

    fn shard(&self, position: usize) -> Option<usize> {
        Some(self.span.placement.place(self.span.code.slot(position)).shard)
    }
}
