//! Restoring a message from shards of which some are lost, damaged or lying.
//!
//! No one method copes with everything, so they are tried from the cheapest on, each on the
//! codeword as it was read. Any of them may settle on a wrong message, so the caller's test decides.

mod erasures;
mod liars;
mod salvage;
mod scattered;
mod sharding;
mod sieve;
#[cfg(test)]
mod tests;
mod tolerance;

use std::cmp::Reverse;

pub use sharding::Sharding;
use sharding::{Shards, members};
use sieve::Sieve;

use super::cpu::simd::LANE_BYTES;
use super::decode::verified::Reach;
use super::pinned::PinnedRandom;
use super::{CodeError, Codeword, InnerCode, VertexHashes};

/// What a restoration is given besides the codeword.
#[derive(Clone, Copy)]
pub(crate) struct Aids<'a> {
    /// A bit for each shard that is thought to lie.
    pub suspects: Shards,
    pub hashes: Option<&'a VertexHashes>,
    /// Once this is false, the restoration fails as soon as it can.
    pub is_wanted: &'a dyn Fn() -> bool,
}

impl Default for Aids<'_> {
    fn default() -> Self {
        Self { suspects: 0, hashes: None, is_wanted: &|| true }
    }
}

/// The work that one restoration may take. Work is counted rather than timed, so that the outcome
/// does not depend on the machine's load. Its unit is about one byte XORed.
struct Effort<'a> {
    left: u64,
    /// The cost of solving for any columns of this codeword.
    solution: u64,
    is_wanted: &'a dyn Fn() -> bool,
}

impl<'a> Effort<'a> {
    /// A few seconds' worth.
    const LEAST: u64 = 40_000_000_000;

    /// Large codewords get more, since finding six liars takes up to seven solutions and their analysis.
    const LEAST_SOLUTIONS: u64 = 20;

    /// A solution takes about as long as this many XORs of the whole codeword.
    const PASSES_PER_SOLUTION: u64 = 20;

    fn new(codeword: &Codeword, is_wanted: &'a dyn Fn() -> bool) -> Self {
        let bytes = codeword.code().length() * codeword.symbol_size().next_multiple_of(LANE_BYTES);
        let solution = Self::PASSES_PER_SOLUTION * bytes as u64;
        Self { left: Self::LEAST.max(Self::LEAST_SOLUTIONS * solution), solution, is_wanted }
    }

    fn is_wanted(&self) -> bool {
        (self.is_wanted)()
    }

    /// Takes that much, if it is left.
    fn spend(&mut self, work: u64) -> bool {
        self.is_wanted() && self.left.checked_sub(work).map(|left| self.left = left).is_some()
    }

    fn spend_solutions(&mut self, count: u64) -> bool {
        self.spend(count * self.solution)
    }
}

impl Sharding {
    /// Restores the message of a codeword as it was read, and says whether `is_right` accepted it.
    ///
    /// Unreadable symbols must be erased, and any others may be wrong. `is_right` is shown
    /// candidates for [`Codeword::message`], and should compare them with a hash. `suspects` has a
    /// bit for each shard that is thought to lie; a wrong hint only costs time. Afterwards the
    /// parity may hold anything, and so may the message if the answer is false.
    ///
    /// # Errors
    ///
    /// If the codeword belongs to another code.
    pub fn restore(
        &self,
        codeword: &mut Codeword,
        suspects: u16,
        is_right: &dyn Fn(&[u8]) -> bool,
    ) -> Result<bool, CodeError> {
        self.restore_with(codeword, Aids { suspects, ..Aids::default() }, is_right)
    }

    /// Computes the message symbols of the `lost` shards from all other shards, which it believes.
    pub(crate) fn solve_message(&self, codeword: &mut Codeword, lost: Shards) -> bool {
        let columns = self.code().columns();
        columns.is_some_and(|columns| erasures::solve_columns(columns, &self.classes_of(lost), codeword))
    }

    pub(crate) fn restore_with(
        &self,
        codeword: &mut Codeword,
        aids: Aids,
        is_right: &dyn Fn(&[u8]) -> bool,
    ) -> Result<bool, CodeError> {
        if codeword.code().spec() != self.code().spec() {
            return Err(CodeError::Impossible("the codeword and the sharding are of different codes".into()));
        }
        let is_restored = is_right(codeword.message())
            || erasures::try_whole_columns(codeword, is_right)
            || Restoration::new(self, codeword, aids, is_right).run();
        if is_restored {
            // Symbols that were erased but right all the same, such as padding, count as read.
            codeword.bytes_mut(0..self.code().dimension());
        }
        Ok(is_restored)
    }
}

/// The slower methods, which need a copy of what was read.
struct Restoration<'a> {
    sharding: &'a Sharding,
    received: Codeword,
    codeword: &'a mut Codeword,
    suspects: Shards,
    is_right: &'a dyn Fn(&[u8]) -> bool,
    hashes: Option<&'a VertexHashes>,
    effort: Effort<'a>,
    /// The shards with any erasures, and those that have more erasures than symbols.
    damaged: Shards,
    lost: Shards,
}

impl<'a> Restoration<'a> {
    fn new(
        sharding: &'a Sharding,
        codeword: &'a mut Codeword,
        Aids { suspects, hashes, is_wanted }: Aids<'a>,
        is_right: &'a dyn Fn(&[u8]) -> bool,
    ) -> Self {
        let (mut erased, mut readable) = ([0; Sharding::MAX_SHARDS], [0; Sharding::MAX_SHARDS]);
        for (slots, shard) in sharding.runs() {
            let erasures = codeword.erasures(slots.clone());
            erased[shard] += erasures;
            readable[shard] += slots.len() - erasures;
        }
        let shards_where = |test: &dyn Fn(usize) -> bool| {
            (0..sharding.shards()).filter(|&shard| test(shard)).fold(0, |set, shard| set | 1 << shard)
        };
        Self {
            sharding,
            received: codeword.clone(),
            effort: Effort::new(codeword, is_wanted),
            hashes: hashes.filter(|hashes| hashes.vertices() == sharding.code().spec().vertices),
            codeword,
            suspects: suspects & shards_where(&|_| true),
            is_right,
            damaged: shards_where(&|shard| erased[shard] > 0),
            lost: shards_where(&|shard| erased[shard] > readable[shard]),
        }
    }

    fn run(&mut self) -> bool {
        let code = self.sharding.code();
        let erasures_per_vertex = self.received.erasures(0..code.length()) / code.spec().vertices;
        // With more erasures than checks at most vertices, the vertex decoder can hardly begin.
        let suits_vertices = erasures_per_vertex < code.lines().redundancy();
        // Where it can, it is the quicker way with erasures all over.
        let vertices_first =
            suits_vertices && self.damaged.count_ones() as usize > self.sharding.losses_tolerated();
        (vertices_first && self.decode_by_vertices(0))
            || (self.damaged != 0 && self.solve_erasures(0))
            || self.find_liars()
            || (!vertices_first && self.decode_by_vertices(0))
            || (suits_vertices && self.suspects & !self.lost != 0 && self.decode_by_vertices(self.suspects))
            || (suits_vertices && self.sift_by_hashes())
            || self.guess_liars()
    }

    /// Starts afresh from what was read, less the `distrusted` shards.
    fn reset(&mut self, distrusted: Shards) {
        self.codeword.copy_from(&self.received);
        for (slots, _) in self.sharding.runs().filter(|(_, shard)| distrusted >> shard & 1 == 1) {
            self.codeword.erase_slots(slots);
        }
    }

    fn is_accepted(&self) -> bool {
        (self.is_right)(self.codeword.message())
    }

    /// Believes all other shards, and solves both sides' checks together.
    fn solve_erasures(&mut self, distrusted: Shards) -> bool {
        self.reset(distrusted);
        erasures::solve_message(self.codeword, &mut self.effort) && self.is_accepted()
    }

    /// Corrects scattered errors, and then solves for any erasures that no vertex could fill.
    fn decode_by_vertices(&mut self, distrusted: Shards) -> bool {
        self.reset(distrusted);
        self.decode_and_solve()
    }

    /// Errors that are alike, or that form inner codewords, mislead the vertex decoder. The hashes turn
    /// them into erasures. This has an effort of its own, since the search for liars may have used all.
    fn sift_by_hashes(&mut self) -> bool {
        let Some(hashes) = self.hashes else { return false };
        let (mut sieve, is_wanted) = (Sieve::new(self.sharding, hashes), self.effort.is_wanted);
        self.reset(0);
        self.codeword.decode_while(is_wanted);
        sieve.sift(
            &mut self.received,
            self.codeword,
            &[Reach::Brief],
            &mut Effort::new(self.codeword, is_wanted),
        );
        self.reset(0);
        sieve.erase_unverified(self.codeword);
        self.decode_and_solve()
    }

    fn decode_and_solve(&mut self) -> bool {
        let length = self.sharding.code().length();
        let before = self.codeword.erasures(0..length);
        self.codeword.decode_while(self.effort.is_wanted);
        let is_partly_filled = (1..before).contains(&self.codeword.erasures(0..length));
        self.is_accepted()
            || (is_partly_filled
                && erasures::solve_message(self.codeword, &mut self.effort)
                && self.is_accepted())
    }

    /// The sets of as many shards as may be lost that include `certain`, the most suspect first.
    fn candidates(&self, certain: Shards) -> Vec<Shards> {
        let mut sets = self.sharding.sets_of(self.sharding.losses_tolerated());
        sets.retain(|&set| set & certain == certain && set != certain);
        PinnedRandom::new(0).shuffle(&mut sets);
        sets.sort_by_key(|set| Reverse((set & self.suspects).count_ones()));
        sets
    }

    /// Syndromes cannot point at liars while erasures are scattered over the honest shards too, nor
    /// on the complete graph. Then sets of shards are left out in turn, as long as the effort lasts.
    fn guess_liars(&mut self) -> bool {
        let code = self.sharding.code();
        let is_lifted = code.columns().is_some();
        if is_lifted && self.damaged == self.lost {
            return false;
        }
        // The vertex decoder's eliminations grow with the inner code.
        let cost = if is_lifted { 1 } else { code.lines().length().div_ceil(64) as u64 };
        let (mut candidates, mut turns) = (self.candidates(self.lost), [0; Sharding::MAX_SHARDS]);
        while self.effort.spend_solutions(cost) {
            // The shards that have been left out least often go next.
            let turns_of =
                |&index: &usize| members(candidates[index]).map(|shard| turns[shard]).sum::<usize>();
            let Some(next) = (0..candidates.len()).min_by_key(turns_of) else { break };
            let set = candidates.remove(next);
            members(set & !self.suspects).for_each(|shard| turns[shard] += 1);
            let method = if is_lifted { Self::solve_erasures } else { Self::decode_by_vertices };
            if method(self, set) {
                return true;
            }
        }
        false
    }
}
