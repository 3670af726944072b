//! The paper's Algorithms 1 to 3, for any inner code and graph.
//!
//! [`Decoder::Paper`](super::Decoder::Paper) runs Algorithm 1; [`QueryTree::new`] is Algorithm 2
//! and [`QueryTree::correct`] Algorithm 3. Every plane of a symbol is decoded by itself.

mod score;
mod tree;

use foldhash::HashMap;
use rand::Rng;
pub use tree::QueryTree;

use super::queries::Queries;
use super::{Refusal, TraceLine, TraceNode};
use crate::code::{CodeError, InnerCode, Side, TannerCode};

/// The depths of Algorithm 1's trees.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Depths {
    /// L1, the depth of the first tree, which spreads the queries over the graph.
    pub l1: usize,
    /// L2, the depth of the tree that corrects each of its leaves.
    pub l2: usize,
}

impl Default for Depths {
    fn default() -> Self {
        Self { l1: 1, l2: 2 }
    }
}

impl Depths {
    /// The most nodes that the second trees of one read may have together.
    pub const MAX_NODES: usize = 1 << 20;

    /// The deepest tree.
    pub const MAX_DEPTH: usize = 20;

    /// The number of nodes in the second trees, which bounds the number of queries.
    ///
    /// # Errors
    ///
    /// If a depth is above [`Self::MAX_DEPTH`], or there would be more than [`Self::MAX_NODES`].
    pub fn nodes(self, inner: &dyn InnerCode) -> Result<usize, CodeError> {
        let Self { l1, l2 } = self;
        CodeError::check("l1", l1, 0..=Self::MAX_DEPTH)?;
        CodeError::check("l2", l2, 0..=Self::MAX_DEPTH)?;
        let level = |depth: usize| (inner.queries() as f64).powi(depth as i32);
        let nodes: f64 = (l1..=l1 + l2).map(level).sum();
        if nodes > Self::MAX_NODES as f64 {
            return Err(CodeError::Impossible(format!(
                "l1 = {l1} and l2 = {l2} make trees of {nodes:.2e} nodes with {}, but the limit is {}; lower l1 + l2",
                inner.name(),
                Self::MAX_NODES,
            )));
        }
        Ok(nodes as usize)
    }
}

/// Algorithm 1.
pub(super) fn read(
    code: &TannerCode,
    depths: Depths,
    queries: &mut Queries,
    position: usize,
    random: &mut dyn Rng,
    trace: Option<&mut TraceNode>,
) -> Result<Vec<u8>, Refusal> {
    let first = QueryTree::grow(code, position, Side::Left, depths.l1, random);
    // The second trees carry on the walk from where the first one ends, as the proof requires.
    let side = Side::BOTH[depths.l1 % 2];
    let mut ranks: HashMap<usize, usize> = HashMap::default();
    let mut second = Vec::new();
    for leaf in first.leaves() {
        ranks.entry(leaf).or_insert_with(|| {
            second.push(QueryTree::grow(code, leaf, side, depths.l2, random));
            second.len() - 1
        });
    }
    queries.fetch(second.iter().flat_map(QueryTree::positions).chain([position]))?;

    let size = queries.symbol_size();
    let is_wanted = || queries.check_wanted().is_ok();
    let correct = |tree: &QueryTree| tree.correct_while(size, &|position| queries.get(position), &is_wanted);
    let corrected: Vec<_> = second.iter().map(correct).collect();
    let value = first.reconstruct(size, &|leaf| corrected[ranks[&leaf]].as_deref().filter(|_| is_wanted()));
    queries.check_wanted()?;
    if let Some(root) = trace {
        let graft = |leaf: usize| {
            let node = second[ranks[&leaf]].trace(code, &TraceNode::leaf);
            TraceNode {
                stored: queries.get(leaf).map(<[u8]>::to_vec),
                value: corrected[ranks[&leaf]].clone(),
                ..node
            }
        };
        root.lines = first.trace(code, &graft).lines;
        root.lines
            .iter_mut()
            .for_each(|line: &mut TraceLine| line.vote = value.clone().filter(|_| depths.l1 > 0));
    }
    value.ok_or(Refusal::Tie)
}
