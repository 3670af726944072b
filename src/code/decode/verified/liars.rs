//! Guessing that a few shards hold a vertex's errors, which are then too many to locate one by one.
//!
//! A guess erases those shards, and the hash says whether that was right.

use super::{Candidate, Verifier};
use crate::code::algebra::sets_of;

/// Sets that no check can tell apart are tried one by one, if they are no more than this.
const MAX_BLIND_GUESSES: usize = 560;

/// So many of the sets that the remaining checks allow are tried, of each size.
const MAX_EVIDENT_GUESSES: usize = 16;

/// Of 16 shards there are 2,516 sets up to this size, and the default code has no checks for more.
const MAX_LIARS: usize = 4;

impl Verifier<'_, '_> {
    /// Tries the sets of shards without which the vertex passes the checks that it has left.
    pub(super) fn guess_evident_liars(&mut self, candidate: &mut Candidate) {
        let Some(shards) = self.shards_at(candidate) else { return };
        let mut decoder = self.take_decoder();
        candidate.edges().enumerate().for_each(|(point, at)| decoder.load(point, self.queries.get(at)));
        // Two shards that tell the same lie can pass for a few errors, so the verdict does not count.
        let inquiry = decoder.inquiry(&shards);
        self.decoder = Some(decoder);
        for size in inquiry.fewest()..=MAX_LIARS.min(inquiry.most_with_checks_left()) {
            let sets = if candidate.is_verified() { Vec::new() } else { inquiry.consistent_sets(size, 1) };
            sets.into_iter().take(MAX_EVIDENT_GUESSES).for_each(|set| self.leave_out(candidate, set));
        }
    }

    /// Tries what the checks cannot point to: one liar beside other errors, and liars that take all checks.
    pub(super) fn guess_hidden_liars(&mut self, candidate: &mut Candidate) {
        let Some(shards) = self.shards_at(candidate) else { return };
        let unreadable = candidate.edges().filter(|&at| self.queries.get(at).is_none()).count();
        let largest = shards.iter().map(Vec::len).max().unwrap_or(1);
        let most = self.code.redundancy().saturating_sub(unreadable) / largest;
        let widest =
            Some(sets_of(shards.len(), most)).filter(|sets| most > 1 && sets.len() <= MAX_BLIND_GUESSES);
        widest.into_iter().flatten().for_each(|set| self.leave_out(candidate, set));
        for shard in (0..shards.len()).filter(|_| most > 0) {
            self.leave_out(candidate, 1 << shard);
            // An array code's vertex may need a far line for one of the edges that it has lost.
            if self.code.is_sparse() && !candidate.is_verified() {
                self.queries.distrust(1 << shard);
                _ = self.search_region(candidate, 1);
                self.queries.trust_all();
            }
        }
    }

    /// The points of each shard, if the source knows them and the candidate is still open.
    fn shards_at(&self, candidate: &Candidate) -> Option<Vec<Vec<usize>>> {
        (!candidate.is_verified()).then(|| self.queries.points_by_shard(candidate.edges()))?
    }

    fn leave_out(&mut self, candidate: &mut Candidate, shards: u16) {
        if candidate.is_verified() {
            return;
        }
        let is_kept = |at: usize| self.queries.shard(at).is_some_and(|shard| shards >> shard & 1 == 0);
        let (kept, first): (Vec<bool>, _) =
            (candidate.edges().map(is_kept).collect(), candidate.edges().start);
        self.offer(candidate, |position, stored| stored.filter(|_| kept[position - first]));
    }
}
