//! Locations that are listed, and have yet to become devices.

use std::collections::BTreeSet;
use std::io;

use super::Devices;
use crate::device::footing::Neighbour;
use crate::device::seating::Whereabouts;
use crate::device::{Sighting, Work};

/// A location's way into the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Membership {
    Member,
    /// It has never had a marker, and the store goes on without it.
    New,
    /// It has never had one either, but the code cannot be built without it.
    NewAndNeeded,
}

impl Devices {
    /// The numbers of the devices whose markers are there now.
    pub fn present(&self) -> BTreeSet<usize> {
        let seats = self.0.seats.read();
        (0..seats.len()).filter(|&number| seats[number].place.is_ok()).collect()
    }

    /// Takes every listed device but these for new, until its marker is seen.
    pub fn know_only(&self, members: &BTreeSet<usize>, are_others_needed: bool) {
        for (number, seat) in self.0.seats.write().iter_mut().enumerate() {
            if matches!(seat.whereabouts, Whereabouts::Expected(_)) && !members.contains(&number) {
                seat.membership = if are_others_needed { Membership::NewAndNeeded } else { Membership::New };
            }
        }
        self.seat(&self.0.sightings.lock());
    }

    /// Fails if any of these locations, unless it has a marker, seems to be a mount point without its disk.
    pub(super) fn check_mounts(&self, places: impl IntoIterator<Item = usize>) -> io::Result<()> {
        let sightings = self.sightings();
        let places =
            Vec::from_iter(places.into_iter().filter(|&place| sightings[place].1 == Sighting::Unmarked));
        let has_answered = |&place: &usize| {
            !matches!(sightings[place].1, Sighting::Unreachable(_))
                && self.0.locations[place].standing().stuck_since.is_none()
        };
        let asked = Vec::from_iter(
            (0..sightings.len()).filter(|place| places.contains(place) || has_answered(place)),
        );
        let mut batch = self.batch(Work::Probe, None);
        for &place in &asked {
            let device = self.0.locations[place].device.clone();
            batch.add_at(&self.0.locations[place], move || Ok(device.footing()));
        }
        let mut footings = Vec::new();
        for (place, footing) in asked.into_iter().zip(batch.wait(0)) {
            let footing = if places.contains(&place) { footing? } else { footing.ok().flatten() };
            footings.extend(footing.map(|footing| (place, footing)));
        }
        for (own, footing) in footings.iter().filter(|(place, _)| places.contains(place)) {
            let others = footings.iter().filter(|(place, _)| place != own);
            let neighbours = others.map(|(place, footing)| Neighbour {
                footing,
                is_in_use: sightings[*place].1.marker().is_some(),
            });
            footing.check(&Vec::from_iter(neighbours)).map_err(io::Error::other)?;
        }
        Ok(())
    }
}
