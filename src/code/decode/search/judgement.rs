//! What some lines say together.
//!
//! A *check* is a sum of lines in which every unreadable symbol cancels. Unrelated errors in wide
//! symbols never cancel, so a check that sums to zero *vouches* for all its symbols: a sound line
//! does, and so do two lines that agree on a value. Any other symbol is in doubt, and is settled by
//! a sum of lines in which all else is vouched for.
//!
//! Errors that are alike do cancel, and then get vouched for. But some other check on vouched symbols
//! then fails, so a read goes on until it has had enough checks to notice.

use foldhash::HashSet;

use super::gathered::{Gathered, Line, ReadLine};
use crate::code::algebra::{BitMatrix, has_bit, ones};
use crate::code::decode::fingerprint;
use crate::code::decode::queries::{Queries, sum};

/// Even the heaviest alike errors pass each check half the time.
pub(super) const LEAST_CHECKS: usize = 19;

/// Once an error shows, and may be like others, this many checks must hold besides.
const CONFIRMATIONS: usize = 2 * LEAST_CHECKS;

/// Errors count as unrelated while the symbols have this many more bits than there are errors.
const SPARE_BITS: usize = 24;

/// Which symbols are taken to be right.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::code::decode) enum Trust {
    Readable,
    Vouched,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Doubt {
    Trusted,
    /// Its error is the sum of the lines in this row of the solution.
    Settled {
        row: usize,
    },
    Open,
}

#[derive(Debug, Default)]
pub(in crate::code::decode) struct Judgement {
    /// How many more checks it takes before any value may be believed.
    pub checks_lacking: usize,
    pub has_errors: bool,
    /// For each gathered symbol.
    doubts: Vec<Doubt>,
    solution: Option<Sums>,
}

/// A row for each line: the given symbols on it, some free words, and the lines that it is the sum of.
#[derive(Debug)]
struct Sums {
    matrix: BitMatrix,
    /// The place among the gathered symbols of each of the first columns.
    symbols: Vec<usize>,
    free_words: std::ops::Range<usize>,
}

impl Sums {
    fn new(gathered: &Gathered, is_given: &[bool], free_words: usize) -> Self {
        let symbols: Vec<usize> = (0..is_given.len()).filter(|&place| is_given[place]).collect();
        let first_free = symbols.len().div_ceil(64);
        let free_words = first_free..first_free + free_words;
        let mut matrix = BitMatrix::new(gathered.lines().len(), 64 * free_words.end + gathered.lines().len());
        for (row, line) in gathered.lines().iter().enumerate() {
            for place in line.members.iter().filter(|&&place| is_given[place]) {
                matrix.flip(row, symbols.partition_point(|other| other < place));
            }
            matrix.flip(row, 64 * free_words.end + row);
        }
        Self { matrix, symbols, free_words }
    }

    /// Solves for the given symbols. Returns how many rows that takes, and for each symbol that is
    /// then alone in its row, its place and that row. The other rows have none of the symbols.
    fn solve(&mut self) -> (usize, Vec<(usize, usize)>) {
        let pivots = self.matrix.eliminate(0, 0..self.symbols.len());
        let is_alone = |&row: &usize| ones(&self.matrix.row(row)[..self.free_words.start]).nth(1).is_none();
        (
            pivots.len(),
            (0..pivots.len()).filter(is_alone).map(|row| (self.symbols[pivots[row]], row)).collect(),
        )
    }

    fn lines(&self, row: usize) -> impl Iterator<Item = usize> {
        ones(&self.matrix.row(row)[self.free_words.end..])
    }

    /// Whether all checks have an even number of some shard's symbols, so that it could change every
    /// one in the same way unnoticed. The long checks that go round lost shards tend to be like that.
    fn is_blind_to_a_shard(&self, gathered: &Gathered, queries: &Queries, first_check: usize) -> bool {
        let shard_bit = |position: usize| {
            queries.get(position).and_then(|_| queries.shard(position)).map_or(0u16, |shard| 1 << shard)
        };
        let bits: Vec<u16> = gathered.positions().iter().copied().map(shard_bit).collect();
        let odd_on = |line: &ReadLine| line.members.iter().fold(0, |odd, &place| odd ^ bits[place]);
        let odd: Vec<u16> = gathered.lines().iter().map(odd_on).collect();
        let odd_in = |row: usize| self.lines(row).fold(0, |all, line| all ^ odd[line]);
        let seen = (first_check..odd.len()).fold(0, |seen, row| seen | odd_in(row));
        bits.iter().any(|bit| bit & !seen != 0)
    }

    fn syndrome(&self, gathered: &Gathered, row: usize) -> Vec<u8> {
        let terms: Vec<&[u8]> = self.lines(row).map(|line| &*gathered.lines()[line].syndrome).collect();
        sum(&terms, terms[0].len()).to_vec()
    }
}

/// The suspect positions that the other symbols do not settle, if some lines are left aside.
pub(super) fn unsettled_without(
    gathered: &Gathered,
    aside: &[Line],
    is_suspect: impl Fn(usize) -> bool,
) -> HashSet<usize> {
    let mut is_open: Vec<bool> = gathered.positions().iter().copied().map(is_suspect).collect();
    let mut sums = Sums::new(gathered, &is_open, 0);
    for (row, _) in gathered.lines().iter().enumerate().filter(|(_, read)| aside.contains(&read.line)) {
        sums.matrix.row_mut(row).fill(0);
    }
    sums.solve().1.into_iter().for_each(|(place, _)| is_open[place] = false);
    gathered.positions().iter().zip(is_open).filter(|&(_, is_open)| is_open).map(|(&at, _)| at).collect()
}

impl Judgement {
    /// `None` if the symbols that it would trust contradict each other.
    pub fn new(gathered: &Gathered, queries: &Queries, root: usize, trust: Trust) -> Option<Self> {
        let mut judgement = Self::default();
        let is_unreadable: Vec<bool> =
            gathered.positions().iter().map(|&at| queries.get(at).is_none()).collect();
        let is_doubtful = match trust {
            Trust::Readable => is_unreadable,
            Trust::Vouched => judgement.vouch(gathered, queries, root, &is_unreadable),
        };
        let mut sums = Sums::new(gathered, &is_doubtful, 0);
        let (first_check, settled) = sums.solve();
        let holds = |row: usize| sums.syndrome(gathered, row).iter().all(|&byte| byte == 0);
        (first_check..sums.matrix.rows()).all(holds).then_some(())?;

        judgement.doubts = is_doubtful
            .iter()
            .map(|&is_doubtful| if is_doubtful { Doubt::Open } else { Doubt::Trusted })
            .collect();
        settled.into_iter().for_each(|(place, row)| judgement.doubts[place] = Doubt::Settled { row });
        Some(Self { solution: Some(sums), ..judgement })
    }

    /// Counts the checks, and says of each symbol whether none vouches for it.
    fn vouch(
        &mut self,
        gathered: &Gathered,
        queries: &Queries,
        root: usize,
        is_unreadable: &[bool],
    ) -> Vec<bool> {
        let symbol_size = queries.symbol_size();
        let lines = gathered.lines();
        let words = symbol_size.div_ceil(8).min(lines.len().div_ceil(64) + 1);
        let mut sums = Sums::new(gathered, is_unreadable, words);
        for (row, line) in lines.iter().enumerate() {
            fingerprint::fold(&line.syndrome, &mut sums.matrix.row_mut(row)[sums.free_words.clone()]);
        }
        let first_check = sums.matrix.eliminate(0, 0..sums.symbols.len()).len();
        let hides_a_liar = first_check > 0 && sums.is_blind_to_a_shard(gathered, queries, first_check);
        let seen = sums.matrix.union(first_check..lines.len());
        let bits = (64 * sums.free_words.start..64 * sums.free_words.end).filter(|&bit| has_bit(&seen, bit));
        let errors = sums.matrix.eliminate(first_check, bits).len();

        let checks = lines.len() - first_check;
        let may_be_alike = errors == 1 || (errors > 1 && 8 * symbol_size < errors + SPARE_BITS);
        let root = gathered.place(root);
        let backs_root = |line: &&ReadLine| {
            root.is_some_and(|root| line.members.contains(&root))
                && line.syndrome.iter().all(|&byte| byte == 0)
        };
        let needed = match errors {
            _ if may_be_alike => errors + CONFIRMATIONS,
            2.. if lines.iter().filter(backs_root).count() < 2 => CONFIRMATIONS,
            _ => LEAST_CHECKS,
        };
        self.checks_lacking = needed.saturating_sub(checks).max(hides_a_liar.into());
        self.has_errors = errors > 0;

        let mut is_doubtful = vec![true; is_unreadable.len()];
        let mut is_covered = vec![false; is_unreadable.len()];
        for row in first_check + errors..lines.len() {
            let members = || sums.lines(row).flat_map(|line| &lines[line].members);
            members().for_each(|&place| is_covered[place] ^= true);
            members().for_each(|&place| is_doubtful[place] &= !std::mem::take(&mut is_covered[place]));
        }
        is_doubtful
    }

    pub fn is_trusted(&self, gathered: &Gathered, position: usize) -> bool {
        self.doubt(gathered, position) == Doubt::Trusted
    }

    pub fn is_settled(&self, gathered: &Gathered, position: usize) -> bool {
        self.doubt(gathered, position) != Doubt::Open
    }

    fn doubt(&self, gathered: &Gathered, position: usize) -> Doubt {
        gathered.place(position).and_then(|place| self.doubts.get(place).copied()).unwrap_or(Doubt::Open)
    }

    /// The symbol at a position, if it is trusted or settled.
    pub fn value(&self, gathered: &Gathered, queries: &Queries, position: usize) -> Option<Vec<u8>> {
        let stored = queries.get(position);
        match self.doubt(gathered, position) {
            Doubt::Trusted => stored.map(<[u8]>::to_vec),
            Doubt::Settled { row } => {
                let error = self.solution.as_ref()?.syndrome(gathered, row);
                let terms: Vec<&[u8]> = stored.into_iter().chain([&error[..]]).collect();
                Some(sum(&terms, error.len()).to_vec())
            }
            Doubt::Open => None,
        }
    }
}
