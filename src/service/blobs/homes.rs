//! Choosing the devices for a new blob, and judging those of an old one.

use std::collections::{BTreeMap, BTreeSet};

use crate::blob::{CodeChoice, MAX_SHARDS, tolerance_of};
use crate::catalog::BlobProfile;
use crate::code::{ArrayShape, Plane};
use crate::config::Config;
use crate::device::{DeviceHealth, Devices, Duty};
use crate::service::{Result, ServiceError};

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

/// Where a new blob goes, and in which code.
pub(in crate::service) struct Lodging {
    pub choice: CodeChoice,
    pub homes: Vec<usize>,
    /// The most shards that it may lack, whatever its code allows.
    pub spare: usize,
    /// Whether the mover will write it anew when all nodes are back.
    pub is_makeshift: bool,
}

impl Lodging {
    /// Blocks, since a code may have to be built.
    pub fn find(devices: &Devices, choice: CodeChoice, config: &Config, start: u128) -> Result<Self> {
        let usual =
            Self { choice, homes: choose_homes(devices, start), spare: usize::MAX, is_makeshift: false };
        let Some(shape) = choice.inner.as_array() else { return Ok(usual) };
        if !(1..usual.homes.len()).any(|parity| {
            ArrayShape::for_devices(usual.homes.len(), parity).is_ok_and(|fitting| fitting == shape)
        }) {
            return Err(ServiceError::DevicesUnavailable(
                "devices have just been added or drained; try again".into(),
            ));
        } else if !devices.are_on_nodes() {
            return Ok(usual);
        }
        if usual.homes.len() == devices.count() && usual.homes.iter().all(|&home| devices.get(home).is_ok()) {
            return Ok(usual);
        }
        let (roster, parity) =
            (Roster::of(devices), tolerance_of(choice.inner, choice.graph, usual.homes.len())?);
        Ok(match roster.narrower(parity, config.allowed_failures(choice.inner, parity)) {
            Some((shape, homes)) => Self {
                choice: CodeChoice { inner: Plane::Array(shape), ..choice },
                // A segment of the log must be on half of the full width, or it could be overlooked.
                spare: homes.len() - roster.shards().div_ceil(2),
                homes,
                is_makeshift: true,
            },
            None => Self { is_makeshift: roster.is_makeshift(&usual.homes, parity), ..usual },
        })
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

    /// In a cluster that lacks a node, or more devices than are `allowed`: a code with the same parity for those that
    /// are left. They must be the greater part, so that two sides of a partition never both write.
    pub fn narrower(&self, parity: usize, allowed: usize) -> Option<(ArrayShape, Vec<usize>)> {
        let (online, offline): (Vec<usize>, Vec<usize>) =
            self.serving().into_iter().partition(|&device| self.0[device].is_online());
        let lacking = self.shards().saturating_sub(online.len());
        let has_lost_its_node =
            |&device: &usize| online.iter().all(|&other| self.0[other].node != self.0[device].node);
        let is_called_for = lacking > allowed || lacking > 0 && offline.iter().any(has_lost_its_node);
        let shape = ArrayShape::for_devices(online.len(), parity).ok()?;
        (self.is_cluster() && is_called_for && online.len() > offline.len()).then_some((shape, online))
    }

    /// Whether writes go on, in a narrower code, whichever zone is down.
    pub fn narrows_past_any_zone(&self, parity: usize) -> bool {
        self.serving().into_iter().all(|lost| {
            let mut rest = Self(self.0.clone());
            for health in &mut rest.0 {
                health.absence = (health.zone == self.0[lost].zone).then(String::new);
                health.simulation = Default::default();
            }
            rest.narrower(parity, 0).is_some()
        })
    }

    /// Whether blobs with this profile are makeshifts. The next checkpoint sees to segments. It blocks likewise.
    pub fn holds_makeshift(&self, blob: &BlobProfile) -> Result<bool> {
        let parity = tolerance_of(blob.inner, blob.graph, blob.devices.len())?;
        Ok(!blob.is_segment && blob.inner.as_array().is_some() && self.is_makeshift(&blob.devices, parity))
    }

    /// Whether a blob is narrower than a new one, or less able to lose a zone.
    fn is_makeshift(&self, homes: &[usize], parity: usize) -> bool {
        let bears_a_zone = |homes: &[usize]| self.zones_survived(homes, parity) > 0;
        self.is_cluster()
            && (homes.len() < self.shards() || !bears_a_zone(homes) && bears_a_zone(&self.best_spread()))
    }

    /// Whether a makeshift could now be replaced by a blob that is none, and lacks no shard.
    pub fn can_even_out(&self) -> bool {
        let homes = self.choose(0);
        self.is_cluster() && self.suits(&homes) && homes.iter().all(|&home| self.0[home].is_writable())
    }

    /// Whether these devices, however many, have too few of any blob's shards to hide it.
    pub fn is_one_node_of_several(&self, devices: &[usize]) -> bool {
        let nodes =
            |devices: &[usize]| BTreeSet::from_iter(devices.iter().map(|&device| &self.0[device].node)).len();
        self.is_cluster() && nodes(devices) == 1 && nodes(&self.best_spread()) > 2
    }

    fn is_cluster(&self) -> bool {
        self.0.iter().any(|health| health.node.is_some())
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
            node: Some(zone.to_string()),
            is_out_of_reach: false,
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
    fn a_write_is_narrower_only_without_a_node_or_its_margin_and_never_on_the_lesser_side() {
        for (nodes, disks, parity, offline, expected) in [
            (4, 4, 4, 0..4, Some(12)),
            (3, 2, 2, 0..2, Some(4)),
            (4, 4, 6, 0..4, Some(12)),
            (4, 4, 4, 2..6, Some(12)),
            (4, 4, 4, 0..3, None),
            (4, 4, 4, 0..8, None),
            (5, 4, 4, 0..4, None),
        ] {
            let mut roster =
                Roster((0..nodes * disks).map(|number| device(number / disks, 1000, 1000)).collect());
            assert!(roster.can_even_out() && !roster.is_makeshift(&roster.choose(0), parity));
            roster.0[offline].iter_mut().for_each(|health| health.absence = Some("away".into()));
            let homes = roster.narrower(parity, parity - 1).map(|(_, homes)| homes);
            assert_eq!(homes.as_ref().map(Vec::len), expected);
            assert!(homes.is_none_or(|homes| roster.is_makeshift(&homes, parity) && !roster.can_even_out()));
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
