//! Calls to one of the store's devices.
//!
//! A mount can vanish between any two calls, and its empty mount point then says "no such file" to
//! everything. So no absence is believed, and no write counted, unless the marker is still there.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::batch::Batch;
use super::location::{Location, Work};
use super::marker::Marker;
use super::{BlobName, Device, Fetched, Purpose, ShardWriter, Simulated, SimulatedState, Simulation};

/// Which marker each device must have, and which each location has.
pub(super) trait Markers: std::fmt::Debug + Send + Sync {
    fn expected(self: Arc<Self>, number: usize) -> Option<Marker>;

    /// Reads it anew.
    fn found(self: Arc<Self>, place: usize) -> Option<Marker>;
}

/// A device that was online a moment ago. The methods that block are for the calls of a [`Batch`].
#[derive(Debug, Clone)]
pub struct OnlineDevice {
    pub(super) markers: Arc<dyn Markers>,
    pub(super) number: usize,
    pub(super) place: usize,
    pub(super) location: Arc<Location>,
    pub(super) simulation: Simulation,
    pub(super) is_distrusted: bool,
}

/// A shard being written. Dropping it discards it, on the device's own threads.
pub struct OpenShard {
    device: OnlineDevice,
    writer: Option<Box<dyn ShardWriter>>,
    purpose: Purpose,
}

impl<T: Send + 'static> Batch<'_, T> {
    pub fn add(
        &mut self,
        device: OnlineDevice,
        call: impl FnOnce(&OnlineDevice) -> io::Result<T> + Send + 'static,
    ) {
        self.add_at(&device.location.clone(), move || call(&device));
    }
}

impl OnlineDevice {
    pub fn is_slow(&self) -> bool {
        self.location.standing().is_slow()
    }

    pub fn is_too_slow_to_change(&self) -> bool {
        self.location.standing().is_too_slow_to_change()
    }

    /// Whether a caller who can do without this device should not even ask it.
    pub(super) fn is_too_slow_for(&self, work: Work) -> bool {
        match work.is_change() {
            true => self.is_too_slow_to_change(),
            false => self.is_slow() && self.location.standing().stuck_since.is_some(),
        }
    }

    pub fn is_distrusted(&self) -> bool {
        self.is_distrusted
    }

    /// Whether the fault simulator is to falsify what it returns.
    pub fn is_simulated_liar(&self) -> bool {
        self.simulation.state == SimulatedState::Lying
    }

    pub(super) fn is_ailing(&self) -> bool {
        self.is_slow() || self.location.standing().write_failure.is_some()
    }

    fn device(&self) -> Simulated<'_> {
        Simulated { device: &*self.location.device, simulation: self.simulation }
    }

    fn backend(&self) -> &dyn Device {
        &*self.location.device
    }

    /// The ranges, if all can be had without waiting. This never blocks.
    pub fn read_if_cached(&self, blob: BlobName, ranges: &[Range<u64>]) -> Option<Fetched> {
        self.device().read_if_cached(blob, ranges)
    }

    pub fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched {
        let mut fetched = self.device().read(blob, ranges);
        if fetched.is_absent() {
            fetched.failure = self.confirm().err().or(fetched.failure);
        }
        fetched.failure.iter().for_each(|error| self.location.log_failure(Work::Read, error));
        fetched
    }

    /// The size of a shard, or `None` if the device has none.
    pub fn size(&self, blob: BlobName) -> io::Result<Option<u64>> {
        let size = self.logged(Work::Read, self.backend().size(blob))?;
        size.map_or_else(|| self.confirm().map(|()| None), |size| Ok(Some(size)))
    }

    pub fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()> {
        self.confirmed(Work::Scan, || self.backend().list(prefix, visit))
    }

    /// Returns those of the shards that are certainly gone. One that is still being written is left out,
    /// since a write that was given up could bring it back after the deletion.
    pub fn delete_all(&self, blobs: &[BlobName]) -> io::Result<Vec<BlobName>> {
        let idle: Vec<_> = blobs.iter().copied().filter(|&blob| !self.location.is_writing(blob)).collect();
        self.confirmed(Work::Delete, || self.backend().delete_all(&idle))?;
        Ok(idle)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.logged(Work::Commit, self.backend().flush())
    }

    pub fn discard_partial_writes(&self, age: Duration) -> io::Result<()> {
        self.confirmed(Work::Scan, || self.backend().discard_partial_writes(age))
    }

    pub fn create(&self, blob: BlobName, purpose: Purpose) -> io::Result<OpenShard> {
        if !self.backend().guards_its_writes() {
            self.confirm()?;
        }
        let writer = self.writing(self.device().create(blob))?;
        Ok(OpenShard { device: self.clone(), writer: Some(writer), purpose })
    }

    pub(super) fn examine(&self) -> io::Result<()> {
        let marker = self.markers.clone().expected(self.number).expect("an online device has a store");
        self.confirm()?;
        self.writing(self.device().test_write(&serde_json::to_vec(&marker)?))?;
        self.check_room(Purpose::Storing)?;
        self.location.note_write(None);
        Ok(())
    }

    fn check_room(&self, purpose: Purpose) -> io::Result<()> {
        let is_short = self.backend().space().is_some_and(|space| space.free_for(purpose).is_none());
        self.writing(if is_short { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) })
    }

    fn confirm(&self) -> io::Result<()> {
        if self.markers.clone().found(self.place) == self.markers.clone().expected(self.number) {
            return Ok(());
        }
        Err(io::ErrorKind::NotConnected.into())
    }

    fn confirmed(&self, work: Work, call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if !self.backend().is_remote() {
            self.confirm()?;
        }
        self.logged(work, call())?;
        self.confirm()
    }

    fn logged<T>(&self, work: Work, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| self.location.log_failure(work, error))
    }

    fn writing<T>(&self, result: io::Result<T>) -> io::Result<T> {
        self.logged(Work::Append, result).inspect_err(|error| self.location.note_write(Some(error.kind())))
    }
}

impl OpenShard {
    pub fn device(&self) -> OnlineDevice {
        self.device.clone()
    }

    /// Says, before the first write, that the shard may grow this large.
    pub fn planned_for(mut self, bytes: u64) -> Self {
        self.writer.iter_mut().for_each(|writer| writer.plan_for(bytes));
        self
    }

    /// After a failure the shard is gone.
    pub fn write(mut self, bytes: &[u8]) -> io::Result<Self> {
        let mut writer = self.take();
        self.device.writing(writer.write(bytes))?;
        self.writer = Some(writer);
        Ok(self)
    }

    /// Makes the shard visible, whole and durable.
    pub fn commit(mut self) -> io::Result<()> {
        let writer = self.take();
        // Only now do the bytes of all concurrent writers count.
        self.device.check_room(self.purpose)?;
        self.device.writing(writer.commit())?;
        self.device.location.note_write(None);
        let backend = self.device.backend();
        if backend.is_remote() || backend.guards_its_writes() { Ok(()) } else { self.device.confirm() }
    }

    /// Discards the shard on this thread.
    pub fn discard(mut self) {
        drop(self.take());
    }

    fn take(&mut self) -> Box<dyn ShardWriter> {
        self.writer.take().expect("an open shard has its writer")
    }
}

impl Drop for OpenShard {
    fn drop(&mut self) {
        if let Some(writer) = self.writer.take() {
            self.device.location.spawn(Work::Discard, Box::new(move || drop(writer)));
        }
    }
}
