//! Reading the symbols of one codeword from its shards, and counting what that costs.

use std::ops::Range;

use smallvec::SmallVec;

use super::faults::{FaultMap, Injection};
use super::placement::Place;
use super::shard::Checksums;
use super::{Manifest, Segment};
use crate::code::{Codeword, SymbolSource, Symbols};
use crate::device::Devices;
use crate::device::{Fetched, Pending};

/// What a reader has asked of storage.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    /// Positions asked for, whether or not they could be read.
    pub queries: usize,
    /// Requests sent and bytes received, as the devices report them.
    pub requests: u64,
    pub bytes: u64,
    /// Records that a working device failed to deliver intact, injected faults aside.
    pub damaged: usize,
    /// Records on devices that are offline.
    pub offline: usize,
}

pub struct CodewordReader<'a> {
    devices: &'a Devices,
    manifest: &'a Manifest,
    segment: &'a Segment,
    faults: FaultMap<'a>,
    checksums: Checksums,
    pub traffic: Traffic,
}

impl<'a> CodewordReader<'a> {
    pub fn new(
        devices: &'a Devices,
        manifest: &'a Manifest,
        segment: &'a Segment,
        injections: &'a [Injection],
    ) -> Self {
        let (faults, checksums) =
            (FaultMap::new(injections, segment), Checksums::new(manifest.version, segment.number));
        Self { devices, manifest, segment, faults, checksums, traffic: Traffic::default() }
    }

    /// Reads all of the codeword into `word`.
    pub fn read_all(&mut self, word: &mut Codeword) {
        self.read_slots(0..self.segment.code.length(), true, |slot, symbol| word.set_slot(slot, symbol));
    }

    /// Reads some of the codeword's message bytes, for the caller to check against their hashes.
    /// That makes the checksums redundant, so they are skipped. What cannot be read is left zero.
    pub fn read_unverified(&mut self, bytes: Range<usize>) -> (Vec<u8>, Range<usize>) {
        let size = self.segment.symbol_size;
        let slots = bytes.start / size..bytes.end.div_ceil(size);
        let (first, mut buffer) = (slots.start, vec![0; slots.len() * size]);
        self.read_slots(slots, false, |slot, symbol| {
            if let Some(symbol) = symbol {
                buffer[(slot - first) * size..][..size].copy_from_slice(symbol);
            }
        });
        (buffer, bytes.start - first * size..bytes.end - first * size)
    }

    /// The symbol at a position, if it is intact and can be had without waiting. This never blocks.
    pub fn read_if_cached(&mut self, position: usize) -> Option<Vec<u8>> {
        let slot = self.segment.code.slot(position);
        let place = self.segment.placement.place(slot);
        let (offset, size) = (self.segment.offset(place), self.segment.record_size() as u64);
        let device =
            self.devices.get(self.manifest.devices[place.shard]).ok().filter(|_| self.faults.is_empty())?;
        let record = device.read_if_cached(self.manifest.version, offset..offset + size)?;
        self.traffic.requests += 1;
        self.traffic.bytes += size;
        let symbol = self.checksums.verify(slot, &record)?.to_vec();
        self.traffic.queries += 1;
        Some(symbol)
    }

    /// One request to each shard that holds any of the slots.
    fn read_slots(&mut self, slots: Range<usize>, verify: bool, mut take: impl FnMut(usize, Option<&[u8]>)) {
        let segment = self.segment;
        let start = |shard: usize| {
            let records = Some(segment.placement.records_within(shard, &slots))
                .filter(|records| !records.is_empty())?;
            let offset = |record| segment.offset(Place { shard, record });
            let bytes = offset(records.start)..offset(records.end);
            Some((shard, records, self.start(shard, vec![bytes])))
        };
        let started: Vec<_> = (0..segment.placement.shards()).filter_map(start).collect();
        for (shard, records, pending) in started {
            let mut fetched = self.finish(pending, records.len());
            let is_online = fetched.is_some();
            let delivered =
                fetched.as_mut().and_then(|fetched| fetched.ranges_mut().next()).unwrap_or_default();
            let mut delivered = delivered.chunks_exact_mut(segment.record_size());
            for slot in segment.placement.slots(shard, records.start).take(records.len()) {
                match delivered.next() {
                    Some(record) if !verify && self.faults.is_empty() => {
                        take(slot, Some(&record[..segment.symbol_size]))
                    }
                    record if is_online => take(slot, self.check(shard, slot, record)),
                    _ => take(slot, None),
                }
            }
        }
    }

    /// `None` if the shard's device is offline.
    fn start(&self, shard: usize, ranges: Vec<Range<u64>>) -> Option<Pending> {
        let device = self.devices.get(self.manifest.devices[shard]).ok()?;
        Some(device.read(self.manifest.version, ranges))
    }

    fn finish(&mut self, pending: Option<Pending>, records: usize) -> Option<Fetched> {
        let fetched = pending.map(|pending| pending());
        self.traffic.queries += records;
        match &fetched {
            Some(fetched) => {
                self.traffic.requests += fetched.requests;
                self.traffic.bytes += fetched.bytes_read;
            }
            None => self.traffic.offline += records,
        }
        fetched
    }

    /// Passes a record, if the device delivered one, through the simulator and the checksum test.
    fn check<'r>(&mut self, shard: usize, slot: usize, record: Option<&'r mut [u8]>) -> Option<&'r [u8]> {
        let counters = || self.devices.errors(self.manifest.devices[shard]);
        let Some(record) = record else {
            self.traffic.damaged += 1;
            counters().note_read();
            return None;
        };
        let is_injected =
            !self.faults.is_empty() && self.faults.apply(slot, record, self.checksums).is_some();
        let symbol = self.checksums.verify(slot, record);
        if symbol.is_none() && !is_injected {
            self.traffic.damaged += 1;
            counters().note_checksum();
        }
        symbol
    }
}

impl SymbolSource for CodewordReader<'_> {
    fn symbol_size(&self) -> usize {
        self.segment.symbol_size
    }

    /// One batch to each shard, all started before any is waited for.
    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        let (segment, record_size) = (self.segment, self.segment.record_size());
        let share = 3 * positions.len() / (2 * segment.placement.shards());
        let shards = segment.placement.shards();
        let mut ranges: Vec<_> = (0..shards).map(|_| Vec::with_capacity(share)).collect();
        let mut indices: Vec<_> = (0..shards).map(|_| SmallVec::<[u32; 48]>::new()).collect();
        for (index, &position) in positions.iter().enumerate() {
            let place = segment.placement.place(segment.code.slot(position));
            let offset = segment.offset(place);
            ranges[place.shard].push(offset..offset + record_size as u64);
            indices[place.shard].push(index as u32);
        }
        let batches = ranges.into_iter().enumerate().filter(|(_, ranges)| !ranges.is_empty());
        let started: Vec<_> = batches.map(|(shard, ranges)| (shard, self.start(shard, ranges))).collect();
        for (shard, pending) in started {
            let Some(mut fetched) = self.finish(pending, indices[shard].len()) else { continue };
            let mut records = fetched.ranges_mut();
            for index in indices[shard].iter().map(|&index| index as usize) {
                let record = records.next().filter(|record| record.len() == record_size);
                symbols.set(index, self.check(shard, segment.code.slot(positions[index]), record));
            }
        }
    }
}
