//! Decoding the inner codeword at one vertex, with errors and erasures.
//!
//! Erasures are solved for by elimination. Errors are first located, and then treated as erasures.
//!
//! Errors in wide symbols are almost always linearly independent. A sum of checks then has a zero
//! syndrome only if it avoids every error, so the errors are the points that no such sum covers
//! (Metzner and Kapturowski). That finds nearly as many errors as there are checks. Where it fails,
//! as it must for narrow symbols or repeated errors, the lines vote instead.

mod cells;
mod checks;
mod inquiry;
mod majority;

use cells::Cells;
use checks::Checks;
use inquiry::Inquiry;

use super::fingerprint;
use crate::code::InnerCode;
use crate::code::algebra::{has_bit, ones};
use crate::code::inner::LineCode;

/// Located errors count only if a random word would be explained as well less than once in 2^this.
const EVIDENCE_BITS: f64 = 6.0;

/// With this many unknowns, the reduced checks are sums of enough syndromes to pay for tables.
const DENSE_UNKNOWNS: usize = 32;

/// What decoding a vertex came to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The symbols break the checks, and no convincing set of errors explains that.
    Contradiction,
    /// After correction the symbols satisfy every check that can be evaluated.
    Consistent {
        /// How many readable symbols were wrong.
        errors: usize,
        /// The number of independent checks that were left over to confirm the result.
        confirmations: usize,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Manner {
    Cautious,
    Bold,
}

pub(super) struct VertexDecoder<'a> {
    code: &'a LineCode,
    /// The checks before any elimination.
    checks: Checks,
    cells: Cells,
    /// A bit for each point.
    erased: Vec<u64>,
    /// What the last consistent verdict found.
    settled: Vec<bool>,
    corrected: Vec<usize>,
    is_complete: bool,
}

impl<'a> VertexDecoder<'a> {
    pub fn new(code: &'a LineCode, symbol_size: usize) -> Self {
        Self {
            code,
            checks: Checks::new(code),
            cells: Cells::new(code, symbol_size),
            erased: vec![0; code.length().div_ceil(64)],
            settled: vec![false; code.length()],
            corrected: Vec::new(),
            is_complete: false,
        }
    }

    /// Sets the symbol at a point, or marks it erased.
    #[inline]
    pub fn load(&mut self, point: usize, symbol: Option<&[u8]>) {
        let (word, bit) = (&mut self.erased[point / 64], point % 64);
        *word = *word & !(1 << bit) | u64::from(symbol.is_none()) << bit;
        let cell = self.cells.point_mut(point);
        match symbol {
            Some(symbol) => cell.copy_from_slice(symbol),
            None => cell.fill(0),
        }
    }

    /// After a consistent verdict: the symbol at a point, if the other points bear it out.
    pub fn symbol(&self, point: usize) -> Option<&[u8]> {
        self.settled[point].then(|| self.cells.point(point))
    }

    /// After a consistent verdict: the points that were filled in or corrected.
    pub fn corrected(&self) -> &[usize] {
        &self.corrected
    }

    /// After a consistent verdict: whether every erased or wrong point could be solved for.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Decodes the loaded symbols in place. A contradiction leaves them as they were.
    pub fn decode(&mut self) -> Verdict {
        self.decode_as(Manner::Cautious)
    }

    /// The same for a caller that can tell a right result from a wrong one: any explanation will do.
    pub fn guess(&mut self) {
        self.decode_as(Manner::Bold);
    }

    /// After a guess: the symbol at a point, which is as it was loaded unless that changed it.
    pub fn guessed(&self, point: usize) -> &[u8] {
        self.cells.point(point)
    }

    fn decode_as(&mut self, manner: Manner) -> Verdict {
        self.corrected.clear();
        self.cells.compute_syndromes(self.code);
        let erasures: Vec<usize> = ones(&self.erased).collect();
        if erasures.is_empty() && self.cells.are_syndromes_zero() {
            self.settled.fill(true);
            self.is_complete = true;
            return Verdict::Consistent { errors: 0, confirmations: self.code.redundancy() };
        }
        let with_erasures_alone = if erasures.is_empty() { None } else { self.decode_erasures(&erasures) };
        with_erasures_alone
            .or_else(|| self.decode_errors(&erasures, manner))
            .unwrap_or(Verdict::Contradiction)
    }

    fn decode_erasures(&mut self, erasures: &[usize]) -> Option<Verdict> {
        let mut checks = self.checks.clone();
        checks.solve_for(erasures);
        self.correct(&checks, erasures, 0)
    }

    fn decode_errors(&mut self, erasures: &[usize], manner: Manner) -> Option<Verdict> {
        let mut checks = self.checks.with_fingerprints(&self.cells);
        checks.solve_for(erasures);
        let spare = checks.spare_rows().len();
        let (rank, cleared) = checks.separate_errors();
        if rank == 0 {
            // The fingerprints hide the errors.
            return None;
        }

        let is_readable = |point: usize| !has_bit(&self.erased, point);
        let points = 0..self.code.length();
        let mut suspects: Vec<usize> =
            points.clone().filter(|&point| is_readable(point) && !has_bit(&cleared, point)).collect();
        let mut errors = checks.solve_for(&suspects);
        if errors < rank {
            // Some errors are dependent, and have cancelled in sums that cover them.
            let value = |point| is_readable(point).then(|| fingerprint::short(self.cells.point(point)));
            suspects = majority::locate(self.code, &points.map(value).collect::<Vec<_>>())?;
            checks.forget_last(errors);
            errors = checks.solve_for(&suspects);
        }
        let readable = self.code.length() - erasures.len();
        (manner == Manner::Bold || is_convincing(readable, errors, rank, spare)).then_some(())?;
        self.correct(&checks, &[&suspects, erasures].concat(), errors)
    }

    /// Verifies the spare checks on the full symbols, and then solves for every `unknown` point
    /// that is determined.
    fn correct(&mut self, checks: &Checks, unknown: &[usize], errors: usize) -> Option<Verdict> {
        if checks.solved().len() >= DENSE_UNKNOWNS {
            self.cells.tabulate();
        }
        checks.spare_rows().all(|row| self.cells.cancel(checks.sum(row))).then_some(())?;

        let confirmed = checks.confirmed_points();
        self.settled
            .iter_mut()
            .enumerate()
            .for_each(|(point, settled)| *settled = has_bit(&confirmed, point));
        // The unknown points that got no row of their own. A row that covers one settles nothing.
        let mut open = vec![0u64; self.erased.len()];
        unknown.iter().chain(checks.solved()).for_each(|point| open[point / 64] ^= 1 << (point % 64));
        for (row, &point) in checks.solved().iter().enumerate() {
            if !checks.covers_any(row, &open) {
                self.cells.add_to(point, checks.sum(row));
                self.settled[point] = true;
                self.corrected.push(point);
            }
        }
        self.is_complete = self.corrected.len() == unknown.len();
        Some(Verdict::Consistent { errors, confirmations: checks.spare_rows().len() })
    }

    /// Prepares to ask which of the `shards`, given as their points, hold the errors of the loaded symbols.
    pub fn inquiry<'s>(&mut self, shards: &'s [Vec<usize>]) -> Inquiry<'s> {
        self.cells.compute_syndromes(self.code);
        let mut checks = self.checks.with_fingerprints(&self.cells);
        checks.solve_for(&ones(&self.erased).collect::<Vec<_>>());
        Inquiry::new(checks, shards)
    }
}

/// Whether `errors` among `points`, spanning a space of dimension `rank`, are too good an
/// explanation of `spare` syndromes to be chance: there must be far fewer such error patterns
/// than there are syndromes in that space.
fn is_convincing(points: usize, errors: usize, rank: usize, spare: usize) -> bool {
    // All counts are as their logarithms.
    let places: f64 = (0..errors).map(|taken| ((points - taken) as f64 / (taken + 1) as f64).log2()).sum();
    let values = errors as f64 * ((rank as f64).exp2() - 1.0).log2();
    let syndromes = (rank * spare) as f64;
    syndromes >= places + values + EVIDENCE_BITS
}
