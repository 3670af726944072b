//! Cayley graphs on F_2^k.

use super::{Graph, Side, Vertex, assert_edge};
use crate::code::algebra::Field;
use crate::code::{CodeError, Letter};

/// The double cover of a Cayley graph on F_2^k.
///
/// The edge with left label `x` joins left vertex `v` to right vertex `v XOR generators[x]`.
/// Nothing is stored per vertex.
#[derive(Debug, Clone)]
pub struct Cayley {
    vertices: usize,
    generators: Vec<usize>,
    right_labels: Vec<usize>,
    left_labels: Vec<usize>,
    lambda: f64,
}

impl Cayley {
    /// The most vertices that a side may have.
    pub const MAX_VERTICES: usize = 1 << 20;

    /// The graph of these generators, cut to the bits of a vertex. The edge with left label `x`
    /// has right label `right_labels[x]`.
    ///
    /// # Errors
    ///
    /// Unless `vertices` is a power of two up to [`Self::MAX_VERTICES`], and the right labels are a
    /// permutation with an entry for each of one or more generators.
    pub fn new(vertices: usize, generators: &[usize], right_labels: Vec<usize>) -> Result<Self, CodeError> {
        CodeError::check("vertices", vertices, 1..=Self::MAX_VERTICES)?;
        if !vertices.is_power_of_two() {
            return Err(CodeError::Impossible(format!("vertices is {vertices}, but must be a power of two")));
        }
        let mut left_labels: Vec<usize> = (0..right_labels.len()).collect();
        left_labels.sort_by_key(|&label| right_labels[label]);
        let sorted = left_labels.iter().map(|&label| right_labels[label]);
        if generators.is_empty() || !sorted.eq(0..generators.len()) {
            return Err(CodeError::Impossible(
                "the right labels must be a permutation with one entry for each generator".into(),
            ));
        }
        let generators: Vec<usize> = generators.iter().map(|generator| generator % vertices).collect();
        let lambda = second_eigenvalue(vertices, &generators);
        Ok(Self { vertices, generators, right_labels, left_labels, lambda })
    }

    /// The generators (x1·x2, x1, x2), highest bits first, for every point of the plane over
    /// GF(`order`) in the order of `x1 * order + x2`. The origin comes first.
    ///
    /// Up to `order`³ vertices every eigenvalue is a character sum of a quadratic form, at most
    /// `order` in size, and so the graph is Ramanujan.
    ///
    /// # Errors
    ///
    /// Unless the order is a power of two from 2 to 64.
    pub fn quadric_generators(order: usize) -> Result<Vec<usize>, CodeError> {
        CodeError::check("the order of the plane", order, 2..=64)?;
        if !order.is_power_of_two() {
            return Err(CodeError::Impossible(format!(
                "the Cayley family needs a plane whose order is a power of two, not {order}"
            )));
        }
        let field = Field::new(order)?;
        let product = |point: usize| field.multiply((point / order) as Letter, (point % order) as Letter);
        Ok((0..order * order).map(|point| usize::from(product(point)) * order * order + point).collect())
    }

    pub(crate) fn generators(&self) -> &[usize] {
        &self.generators
    }

    /// The left label of the edges with each right label.
    pub(crate) fn left_labels(&self) -> &[usize] {
        &self.left_labels
    }
}

/// The eigenvalues of a Cayley graph on F_2^k are the Walsh-Hadamard transform of its generators.
fn second_eigenvalue(vertices: usize, generators: &[usize]) -> f64 {
    let mut spectrum = vec![0i64; vertices];
    generators.iter().for_each(|&generator| spectrum[generator] += 1);
    for bit in (0..vertices.ilog2()).map(|bit| 1 << bit) {
        for low in (0..vertices).filter(|index| index & bit == 0) {
            let (first, second) = (spectrum[low], spectrum[low | bit]);
            (spectrum[low], spectrum[low | bit]) = (first + second, first - second);
        }
    }
    let largest = spectrum[1..].iter().map(|value| value.abs()).max().unwrap_or(0);
    largest as f64 / generators.len() as f64
}

impl Graph for Cayley {
    fn name(&self) -> String {
        "cayley".into()
    }

    fn vertices(&self) -> usize {
        self.vertices
    }

    fn degree(&self) -> usize {
        self.generators.len()
    }

    fn lambda(&self) -> f64 {
        self.lambda
    }

    #[inline]
    fn follow(&self, from: Vertex, label: usize) -> (usize, usize) {
        assert_edge(self, from, label);
        let (left_label, far_label) = match from.side {
            Side::Left => (label, self.right_labels[label]),
            Side::Right => (self.left_labels[label], self.left_labels[label]),
        };
        (from.index ^ self.generators[left_label], far_label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn family(vertices: usize) -> Cayley {
        let generators = Cayley::quadric_generators(16).unwrap();
        Cayley::new(vertices, &generators[1..], (0..255).rev().collect()).unwrap()
    }

    #[test]
    fn every_size_is_ramanujan() {
        for bits in 4..=12 {
            let expected = if bits <= 8 { 1.0 } else { 17.0 } / 255.0;
            assert_eq!(family(1 << bits).lambda(), expected);
        }
    }

    #[test]
    fn endpoints_and_positions_are_inverse() {
        let graph = family(512);
        for position in (0..graph.edges()).step_by(7) {
            for side in Side::BOTH {
                let (vertex, label) = graph.endpoint(position, side);
                assert_eq!(graph.position(vertex, label), position);
            }
        }
    }
}
