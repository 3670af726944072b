//! Algorithm 2: the tree of queries.

use std::ops::Range;

use rand::Rng;

use super::Depths;
use crate::code::decode::{TraceLine, TraceNode};
use crate::code::error::assert_below;
use crate::code::inner::Weight;
use crate::code::{Alphabet, CodeError, Side, TannerCode};

/// A tree of edges, in which the children of an edge reconstruct it at one of its vertices. The
/// levels use the two sides in turn, so each path from the root is a random walk.
///
/// Nodes are numbered level by level; the root is node 0.
#[derive(Debug, Clone)]
pub struct QueryTree {
    pub(super) alphabet: Alphabet,
    pub(super) depth: usize,
    root_side: Side,
    pub(super) nodes: Vec<Node>,
}

#[derive(Debug, Clone)]
pub(super) struct Node {
    pub position: usize,
    /// What the node contributes to its parent.
    pub weight: Weight,
    pub children: Range<usize>,
}

/// Gives the symbol at a position, or `None` if there is none.
pub(super) type Lookup<'a> = dyn Fn(usize) -> Option<&'a [u8]> + 'a;

impl QueryTree {
    /// `makeTree`: the tree of `depth` levels below `position`, whose first level lies on `side`.
    ///
    /// # Errors
    ///
    /// If the position is not below N, or the tree would be beyond the limits of [`Depths`].
    pub fn new(
        code: &TannerCode,
        position: usize,
        side: Side,
        depth: usize,
        random: &mut dyn Rng,
    ) -> Result<Self, CodeError> {
        CodeError::check("position", position, 0..=code.length().saturating_sub(1))?;
        Depths { l1: 0, l2: depth }.nodes(code.inner())?;
        Ok(Self::grow(code, position, side, depth, random))
    }

    pub(super) fn grow(
        code: &TannerCode,
        position: usize,
        root_side: Side,
        depth: usize,
        random: &mut dyn Rng,
    ) -> Self {
        let mut nodes = vec![Node { position, weight: Weight::IDENTITY, children: 0..0 }];
        let (mut level, mut side) = (0..1, root_side);
        for _ in 0..depth {
            for parent in level.clone() {
                let (vertex, point) = code.graph().endpoint(nodes[parent].position, side);
                let first_child = nodes.len();
                nodes.extend(code.inner().reconstruction(point, random).into_iter().map(|term| Node {
                    position: code.graph().position(vertex, term.point),
                    weight: term.weight,
                    children: 0..0,
                }));
                nodes[parent].children = first_child..nodes.len();
            }
            (level, side) = (level.end..nodes.len(), side.other());
        }
        Self { alphabet: code.inner().alphabet(), depth, root_side, nodes }
    }

    /// The position of every node, by number. Positions may repeat.
    pub fn positions(&self) -> impl Iterator<Item = usize> + '_ {
        self.nodes.iter().map(|node| node.position)
    }

    /// The positions of the leaves.
    pub fn leaves(&self) -> impl Iterator<Item = usize> + '_ {
        self.nodes.iter().filter(|node| node.children.is_empty()).map(|node| node.position)
    }

    /// The position of a node.
    ///
    /// # Panics
    ///
    /// If the tree has no such node.
    pub fn position(&self, node: usize) -> usize {
        assert_below("a node", node, self.nodes.len());
        self.nodes[node].position
    }

    /// The numbers of a node's children.
    ///
    /// # Panics
    ///
    /// If the tree has no such node.
    pub fn children(&self, node: usize) -> Range<usize> {
        assert_below("a node", node, self.nodes.len());
        self.nodes[node].children.clone()
    }

    /// Applies the inner code's A from the leaves up. `None` if a leaf has no symbol of that size.
    pub fn reconstruct<'a>(&self, symbol_size: usize, leaf_symbol: &Lookup<'a>) -> Option<Vec<u8>> {
        self.reconstruct_node(0, symbol_size, leaf_symbol)
    }

    fn reconstruct_node<'a>(
        &self,
        node: usize,
        symbol_size: usize,
        leaf_symbol: &Lookup<'a>,
    ) -> Option<Vec<u8>> {
        if self.children(node).is_empty() {
            return leaf_symbol(self.position(node))
                .filter(|symbol| symbol.len() == symbol_size)
                .map(<[u8]>::to_vec);
        }
        let alphabet = self.alphabet;
        let mut sum = vec![0; symbol_size];
        for child in self.children(node) {
            let symbol = self.reconstruct_node(child, symbol_size, leaf_symbol)?;
            for plane in 0..alphabet.planes(symbol_size) {
                let letter = Some(alphabet.letter(&symbol, plane))
                    .filter(|&letter| usize::from(letter) < alphabet.size())?;
                let total =
                    alphabet.add(alphabet.letter(&sum, plane), self.nodes[child].weight.apply(letter));
                alphabet.set_letter(&mut sum, plane, total);
            }
        }
        Some(sum)
    }

    pub(super) fn trace(&self, code: &TannerCode, leaf: &dyn Fn(usize) -> TraceNode) -> TraceNode {
        self.trace_node(0, self.root_side, code, leaf)
    }

    fn trace_node(
        &self,
        node: usize,
        side: Side,
        code: &TannerCode,
        leaf: &dyn Fn(usize) -> TraceNode,
    ) -> TraceNode {
        let position = self.position(node);
        if self.children(node).is_empty() {
            return leaf(position);
        }
        let members = self.children(node).map(|child| self.trace_node(child, side.other(), code, leaf));
        let line = TraceLine::new(code.graph().endpoint(position, side).0, None, members);
        TraceNode { lines: vec![line], ..TraceNode::leaf(position) }
    }
}
