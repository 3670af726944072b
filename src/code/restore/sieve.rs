//! Finding by the vertex hashes which symbols of a damaged codeword are right.
//!
//! Each left vertex is read as the `verified` decoder would read it. What a hash accepts is written
//! back, which leaves less damage around the other vertices. The rest can then be erased, and erasures
//! are far easier to bear than errors.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::{Effort, Sharding};
use crate::code::decode::Queries;
use crate::code::decode::verified::{Candidate, Reach, Verifier};
use crate::code::pinned::PinnedRandom;
use crate::code::{Codeword, InnerCode, LocalRead, SymbolSource, VertexHashes};

/// A search takes about this much work for each of its queries.
const WORK_PER_QUERY: u64 = 20_000;

/// A pass of searches ends once this many have failed, and this many more for each that has not.
const FAILURES_ALLOWED: usize = 16;
const FAILURES_PER_SUCCESS: usize = 8;

pub(super) struct Sieve<'a> {
    sharding: &'a Sharding,
    hashes: &'a VertexHashes,
    /// For each position.
    is_verified: Vec<bool>,
    /// The vertices that are not wholly verified. They are shuffled, so that the first few speak for all.
    open: Vec<usize>,
}

impl<'a> Sieve<'a> {
    pub fn new(sharding: &'a Sharding, hashes: &'a VertexHashes) -> Self {
        let mut open: Vec<usize> = (0..hashes.vertices()).collect();
        PinnedRandom::new(0).shuffle(&mut open);
        Self { sharding, hashes, is_verified: vec![false; sharding.code().length()], open }
    }

    /// Corrects all of `received` that can be verified. A decoder that has failed on it may yet have
    /// put many vertices right, so its result is looked at too.
    pub fn sift(
        &mut self,
        received: &mut Codeword,
        decoded: &Codeword,
        reaches: &[Reach],
        effort: &mut Effort,
    ) {
        for vertex in std::mem::take(&mut self.open).into_iter().take_while(|_| effort.is_wanted()) {
            let from_decoded = self.verify(&mut &*decoded, vertex, None).0;
            if !self.keep(&from_decoded, received) {
                let from_received = self.verify(&mut &*received, vertex, None).0;
                let is_done = self.keep(&from_received, received);
                self.open.extend((!is_done).then_some(vertex));
            }
        }
        for &reach in reaches {
            while self.search(received, reach, effort) {}
        }
    }

    pub fn erase_unverified(&self, codeword: &mut Codeword) {
        (0..self.is_verified.len()).filter(|&at| !self.is_verified[at]).for_each(|at| codeword.erase(at));
    }

    /// Consults witnesses for the open vertices, and says whether that verified any.
    fn search(&mut self, received: &mut Codeword, reach: Reach, effort: &mut Effort) -> bool {
        let (mut successes, mut failures) = (0, 0);
        let mut open = std::mem::take(&mut self.open);
        let mut has_effort = true;
        open.retain(|&vertex| {
            if !has_effort || failures >= FAILURES_ALLOWED + FAILURES_PER_SUCCESS * successes {
                return true;
            }
            let (candidate, queries) = self.verify(&mut self.sharding.source(received), vertex, Some(reach));
            has_effort = effort.spend(queries as u64 * WORK_PER_QUERY);
            let is_done = self.keep(&candidate, received);
            *(if is_done { &mut successes } else { &mut failures }) += 1;
            !is_done
        });
        self.open = open;
        has_effort && successes > 0
    }

    /// What is verified of a vertex, and how many queries that took.
    fn verify(
        &self,
        source: &mut dyn SymbolSource,
        vertex: usize,
        reach: Option<Reach>,
    ) -> (Candidate, usize) {
        let (code, degree) = (self.sharding.code(), self.sharding.code().lines().length());
        let mut queries = Queries::new(source, LocalRead::DEFAULT_MAX_QUERIES);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(vertex as u64);
        let mut verifier =
            Verifier::new(code.lines(), code.tanner().graph(), self.hashes, &mut queries, &mut random);
        let mut candidates = verifier.candidates(&Vec::from_iter(vertex * degree..(vertex + 1) * degree));
        // Whatever stops it, the candidate holds only what is verified.
        _ = verifier.decode_alone(&mut candidates);
        _ = reach.map(|reach| verifier.consult_witnesses(&mut candidates[0], reach));
        (candidates.remove(0), queries.into_positions().len())
    }

    /// Says whether that was the whole vertex.
    fn keep(&mut self, candidate: &Candidate, codeword: &mut Codeword) -> bool {
        for position in candidate.edges() {
            if let Some(symbol) = candidate.symbol(position) {
                codeword.symbol_mut(position).copy_from_slice(symbol);
                self.is_verified[position] = true;
            }
        }
        candidate.is_verified()
    }
}
