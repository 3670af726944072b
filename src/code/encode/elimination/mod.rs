//! A systematic encoder for any inner code on any graph.
//!
//! The unknowns are the *columns*: digit `j` of position `i` is column `i * digits + j`. The
//! vertices are visited from the two sides in turn, and each solves for what it can of its edges
//! that are still open. Early vertices leave columns *free*; late ones have checks *left over*.
//! Only those checks, written in the free columns, need a dense elimination: about n·r²/d of the
//! 2·n·r checks, for an inner code of redundancy r.

mod visit;

use visit::Visit;

use crate::code::algebra::{Packed, Packing, PrimeMatrix, free_columns};
use crate::code::inner::check_basis;
use crate::code::{Alphabet, CodeError, Letter, Side, TannerCode, Vertex, Word};

/// The dense system is written this many words of each row at a time, to bound the memory.
const STRIP_WORDS: usize = 64;

/// Limits on the dense system: additions of a binary word, which is a few minutes, and bytes.
const MAX_WORK: f64 = 1e11;
const MAX_BYTES: f64 = 512e6;

/// The encoder of a [`TannerCode`], found by Gaussian elimination. It knows the true dimension.
///
/// ```
/// use std::sync::Arc;
/// use tannery::code::{EliminationEncoder, TannerCode, graph::Complete, inner::AffineCode};
///
/// let code = TannerCode::new(Arc::new(AffineCode::new(1, 2, 3)?), Arc::new(Complete::new(9)))?;
/// let encoder = EliminationEncoder::new(&code)?;
/// assert_eq!(encoder.dimension(), 9);
///
/// let message = [2, 0, 1, 1, 0, 2, 2, 1, 0];
/// let word = encoder.encode(&[message])?;
/// assert!(encoder.message_columns().map(|position| word.letter(position, 0)).eq(message));
/// # Ok::<(), tannery::code::CodeError>(())
/// ```
#[derive(Debug, Clone)]
pub struct EliminationEncoder {
    alphabet: Alphabet,
    length: usize,
    visits: Vec<Visit>,
    /// The columns that no vertex solves for, in the order of the visits.
    free: Vec<usize>,
    /// The leftover checks in echelon form, with a column for each of `free`.
    system: PrimeMatrix,
    pivots: Vec<usize>,
}

impl EliminationEncoder {
    /// The most digits that a codeword may have.
    pub const MAX_COLUMNS: usize = 1 << 19;

    /// The most messages that one word may hold.
    pub const MAX_PLANES: usize = 2048;

    /// Solves the code's checks.
    ///
    /// # Errors
    ///
    /// At once, if that would take more than a few minutes or 512 MB, or the inner code's checks are
    /// out of range.
    pub fn new(code: &TannerCode) -> Result<Self, CodeError> {
        Self::with_progress(code, &mut |_| {})
    }

    /// [`Self::new`], which tells `progress` how far it is, from 0 to 1.
    ///
    /// # Errors
    ///
    /// As for [`Self::new`].
    pub fn with_progress(code: &TannerCode, progress: &mut dyn FnMut(f64)) -> Result<Self, CodeError> {
        let (alphabet, vertices) = (code.inner().alphabet(), code.graph().vertices());
        let checks = check_basis(code.inner())?;
        Self::check_size(code.inner().length(), alphabet, checks.len(), vertices)?;
        let mut is_known = vec![false; code.length() * alphabet.digits()];
        let (mut visits, mut free) = (Vec::new(), Vec::new());
        for vertex in (0..vertices).flat_map(|index| Side::BOTH.map(|side| Vertex { side, index })) {
            visits.push(Visit::new(code, vertex, &checks, &mut is_known, &mut free)?);
            progress(0.1 * vertex.index as f64 / vertices as f64);
        }
        let leftover: usize = visits.iter().map(Visit::leftover).sum();
        check_work(
            alphabet.prime(),
            leftover as f64,
            free.len() as f64,
            (is_known.len() * checks.len()) as f64,
        )?;

        let system = PrimeMatrix::new(alphabet.prime(), leftover, free.len());
        let mut encoder = Self { alphabet, length: code.length(), visits, free, system, pivots: Vec::new() };
        encoder.write_system(&mut |part| progress(0.1 + 0.3 * part));
        let most = leftover.min(encoder.free.len()) as f64;
        encoder.pivots = encoder.system.triangulate(&mut |rank| progress(0.4 + 0.6 * rank as f64 / most));
        Ok(encoder)
    }

    /// Refuses a code that is too large from its parameters alone, even before its graph is built.
    pub(crate) fn check_size(
        degree: usize,
        alphabet: Alphabet,
        redundancy: usize,
        vertices: usize,
    ) -> Result<(), CodeError> {
        let width = degree * alphabet.digits();
        let columns = vertices.saturating_mul(width);
        CodeError::check(
            "the number of digits in a codeword to be found by elimination",
            columns,
            1..=Self::MAX_COLUMNS,
        )?;
        // A real graph leaves a little more than the ideal share.
        let share = |part: usize| 1.05 * vertices as f64 * (part as f64).powi(2) / width as f64;
        check_work(
            alphabet.prime(),
            share(redundancy),
            share(width - redundancy),
            (columns * redundancy) as f64,
        )
    }

    /// The dimension over F_p: the number of digits in a message. It is K where Σ is F_p.
    pub fn dimension(&self) -> usize {
        self.free.len() - self.pivots.len()
    }

    /// The true rate.
    pub fn rate(&self) -> f64 {
        self.dimension() as f64 / self.columns() as f64
    }

    /// Where each digit of the message stands in the codeword, as `position * digits + digit`.
    pub fn message_columns(&self) -> impl Iterator<Item = usize> + '_ {
        free_columns(&self.pivots, self.free.len()).map(|index| self.free[index])
    }

    /// Encodes each message, of [`Self::dimension`] digits below p, into its own plane of a word.
    ///
    /// # Errors
    ///
    /// If there are no messages or more than [`Self::MAX_PLANES`], one has another length or a digit of
    /// p or more, or the word would be too large.
    pub fn encode(&self, messages: &[impl AsRef<[Letter]>]) -> Result<Word, CodeError> {
        let (prime, digits) = (self.alphabet.prime(), self.alphabet.digits());
        let planes = CodeError::check("the number of messages", messages.len(), 1..=Self::MAX_PLANES)?;
        let mut word = Word::zeroed(self.alphabet, self.length, planes)?;
        let mut values = PrimeMatrix::new(prime, self.columns(), planes);
        let (dimension, columns) = (self.dimension(), self.message_columns().collect::<Vec<_>>());
        for (plane, message) in messages.iter().map(AsRef::as_ref).enumerate() {
            CodeError::check("the length of a message", message.len(), dimension..=dimension)?;
            for (&column, &digit) in columns.iter().zip(message) {
                values.add(
                    column,
                    plane,
                    CodeError::check("a digit of a message", digit.into(), 0..=prime - 1)?,
                );
            }
        }
        for (row, &pivot) in self.pivots.iter().enumerate().rev() {
            let others = self.system.entries(row).skip(1);
            let terms: Vec<_> = others.map(|(index, factor)| (self.free[index], prime - factor)).collect();
            values.assign(self.free[pivot], &terms);
        }
        self.visits.iter().for_each(|visit| visit.solve(prime, &mut values));
        for position in 0..self.length {
            for plane in 0..planes {
                let letter =
                    self.alphabet.join((0..digits).map(|digit| values.get(position * digits + digit, plane)));
                word.set_letter(position, plane, letter);
            }
        }
        Ok(word)
    }

    fn columns(&self) -> usize {
        self.length * self.alphabet.digits()
    }

    /// Sets each free column to 1 in a plane of its own, and records what the leftover checks sum to.
    fn write_system(&mut self, progress: &mut dyn FnMut(f64)) {
        let prime = self.alphabet.prime();
        let strip_columns = STRIP_WORDS * Packing::new(prime).per_word();
        for (strip, columns) in self.free.chunks(strip_columns).enumerate() {
            let mut values = PrimeMatrix::new(prime, self.columns(), columns.len());
            columns.iter().enumerate().for_each(|(plane, &column)| values.add(column, plane, 1));
            let mut row = 0;
            for visit in &self.visits {
                // All is zero until the strip's first column appears.
                if visit.free_so_far > strip * strip_columns {
                    visit.solve(prime, &mut values);
                    for (sum, row) in visit.leftover_sums(&values).zip(row..) {
                        self.system.row_mut(row)[strip * STRIP_WORDS..][..sum.len()].copy_from_slice(&sum);
                    }
                }
                row += visit.leftover();
            }
            progress((strip * strip_columns + columns.len()) as f64 / self.free.len() as f64);
        }
    }
}

/// `terms` is about the number of terms in the equations by which the vertices solve for their edges.
fn check_work(prime: usize, rows: f64, columns: f64, terms: f64) -> Result<(), CodeError> {
    let packing = Packing::new(prime);
    let words = columns / packing.per_word() as f64;
    let clearing = (rows + prime as f64) * rows.min(columns) / (2 * packing.block(rows as usize)) as f64;
    let slowdown = if prime == 2 { 1.0 } else { 3.0 };
    let work = slowdown * words * (clearing + terms * f64::from(prime.ilog2()) / 2.0);
    if work > MAX_WORK || rows * words * size_of::<Packed>() as f64 > MAX_BYTES {
        return Err(CodeError::Impossible(format!(
            "the code is too large for elimination: it leaves about {rows:.0} dense checks on {columns:.0} \
             unknowns over F_{prime}; use fewer vertices or a shorter inner code"
        )));
    }
    Ok(())
}
