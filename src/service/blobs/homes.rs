//! Choosing the devices for a new blob, and judging those of an old one.

use std::collections::BTreeMap;

use crate::blob::MAX_SHARDS;
use crate::device::{DeviceHealth, Devices, Duty};

/// Devices count as equally full within one part in this many. Few different sets of them then
/// occur, which keeps the tallies short and makes it less likely that lost devices meet in one blob.
const FULLNESS_STEPS: u64 = 50;

/// The devices at one moment.
#[derive(Debug)]
pub(in crate::service) struct Roster(pub Vec<DeviceHealth>);

/// The emptiest devices that can be written, spread over the zones. Ties go to the neighbours from `start` on.
pub(in crate::service) fn choose_homes(devices: &Devices, start: u128) -> Vec<usize> {
    match devices.serving() {
        all if all.len() <= MAX_SHARDS => all,
        _ => Roster::of(devices).choose(start),
    }
}

impl Roster {
    pub fn of(devices: &Devices) -> Self {
        Self(devices.health())
    }

    pub fn serving(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&device| self.is_serving(device)).collect()
    }

    pub fn is_serving(&self, device: usize) -> bool {
        self.0.get(device).is_some_and(|health| health.duty == Duty::Serving)
    }

    /// How many shards a new blob has.
    pub fn shards(&self) -> usize {
        self.serving().len().min(MAX_SHARDS)
    }

    pub fn choose(&self, start: u128) -> Vec<usize> {
        self.pick(start, |health| {
            let fullness = health.space.map_or(0, |space| {
                space.total.saturating_sub(space.free) / space.total.div_ceil(FULLNESS_STEPS)
            });
            ((!health.is_writable(), health.is_too_slow_to_change, fullness >= FULLNESS_STEPS - 1), fullness)
        })
    }

    /// The homes of a new blob if all devices were alike.
    pub fn best_spread(&self) -> Vec<usize> {
        self.pick(0, |_| ((), ()))
    }

    /// `rank` gives what counts for more than the spread over zones, and what counts for less.
    fn pick<More: Ord, Less: Ord>(
        &self,
        start: u128,
        rank: impl Fn(&DeviceHealth) -> (More, Less),
    ) -> Vec<usize> {
        let (mut left, mut homes, mut in_zone) = (self.serving(), Vec::new(), BTreeMap::new());
        let first = start.checked_rem(left.len() as u128).unwrap_or(0);
        left.rotate_left(first as usize);
        for _ in 0..self.shards() {
            let order = |&place: &usize| {
                let (more, less) = rank(&self.0[left[place]]);
                (more, in_zone.get(&self.zone(left[place])).copied().unwrap_or(0), less)
            };
            let best = (0..left.len()).min_by_key(order).expect("there are as many devices as shards");
            *in_zone.entry(self.zone(left[best])).or_insert(0) += 1;
            homes.push(left.remove(best));
        }
        homes.sort_unstable();
        homes
    }

    /// Whether a blob on these devices is on as many as it could be, and as well spread.
    pub fn suits(&self, homes: &[usize]) -> bool {
        homes.len() == self.shards()
            && homes.iter().all(|&device| self.is_serving(device))
            && self.shares(homes).first() <= self.shares(&self.best_spread()).first()
    }

    /// How many zones may fail, whichever they are, if `spare` of these devices may.
    pub fn zones_survived(&self, homes: &[usize], spare: usize) -> usize {
        let lost = self.shares(homes).into_iter().scan(0, |lost, share| {
            *lost += share;
            Some(*lost)
        });
        lost.take_while(|&lost| lost <= spare).count()
    }

    /// How many zones the settings name.
    pub fn zones(&self) -> usize {
        let named: Vec<usize> =
            self.serving().into_iter().filter(|&device| self.zone(device).is_some()).collect();
        self.shares(&named).len()
    }

    /// How many of these devices each zone has, the most first.
    fn shares(&self, homes: &[usize]) -> Vec<usize> {
        let mut in_zone = BTreeMap::new();
        homes.iter().for_each(|&device| *in_zone.entry(self.zone(device)).or_insert(0) += 1);
        let mut shares: Vec<usize> = in_zone.into_values().collect();
        shares.sort_unstable_by(|first, second| second.cmp(first));
        shares
    }

    fn zone(&self, device: usize) -> Option<&str> {
        self.0.get(device)?.zone.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Space;

    fn device(zone: usize, total: u64, free: u64) -> DeviceHealth {
        DeviceHealth {
            duty: Duty::Serving,
            zone: Some(zone.to_string()),
            space: Some(Space { total, free, file_system: 0 }),
            location: String::new(),
            absence: None,
            simulation: Default::default(),
            write_failure: None,
            is_slow: false,
            is_too_slow_to_change: false,
            is_distrusted: false,
        }
    }

    #[test]
    fn disks_of_different_sizes_fill_evenly_and_zones_get_equal_shares() {
        let size = |number: usize| if number < 16 { 1000 } else { 3000 };
        let mut roster =
            Roster((0..32).map(|number| device(number % 4, size(number), size(number))).collect());
        for blob in 0..2400 {
            let homes = roster.choose(blob);
            assert!(roster.suits(&homes) && roster.zones_survived(&homes, 4) == 1);
            homes.iter().for_each(|&home| roster.0[home].space.as_mut().unwrap().free -= 1);
        }
        for Space { total, free, .. } in roster.0.iter().filter_map(|health| health.space) {
            assert!((37..=43).contains(&(100 * free / total)), "{free} of {total}");
        }
    }

    #[test]
    fn full_disks_are_passed_over_even_at_the_cost_of_the_spread() {
        let roster = Roster(
            (0..32).map(|number| device(number / 16, 1000, if number < 16 { 5 } else { 1000 })).collect(),
        );
        assert_eq!(roster.choose(3), Vec::from_iter(16..32));
        assert!(!roster.suits(&roster.choose(3)));
    }
}
