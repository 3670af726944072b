//! The complete bipartite graph.

use super::{Graph, Vertex, assert_edge};

/// K(d, d), with each edge labelled by the vertex it leads to. Its Tanner code is a product code.
#[derive(Debug, Clone, Copy)]
pub struct Complete {
    degree: usize,
}

impl Complete {
    /// The graph with `degree` vertices on each side.
    pub fn new(degree: usize) -> Self {
        Self { degree }
    }
}

impl Graph for Complete {
    fn name(&self) -> String {
        "complete".into()
    }

    fn vertices(&self) -> usize {
        self.degree
    }

    fn degree(&self) -> usize {
        self.degree
    }

    /// The biadjacency matrix has rank one.
    fn lambda(&self) -> f64 {
        0.0
    }

    fn follow(&self, from: Vertex, label: usize) -> (usize, usize) {
        assert_edge(self, from, label);
        (label, from.index)
    }
}
