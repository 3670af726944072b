//! The encoder for the Cayley graphs.
//!
//! Call the n symbols with one left label a *column*. Moving a column along a generator g is
//! multiplication by ∏(1 + tᵢ) over the bits i of g, in the ring F_2[t₁..t_k]/(tᵢ²); [`change_basis`]
//! turns a column into its coefficients there. Coefficient S of the moved column is the sum of
//! the coefficients S \ T over all T ⊆ S ∩ g. So in ascending order of S, each coefficient faces
//! the checks of a single vertex, shifted by an offset made of coefficients already known.
//!
//! This is the recursion over 2-lifts with its levels fused: each symbol crosses the memory bus a
//! few times rather than once for each level. `docs/algorithm.md` has the derivation.

use super::Stripe;
use super::schedule::Schedule;
use crate::code::bits::BitMatrix;
use crate::code::graph::Cayley;
use crate::code::inner::LineCode;
use crate::code::simd::{self, InstructionSet, Kernel, Lane, Lanes, Vector};
use crate::code::{Graph, InnerCode};

/// Coefficients are solved in tiles of this many, which stay in the second-level cache.
const TILE: usize = 16;

type Tile = [Lane; TILE];

#[derive(Debug)]
pub(in crate::code) struct LiftEncoder {
    vertices: usize,
    degree: usize,
    parity_labels: usize,
    generators: Vec<usize>,
    /// For each coefficient of a tile, the steps that fetch its inputs and keep its results.
    around: Vec<[Schedule; 2]>,
    solve: Schedule,
    plan: Plan,
}

/// Where things lie among the lanes that the schedules work on. The first d are the coefficient
/// being solved.
#[derive(Debug, Clone, Copy)]
struct Plan {
    /// What a right vertex sees; once that is spent, the four-Russians tables.
    seen: usize,
    syndromes: usize,
    /// The tile's own coefficients, one row of d for each.
    own: usize,
    /// The same, plus what earlier tiles add to them.
    carried: usize,
    end: usize,
}

impl Plan {
    fn new(degree: usize, redundancy: usize) -> Self {
        let syndromes = degree + degree.max(Schedule::table_lanes(redundancy));
        let own = syndromes + redundancy;
        Self { seen: degree, syndromes, own, carried: own + TILE * degree, end: own + 2 * TILE * degree }
    }
}

impl LiftEncoder {
    pub fn new(code: &LineCode, graph: &Cayley) -> Self {
        let (degree, parity_labels) = (code.length(), 2 * code.redundancy());
        let plan = Plan::new(degree, code.redundancy());
        let around = (0..TILE).map(|coefficient| {
            let own = plan.own + coefficient * degree;
            let carried = |coefficient: usize, label: usize| plan.carried + coefficient * degree + label;
            let [mut before, mut after] = [Schedule::default(), Schedule::default()];
            for (label, &generator) in graph.generators().iter().enumerate() {
                let terms =
                    subsets(coefficient & generator).map(|subset| carried(coefficient ^ subset, label));
                before.push(plan.seen + label, terms);
                if label < parity_labels {
                    after.push(own + label, [label]);
                    // Only a later coefficient that differs by bits of the generator reads this.
                    if !coefficient & (generator % TILE) != 0 {
                        after.push(carried(coefficient, label), [carried(coefficient, label), label]);
                    }
                }
            }
            (parity_labels..degree).for_each(|label| before.push(label, [own + label]));
            [before, after]
        });
        Self {
            vertices: graph.vertices(),
            degree,
            parity_labels,
            generators: graph.generators().to_vec(),
            around: around.collect(),
            solve: solve_one_vertex(code, graph, plan),
            plan,
        }
    }

    pub fn encode(
        &self,
        widest: InstructionSet,
        message: &[u8],
        parity: &mut [u8],
        symbol_size: usize,
        scratch: &mut Lanes,
    ) {
        let lanes = scratch.reuse(self.plan.end + self.degree * self.vertices);
        let (lanes, columns) = lanes.split_at_mut(self.plan.end);
        for stripe in Stripe::all(symbol_size) {
            simd::run_with(widest, Encode { encoder: self, stripe, message, parity, lanes, columns });
        }
    }

    /// Solves the `index`-th tile of every column, given all earlier ones.
    #[inline(always)]
    fn solve_tile<V: Vector>(&self, index: usize, tiles: &mut [Tile], lanes: &mut [Lane]) {
        let (degree, per_column) = (self.degree, self.vertices / TILE);
        let (own, carried) = lanes[self.plan.own..].split_at_mut(TILE * degree);
        for (label, column) in tiles.chunks_exact(per_column).enumerate() {
            let mut sum = [V::zero(); TILE];
            if label >= self.parity_labels {
                for coefficient in 0..TILE {
                    sum[coefficient] = V::load(&column[index][coefficient]);
                    sum[coefficient].store(&mut own[coefficient * degree + label]);
                }
            }
            for subset in subsets(index & (self.generators[label] / TILE)).filter(|&subset| subset != 0) {
                for (sum, lane) in sum.iter_mut().zip(&column[index ^ subset]) {
                    *sum = sum.plus(lane);
                }
            }
            for coefficient in 0..TILE {
                sum[coefficient].store(&mut carried[coefficient * degree + label]);
            }
        }
        for [before, after] in &self.around {
            before.run::<V>(lanes);
            self.solve.run::<V>(lanes);
            after.run::<V>(lanes);
        }
        let own = &lanes[self.plan.own..];
        for (label, column) in tiles.chunks_exact_mut(per_column).take(self.parity_labels).enumerate() {
            for (coefficient, lane) in column[index].iter_mut().enumerate() {
                V::load(&own[coefficient * degree + label]).store(lane);
            }
        }
    }
}

/// Steps that find the 2·redundancy parity labels of one coefficient. On entry the information
/// labels are in place, and `seen` holds what a right vertex would see if the parity were zero.
///
/// The first half of the parity settles the left checks whatever the second half is. So the
/// second half is chosen to cancel the right checks, which takes one small dense product.
fn solve_one_vertex(code: &LineCode, graph: &Cayley, plan: Plan) -> Schedule {
    let (degree, redundancy) = (code.length(), code.redundancy());
    let second_half = redundancy..2 * redundancy;
    let right_lines = || code.basis().map(|line| line.iter().map(|&point| graph.left_labels()[point]));

    // Reduce [left checks | 0] over [right checks | identity]: the rows of the second half then
    // say which right syndromes add up to each of its points.
    let left = code.basis().map(<[usize]>::to_vec);
    let right = right_lines().enumerate().map(|(row, line)| line.chain([degree + row]).collect());
    let mut stacked = BitMatrix::from_supports(degree + redundancy, left.chain(right));
    stacked.eliminate(0, 0..2 * redundancy);
    let stacked = &stacked;
    let inverse = second_half
        .clone()
        .map(|row| (0..redundancy).filter(move |column| stacked.get(row, degree + column)));
    let inverse = BitMatrix::from_supports(redundancy, inverse);

    let mut schedule = Schedule::default();
    schedule.push_inner_encoding(code, second_half.clone());
    (0..redundancy).for_each(|label| schedule.push(plan.seen + label, [plan.seen + label, label]));
    for (row, line) in right_lines().enumerate() {
        schedule.push(plan.syndromes + row, line.map(|label| plan.seen + label));
    }
    schedule.push_product(&inverse, plan.syndromes..plan.own, second_half.start, plan.seen);
    schedule.push_inner_encoding(code, 0..0);
    schedule
}

struct Encode<'a> {
    encoder: &'a LiftEncoder,
    stripe: Stripe,
    message: &'a [u8],
    parity: &'a mut [u8],
    lanes: &'a mut [Lane],
    columns: &'a mut [Lane],
}

impl Kernel for Encode<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let LiftEncoder { vertices, parity_labels, .. } = *self.encoder;
        for (index, column) in self.columns.chunks_exact_mut(vertices).skip(parity_labels).enumerate() {
            self.stripe.read::<V>(self.message, index * vertices, column);
            change_basis::<V>(column);
        }
        for index in 0..vertices / TILE {
            self.encoder.solve_tile::<V>(index, self.columns.as_chunks_mut().0, self.lanes);
        }
        for (index, column) in self.columns.chunks_exact_mut(vertices).take(parity_labels).enumerate() {
            change_basis::<V>(column);
            self.stripe.write::<V>(self.parity, index * vertices, column);
        }
    }
}

/// Every subset of the bits of `set`, from `set` down to the empty one.
#[inline(always)]
fn subsets(set: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), move |&subset| subset.checked_sub(1).map(|below| below & set))
}

/// Replaces each lane by the sum of those whose index contains its bits. This takes a column to
/// its coefficients and, being its own inverse, back.
#[inline(always)]
fn change_basis<V: Vector>(column: &mut [Lane]) {
    let mut stride = 1;
    while stride < column.len() {
        stride *= match column.len() / stride {
            2 => butterflies::<V, 2>(column, stride),
            4 | 16 => butterflies::<V, 4>(column, stride),
            _ => butterflies::<V, 8>(column, stride),
        };
    }
}

/// The levels of [`change_basis`] from `stride` up to `RADIX * stride`, in registers.
#[inline(always)]
fn butterflies<V: Vector, const RADIX: usize>(column: &mut [Lane], stride: usize) -> usize {
    for group in column.chunks_exact_mut(RADIX * stride) {
        for start in 0..stride {
            let mut values = [V::zero(); RADIX];
            for index in 0..RADIX {
                values[index] = V::load(&group[start + index * stride]);
            }
            for level in 0..RADIX.ilog2() {
                for index in 0..RADIX {
                    if index >> level & 1 == 0 {
                        values[index] = values[index].xor(values[index | 1 << level]);
                    }
                }
            }
            for index in 0..RADIX - 1 {
                values[index].store(&mut group[start + index * stride]);
            }
        }
    }
    RADIX
}
