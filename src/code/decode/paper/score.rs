//! Algorithm 3: the value of a tree's root that best explains the symbols read.
//!
//! The *cost* of a letter at a node is the least, over all consistent labellings of its subtree
//! that give it that letter, of the most mismatches on any path from the node down. The paper
//! finds it by trying every answer of the children. Since A is a sum, a (min, max) convolution
//! gives the same: a node can have letter `a` with all children at cost `t` or less exactly if `a`
//! is a sum of weighted letters, one from each child's set of letters at cost `t` or less.

use super::tree::{Lookup, QueryTree};
use crate::code::decode::fingerprint::little_endian;
use crate::code::{Alphabet, Letter};

/// Planes are scored this many at a time, one to each bit of a word.
const PLANES_AT_ONCE: usize = 64;

/// A set of letters for each plane: entry `a` has a bit for each plane whose set contains `a`.
type LetterSets = Vec<u64>;

impl QueryTree {
    /// `correctSubtree`: in each plane, the letter with the lowest score. `None` if two tie.
    ///
    /// An unreadable symbol matches no letter.
    pub fn correct<'a>(&self, symbol_size: usize, symbol: &Lookup<'a>) -> Option<Vec<u8>> {
        self.correct_while(symbol_size, symbol, &|| true)
    }

    /// The same, but it gives up when the answer is no longer wanted.
    pub(super) fn correct_while<'a>(
        &self,
        symbol_size: usize,
        symbol: &Lookup<'a>,
        is_wanted: &dyn Fn() -> bool,
    ) -> Option<Vec<u8>> {
        let planes = self.alphabet.planes(symbol_size);
        let mut corrected = vec![0; symbol_size];
        for first in (0..planes).step_by(PLANES_AT_ONCE) {
            is_wanted().then_some(())?;
            let within = self.within_cost(0, self.depth, first, symbol);
            for bit in 0..PLANES_AT_ONCE.min(planes - first) {
                let holds = |set: &u64| set >> bit & 1 == 1;
                let cheapest = within.iter().find(|sets| sets.iter().any(holds))?;
                let mut letters = (0..cheapest.len()).filter(|&letter| holds(&cheapest[letter]));
                let (Some(letter), None) = (letters.next(), letters.next()) else {
                    return None;
                };
                self.alphabet.set_letter(&mut corrected, first + bit, letter as Letter);
            }
        }
        Some(corrected)
    }

    /// Score(a) for every letter `a`, in one plane: the cost at the root, over the L + 1 nodes of
    /// a path. It is infinite for a letter that no labelling gives. A symbol without that plane
    /// counts as zero over F_2, and otherwise as unreadable.
    pub fn scores<'a>(&self, plane: usize, symbol: &Lookup<'a>) -> Vec<f64> {
        let bit = plane % PLANES_AT_ONCE;
        let within = self.within_cost(0, self.depth, plane - bit, symbol);
        let cost = |letter: usize| within.iter().position(|sets| sets[letter] >> bit & 1 == 1);
        let score = |letter| cost(letter).map_or(f64::INFINITY, |cost| cost as f64 / (self.depth + 1) as f64);
        (0..self.alphabet.size()).map(score).collect()
    }

    /// For each cost from 0 to `height + 1`, the letters that the node can have at no more.
    fn within_cost<'a>(
        &self,
        node: usize,
        height: usize,
        first_plane: usize,
        symbol: &Lookup<'a>,
    ) -> Vec<LetterSets> {
        let size = self.alphabet.size();
        // By the most that any child may cost. A leaf is free to have any letter.
        let mut below = vec![vec![u64::MAX; size]; height + 1];
        for (rank, child) in self.children(node).enumerate() {
            let child_within = self.within_cost(child, height - 1, first_plane, symbol);
            for (sums, sets) in below.iter_mut().zip(child_within) {
                let mut weighted = vec![0; size];
                for (letter, planes) in sets.into_iter().enumerate() {
                    weighted[usize::from(self.nodes[child].weight.apply(letter as Letter))] |= planes;
                }
                *sums = if rank == 0 { weighted } else { sumsets(self.alphabet, sums, &weighted) };
            }
        }
        let stored = stored_letters(self.alphabet, symbol(self.position(node)), first_plane);
        let at_cost = |cost: usize, letter: usize| {
            let matching = below[cost.min(height)][letter] & stored[letter];
            matching | cost.checked_sub(1).map_or(0, |less| below[less][letter])
        };
        (0..=height + 1).map(|cost| (0..size).map(|letter| at_cost(cost, letter)).collect()).collect()
    }
}

/// In each plane, all sums of a letter from `first` and one from `second`.
fn sumsets(alphabet: Alphabet, first: &[u64], second: &[u64]) -> LetterSets {
    let everything = |sets: &[u64]| sets.iter().fold(u64::MAX, |all, set| all & set);
    let anything = |sets: &[u64]| sets.iter().fold(0, |any, set| any | set);
    // Anything added to the whole alphabet gives it again, which spares most of the work.
    let full = everything(first) & anything(second) | everything(second) & anything(first);
    let mut sums = vec![full; first.len()];
    let is_open = |(_, planes): &(usize, u64)| planes & !full != 0;
    // In a large alphabet most sets are sparse, so the second is listed once instead of searched.
    let second: Vec<(usize, u64)> = second.iter().copied().enumerate().filter(is_open).collect();
    for (a, in_first) in first.iter().copied().enumerate().filter(is_open) {
        for &(b, in_second) in second.iter().filter(|(_, planes)| planes & in_first != 0) {
            sums[usize::from(alphabet.add(a as Letter, b as Letter))] |= in_first & in_second;
        }
    }
    sums
}

fn stored_letters(alphabet: Alphabet, symbol: Option<&[u8]>, first_plane: usize) -> LetterSets {
    let mut sets = vec![0; alphabet.size()];
    match symbol {
        None => {}
        Some(symbol) if alphabet == Alphabet::BINARY => {
            sets[1] = little_endian(symbol.get(first_plane / 8..).unwrap_or_default());
            sets[0] = !sets[1];
        }
        Some(symbol) => {
            for plane in (first_plane..alphabet.planes(symbol.len())).take(PLANES_AT_ONCE) {
                if let Some(set) = sets.get_mut(usize::from(alphabet.letter(symbol, plane))) {
                    *set |= 1 << (plane - first_plane);
                }
            }
        }
    }
    sets
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;
    use crate::code::graph::Cayley;
    use crate::code::inner::{ParityCheck, Term, Weight};
    use crate::code::{InnerCode, Side, TannerCode};

    /// The words of F_p^length that sum to zero.
    #[derive(Debug)]
    struct ZeroSum(Alphabet, usize);

    impl InnerCode for ZeroSum {
        fn name(&self) -> String {
            "zero-sum".into()
        }
        fn alphabet(&self) -> Alphabet {
            self.0
        }
        fn length(&self) -> usize {
            self.1
        }
        fn distance(&self) -> usize {
            2
        }
        fn queries(&self) -> usize {
            self.1 - 1
        }
        fn smoothness(&self) -> usize {
            self.1 - 1
        }
        fn parity_checks(&self) -> Vec<ParityCheck> {
            vec![(0..self.1).map(|point| (point, 1)).collect()]
        }
        fn reconstruction(&self, point: usize, _: &mut dyn Rng) -> Vec<Term> {
            let weight = Weight::new(self.0, |letter| self.0.negate(letter));
            (0..self.1)
                .filter(|&other| other != point)
                .map(|point| Term { point, weight: weight.clone() })
                .collect()
        }
    }

    /// Equation (scoredef), by trying every labelling of the leaves.
    fn brute_force(tree: &QueryTree, stored: &[Option<Letter>]) -> Vec<f64> {
        let (alphabet, size) = (tree.alphabet, tree.alphabet.size());
        let mut scores = vec![f64::INFINITY; size];
        for mut choice in 0..size.pow(tree.leaves().count() as u32) {
            let mut labels = vec![(0, 0); tree.nodes.len()];
            for node in (0..tree.nodes.len()).rev() {
                let children = &labels[tree.children(node)];
                let mut letter =
                    alphabet.negate(children.iter().fold(0, |sum, child| alphabet.add(sum, child.0)));
                if children.is_empty() {
                    (letter, choice) = ((choice % size) as Letter, choice / size);
                }
                let worst = children.iter().map(|child| child.1).max().unwrap_or(0);
                labels[node] = (letter, worst + usize::from(stored[tree.position(node)] != Some(letter)));
            }
            let score = &mut scores[usize::from(labels[0].0)];
            *score = score.min(labels[0].1 as f64 / (tree.depth + 1) as f64);
        }
        scores
    }

    #[test]
    fn scores_equal_a_brute_force_search() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(3);
        for (prime, length, depth) in [(2, 3, 0), (2, 3, 3), (2, 4, 2), (3, 3, 2), (3, 3, 3), (5, 3, 2)] {
            let alphabet = Alphabet::new(prime, 1).unwrap();
            let graph = Cayley::new(16, &[1, 2, 4, 8][..length], (0..length).collect()).unwrap();
            let code = TannerCode::new(Arc::new(ZeroSum(alphabet, length)), Arc::new(graph)).unwrap();
            for trial in 0..30 {
                let (size, plane) = if prime == 2 { (9, 66) } else { (4, 1) };
                let word: Vec<Option<Vec<u8>>> = (0..code.length())
                    .map(|_| {
                        let mut symbol = vec![0; size];
                        let letter = if random.random_bool(0.3) { random.random_range(0..prime) } else { 0 };
                        alphabet.set_letter(&mut symbol, plane, letter as Letter);
                        random.random_bool(0.95).then_some(symbol)
                    })
                    .collect();
                let letters: Vec<_> = word
                    .iter()
                    .map(|symbol| symbol.as_ref().map(|symbol| alphabet.letter(symbol, plane)))
                    .collect();
                let tree = QueryTree::new(&code, trial, Side::Left, depth, &mut random).unwrap();
                let expected = brute_force(&tree, &letters);
                let lookup = |position: usize| word[position].as_deref();
                assert_eq!(tree.scores(plane, &lookup), expected);

                let lowest = expected.iter().copied().fold(f64::INFINITY, f64::min);
                let winners: Vec<usize> = (0..prime).filter(|&letter| expected[letter] == lowest).collect();
                if let Some(symbol) = tree.correct(size, &lookup) {
                    assert_eq!(winners, [usize::from(alphabet.letter(&symbol, plane))]);
                } else if word.iter().all(Option::is_some) {
                    assert!(winners.len() > 1);
                }
            }
        }
    }
}
