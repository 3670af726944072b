//! Which location is which device.
//!
//! Markers decide. The order of the settings only suggests where a device belongs whose marker is not found.

use super::marker::{Marker, Sighting};

/// The most devices that a store may have, which also keeps a garbled marker from inventing more.
pub const MAX_DEVICES: usize = 256;

/// Where a device is. Locations are numbered as in the settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Whereabouts {
    /// This location has its marker.
    Found(usize),
    /// No location has its marker, and this one is not in use for any other device.
    Expected(usize),
    /// Every location is taken by another device.
    Unlisted,
}

impl Whereabouts {
    pub fn place(self) -> Option<usize> {
        match self {
            Self::Found(place) | Self::Expected(place) => Some(place),
            Self::Unlisted => None,
        }
    }
}

/// The whereabouts of at least `count` devices, and of as many more as the markers show.
pub(super) fn locate(store: &str, sightings: &[&Sighting], count: usize) -> Vec<Whereabouts> {
    let is_ours = |marker: &&Marker| marker.store == store && marker.device < MAX_DEVICES;
    let holders: Vec<Option<usize>> = sightings
        .iter()
        .map(|sighting| sighting.marker().filter(is_ours).map(|marker| marker.device))
        .collect();
    let count = holders.iter().flatten().map(|number| number + 1).fold(count, usize::max);
    let find = |number: usize| {
        let mut places = [number].into_iter().chain(0..holders.len());
        places.find(|&place| holders.get(place) == Some(&Some(number)))
    };
    let found: Vec<Option<usize>> = (0..count).map(find).collect();
    let is_free = |place: usize| place < holders.len() && !found.contains(&Some(place));
    // A device that is not found keeps its own place if that is free. The other free ones go in order.
    let mut spare = (0..holders.len()).filter(|&place| is_free(place) && found[place].is_some());
    let whereabouts = |number: usize| match found[number] {
        Some(place) => Whereabouts::Found(place),
        None if is_free(number) => Whereabouts::Expected(number),
        None => spare.next().map_or(Whereabouts::Unlisted, Whereabouts::Expected),
    };
    (0..count).map(whereabouts).collect()
}

#[cfg(test)]
mod tests {
    use super::Whereabouts::*;
    use super::*;

    fn located(markers: &[Option<usize>]) -> Vec<Whereabouts> {
        let marked = |device| Sighting::Marked(Marker { store: "store".into(), device });
        let sightings: Vec<_> =
            markers.iter().map(|marker| marker.map_or(Sighting::Unmarked, marked)).collect();
        locate("store", &sightings.iter().collect::<Vec<_>>(), markers.len())
    }

    #[test]
    fn devices_are_found_wherever_the_settings_put_them() {
        assert_eq!(located(&[Some(1), Some(0), None]), [Found(1), Found(0), Expected(2)]);
        assert_eq!(located(&[Some(0), Some(2), Some(3)]), [Found(0), Unlisted, Found(1), Found(2)]);
        assert_eq!(located(&[Some(0), Some(2), None]), [Found(0), Expected(2), Found(1)]);
        assert_eq!(located(&[Some(0), Some(0)]), [Found(0), Expected(1)]);
        assert_eq!(located(&[Some(0), Some(usize::MAX)]), [Found(0), Expected(1)]);
    }
}
