//! The codes that the service stores. All that they fix is part of the stored format.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::columns::{Columns, Order};
use super::encode::{LiftSolver, Machine, ProductEncoder, Solver};
use super::graph::{Cayley, Complete};
use super::inner::LineCode;
use super::pinned::PinnedRandom;
use super::{ArrayShape, CodeError, Codeword, Graph, InnerCode, Plane, Side, TannerCode, Vertex};
use crate::code::algebra::BitMatrix;
use crate::code::error::assert_below;

/// The graph of a stored code.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema, clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum GraphKind {
    /// A Ramanujan graph of the Cayley family, of any size.
    #[default]
    Ramanujan,
    /// The complete bipartite graph: a product code of one size, at a higher rate.
    Complete,
}

/// The identity of a stored code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CodeSpec {
    /// The inner code.
    pub inner: Plane,
    /// The graph.
    pub graph: GraphKind,
    /// The number of vertices on each side.
    pub vertices: usize,
}

impl Default for CodeSpec {
    fn default() -> Self {
        Self { inner: Plane::Ag16, graph: GraphKind::Ramanujan, vertices: 1024 }
    }
}

impl CodeSpec {
    /// The sizes in which this inner code and graph exist.
    pub(crate) fn vertex_limits(inner: Plane, graph: GraphKind) -> RangeInclusive<usize> {
        let order = inner.order();
        match graph {
            _ if inner.as_array().is_some() => 16..=4096,
            GraphKind::Ramanujan => 16..=order.pow(3).min(4096),
            GraphKind::Complete => order * order - 1..=order * order - 1,
        }
    }
}

/// The parameters of a code, as the API shows them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CodeInfo {
    /// The inner code.
    pub inner: String,
    /// The graph.
    pub graph: String,
    /// n, the number of vertices on each side.
    pub vertices: usize,
    /// d, the number of edges at a vertex.
    pub degree: usize,
    /// N, the number of positions in a codeword.
    pub length: usize,
    /// K, the number of message symbols in a codeword.
    pub dimension: usize,
    /// K / N.
    pub rate: f64,
    /// The graph's second eigenvalue, normalised.
    pub lambda: f64,
}

/// A Tanner code with a fast systematic encoder.
///
/// Besides its position, each symbol of a codeword has a *slot*: its place in memory and, shard
/// by shard, on disk. The first K slots are the message, in order.
#[derive(Debug)]
pub struct StoredCode {
    spec: CodeSpec,
    tanner: TannerCode,
    lines: Arc<LineCode>,
    shape: Shape,
}

#[derive(Debug)]
enum Shape {
    Lifted { columns: Columns, encoder: Solver },
    Product { encoder: ProductEncoder },
}

impl StoredCode {
    /// The largest symbol, in bytes.
    pub const MAX_SYMBOL_SIZE: usize = 65_536;

    /// The code of a spec. Each of the few that exist is built once and then shared.
    ///
    /// # Errors
    ///
    /// If the graph does not exist in that size. The Ramanujan graphs have a power of two from 16 to
    /// 4,096 vertices a side (512 with `ag8`), and the complete graph has d. An array code
    /// exists only on the Ramanujan graphs.
    pub fn get(spec: CodeSpec) -> Result<Arc<Self>, CodeError> {
        static BUILT: LazyLock<Mutex<HashMap<CodeSpec, Arc<StoredCode>>>> = LazyLock::new(Mutex::default);
        if let Some(code) = BUILT.lock().get(&spec) {
            return Ok(code.clone());
        }
        let code = Arc::new(Self::build(spec)?);
        Ok(BUILT.lock().entry(spec).or_insert(code).clone())
    }

    fn build(spec: CodeSpec) -> Result<Self, CodeError> {
        CodeError::check("vertices", spec.vertices, CodeSpec::vertex_limits(spec.inner, spec.graph))?;
        let lines = Arc::new(spec.inner.code()?);
        let (graph, shape): (Arc<dyn Graph>, Shape) = match (spec.graph, spec.inner.as_array()) {
            (GraphKind::Ramanujan, Some(array)) => {
                let graph = Arc::new(mirrored_cayley(array, spec.vertices)?);
                let columns = Columns::new(&lines, graph.clone(), Order::ByVertex);
                let encoder = Solver::for_labels(&columns, &Vec::from_iter(0..columns.checks().len()))
                    .expect("the checks determine as many strips as there are slopes");
                (graph, Shape::Lifted { columns, encoder })
            }
            (GraphKind::Complete, Some(_)) => {
                return Err(CodeError::Impossible("an array code needs the graph ramanujan".into()));
            }
            (GraphKind::Ramanujan, None) => {
                let graph = Arc::new(scrambled_cayley(spec, &lines)?);
                let columns = Columns::new(&lines, graph.clone(), Order::ByLabel);
                let encoder = Solver::Lift(LiftSolver::for_parity(spec.inner, &lines, &columns).into());
                (graph, Shape::Lifted { columns, encoder })
            }
            (GraphKind::Complete, None) => {
                let encoder = ProductEncoder::new(spec.inner, &lines);
                (Arc::new(Complete::new(lines.length())), Shape::Product { encoder })
            }
        };
        Ok(Self { spec, tanner: TannerCode::new(lines.clone(), graph)?, lines, shape })
    }

    /// The code's identity.
    pub fn spec(&self) -> CodeSpec {
        self.spec
    }

    /// The code as the local decoders see it.
    pub fn tanner(&self) -> &TannerCode {
        &self.tanner
    }

    /// The inner code.
    pub fn lines(&self) -> &LineCode {
        &self.lines
    }

    /// The code as columns, unless its graph is the complete one.
    pub(super) fn columns(&self) -> Option<&Columns> {
        match &self.shape {
            Shape::Lifted { columns, .. } => Some(columns),
            Shape::Product { .. } => None,
        }
    }

    #[inline]
    #[track_caller]
    pub(super) fn assert_position(&self, position: usize) {
        assert_below("position", position, self.length());
    }

    /// N, the number of positions in a codeword.
    pub fn length(&self) -> usize {
        self.spec.vertices * self.lines.length()
    }

    /// K, the number of message symbols in a codeword.
    pub fn dimension(&self) -> usize {
        let (degree, redundancy) = (self.lines.length(), self.lines.redundancy());
        match self.shape {
            Shape::Lifted { .. } => self.spec.vertices * (degree - 2 * redundancy),
            Shape::Product { .. } => (degree - redundancy).pow(2),
        }
    }

    /// The code's parameters.
    pub fn info(&self) -> CodeInfo {
        let graph = self.tanner.graph();
        CodeInfo {
            inner: self.lines.name(),
            graph: match self.spec.graph {
                GraphKind::Ramanujan => "ramanujan".into(),
                GraphKind::Complete => graph.name(),
            },
            vertices: graph.vertices(),
            degree: graph.degree(),
            length: self.length(),
            dimension: self.dimension(),
            rate: self.dimension() as f64 / self.length() as f64,
            lambda: graph.lambda(),
        }
    }

    /// Encodes up to K symbols of `symbol_size` bytes. A shorter message is padded with zeros.
    ///
    /// # Errors
    ///
    /// If the message is longer than K symbols, or [`Codeword::zeroed`] refuses the symbol size.
    pub fn encode(self: &Arc<Self>, message: &[u8], symbol_size: usize) -> Result<Codeword, CodeError> {
        let mut codeword = Codeword::zeroed(self.clone(), symbol_size)?;
        CodeError::check("the message's size", message.len(), 0..=self.dimension() * symbol_size)?;
        codeword.message_mut()[..message.len()].copy_from_slice(message);
        codeword.encode();
        Ok(codeword)
    }

    /// The bytes that [`Self::fill_parity`] needs, which are at least those of the parity.
    pub(super) fn encoding_room(&self, symbol_size: usize) -> usize {
        match &self.shape {
            Shape::Lifted { encoder, .. } => encoder.room(symbol_size),
            Shape::Product { .. } => (self.length() - self.dimension()) * symbol_size,
        }
    }

    /// From the message slots, computes the parity slots at the start of `room`.
    pub(super) fn fill_parity(&self, machine: &mut Machine, message: &[u8], room: &mut [u8]) {
        let symbol_size = message.len() / self.dimension();
        assert!(
            message.len() == symbol_size * self.dimension() && room.len() >= self.encoding_room(symbol_size)
        );
        match &self.shape {
            Shape::Lifted { encoder, .. } => encoder.encode(machine, message, room, symbol_size),
            Shape::Product { encoder } => encoder.encode(machine, message, room, symbol_size),
        }
    }

    /// The position of the `index`-th message symbol of a codeword. Indices from K to N go on
    /// through the parity: `index` is a slot.
    ///
    /// # Panics
    ///
    /// If the index is not below N.
    pub fn position_of_symbol(&self, index: usize) -> usize {
        assert_below("the index of a symbol", index, self.length());
        let (degree, redundancy) = (self.lines.length(), self.lines.redundancy());
        let (vertex, label) = match &self.shape {
            Shape::Lifted { columns, .. } => return columns.position(index),
            Shape::Product { .. } => {
                let side = degree - redundancy;
                if index < side * side {
                    (redundancy + index / side, redundancy + index % side)
                } else if index < side * degree {
                    let rank = index - side * side;
                    (redundancy + rank / redundancy, rank % redundancy)
                } else {
                    let rank = index - side * degree;
                    (rank / degree, rank % degree)
                }
            }
        };
        vertex * degree + label
    }

    /// The inverse of [`Self::position_of_symbol`].
    #[inline]
    pub(crate) fn slot(&self, position: usize) -> usize {
        debug_assert!(position < self.length());
        // Dividing by a constant is several times faster.
        let vertex = match self.spec.inner {
            Plane::Ag8 => position / 63,
            Plane::Ag16 => position / 255,
            Plane::Ag32 => position / 1023,
            Plane::Array(_) => position / self.lines.length(),
        };
        self.slot_of_edge(vertex, position - vertex * self.lines.length())
    }

    /// Replaces `slots` by those of a vertex's edges, in the order of their labels.
    pub(super) fn list_slots(&self, vertex: Vertex, slots: &mut Vec<usize>) {
        let labels = 0..self.lines.length();
        slots.clear();
        match (vertex.side, &self.shape) {
            (Side::Left, _) => slots.extend(labels.map(|label| self.slot_of_edge(vertex.index, label))),
            (Side::Right, Shape::Lifted { columns, .. }) => {
                let edges = labels.map(|label| columns.graph().follow(vertex, label));
                slots.extend(edges.map(|(left, label)| self.slot_of_edge(left, label)));
            }
            (Side::Right, Shape::Product { .. }) => {
                slots.extend(labels.map(|left| self.slot_of_edge(left, vertex.index)))
            }
        }
    }

    /// The slot of the edge with this label at this left vertex.
    #[inline(always)]
    pub(super) fn slot_of_edge(&self, vertex: usize, label: usize) -> usize {
        let (degree, redundancy) = (self.lines.length(), self.lines.redundancy());
        let side = degree - redundancy;
        match &self.shape {
            Shape::Lifted { columns, .. } => columns.slot(label, vertex),
            Shape::Product { .. } if vertex < redundancy => (side + vertex) * degree + label,
            Shape::Product { .. } if label < redundancy => {
                side * side + (vertex - redundancy) * redundancy + label
            }
            Shape::Product { .. } => (vertex - redundancy) * side + label - redundancy,
        }
    }

    /// Sorts the positions into d classes, so that every vertex has one edge of each, and all the
    /// vertices of a side see them in the same arrangement up to a symmetry of the inner code.
    pub(crate) fn class(&self, position: usize) -> usize {
        let degree = self.lines.length();
        let (vertex, label) = (position / degree, position % degree);
        match self.shape {
            Shape::Lifted { .. } => label,
            Shape::Product { .. } => (label + degree - vertex) % degree,
        }
    }

    /// How many consecutive slots always share a shard: a power of two.
    pub(crate) fn class_run(&self) -> usize {
        match self.shape {
            Shape::Lifted { .. } if self.spec.inner.as_array().is_some() => ArrayShape::STRIP,
            Shape::Lifted { .. } => self.spec.vertices,
            Shape::Product { .. } => 1,
        }
    }

    /// The checks at a left and at a right vertex, with one column for each class.
    pub(crate) fn class_checks(&self) -> [BitMatrix; 2] {
        let degree = self.lines.length();
        let right = self.lines.check_matrix(degree, |point| match &self.shape {
            Shape::Lifted { columns, .. } => columns.graph().left_labels()[point],
            Shape::Product { .. } => (degree - point) % degree,
        });
        [self.lines.check_matrix(degree, |point| point), right]
    }
}

/// The generators (a, b, a·b) for a below the width, in a shuffle. A right vertex sees the grid mirrored.
fn mirrored_cayley(array: ArrayShape, vertices: usize) -> Result<Cayley, CodeError> {
    let degree = array.width() * ArrayShape::STRIP;
    let product_last = |generator: &usize| (generator % 256) << 4 | generator >> 8;
    let mut generators: Vec<usize> =
        Cayley::quadric_generators(16)?[..degree].iter().map(product_last).collect();
    PinnedRandom::new(degree as u64).shuffle(&mut generators);
    Cayley::new(vertices, &generators, (0..degree).map(ArrayShape::mirror).collect())
}

/// Deals the generators to the left labels, and draws right labels until the first 2·redundancy
/// left labels can be solved for. The rest then carry the message at every vertex.
fn scrambled_cayley(spec: CodeSpec, lines: &LineCode) -> Result<Cayley, CodeError> {
    let (degree, parity) = (lines.length(), 2 * lines.redundancy());
    let mut random = PinnedRandom::new(spec.inner.order() as u64);
    let mut generators = Cayley::quadric_generators(spec.inner.order())?.split_off(1);
    random.shuffle(&mut generators);
    // The encoder's work on a parity label grows with the bits of its generator, so those labels
    // get the lighter ones, as judged at the default size.
    generators.sort_by_key(|generator| (generator % 1024).count_ones());
    random.shuffle(&mut generators[..parity]);
    random.shuffle(&mut generators[parity..]);
    let mut right_labels: Vec<usize> = (0..degree).collect();
    // More than a quarter of all draws succeed, and the golden hashes pin the one that does.
    loop {
        random.shuffle(&mut right_labels);
        let graph = Cayley::new(spec.vertices, &generators, right_labels.clone())?;
        let left = lines.basis().map(<[usize]>::to_vec);
        let right = lines.basis().map(|line| line.iter().map(|&point| graph.left_labels()[point]).collect());
        if BitMatrix::from_supports(degree, left.chain(right)).eliminate(0, 0..parity).len() == parity {
            return Ok(graph);
        }
    }
}
