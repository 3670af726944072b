//! Writing some or all shards of one blob.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::format::HEADER_BYTES;
use super::placement::Placement;
use super::{Format, Layout, ShardSet, format};
use crate::code::Codeword;
use crate::device::{BlobName, Devices, Failure, OnlineDevice, OpenShard, Purpose, Work};

const CACHE_LINE: usize = 64;
const COPIED_AT_ONCE: u64 = 4 << 20;
const TRAILER_ALLOWANCE: u64 = 128 << 20;

/// A shard that fails is dropped and noted; the caller decides how many failures are too many.
/// Nothing is visible on a device before [`Self::commit`], and dropping this leaves nothing behind.
pub struct ShardWriters {
    devices: Devices,
    format: Arc<dyn Format>,
    homes: Vec<usize>,
    /// The shards still being written, each with its file once there is one.
    open: Vec<(usize, Option<OpenShard>)>,
    failures: Vec<(usize, io::Error)>,
    allowed_failures: usize,
    purpose: Purpose,
    codewords: usize,
    /// How many codewords there will be, or 0 if that is not known. Without it, a shard on S3 ends at 48 GiB.
    pub planned_codewords: usize,
}

/// Memory for a codeword's records on their way to the devices. It is worth keeping for the next
/// codeword, because fresh pages cost more than filling them does.
#[derive(Debug, Default)]
pub struct ShardBuffers(Vec<Vec<u8>>);

/// What to do about records that an old shard certainly lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gaps {
    /// They were read a moment ago, so the shard must have changed.
    Refuse,
    /// With zeros, which fail their checks.
    Fill,
}

impl ShardWriters {
    /// For those shards that are in `wanted`; `homes` has each shard's device. Slow devices are left
    /// out only within `allowed_failures`. This never blocks.
    pub fn new(
        devices: &Devices,
        format: Arc<dyn Format>,
        homes: &[usize],
        wanted: ShardSet,
        allowed_failures: usize,
        purpose: Purpose,
    ) -> Self {
        let (mut open, mut slow, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for shard in wanted.iter() {
            match devices.get(homes[shard]) {
                Ok(device) if device.is_too_slow_to_change() => slow.push(shard),
                Ok(_) => open.push((shard, None)),
                Err(error) => failures.push((shard, error)),
            }
        }
        for shard in slow {
            match failures.len() < allowed_failures {
                true => failures.push((shard, io::Error::new(io::ErrorKind::TimedOut, "it is too slow"))),
                false => open.push((shard, None)),
            }
        }
        Self {
            devices: devices.clone(),
            format,
            homes: homes.to_vec(),
            open,
            failures,
            allowed_failures,
            purpose,
            codewords: 0,
            planned_codewords: 0,
        }
    }

    /// Takes up more shards, and goes on with the codeword `next`, or with the trailer if there is none.
    ///
    /// The codewords that a shard passes over are copied from the shard that it replaces.
    pub fn skip_to(&mut self, layout: &Layout, next: usize, joining: ShardSet, gaps: Gaps) {
        self.open.extend(joining.without(self.taken_up()).iter().map(|shard| (shard, None)));
        for (shard, file) in std::mem::take(&mut self.open) {
            let written = if file.is_some() { self.codewords } else { 0 };
            let passed = layout.offset_of(written, shard)..layout.offset_of(next, shard);
            let planned_bytes = layout.trailer_offset(shard) + TRAILER_ALLOWANCE;
            let mut starts = passed.clone().step_by(COPIED_AT_ONCE as usize);
            let copy = |file, start: u64| {
                self.copy(shard, file, start..passed.end.min(start + COPIED_AT_ONCE), planned_bytes, gaps)
                    .map(Some)
            };
            match starts.try_fold(file, copy) {
                Ok(file) => self.open.push((shard, file)),
                Err(error) => self.fail(shard, error),
            }
        }
        self.codewords = next;
    }

    fn copy(
        &self,
        shard: usize,
        file: Option<OpenShard>,
        bytes: Range<u64>,
        planned_bytes: u64,
        gaps: Gaps,
    ) -> io::Result<OpenShard> {
        let (name, header, purpose) = (self.format.name(), self.format.header(shard), self.purpose);
        let mut batch = self.devices.batch(Work::Append, Some(name));
        batch.add(self.devices.get(self.homes[shard])?, move |device| {
            let stored = read_stored(device, name, bytes, gaps)?;
            let begin = || device.create(name, purpose)?.planned_for(planned_bytes).write(&header);
            file.map_or_else(begin, Ok)?.write(&stored)
        });
        batch.wait(0).remove(0)
    }

    /// The shards that are being written, or whose writing has failed.
    pub fn taken_up(&self) -> ShardSet {
        self.open.iter().map(|(shard, _)| *shard).collect::<ShardSet>().with(self.failed())
    }

    /// Each failed shard's device, and why.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &io::Error)> {
        self.failures.iter().map(|(shard, error)| (self.homes[*shard], error))
    }

    pub fn failed(&self) -> ShardSet {
        self.failures.iter().map(|(shard, _)| *shard).collect()
    }

    /// Appends the next codeword, which must have no erasures. Each shard is on its way while the next is made.
    pub fn append(&mut self, codeword: &Codeword, buffers: &mut ShardBuffers) {
        let (devices, name, purpose) = (self.devices.clone(), self.format.name(), self.purpose);
        let placement = Placement::get(codeword.code(), self.homes.len());
        let (mut batch, mut shards) = (devices.batch(Work::Append, Some(name)), Vec::new());
        for (shard, file) in std::mem::take(&mut self.open) {
            shards.push(shard);
            match file.as_ref().map_or_else(|| devices.get(self.homes[shard]), |file| Ok(file.device())) {
                Ok(device) => {
                    let mut buffer = buffers.0.pop().unwrap_or_default();
                    let mut bytes = self.lay_out(&mut buffer, codeword, &placement, shard);
                    let planned_bytes = self.planned_bytes(bytes.len() as u64);
                    bytes.start += if file.is_some() { HEADER_BYTES } else { 0 };
                    batch.add(device, move |device| {
                        Ok((
                            file.map_or_else(
                                || device.create(name, purpose).map(|new| new.planned_for(planned_bytes)),
                                Ok,
                            )?
                            .write(&buffer[bytes])?,
                            buffer,
                        ))
                    });
                }
                Err(error) => batch.add_result(Err(error)),
            }
        }
        for (shard, result) in shards.into_iter().zip(batch.wait(self.spare())) {
            match result {
                Ok((file, buffer)) => {
                    self.open.push((shard, Some(file)));
                    buffers.0.push(buffer);
                }
                Err(error) => self.fail(shard, error),
            }
        }
        self.codewords += 1;
    }

    /// Puts a shard's header and its records of a codeword in `buffer`, and says where.
    fn lay_out(
        &self,
        buffer: &mut Vec<u8>,
        codeword: &Codeword,
        placement: &Placement,
        shard: usize,
    ) -> Range<usize> {
        let (records, order) =
            (self.format.records(self.codewords), self.format.order(codeword.code(), placement, shard));
        let size = codeword.symbol_size() + format::check_bytes(self.format.is_sealed());
        let length = HEADER_BYTES + placement.records(shard) * size;
        buffer.reserve_exact((CACHE_LINE + length).saturating_sub(buffer.len()));
        buffer.resize(CACHE_LINE + length, 0);
        // On AMD's Zen 3, the kernel copies several times slower from just before the file's own alignment.
        let start = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        let (header, bytes) = buffer[start..].split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&self.format.header(shard));
        for (rank, slot) in placement.slots(shard, 0).enumerate() {
            let symbol = codeword.slot(slot).expect("a codeword that is written has no erasures");
            let record = &mut bytes[order.record(rank) * size..][..size];
            record[..symbol.len()].copy_from_slice(symbol);
            records.close(slot, record);
        }
        start..start + length
    }

    /// Ends the shards with `trailer` and makes them durable, all devices at once.
    pub fn commit(&mut self, trailer: Arc<[u8]>) {
        assert!(self.codewords > 0, "every blob has a codeword");
        let results = self.finish(Work::Commit, self.spare(), move |file| file.write(&trailer)?.commit());
        results
            .into_iter()
            .for_each(|(shard, result)| result.unwrap_or_else(|error| self.fail(shard, error)));
    }

    /// The same as dropping, but waits until the files are gone, or their devices are late.
    pub fn discard(mut self) {
        self.finish(Work::Discard, usize::MAX, |file| {
            file.discard();
            Ok(())
        });
    }

    fn finish(
        &mut self,
        work: Work,
        spare: usize,
        end: impl Fn(OpenShard) -> io::Result<()> + Clone + Send + 'static,
    ) -> Vec<(usize, io::Result<()>)> {
        let (mut batch, mut shards) = (self.devices.batch(work, Some(self.format.name())), Vec::new());
        for (shard, file) in self.open.drain(..).filter_map(|(shard, file)| Some((shard, file?))) {
            let end = end.clone();
            shards.push(shard);
            batch.add(file.device(), move |_| end(file));
        }
        shards.into_iter().zip(batch.wait(spare)).collect()
    }

    fn planned_bytes(&self, of_a_codeword: u64) -> u64 {
        self.planned_codewords as u64 * of_a_codeword + TRAILER_ALLOWANCE
    }

    fn spare(&self) -> usize {
        self.allowed_failures.saturating_sub(self.failures.len())
    }

    fn fail(&mut self, shard: usize, error: io::Error) {
        self.devices.failures(self.homes[shard]).add(Failure::Write, 1);
        self.failures.push((shard, error));
    }
}

/// What could not be read may yet be there, and so is never filled.
fn read_stored(device: &OnlineDevice, name: BlobName, range: Range<u64>, gaps: Gaps) -> io::Result<Vec<u8>> {
    let (length, fetched) = ((range.end - range.start) as usize, device.read(name, &[range]));
    let mut bytes = if fetched.is_absent() { Vec::new() } else { fetched.into_result()? };
    if bytes.len() < length && gaps == Gaps::Refuse {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    bytes.resize(length, 0);
    Ok(bytes)
}
