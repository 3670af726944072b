//! Writing some or all shards of one blob.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Block, Format, Layout, Parcels, ShardSet, format};
use crate::device::{BlobName, Devices, Failure, OnlineDevice, OpenShard, Purpose, Work};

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
            let mut starts = passed.clone().step_by(COPIED_AT_ONCE as usize);
            let copy = |file, start: u64| {
                self.copy(layout, shard, file, start..passed.end.min(start + COPIED_AT_ONCE), gaps).map(Some)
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
        layout: &Layout,
        shard: usize,
        file: Option<OpenShard>,
        bytes: Range<u64>,
        gaps: Gaps,
    ) -> io::Result<OpenShard> {
        let (name, purpose) = (self.format.name(), self.purpose);
        let header = format::header(&*self.format, layout.first(), shard);
        let planned_bytes = layout.trailer_offset(shard) + TRAILER_ALLOWANCE;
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
        self.open().with(self.failed())
    }

    /// Each failed shard's device, and why.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &io::Error)> {
        self.failures.iter().map(|(shard, error)| (self.homes[*shard], error))
    }

    pub fn failed(&self) -> ShardSet {
        self.failures.iter().map(|(shard, _)| *shard).collect()
    }

    /// The shards that are still being written.
    pub fn open(&self) -> ShardSet {
        self.open.iter().map(|(shard, _)| *shard).collect()
    }

    /// Appends the next codewords.
    pub fn append(&mut self, codewords: Vec<Parcels>) {
        self.codewords += codewords.len();
        for (shard, result) in self.deliver(Work::Append, codewords, Ok) {
            match result {
                Ok(file) => self.open.push((shard, Some(file))),
                Err(error) => self.fail(shard, error),
            }
        }
    }

    /// Ends the shards with any `last` codewords and with `trailer`, and makes them durable, all devices at once.
    pub fn commit(&mut self, last: Vec<Parcels>, trailer: Arc<[u8]>) {
        assert!(self.codewords > 0 || !last.is_empty(), "every blob has a codeword");
        for (shard, result) in self.deliver(Work::Commit, last, move |file| file.write(&trailer)?.commit()) {
            result.unwrap_or_else(|error| self.fail(shard, error));
        }
    }

    /// The same as dropping, but waits until the files are gone, or their devices are late.
    pub fn discard(mut self) {
        self.allowed_failures = usize::MAX;
        self.deliver(Work::Discard, Vec::new(), |file| {
            file.discard();
            Ok(())
        });
    }

    /// Makes one call for each open shard, which writes its parcels, and `then` does the rest.
    fn deliver<T: Send + 'static>(
        &mut self,
        work: Work,
        mut codewords: Vec<Parcels>,
        then: impl Fn(OpenShard) -> io::Result<T> + Clone + Send + 'static,
    ) -> Vec<(usize, io::Result<T>)> {
        let (name, purpose, planned_codewords) = (self.format.name(), self.purpose, self.planned_codewords);
        let (mut batch, mut shards) = (self.devices.batch(work, Some(name)), Vec::new());
        let write = move |device: &OnlineDevice, file: Option<OpenShard>, parcels: Vec<Block>| {
            let planned_bytes = (planned_codewords * parcels[0].len()) as u64 + TRAILER_ALLOWANCE;
            let create = || device.create(name, purpose).map(|new| new.planned_for(planned_bytes));
            parcels.into_iter().try_fold(file.map_or_else(create, Ok)?, |file, parcel| file.write(&parcel))
        };
        for (shard, file) in std::mem::take(&mut self.open) {
            let then = then.clone();
            let parcels = Vec::from_iter(codewords.iter_mut().map(|parcels| parcels.take(shard)));
            match (file, parcels.is_empty()) {
                (None, true) => continue,
                (Some(file), true) => batch.add(file.device(), move |_| then(file)),
                (file, false) => {
                    let home = || self.devices.get(self.homes[shard]);
                    match file.as_ref().map_or_else(home, |file| Ok(file.device())) {
                        Ok(device) => batch.add(device, move |device| then(write(device, file, parcels)?)),
                        Err(error) => batch.add_result(Err(error)),
                    }
                }
            }
            shards.push(shard);
        }
        shards.into_iter().zip(batch.wait(self.spare())).collect()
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
