//! Filling single erasures on top of lost columns.
//!
//! Solve for the lost columns as if the erased symbols were zero. The spare checks then fail, by
//! amounts that are linear in the erased symbols, so each spare check at each vertex is an
//! equation in them. Its coefficients come from solving for an *impulse*: a word with a single 1.
//! The graph looks the same from every vertex, so one impulse serves all the erasures of a label,
//! and the impulses of many labels share a solution as bit planes.

use super::Effort;
use crate::code::Codeword;
use crate::code::algebra::Equations;
use crate::code::columns::Columns;
use crate::code::encode::Solver;
use crate::code::pinned::PinnedRandom;

/// The impulses that are solved together. Their codeword is within the limit for every code.
const IMPULSES: usize = 256;

const IMPULSE_BYTES: usize = IMPULSES / 8;

/// Equations are as good as random, so one that tells nothing new is rare while unknowns are open.
/// After this many, the rest are taken to be undetermined.
const MAX_IDLE_EQUATIONS: usize = 2048;

/// A label and a left vertex.
pub(super) type Erasure = (usize, usize);

/// Computes the `erasures`, which lie outside the solver's unknown columns.
pub(super) fn fill(
    columns: &Columns,
    solver: &Solver,
    erasures: &[Erasure],
    codeword: &mut Codeword,
    effort: &mut Effort,
) -> bool {
    let (vertices, symbol_size) = (columns.vertices(), codeword.symbol_size());
    let mut labels: Vec<usize> = erasures.iter().map(|&(label, _)| label).collect();
    labels.sort_unstable();
    labels.dedup();
    let solutions = 2 + labels.len().div_ceil(IMPULSES) as u64;
    if !effort.spend(Equations::work(erasures.len(), symbol_size) + solutions * effort.solution) {
        return false;
    }
    let Some(responses) = Responses::new(columns, solver, &labels, codeword) else { return false };
    let impulses: Vec<(usize, usize)> = erasures
        .iter()
        .map(|&(label, vertex)| (labels.partition_point(|&other| other < label), vertex))
        .collect();

    solver.solve(codeword, |_| true);
    let mut order: Vec<usize> = (0..solver.spare_checks().len() * vertices).collect();
    PinnedRandom::new(0).shuffle(&mut order);
    let (mut equations, mut syndrome) = (Equations::new(erasures.len(), symbol_size), vec![0; symbol_size]);
    for (tried, equation) in order.into_iter().enumerate() {
        if equations.is_determined() || tried > equations.rank() + MAX_IDLE_EQUATIONS {
            break;
        }
        let (spare, vertex) = (equation / vertices, equation % vertices);
        syndrome.fill(0);
        columns.add_syndrome(codeword, solver.spare_checks()[spare], vertex, &mut syndrome);
        let coefficients = impulses.iter().map(|&(impulse, at)| responses.get(spare, vertex ^ at, impulse));
        if !equations.add(coefficients, &syndrome) {
            return false;
        }
    }
    let Some(symbols) = equations.solve() else { return false };
    for (&(label, vertex), symbol) in erasures.iter().zip(symbols.chunks_exact(symbol_size)) {
        codeword.set_slot(columns.slot(label, vertex), Some(symbol));
    }
    true
}

/// For each spare check and vertex, a bit for each impulse at left vertex 0: the syndrome that it leaves.
struct Responses {
    vertices: usize,
    /// The bytes for one check at one vertex.
    width: usize,
    bits: Vec<u8>,
}

impl Responses {
    fn new(columns: &Columns, solver: &Solver, labels: &[usize], like: &Codeword) -> Option<Self> {
        let (vertices, width) = (columns.vertices(), labels.len().div_ceil(8));
        let mut bits = vec![0; solver.spare_checks().len() * vertices * width];
        for (batch, labels) in labels.chunks(IMPULSES).enumerate() {
            let size = labels.len().div_ceil(8);
            let mut impulses = Codeword::zeroed(like.code().clone(), size).ok()?;
            for (plane, &label) in labels.iter().enumerate() {
                let slot = columns.slot(label, 0);
                impulses.bytes_mut(slot..slot + 1)[plane / 8] = 1 << (plane % 8);
            }
            solver.solve(&mut impulses, |_| true);
            for (equation, response) in bits.chunks_exact_mut(width).enumerate() {
                let (check, vertex) = (solver.spare_checks()[equation / vertices], equation % vertices);
                columns.add_syndrome(
                    &impulses,
                    check,
                    vertex,
                    &mut response[batch * IMPULSE_BYTES..][..size],
                );
            }
        }
        Some(Self { vertices, width, bits })
    }

    #[inline]
    fn get(&self, spare: usize, vertex: usize, impulse: usize) -> bool {
        self.bits[(spare * self.vertices + vertex) * self.width + impulse / 8] >> (impulse % 8) & 1 == 1
    }
}
