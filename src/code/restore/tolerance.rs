//! How many shards may be lost, for whole reads and for local ones.
//!
//! A lost shard erases the same classes at every vertex, so these are facts about the checks of
//! one left and one right vertex, and hold for every number of vertices. Finding them means trying
//! thousands of sets, so they are tabulated here, and the tests below work them out anew.

use super::sharding::{Sharding, Shards};
use crate::code::algebra::BitMatrix;
use crate::code::decode::may_elect;
use crate::code::hashes::parts;
use crate::code::{Decoder, GraphKind, InnerCode, Plane, Side};

/// For each number of shards from 1 on.
type Row = [u8; Sharding::MAX_SHARDS];

/// The losses that whole reads tolerate, and those that local reads do.
fn table(inner: Plane, graph: GraphKind) -> [Row; 2] {
    match (inner, graph) {
        // The lines of both sides determine the parity's worth of strips, and one side's half of that.
        (Plane::Array(array), _) => [array.parity(), array.slopes()]
            .map(|strips| std::array::from_fn(|index| (strips * (index + 1) / array.width()) as u8)),
        (Plane::Ag8, GraphKind::Ramanujan) => [
            [0, 1, 2, 3, 2, 4, 5, 5, 6, 5, 7, 7, 9, 8, 7, 9],
            [0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3],
        ],
        (Plane::Ag8, GraphKind::Complete) => [
            [0, 1, 1, 1, 2, 2, 3, 3, 4, 4, 4, 5, 5, 5, 5, 5],
            [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3],
        ],
        (Plane::Ag16, GraphKind::Ramanujan) => [
            [0, 1, 1, 2, 3, 3, 4, 4, 5, 5, 6, 7, 7, 8, 8, 9],
            [0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 3, 4],
        ],
        (Plane::Ag16, GraphKind::Complete) => [
            [0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5],
            [0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3, 3],
        ],
        (Plane::Ag32, GraphKind::Ramanujan) => [
            [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 7],
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1],
        ],
        (Plane::Ag32, GraphKind::Complete) => [
            [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3],
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1],
        ],
    }
}

impl Sharding {
    /// How many shards may be lost, whichever they are, with [`Self::restore`] still succeeding.
    pub fn losses_tolerated(&self) -> usize {
        self.tabulated()[0]
    }

    /// How many shards may be lost, whichever they are, with the `adaptive` and `checksum` decoders
    /// still reading any position within the default budget.
    pub fn local_losses(&self) -> usize {
        self.tabulated()[1]
    }

    fn tabulated(&self) -> [usize; 2] {
        let spec = self.code().spec();
        table(spec.inner, spec.graph).map(|row| usize::from(row[self.shards() - 1]))
    }

    /// False only if a read of this position is certain to refuse while the `lost` shards are out,
    /// or, with an array code, would have to search much of the codeword.
    pub(crate) fn could_read_locally(&self, decoder: Decoder, position: usize, lost: Shards) -> bool {
        if lost == 0 {
            return true;
        }
        let code = self.code();
        let is_readable = lost & self.set_of(code.class(position)) == 0;
        let has_witness = || {
            let erased = self.classes_of(lost);
            let witnessed = code.class_checks().map(|checks| witnessed(&checks, &erased));
            move |position: usize, side: Side| witnessed[side as usize].contains(&code.class(position))
        };
        match decoder {
            Decoder::None => is_readable,
            Decoder::Checksum if is_readable => true,
            // A part of a vertex that the lost shards spare is verified by itself.
            Decoder::Verified => {
                let (erased, vertex) = (self.classes_of(lost), position - position % code.lines().length());
                let is_spared = |points: &[usize]| {
                    points.contains(&(position - vertex))
                        && points.iter().all(|point| !erased.contains(&code.class(vertex + point)))
                };
                parts(code.lines()).into_iter().any(is_spared)
                    || lost.count_ones() as usize <= self.local_losses()
                    || !code.lines().is_sparse() && vertices_fill(&code.class_checks(), erased.clone())
            }
            Decoder::Checksum | Decoder::Adaptive if code.lines().is_sparse() => {
                lost.count_ones() as usize <= self.local_losses()
            }
            Decoder::Checksum => {
                let has_witness = has_witness();
                Side::BOTH.into_iter().any(|side| has_witness(position, side))
            }
            Decoder::Adaptive if lost.count_ones() as usize <= self.local_losses() => true,
            Decoder::Adaptive => may_elect(code.lines(), code.tanner().graph(), position, &has_witness()),
            Decoder::Paper(_) => (lost.count_ones() as usize) < self.shards(),
        }
    }
}

/// The classes whose value a vertex with these checks can tell from its other, unerased edges.
fn witnessed(checks: &BitMatrix, erased: &[usize]) -> Vec<usize> {
    let undetermined = checks.undetermined(erased);
    let rebuilt = erased.iter().copied().filter(|class| !undetermined.contains(class));
    checks.avoiding(erased).covered_columns().into_iter().chain(rebuilt).collect()
}

/// The erasure steps of the vertex decoder, on the two sides in turn.
fn vertices_fill(checks: &[BitMatrix; 2], mut erased: Vec<usize>) -> bool {
    loop {
        let before = erased.len();
        erased = checks[1].undetermined(&checks[0].undetermined(&erased));
        if erased.is_empty() || erased.len() == before {
            return erased.is_empty();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeSpec, LocalRead, StoredCode};

    /// Whether the classes of every set are independent columns of `checks`, with `spare` to spare.
    fn all_independent(sharding: &Sharding, checks: &BitMatrix, size: usize, spare: usize) -> bool {
        let sets = sharding.sets_of(size);
        let sizes: Vec<usize> =
            (0..sharding.shards()).map(|shard| sharding.classes_of(1 << shard).len()).collect();
        let unknowns = |set: Shards| super::super::members(set).map(|shard| sizes[shard]).sum::<usize>();
        // In batches, so that a size that is too large is found out early.
        sets.iter().all(|&set| unknowns(set) + spare <= checks.rows())
            && sets.chunks(256).all(|sets| {
                let mut holds = true;
                sharding.eliminate_sets(checks, sets, &mut |set, left| {
                    holds &= left.rows() + unknowns(set) == checks.rows();
                });
                holds
            })
    }

    fn survives(sharding: &Sharding, losses: usize) -> bool {
        match sharding.code().columns() {
            Some(columns) => all_independent(sharding, &columns.check_matrix(), losses, 0),
            None => {
                let checks = sharding.code().class_checks();
                sharding
                    .sets_of(losses)
                    .into_iter()
                    .all(|set| vertices_fill(&checks, sharding.classes_of(set)))
            }
        }
    }

    fn reads_locally(sharding: &Sharding, losses: usize) -> bool {
        // A vertex speaks for a readable edge only if a spare check covers it, and each does so
        // half the time. With this many, stand-ins make up for the few edges that are left out.
        const SPARE: usize = 5;
        let lines = sharding.code().lines();
        // Each member of two lines reads lines until one is whole, or else its whole vertex. Some
        // reads need a third line of members, so the mean must leave room for that.
        let whole_line = (1.0 - losses as f64 / sharding.shards() as f64).powi(lines.queries() as i32);
        let per_member = (lines.queries() as f64 / whole_line).min(lines.length() as f64);
        3.0 * lines.queries() as f64 * per_member <= LocalRead::DEFAULT_MAX_QUERIES as f64
            && sharding
                .code()
                .class_checks()
                .iter()
                .all(|side| all_independent(sharding, side, losses, SPARE))
    }

    #[test]
    fn the_table_is_what_trying_every_set_gives() {
        let mut mismatches = String::new();
        for inner in [Plane::Ag8, Plane::Ag16, Plane::Ag32] {
            for graph in [GraphKind::Ramanujan, GraphKind::Complete] {
                let vertices = *CodeSpec::vertex_limits(inner, graph).start();
                let code = StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap();
                let found: [Row; 2] = [survives, reads_locally].map(|holds| {
                    std::array::from_fn(|index| {
                        let sharding = Sharding::new(code.clone(), index + 1).unwrap();
                        (1..=index).rev().find(|&losses| holds(&sharding, losses)).unwrap_or(0) as u8
                    })
                });
                if found != table(inner, graph) {
                    mismatches += &format!("(Plane::{inner:?}, GraphKind::{graph:?}) => {found:?},\n");
                }
            }
        }
        assert!(mismatches.is_empty(), "the table should have\n{mismatches}");
    }
}
