//! Graphs: which edges meet at which vertex, and under which labels.

mod cayley;
mod complete;
mod explicit;
mod spectrum;

use std::fmt::Debug;

pub use cayley::Cayley;
pub use complete::Complete;
pub use explicit::Explicit;
use serde::Serialize;
pub use spectrum::measure_lambda;

use super::error::assert_below;

/// One of the two halves of a bipartite graph.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// The paper's V0.
    Left,
    /// The paper's V1.
    Right,
}

impl Side {
    /// Left, then right.
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    /// The opposite side.
    pub fn other(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }
}

/// A vertex of a bipartite graph.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Vertex {
    /// Its side.
    pub side: Side,
    /// Its number on that side.
    pub index: usize,
}

/// The paper's H: a d-regular bipartite graph, whose edges are the positions of a codeword.
///
/// The edges at each vertex are labelled `0..d`, and the label says which point of the inner code
/// an edge is there. The edge with label `x` at left vertex `v` is position `v * d + x`.
pub trait Graph: Debug + Send + Sync {
    /// How the graph is written in output, such as `ramanujan`.
    fn name(&self) -> String;

    /// n, the number of vertices on each side.
    fn vertices(&self) -> usize;

    /// d.
    fn degree(&self) -> usize;

    /// λ: the second largest singular value of the normalised biadjacency matrix. For the double
    /// cover of G, that is the largest absolute value among G's eigenvalues after the first.
    fn lambda(&self) -> f64;

    /// Follows the edge labelled `label` at `from`: the index of the vertex at its other end, and
    /// its label there. Following that edge back must return to the start.
    ///
    /// # Panics
    ///
    /// If the vertex is not below n, or the label not below d.
    fn follow(&self, from: Vertex, label: usize) -> (usize, usize);

    /// N = n d, the number of edges.
    fn edges(&self) -> usize {
        self.vertices() * self.degree()
    }

    /// The position of the edge labelled `label` at `vertex`.
    ///
    /// # Panics
    ///
    /// If the vertex is not below n, or the label not below d.
    fn position(&self, vertex: Vertex, label: usize) -> usize {
        assert_edge(self, vertex, label);
        let (left, left_label) = match vertex.side {
            Side::Left => (vertex.index, label),
            Side::Right => self.follow(vertex, label),
        };
        left * self.degree() + left_label
    }

    /// The vertex of an edge on `side`, and the edge's label there.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    fn endpoint(&self, position: usize, side: Side) -> (Vertex, usize) {
        assert_below("position", position, self.edges());
        let left = Vertex { side: Side::Left, index: position / self.degree() };
        let left_label = position % self.degree();
        match side {
            Side::Left => (left, left_label),
            Side::Right => {
                let (index, label) = self.follow(left, left_label);
                (Vertex { side, index }, label)
            }
        }
    }
}

#[inline]
#[track_caller]
fn assert_edge(graph: &(impl Graph + ?Sized), vertex: Vertex, label: usize) {
    assert_below("a vertex", vertex.index, graph.vertices());
    assert_below("a label", label, graph.degree());
}
