//! Asking which shards hold the errors of one vertex.

use super::EVIDENCE_BITS;
use super::checks::Checks;
use crate::code::algebra::{BitMatrix, eliminate_sets, sets_of};

/// Of 16 shards there are 696 sets up to this size. The next size would add 1,820 sets, and leave
/// the default code too few checks to tell them apart.
const MAX_BLAMED_SHARDS: usize = 3;

/// A set of shards has a bit for each.
pub(in crate::code::decode) struct Inquiry<'a> {
    /// The points of each shard, and the most that one has.
    shards: &'a [Vec<usize>],
    largest: usize,
    /// The checks that the erasures have left, and the column at which their fingerprints start.
    spare: BitMatrix,
    fingerprints: usize,
    /// That of the errors.
    rank: usize,
}

impl<'a> Inquiry<'a> {
    pub(super) fn new(checks: Checks, shards: &'a [Vec<usize>]) -> Self {
        let rank = checks.clone().separate_errors().0;
        let (spare, fingerprints) = checks.into_spare();
        Self { shards, largest: shards.iter().map(Vec::len).max().unwrap_or(1), spare, fingerprints, rank }
    }

    /// The fewest shards that could hold the errors, since those of some rank need that many points.
    pub fn fewest(&self) -> usize {
        self.rank.div_ceil(self.largest).max(1)
    }

    /// The most shards that can be left out with a check to spare.
    pub fn most_with_checks_left(&self) -> usize {
        self.spare.rows().saturating_sub(1) / self.largest
    }

    /// The sets of this size without which at least so many checks are left, and all of them hold.
    pub fn consistent_sets(&self, size: usize, least_checks: usize) -> Vec<u16> {
        let mut consistent = Vec::new();
        eliminate_sets(self.shards, &self.spare, &sets_of(self.shards.len(), size), &mut |set, remaining| {
            if remaining.rows() >= least_checks && !remaining.has_ones_from(self.fingerprints) {
                consistent.push(set);
            }
        });
        consistent
    }

    /// The fewest shards without which the other symbols are convincingly consistent.
    pub fn blame(&self) -> Option<u16> {
        (self.fewest()..=MAX_BLAMED_SHARDS).find_map(|size| {
            // Alike errors pass each remaining check by chance half the time, with each of the sets.
            let needed = (sets_of(self.shards.len(), size).len() as f64).log2() + EVIDENCE_BITS;
            self.consistent_sets(size, needed.ceil() as usize).pop()
        })
    }
}
