//! Reading the symbols of one codeword from its shards, and counting what that costs.

use std::ops::Range;

use foldhash::HashMap;

use super::faults::{FaultKind, FaultMap};
use super::format::{Order, Records};
use super::placement::Place;
use super::{CodewordSpan, Interest, MAX_SHARDS, ShardSet, Source, Traffic};
use crate::code::{Codeword, SymbolSource, Symbols};
use crate::device::{Failure, Fetched, OnlineDevice, Work, is_passing};

/// Pages that lie no further apart on a device are read together, which is quicker than asking twice.
const BRIDGED_BYTES: usize = 12 << 10;

/// For each shard, a number of wrong symbols that passed their check.
pub type Lies = [u64; MAX_SHARDS];

pub struct CodewordReader<'a> {
    source: &'a Source,
    span: &'a CodewordSpan,
    faults: FaultMap<'a>,
    records: Box<dyn Records + 'a>,
    orders: [Option<Order>; MAX_SHARDS],
    /// The pages that single symbols were taken from, by their first slots, so that none is read twice.
    pages: HashMap<usize, Option<Vec<u8>>>,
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
    /// Whether a shard counts as away unless it can answer from the page cache.
    pub(super) never_waits: bool,
}

/// A record that is wanted: its place in its shard, and its index among those asked for.
type Wanted = (u32, u32);

/// A record as its device has delivered it.
struct Arrival<'a> {
    delivery: Delivery,
    slot: usize,
    place: usize,
    bytes: Option<&'a mut [u8]>,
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
            pages: HashMap::default(),
            out,
            spare: bearable.saturating_sub(out.with(source.missing).len()),
            blamed: ShardSet::default(),
            traffic: Traffic::default(),
            interest: Interest::default(),
            merges_queries: false,
            never_waits: false,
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
        let place = (!self.faults.is_empty()).then(|| self.place(slot).1)?;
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

    /// Reads all symbols, and erases those that cannot be had.
    pub fn read_codeword(&mut self, codeword: &mut Codeword) {
        let all = 0..self.span.code.length();
        for hole in self.read_run(all.clone(), true, codeword.bytes_mut(all)) {
            codeword.erase_slots(hole..hole + self.span.page);
        }
    }

    /// Reads the records of consecutive slots into `symbols`, with few requests to each shard. Returns the first
    /// slot of each that is bad, and whose symbols may be anything. Unless `is_checked`, the caller must check
    /// the others against their hashes.
    pub fn read_run(&mut self, slots: Range<usize>, is_checked: bool, symbols: &mut [u8]) -> Vec<usize> {
        let (span, is_sealed, mut holes) = (self.span, self.source.format.is_sealed(), Vec::new());
        let room = |slot: usize| {
            (slot - slots.start) * span.symbol_size..(slot - slots.start + span.page) * span.symbol_size
        };
        self.traffic.queries += slots.len();
        if span.page > 1 || !self.source.is_dense(span, slots.len()) {
            let firsts: Vec<usize> = slots.clone().step_by(span.page).collect();
            self.read_records(&firsts, true, |reader, index, arrival| {
                if !arrival.is_some_and(|arrival| reader.open(arrival, &mut symbols[room(firsts[index])])) {
                    holes.push(firsts[index]);
                }
            });
            return holes;
        }
        // Single symbols are too many to sort, so a shuffled shard gives all of its part.
        let parts =
            0..if slots.end <= span.code.dimension() { span.code.dimension() } else { span.code.length() };
        let ranks = |shard: usize| span.ranks_within(shard, &slots);
        let cover = |shard: usize| span.ranks_within(shard, if is_sealed { &parts } else { &slots });
        let shards = (0..span.placement.shards()).filter(|&shard| !ranks(shard).is_empty());
        let requests = shards.map(|shard| (shard, vec![span.bytes_of(shard, cover(shard))]));
        self.gather(requests, |reader, shard, answer| {
            let (ranks, first, size) = (ranks(shard), cover(shard).start, span.record_size());
            let wanted = span.first_slots(shard, ranks.start).take(ranks.len());
            let Some((fetched, delivery)) = answer else { return holes.extend(wanted) };
            let (order, bytes) =
                (reader.order(shard).clone(), fetched.ranges_mut().next().unwrap_or_default());
            let is_plain = !is_checked && !is_sealed && !delivery.is_falsified && reader.faults.is_empty();
            if is_plain && bytes.len() == ranks.len() * size {
                return wanted.zip(bytes.chunks_exact(size)).for_each(|(slot, record)| {
                    symbols[room(slot)].copy_from_slice(&record[..span.symbol_size])
                });
            }
            for (slot, rank) in wanted.zip(ranks) {
                let place = order.record(rank);
                let bytes = bytes.get_mut((place - first) * size..(place - first + 1) * size);
                if !reader.open(Arrival { delivery, slot, place, bytes }, &mut symbols[room(slot)]) {
                    holes.push(slot);
                }
            }
        });
        holes
    }

    /// Reads distinct slots, and hands over each with its index. Neighbours on a device may be `merged`.
    pub fn read_scattered(
        &mut self,
        slots: &[usize],
        merged: bool,
        mut take: impl FnMut(usize, Option<&[u8]>),
    ) {
        let (page, size) = (self.span.page, self.span.symbol_size);
        self.traffic.queries += slots.len();
        if page == 1 {
            let mut symbol = vec![0; size];
            return self.read_records(slots, merged, |reader, index, arrival| {
                let is_good = arrival.is_some_and(|arrival| reader.open(arrival, &mut symbol));
                take(index, is_good.then_some(&symbol));
            });
        }
        let mut unread: Vec<usize> = slots.iter().map(|slot| slot - slot % page).collect();
        unread.retain(|&first| !self.pages.contains_key(&first) && self.pages.insert(first, None).is_none());
        self.read_records(&unread, merged, |reader, index, arrival| {
            let mut symbols = vec![0; page * size];
            if arrival.is_some_and(|arrival| reader.open(arrival, &mut symbols)) {
                reader.pages.insert(unread[index], Some(symbols));
            }
        });
        for (index, slot) in slots.iter().enumerate() {
            let symbols = self.pages[&(slot - slot % page)].as_ref();
            take(index, symbols.map(|symbols| &symbols[slot % page * size..][..size]));
        }
    }

    /// Reads the distinct records that begin with these slots, and notes which are bad.
    pub(super) fn test_records(&mut self, firsts: &[usize], merged: bool, is_bad: &mut [bool]) {
        let mut symbols = vec![0; self.span.page_bytes()];
        self.traffic.queries += firsts.len();
        self.read_records(firsts, merged, |reader, index, arrival| {
            is_bad[index] = !arrival.is_some_and(|arrival| reader.open(arrival, &mut symbols));
        });
    }

    /// How many ranges [`Self::read_scattered`] would ask for, merged.
    pub fn count_ranges(&mut self, slots: &[usize]) -> usize {
        self.by_shard(slots, true).iter().map(|records| runs(self.span, records, true).count()).sum()
    }

    /// Fetches the distinct records that begin with these slots, and hands over each with its index.
    fn read_records(
        &mut self,
        firsts: &[usize],
        merged: bool,
        mut take: impl FnMut(&mut Self, usize, Option<Arrival>),
    ) {
        let (span, size, wanted) = (self.span, self.span.record_size(), self.by_shard(firsts, merged));
        let request = |(shard, records): (usize, &Vec<Wanted>)| {
            (shard, runs(span, records, merged).map(|run| span.bytes_of(shard, places_of(run))).collect())
        };
        let requests = wanted.iter().enumerate().filter(|(_, records)| !records.is_empty()).map(request);
        self.gather(requests, |reader, shard, answer| {
            let Some((fetched, delivery)) = answer else {
                return wanted[shard].iter().for_each(|&(_, index)| take(reader, index as usize, None));
            };
            let mut ranges = fetched.ranges_mut();
            for run in runs(span, &wanted[shard], merged) {
                let (delivered, first) = (ranges.next().unwrap_or_default(), places_of(run).start);
                for (place, index) in run.iter().map(|&(place, index)| (place as usize, index as usize)) {
                    let bytes = delivered.get_mut((place - first) * size..(place - first + 1) * size);
                    take(reader, index, Some(Arrival { delivery, slot: firsts[index], place, bytes }));
                }
            }
        });
    }

    /// For each shard, those of the records that it has.
    fn by_shard(&mut self, firsts: &[usize], sorted: bool) -> Vec<Vec<Wanted>> {
        let shards = self.span.placement.shards();
        let mut wanted: Vec<_> =
            (0..shards).map(|_| Vec::with_capacity(3 * firsts.len() / (2 * shards))).collect();
        for (index, &slot) in firsts.iter().enumerate() {
            let (shard, place) = self.place(slot);
            wanted[shard].push((place as u32, index as u32));
        }
        wanted.iter_mut().filter(|_| sorted).for_each(|records| records.sort_unstable());
        wanted
    }

    fn order(&mut self, shard: usize) -> &Order {
        self.orders[shard].get_or_insert_with(|| self.source.format.order(self.span, shard))
    }

    /// The shard that holds a slot, and the place of its record there.
    fn place(&mut self, slot: usize) -> (usize, usize) {
        let Place { shard, rank } = self.span.rank_of(slot);
        (shard, self.order(shard).record(rank))
    }

    /// Takes what is cached on this thread, and the rest from all devices at once.
    fn gather(
        &mut self,
        requests: impl Iterator<Item = (usize, Vec<Range<u64>>)>,
        mut deliver: impl FnMut(&mut Self, usize, Option<(&mut Fetched, Delivery)>),
    ) {
        let (source, name) = (self.source, self.source.blob.manifest.name);
        let (mut batch, mut asked) = (source.devices.batch(Work::Read, None), Vec::new());
        let mut accept =
            |reader: &mut Self, shard: usize, answer: Option<(Fetched, OnlineDevice)>| match answer {
                Some((mut fetched, device)) => {
                    let delivery = reader.note(shard, &fetched, &device);
                    deliver(reader, shard, Some((&mut fetched, delivery)));
                    fetched.recycle();
                }
                None => {
                    reader.out.insert(shard);
                    reader.traffic.away.insert(shard);
                    deliver(reader, shard, None);
                }
            };
        for (shard, ranges) in requests {
            match source.devices.get(source.blob.manifest.devices[shard]) {
                Ok(device) if !self.out.contains(shard) => match device.read_if_cached(name, &ranges) {
                    Some(fetched) => accept(self, shard, Some((fetched, device))),
                    None if self.never_waits => accept(self, shard, None),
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
    fn open(&mut self, Arrival { delivery, slot, place, bytes }: Arrival, symbols: &mut [u8]) -> bool {
        let Delivery { shard, is_falsified, failure } = delivery;
        let kind = if bytes.is_none() || failure.is_some() { Failure::Read } else { Failure::Checksum };
        let mut is_simulated = false;
        if let Some(bytes) = bytes {
            if is_falsified {
                self.records.falsify(slot, bytes, &mut |symbol| symbol[0] ^= 1);
            }
            is_simulated = !self.faults.is_empty() && self.faults.apply(slot, place, bytes, &*self.records);
            if self.records.open(slot, bytes, symbols) {
                return true;
            }
        }
        if !is_simulated && !self.blamed.contains(shard) {
            self.blame(shard, kind);
        }
        if !is_simulated && !is_falsified && failure != Some(Excuse::Passing) {
            self.traffic.damaged.insert(shard);
        }
        false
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
fn runs<'a>(span: &CodewordSpan, records: &'a [Wanted], merged: bool) -> impl Iterator<Item = &'a [Wanted]> {
    let bridged = if span.page > 1 { (BRIDGED_BYTES / span.record_size()) as u32 } else { 0 };
    records.chunk_by(move |before, after| merged && after.0 <= before.0 + 1 + bridged)
}

fn places_of(run: &[Wanted]) -> Range<usize> {
    run[0].0 as usize..run[run.len() - 1].0 as usize + 1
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
