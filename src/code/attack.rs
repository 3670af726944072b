//! Sets of positions chosen to mislead a read of one position. None depends on the message.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::inner::LineCode;
use super::{CodeError, InnerCode, Side, TannerCode, Vertex};
use crate::code::algebra::Field;

/// With 16 vertices, one ellipse of `ag32` in eight misses all the edges parallel to the target.
const ELLIPSE_DRAWS: usize = 512;

const ELIMINATIONS: usize = 4;

/// Every edge at the two vertices of a position below N, ascending.
pub(crate) fn neighborhood(code: &TannerCode, position: usize) -> Vec<usize> {
    let graph = code.graph();
    let at = |side| {
        let vertex = graph.endpoint(position, side).0;
        (0..graph.degree()).map(move |label| graph.position(vertex, label))
    };
    sorted(Side::BOTH.into_iter().flat_map(at).collect())
}

/// A light inner codeword through `position` at each of its vertices, ascending. Adding one mask
/// to all these positions leaves both vertices valid.
pub(crate) fn forged(code: &TannerCode, position: usize, seed: u64) -> Result<Vec<usize>, CodeError> {
    crafted(code, position, 0, seed)
}

/// [`forged`], one level deeper: up to `branches` of its other edges, from the two vertices in
/// turn, get a light codeword at their far vertex too.
///
/// Every line through `position` holds such an edge. Once all are covered, each vertex that a tree
/// of depth two consults about them is valid and vouches for the error.
pub(crate) fn crafted(
    code: &TannerCode,
    position: usize,
    branches: usize,
    seed: u64,
) -> Result<Vec<usize>, CodeError> {
    CodeError::check("position", position, 0..=code.length().saturating_sub(1))?;
    let mut forger = Forger::new(code, seed)?;
    let mut forge = |edge: usize, side: Side, spared: &[Vertex]| {
        forger.light_codeword(edge, side, spared).ok_or_else(|| {
            CodeError::Impossible(format!(
                "found no inner codeword through position {edge} that spares the other forged vertices; use more vertices"
            ))
        })
    };
    let mut spared = Side::BOTH.map(|side| code.graph().endpoint(position, side).0).to_vec();
    let (left, right) = (forge(position, Side::Left, &spared)?, forge(position, Side::Right, &spared)?);
    let mut outward: Vec<_> = [(&left, Side::Right), (&right, Side::Left)]
        .into_iter()
        .flat_map(|(edges, far_side)| {
            edges.iter().enumerate().map(move |(rank, &edge)| (rank, edge, far_side))
        })
        .collect();
    outward.sort_by_key(|&(rank, ..)| rank);
    outward.truncate(branches);
    spared.extend(outward.iter().map(|&(_, edge, side)| code.graph().endpoint(edge, side).0));
    let mut positions = [vec![position], left, right].concat();
    for (_, edge, side) in outward {
        positions.extend(forge(edge, side, &spared)?);
    }
    Ok(sorted(positions))
}

fn sorted(mut positions: Vec<usize>) -> Vec<usize> {
    positions.sort_unstable();
    positions.dedup();
    positions
}

struct Forger<'a> {
    code: &'a TannerCode,
    lines: &'a LineCode,
    /// GF(h²), if the code has the length of a punctured plane.
    plane: Option<Field>,
    random: Xoshiro256PlusPlus,
}

impl<'a> Forger<'a> {
    fn new(code: &'a TannerCode, seed: u64) -> Result<Self, CodeError> {
        let lines = code.inner().as_lines().ok_or_else(|| {
            CodeError::Impossible(format!(
                "forging needs a binary code of lines, which {} is not",
                code.inner().name()
            ))
        })?;
        let size = (lines.queries() + 1).pow(2);
        let plane = Field::new(size).ok().filter(|_| size == lines.length() + 1);
        Ok(Self { code, lines, plane, random: Xoshiro256PlusPlus::seed_from_u64(seed) })
    }

    /// The other edges of a light codeword through `position` at its vertex on `side`. None of
    /// them leads to a `spared` vertex.
    fn light_codeword(&mut self, position: usize, side: Side, spared: &[Vertex]) -> Option<Vec<usize>> {
        let (graph, lines, random) = (self.code.graph(), self.lines, &mut self.random);
        let (vertex, point) = graph.endpoint(position, side);
        let far = |label| Vertex { side: side.other(), index: graph.follow(vertex, label).0 };
        let is_free = |label: usize| label != point && !spared.contains(&far(label));
        let from_plane = self.plane.as_ref().and_then(|plane| {
            let mut ellipses = (0..ELLIPSE_DRAWS).map(|_| ellipse(plane, lines.queries() + 1, point, random));
            ellipses.find(|others| others.iter().all(|&label| is_free(label)) && closes(lines, point, others))
        });
        let others = from_plane.or_else(|| {
            let mut free: Vec<usize> = (0..lines.length()).filter(|&label| is_free(label)).collect();
            (0..ELIMINATIONS).filter_map(|_| solve(lines, point, &mut free, random)).min_by_key(Vec::len)
        })?;
        Some(others.into_iter().map(|label| graph.position(vertex, label)).collect())
    }
}

/// The other h points of a random ellipse through `point`, centred on the missing origin.
///
/// In characteristic 2 every tangent of an ellipse passes through its centre, so each line that
/// misses the origin meets it twice or not at all. The ellipse is the image of the circle
/// z^(h+1) = 1 under z + b·z^h, turned to pass through `point`.
fn ellipse(plane: &Field, order: usize, point: usize, random: &mut impl Rng) -> Vec<usize> {
    let length = order * order - 1;
    let skew = plane.power(random.random_range(0..length));
    let image = |step: usize| {
        let exponent = (order - 1) * step;
        plane.logarithm(plane.add(plane.power(exponent), plane.multiply(skew, plane.power(order * exponent))))
    };
    (1..=order).map(|step| (point + length + image(step) - image(0)) % length).collect()
}

/// Whether `point` and `others` are distinct and make up a codeword.
fn closes(lines: &LineCode, point: usize, others: &[usize]) -> bool {
    let mut is_odd = vec![false; lines.lines().len()];
    for &line in others.iter().chain([&point]).flat_map(|&point| lines.lines_through(point)) {
        is_odd[line] ^= true;
    }
    !is_odd.contains(&true) && sorted(others.to_vec()).len() == others.len()
}

/// Writes the check column of `point` as a sum of `free` columns, taken in a random order.
fn solve(lines: &LineCode, point: usize, free: &mut [usize], random: &mut impl Rng) -> Option<Vec<usize>> {
    free.shuffle(random);
    let mut checks = lines.check_matrix(lines.length(), |point| point);
    let pivots = checks.eliminate(0, free.iter().copied());
    let rows = (0..checks.rows()).filter(|&row| checks.get(row, point));
    rows.map(|row| pivots.get(row).copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeSpec, GraphKind, Plane, StoredCode};

    fn is_valid(code: &TannerCode, vertex: Vertex, flipped: &[usize]) -> bool {
        let is_flipped = |point: &&usize| flipped.contains(&code.graph().position(vertex, **point));
        let lines = code.inner().as_lines().unwrap().lines();
        lines.iter().all(|line| line.iter().filter(is_flipped).count() % 2 == 0)
    }

    #[test]
    fn forgeries_are_lightest_and_leave_both_vertices_valid() {
        for inner in [Plane::Ag8, Plane::Ag16, Plane::Ag32] {
            let (order, ramanujan) = (inner.order(), GraphKind::Ramanujan);
            for (graph, vertices) in
                [(ramanujan, 16), (ramanujan, 512), (GraphKind::Complete, order * order - 1)]
            {
                let stored = StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap();
                let code = stored.tanner();
                for position in (0..code.length()).step_by(code.length() / 13) {
                    let flipped = forged(code, position, position as u64).unwrap();
                    assert!(flipped.contains(&position));
                    assert_eq!(flipped.len(), 2 * order + 1);
                    for side in Side::BOTH {
                        assert!(is_valid(code, code.graph().endpoint(position, side).0, &flipped));
                    }
                }
            }
        }
    }

    #[test]
    fn a_crafted_tree_leaves_every_vertex_that_it_forges_valid() {
        let stored = StoredCode::get(CodeSpec::default()).unwrap();
        let (code, position) = (stored.tanner(), 77_777);
        let flipped = crafted(code, position, usize::MAX, 1).unwrap();
        assert_eq!(flipped.len(), 33 + 32 * 16);
        for edge in forged(code, position, 1).unwrap() {
            assert!(Side::BOTH.iter().all(|&side| is_valid(
                code,
                code.graph().endpoint(edge, side).0,
                &flipped
            )));
        }
    }

    #[test]
    fn a_neighborhood_is_two_vertices_that_share_an_edge() {
        let stored = StoredCode::get(CodeSpec::default()).unwrap();
        assert_eq!(neighborhood(stored.tanner(), 1000).len(), 509);
    }
}
