//! Finding the shards that return wrong symbols.
//!
//! Treat a set of shards as lost and solve for it. If it holds every liar, the spare checks hold.
//! There are thousands of sets, but a failure rules out most of them. The solver takes the
//! coefficients in ascending order, and gets stuck at the first one where a liar outside the set
//! shows. Up to there it has corrected only a few shards. Any other set that includes those would
//! make the same corrections and meet the same syndrome, so it can succeed only if its own columns
//! of the check matrix span that syndrome. In effect each failure exposes at least one more liar.

use super::Restoration;
use super::sharding::Shards;
use crate::code::Codeword;
use crate::code::algebra::BitMatrix;
use crate::code::columns::{Columns, subsets, transform};
use crate::code::cpu::simd::xor_into;
use crate::code::encode::Solver;

/// The cost of a trial in solutions: the solution itself, and the transforms that explain it.
const TRIAL_COST: u64 = 2;

impl Restoration<'_> {
    /// Succeeds if the shards that lie or have erasures are no more than may be lost.
    pub(super) fn find_liars(&mut self) -> bool {
        let sharding = self.sharding;
        let Some(columns) = sharding.code().columns() else { return false };
        let mut candidates = self.candidates(self.damaged);
        while !candidates.is_empty() && self.effort.spend_solutions(TRIAL_COST) {
            let labels = sharding.classes_of(candidates.remove(0));
            let solver = Solver::for_labels(columns, &labels).expect("the set is within the tolerance");
            self.reset(0);
            solver.solve(self.codeword, |_| true);
            if self.is_accepted() {
                return true;
            }
            let ruled_out = match first_failure(columns, &solver, self.codeword) {
                Some(failure) => self.sets_that_fail_alike(columns, &labels, failure, &candidates),
                None => self.sets_with_the_same_solution(columns, &labels, &candidates),
            };
            candidates.retain(|set| ruled_out.binary_search(set).is_err());
        }
        false
    }

    /// For when the liars agree on another codeword.
    fn sets_with_the_same_solution(
        &self,
        columns: &Columns,
        labels: &[usize],
        sets: &[Shards],
    ) -> Vec<Shards> {
        let differs = |&&label: &&usize| {
            columns.symbols(self.codeword, label).ne(columns.symbols(&self.received, label))
        };
        let corrected =
            labels.iter().filter(differs).fold(0, |set, &label| set | self.sharding.set_of(label));
        including(corrected, sets)
    }

    fn sets_that_fail_alike(
        &self,
        columns: &Columns,
        labels: &[usize],
        Failure { coefficient, mut syndromes }: Failure,
        sets: &[Shards],
    ) -> Vec<Shards> {
        let (symbol_size, checks) = (self.codeword.symbol_size(), columns.check_matrix());
        let mut corrected = self.damaged;
        for &label in labels {
            let mut corrections = columns.symbols(self.codeword, label).collect::<Vec<_>>().concat();
            xor_into(&mut corrections, &columns.symbols(&self.received, label).collect::<Vec<_>>().concat());
            transform(&mut corrections, symbol_size);
            let correction = |coefficient: usize| &corrections[coefficient * symbol_size..][..symbol_size];
            // A coefficient depends only on those whose bits it includes.
            if subsets(coefficient).skip(1).any(|earlier| !is_zero(correction(earlier))) {
                corrected |= self.sharding.set_of(label);
            }
            // Taking back this set's own attempt leaves the syndromes that any set would face.
            for (check, syndrome) in syndromes.chunks_exact_mut(symbol_size).enumerate() {
                if checks.get(check, label) {
                    xor_into(syndrome, correction(coefficient));
                }
            }
        }

        let degree = columns.labels().len();
        let planes = BitMatrix::from_byte_rows(&syndromes, symbol_size);
        let independent = planes.clone().eliminate(0, 0..8 * symbol_size);
        let rows = columns.checks().iter().enumerate().map(|(check, labels)| {
            let set_planes = (0..independent.len()).filter(|&plane| planes.get(check, independent[plane]));
            labels.iter().copied().chain(set_planes.map(|plane| degree + plane)).collect::<Vec<_>>()
        });
        let with_syndromes = BitMatrix::from_supports(degree + independent.len(), rows);
        let mut failing = Vec::new();
        self.sharding.eliminate_sets(&with_syndromes, &including(corrected, sets), &mut |set, spare| {
            if spare.has_ones_from(degree) {
                failing.push(set);
            }
        });
        failing.sort_unstable();
        failing
    }
}

/// Where the spare checks first fail.
struct Failure {
    coefficient: usize,
    /// That coefficient of every check's syndromes.
    syndromes: Vec<u8>,
}

fn first_failure(columns: &Columns, solver: &Solver, solved: &Codeword) -> Option<Failure> {
    let symbol_size = solved.symbol_size();
    let coefficients_of = |&check: &usize| {
        let mut syndromes = vec![0; columns.vertices() * symbol_size];
        for (vertex, syndrome) in syndromes.chunks_exact_mut(symbol_size).enumerate() {
            columns.add_syndrome(solved, check, vertex, syndrome);
        }
        transform(&mut syndromes, symbol_size);
        syndromes
    };
    let spare: Vec<Vec<u8>> = solver.spare_checks().iter().map(coefficients_of).collect();
    let first_non_zero = |column: &Vec<u8>| column.chunks_exact(symbol_size).position(|sum| !is_zero(sum));
    let coefficient = spare.iter().filter_map(first_non_zero).min()?;
    let mut syndromes = vec![0; columns.checks().len() * symbol_size];
    for (&check, column) in solver.spare_checks().iter().zip(&spare) {
        syndromes[check * symbol_size..][..symbol_size]
            .copy_from_slice(&column[coefficient * symbol_size..][..symbol_size]);
    }
    Some(Failure { coefficient, syndromes })
}

/// Those of the `sets` that include all of `shards`, ascending.
fn including(shards: Shards, sets: &[Shards]) -> Vec<Shards> {
    let mut sets: Vec<Shards> = sets.iter().copied().filter(|set| set & shards == shards).collect();
    sets.sort_unstable();
    sets
}

fn is_zero(symbol: &[u8]) -> bool {
    symbol.iter().fold(0, |any, byte| any | byte) == 0
}
