//! Graphs given edge by edge.

use foldhash::HashSet;

use super::{Graph, Side, Vertex, assert_edge, measure_lambda};
use crate::code::CodeError;
use crate::code::pinned::PinnedRandom;

const SWITCHES_PER_EDGE: usize = 10;

/// A graph that stores every edge, with a [measured](measure_lambda) λ.
#[derive(Debug, Clone)]
pub struct Explicit {
    name: &'static str,
    degree: usize,
    /// For each side, the far vertex and label of every edge, by vertex and then by label.
    ends: [Vec<(u32, u32)>; 2],
    lambda: f64,
}

impl Explicit {
    /// The most edges that the bipartite graph may have.
    pub const MAX_EDGES: usize = 1 << 21;

    /// The double cover of the regular graph G with these undirected edges, on the vertices from 0
    /// to the largest named.
    ///
    /// Both copies of a vertex label their edges in the order of the list. Edges may be parallel,
    /// and a loop adds one to the degree.
    ///
    /// # Errors
    ///
    /// If the graph is not regular, has no edges, or its cover would have more than
    /// [`Self::MAX_EDGES`].
    pub fn double_cover(edges: &[(usize, usize)]) -> Result<Self, CodeError> {
        Self::cover("edges", edges)
    }

    /// The double cover of a random simple `degree`-regular graph, the same for the same seed.
    ///
    /// It may just miss the Ramanujan bound: see [`is_ramanujan`](crate::code::theory::is_ramanujan).
    ///
    /// # Errors
    ///
    /// If no simple graph has that size and degree, or the cover would have more than
    /// [`Self::MAX_EDGES`].
    pub fn random(vertices: usize, degree: usize, seed: u64) -> Result<Self, CodeError> {
        CodeError::check("the number of edges", vertices.saturating_mul(degree), 1..=Self::MAX_EDGES)?;
        if vertices <= degree || vertices * degree % 2 == 1 {
            return Err(CodeError::Impossible(format!(
                "no simple graph of degree {degree} has {vertices} vertices: \
                 there must be more than {degree}, and an even number if the degree is odd"
            )));
        }
        let mut edges = circulant(vertices, degree);
        let mut random = PinnedRandom::new(seed);
        switch_edges(&mut edges, &mut random);
        random.shuffle(&mut edges);
        Self::cover("random", &edges)
    }

    /// Any regular bipartite graph. Each edge is its left and its right end, and an end is a vertex
    /// and the edge's label there.
    ///
    /// # Errors
    ///
    /// Unless there are from one to [`Self::MAX_EDGES`] edges, and every vertex has each label once.
    pub fn bipartite(edges: &[[(usize, usize); 2]]) -> Result<Self, CodeError> {
        Self::labelled("edges", edges)
    }

    fn cover(name: &'static str, edges: &[(usize, usize)]) -> Result<Self, CodeError> {
        CodeError::check("the number of edges", edges.len(), 1..=Self::MAX_EDGES)?;
        let last = edges.iter().map(|&(first, second)| first.max(second)).max().unwrap_or(0);
        let mut degrees = vec![0; CodeError::check("a vertex", last, 0..=2 * edges.len() - 1)? + 1];
        let mut next_end = |vertex: usize| {
            degrees[vertex] += 1;
            (vertex, degrees[vertex] - 1)
        };
        let mut covering = Vec::new();
        for &(first, second) in edges {
            let near = next_end(first);
            if first == second {
                covering.push([near, near]);
            } else {
                let far = next_end(second);
                covering.extend([[near, far], [far, near]]);
            }
        }
        if let Some(vertex) = degrees.iter().position(|&degree| degree != degrees[0]) {
            return Err(CodeError::Impossible(format!(
                "the graph is not regular: vertex 0 has degree {}, and vertex {vertex} has degree {}",
                degrees[0], degrees[vertex]
            )));
        }
        Self::labelled(name, &covering)
    }

    fn labelled(name: &'static str, edges: &[[(usize, usize); 2]]) -> Result<Self, CodeError> {
        let count = CodeError::check("the number of edges", edges.len(), 1..=Self::MAX_EDGES)?;
        let last_label = edges.iter().flatten().map(|&(_, label)| label).max().unwrap_or(0);
        let degree = CodeError::check("a label", last_label, 0..=count - 1)? + 1;
        if !count.is_multiple_of(degree) {
            return Err(CodeError::Impossible(format!(
                "{count} edges cannot make a regular graph of degree {degree}"
            )));
        }
        let mut ends = [vec![None; count], vec![None; count]];
        for edge in edges {
            for (side, side_name) in ["left", "right"].into_iter().enumerate() {
                let ((vertex, label), far) = (edge[side], edge[1 - side]);
                CodeError::check("a vertex", vertex, 0..=count / degree - 1)?;
                if ends[side][vertex * degree + label].replace((far.0 as u32, far.1 as u32)).is_some() {
                    return Err(CodeError::Impossible(format!(
                        "{side_name} vertex {vertex} has two edges labelled {label}"
                    )));
                }
            }
        }
        let ends = ends.map(|side| side.into_iter().flatten().collect());
        let mut graph = Self { name, degree, ends, lambda: 0.0 };
        graph.lambda = measure_lambda(&graph);
        Ok(graph)
    }
}

/// Joins each vertex of a ring to its nearest ones, and for an odd degree to the opposite one too.
fn circulant(vertices: usize, degree: usize) -> Vec<(usize, usize)> {
    let near =
        (1..=degree / 2).flat_map(|step| (0..vertices).map(move |from| (from, (from + step) % vertices)));
    let opposite = (0..degree % 2 * vertices / 2).map(|from| (from, from + vertices / 2));
    near.chain(opposite).collect()
}

/// Swaps the ends of random pairs of edges wherever the graph stays simple. This chain tends to
/// the uniform distribution and, unlike drawing pairings until one is simple, works at any degree.
fn switch_edges(edges: &mut [(usize, usize)], random: &mut PinnedRandom) {
    let key = |first: usize, second: usize| (first.min(second) as u64) << 32 | first.max(second) as u64;
    let mut present: HashSet<u64> = edges.iter().map(|&(first, second)| key(first, second)).collect();
    for _ in 0..SWITCHES_PER_EDGE * edges.len() {
        let (one, other) = (random.below(edges.len()), random.below(edges.len()));
        let ((a, b), (c, d)) = (edges[one], edges[other]);
        let (c, d) = if random.below(2) == 0 { (c, d) } else { (d, c) };
        if a != d && c != b && !present.contains(&key(a, d)) && !present.contains(&key(c, b)) {
            present.remove(&key(a, b));
            present.remove(&key(c, d));
            present.extend([key(a, d), key(c, b)]);
            (edges[one], edges[other]) = ((a, d), (c, b));
        }
    }
}

impl Graph for Explicit {
    fn name(&self) -> String {
        self.name.into()
    }

    fn vertices(&self) -> usize {
        self.ends[0].len() / self.degree
    }

    fn degree(&self) -> usize {
        self.degree
    }

    fn lambda(&self) -> f64 {
        self.lambda
    }

    fn follow(&self, from: Vertex, label: usize) -> (usize, usize) {
        assert_edge(self, from, label);
        let (index, far_label) =
            self.ends[usize::from(from.side == Side::Right)][from.index * self.degree + label];
        (index as usize, far_label as usize)
    }
}
