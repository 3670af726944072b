//! Finding out how the locations are doing.

use std::io;

use super::{Devices, Shared};
use crate::device::marker::Marker;
use crate::device::online::Markers;
use crate::device::{OnlineDevice, Purpose, Work};
use std::sync::Arc;

/// A device that has come back may have changed meanwhile.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recovery {
    /// It is another node's, which looks into that itself.
    Foreign,
    Own,
}

impl Devices {
    /// Whether a device has come back since the last call, and which.
    pub fn take_recovery(&self) -> Option<Recovery> {
        self.0.recovery.lock().take()
    }

    pub(super) fn note_recovery(&self, place: Option<usize>) {
        let is_foreign = place.and_then(|place| self.site(place)).is_some_and(|site| site.is_foreign);
        let mut noted = self.0.recovery.lock();
        *noted = (*noted).max(Some(if is_foreign { Recovery::Foreign } else { Recovery::Own }));
    }

    /// Returns when a device was late or failed to write, which calls for [`Self::examine`].
    pub async fn suspicion(&self) {
        self.0.pace.suspicion.notified().await;
    }

    /// Reads the markers again, and sees whether the locations could take a write. Unless it is
    /// `patient`, it leaves the late ones to report when they can.
    pub fn probe(&self, patient: bool) {
        self.probe_places(0..self.0.locations.len(), patient);
    }

    /// The same, impatiently, for the locations that hold no device which is online.
    pub fn probe_absent(&self) {
        let online =
            Vec::from_iter((0..self.count()).filter_map(|number| Some(self.get(number).ok()?.place)));
        self.probe_places((0..self.0.locations.len()).filter(|place| !online.contains(place)), false);
    }

    fn probe_places(&self, places: impl Iterator<Item = usize>, patient: bool) {
        let mut batch = self.batch(Work::Probe, None);
        for (place, location) in places.map(|place| (place, &self.0.locations[place])) {
            // A remote call always ends, so only a local one that is stuck would tie up another thread.
            if location.standing().stuck_since.is_none() || patient && location.device.is_remote() {
                let (devices, location) = (self.clone(), location.clone());
                batch.add_at(&self.0.locations[place], move || {
                    let space = location.device.space();
                    devices.0.spaces.lock()[place] = space;
                    if devices.look(place).marker().is_some() {
                        if let Err(error) = location.device.check_writable() {
                            location.note_write(Some(error.kind()));
                        } else if space.is_some_and(|space| space.free_for(Purpose::Storing).is_none()) {
                            location.note_write(Some(io::ErrorKind::StorageFull));
                        }
                    }
                    Ok(())
                });
            }
        }
        batch.wait(if patient { 0 } else { usize::MAX });
    }

    /// Tries a real write and read on the devices that are slow or failed to write, beside enough
    /// others to compare them with.
    pub fn examine(&self) {
        let online = (0..self.count()).filter_map(|number| self.get(number).ok());
        let (ailing, well): (Vec<_>, Vec<_>) = online.partition(OnlineDevice::is_ailing);
        // One that still owes an answer would only tie up another thread, once it is known to be slow.
        let is_due = |device: &OnlineDevice| {
            !device.is_too_slow_to_change() || device.location.standing().stuck_since.is_none()
        };
        let due: Vec<_> = ailing.into_iter().filter(is_due).collect();
        if due.is_empty() {
            return;
        }
        let (mut batch, peers) = (self.batch(Work::Examine, None), due.len() + 2);
        for device in due.into_iter().chain(well.into_iter().take(peers)) {
            batch.add(device, OnlineDevice::examine);
        }
        batch.wait(usize::MAX);
    }

    /// Lets go of resources that have been idle for a while. This never blocks.
    pub fn tidy(&self) {
        for location in self.0.locations.iter().filter(|location| location.standing().stuck_since.is_none()) {
            let device = location.device.clone();
            location.spawn(Work::Read, Box::new(move || device.tidy()));
        }
    }
}

impl Markers for Shared {
    fn expected(self: Arc<Self>, number: usize) -> Option<Marker> {
        Devices(self).marker(number)
    }

    fn found(self: Arc<Self>, place: usize) -> Option<Marker> {
        Devices(self).look(place).marker().cloned()
    }
}
