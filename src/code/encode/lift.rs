//! The encoder for the Cayley graphs.
//!
//! Call the n symbols with one left label a *column*. Moving a column along a generator g is
//! multiplication by ∏(1 + tᵢ) over the bits i of g, in the ring F_2[t₁..t_k]/(tᵢ²); [`change_basis`]
//! turns a column into its coefficients there. Coefficient S of the moved column is the sum of
//! the coefficients S \ T over all T ⊆ S ∩ g. So in ascending order of S, each coefficient faces
//! the checks of a single vertex, shifted by an offset made of coefficients already known.
//!
//! That sum has up to 2^k terms. So a parity column is kept half-way, moved along the low bits of
//! its generator only. Both sides then see it moved along about k/2 bits, and the terms of the
//! left side are recent enough to be in the cache. `docs/algorithm.md` has the derivation.

use super::Stripe;
use super::schedule::{Registers, Schedule};
use crate::code::bits::BitMatrix;
use crate::code::graph::Cayley;
use crate::code::inner::LineCode;
use crate::code::memory::Lanes;
use crate::code::simd::{self, InstructionSet, Kernel, LANE_BYTES, Lane, Vector};
use crate::code::{Graph, InnerCode};

/// Processors fetch cache lines in pairs, so two stripes are encoded together if their tables
/// take no more than this.
const PAIRED_TABLE_BYTES: usize = 192 << 20;

/// The low bits of a generator.
const LOW_BITS: usize = 31;

/// Columns enter and leave the table this many at a time, so that each row is met in runs.
const COLUMN_GROUP: usize = 4;

/// How many rows ahead to prefetch when crossing the table by columns.
const ROWS_AHEAD: usize = 8;

/// Likewise along a column. No graph has fewer vertices.
const SYMBOLS_AHEAD: usize = 16;

/// The working *table* has a row for each coefficient: the parity columns half-way, and then for each
/// message label both its own coefficient and that of the moved column.
#[derive(Debug)]
pub(in crate::code) struct LiftEncoder {
    vertices: usize,
    degree: usize,
    parity_labels: usize,
    generators: Vec<usize>,
    /// For each set of bits, the parity labels whose generator has them all.
    labels_with: Vec<Vec<u32>>,
    solve: Schedule,
}

/// A lane of the table that adds to what a vertex sees at a label.
#[derive(Debug, Clone, Copy)]
struct Offset {
    lane: u32,
    label: u32,
}

impl LiftEncoder {
    pub fn new(code: &LineCode, graph: &Cayley) -> Self {
        let parity_labels = 2 * code.redundancy();
        let mut labels_with = vec![Vec::new(); graph.vertices()];
        for (label, &generator) in graph.generators()[..parity_labels].iter().enumerate() {
            subsets(generator).for_each(|bits| labels_with[bits].push(label as u32));
        }
        Self {
            vertices: graph.vertices(),
            degree: code.length(),
            parity_labels,
            generators: graph.generators().to_vec(),
            labels_with,
            solve: solve_one_vertex(code, graph),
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
        let stripes: Vec<Stripe> = Stripe::all(symbol_size).collect();
        let table = self.vertices * self.row_lanes();
        let together = if 2 * table * LANE_BYTES <= PAIRED_TABLE_BYTES { stripes.len().min(2) } else { 1 };
        let columns = COLUMN_GROUP * self.column_lanes();
        let (mut registers, rest) = Registers::split_off(scratch, columns + together * table);
        let (columns, tables) = rest.split_at_mut(columns);
        for stripes in stripes.chunks(together) {
            let tables = &mut tables[..stripes.len() * table];
            simd::run_with(
                widest,
                Encode {
                    encoder: self,
                    stripes,
                    message,
                    parity,
                    registers: &mut registers,
                    columns,
                    tables,
                },
            );
        }
    }

    fn row_lanes(&self) -> usize {
        2 * self.degree - self.parity_labels
    }

    /// One more than needed, so that columns side by side do not share cache sets.
    fn column_lanes(&self) -> usize {
        self.vertices + 1
    }

    /// Lists what earlier coefficients add to this one when columns move along the bits in `mask`.
    #[inline(always)]
    fn list_offsets(&self, coefficient: usize, mask: usize, offsets: &mut Vec<Offset>) {
        offsets.clear();
        for bits in subsets(coefficient & mask).filter(|&bits| bits != 0) {
            let row = ((coefficient ^ bits) * self.row_lanes()) as u32;
            offsets.extend(self.labels_with[bits].iter().map(|&label| Offset { lane: row + label, label }));
        }
    }

    /// Fills in the parity of each row. What the next row needs is prefetched meanwhile, which
    /// hides most of the wait for memory behind the arithmetic.
    #[inline(always)]
    fn solve_rows<V: Vector>(&self, table: &mut [Lane], registers: &mut Registers) {
        let (degree, parity, row_lanes) = (self.degree, self.parity_labels, self.row_lanes());
        let (mut low, mut high) = (Vec::new(), Vec::new());
        for coefficient in 0..self.vertices {
            let (own, seen) = registers.lanes()[..2 * degree].split_at_mut(degree);
            seen[..parity].iter_mut().for_each(|lane| V::zero().store(lane));
            let row = coefficient * row_lanes;
            self.list_offsets(coefficient, LOW_BITS, &mut low);
            add_offsets::<V>(&low, table, seen);
            for (sum, lane) in seen[..parity].iter().zip(&mut table[row..]) {
                V::load(sum).store(lane);
            }
            add_offsets::<V>(&high, table, seen);
            for (label, [still, moved]) in (parity..degree).zip(table[row + parity..].as_chunks().0) {
                V::load(still).store(&mut own[label]);
                V::load(moved).store(&mut seen[label]);
            }

            self.list_offsets((coefficient + 1) % self.vertices, !LOW_BITS, &mut high);
            let (mut in_order, mut scattered) = (row + row_lanes, high.iter());
            self.solve.run::<V>(
                registers,
                #[inline(always)]
                || {
                    simd::prefetch(table, in_order);
                    in_order += 1;
                    if let Some(offset) = scattered.next() {
                        simd::prefetch(table, offset.lane as usize);
                    }
                },
            );
            for (solved, lane) in registers.lanes()[..parity].iter().zip(&mut table[row..]) {
                V::load(solved).plus(lane).store(lane);
            }
        }
    }
}

#[inline(always)]
fn add_offsets<V: Vector>(offsets: &[Offset], table: &[Lane], sums: &mut [Lane]) {
    for offset in offsets {
        let sum = &mut sums[offset.label as usize];
        V::load(sum).plus(&table[offset.lane as usize]).store(sum);
    }
}

/// Steps that find the 2·redundancy parity labels of one coefficient. On entry the first d
/// registers hold its message labels, and the next d what a right vertex would see if the parity
/// were zero.
///
/// The first half of the parity settles the left checks whatever the second half is. So the
/// second half is chosen to cancel the right checks, which takes one small dense product.
fn solve_one_vertex(code: &LineCode, graph: &Cayley) -> Schedule {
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

    // To stay in the first-level cache, the syndromes replace the provisional first half, and the
    // product's tables replace what the right vertex sees.
    let seen = degree;
    let mut schedule = Schedule::default();
    schedule.push_inner_encoding(code, second_half.clone());
    (0..redundancy).for_each(|label| schedule.push(seen + label, [seen + label, label]));
    for (row, line) in right_lines().enumerate() {
        schedule.push(row, line.map(|label| seen + label));
    }
    schedule.push_product(&inverse, 0..redundancy, second_half.start, seen);
    schedule.push_inner_encoding(code, 0..0);
    schedule
}

struct Encode<'a, 'r> {
    encoder: &'a LiftEncoder,
    stripes: &'a [Stripe],
    message: &'a [u8],
    parity: &'a mut [u8],
    registers: &'a mut Registers<'r>,
    columns: &'a mut [Lane],
    /// One for each stripe.
    tables: &'a mut [Lane],
}

impl Kernel for Encode<'_, '_> {
    #[inline(always)]
    fn run<V: Vector>(mut self) {
        let LiftEncoder { vertices, degree, parity_labels, .. } = *self.encoder;
        for label in (parity_labels..degree).step_by(COLUMN_GROUP / 2) {
            self.load_message::<V>(label, (degree - label).min(COLUMN_GROUP / 2));
        }
        for table in self.tables.chunks_exact_mut(vertices * self.encoder.row_lanes()) {
            self.encoder.solve_rows::<V>(table, self.registers);
        }
        for label in (0..parity_labels).step_by(COLUMN_GROUP) {
            self.store_parity::<V>(label, (parity_labels - label).min(COLUMN_GROUP));
        }
    }
}

impl Encode<'_, '_> {
    /// Puts `count` message columns, from label `first` on, into the tables.
    #[inline(always)]
    fn load_message<V: Vector>(&mut self, first: usize, count: usize) {
        let LiftEncoder { vertices, parity_labels, ref generators, .. } = *self.encoder;
        let (row_lanes, column_lanes) = (self.encoder.row_lanes(), self.encoder.column_lanes());
        for (stripe, table) in self.stripes.iter().zip(self.tables.chunks_exact_mut(vertices * row_lanes)) {
            for (label, pair) in (first..first + count).zip(self.columns.chunks_exact_mut(2 * column_lanes)) {
                let (still, moved) = pair.split_at_mut(column_lanes);
                let (still, moved) = (&mut still[..vertices], &mut moved[..vertices]);
                for start in (0..vertices).step_by(SYMBOLS_AHEAD) {
                    let first = (label - parity_labels) * vertices + start;
                    stripe.prefetch(self.message, first + SYMBOLS_AHEAD, SYMBOLS_AHEAD);
                    stripe.read::<V>(self.message, first, &mut still[start..][..SYMBOLS_AHEAD]);
                }
                for (vertex, lane) in moved.iter_mut().enumerate() {
                    V::load(&still[vertex ^ generators[label]]).store(lane);
                }
                change_basis::<V>(still);
                change_basis::<V>(moved);
            }
            for row in 0..vertices {
                let start = row * row_lanes + 2 * first - parity_labels;
                prefetch_run(table, start + ROWS_AHEAD * row_lanes);
                for (column, lane) in table[start..][..2 * count].iter_mut().enumerate() {
                    V::load(&self.columns[column * column_lanes + row]).store(lane);
                }
            }
        }
    }

    /// Takes `count` parity columns, from label `first` on, out of the tables.
    #[inline(always)]
    fn store_parity<V: Vector>(&mut self, first: usize, count: usize) {
        let (vertices, row_lanes, column_lanes) =
            (self.encoder.vertices, self.encoder.row_lanes(), self.encoder.column_lanes());
        for (stripe, table) in self.stripes.iter().zip(self.tables.chunks_exact(vertices * row_lanes)) {
            for row in 0..vertices {
                let start = row * row_lanes + first;
                prefetch_run(table, start + ROWS_AHEAD * row_lanes);
                for (column, lane) in table[start..][..count].iter().enumerate() {
                    V::load(lane).store(&mut self.columns[column * column_lanes + row]);
                }
            }
            for (label, column) in (first..first + count).zip(self.columns.chunks_exact_mut(column_lanes)) {
                change_basis::<V>(&mut column[..vertices]);
                for start in (0..vertices).step_by(SYMBOLS_AHEAD) {
                    stripe.prefetch(self.parity, label * vertices + start + SYMBOLS_AHEAD, SYMBOLS_AHEAD);
                    let back = self.encoder.generators[label] & LOW_BITS;
                    let lanes = (start..start + SYMBOLS_AHEAD).map(|vertex| &column[vertex ^ back]);
                    stripe.write::<V>(self.parity, label * vertices + start, lanes);
                }
            }
        }
    }
}

#[inline(always)]
fn prefetch_run(table: &[Lane], start: usize) {
    (start..start + COLUMN_GROUP).for_each(|lane| simd::prefetch(table, lane));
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
