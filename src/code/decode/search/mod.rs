//! Local reads of array codes, for both `adaptive` and `checksum`.
//!
//! A symbol lies on too few lines for a vote. So the search reads lines outwards from the root,
//! and after each round weighs all of them together: see [`judgement`]. It stops once they settle
//! the root, and enough of them hold to show that errors have not merely cancelled.

mod gathered;
mod growth;
mod judgement;

pub(super) use gathered::{Gathered, Line, ReadLine};
pub(super) use judgement::{Judgement, Trust};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::queries::Queries;
use super::{Refusal, TraceNode};
use crate::code::inner::LineCode;
use crate::code::{ArrayShape, Graph, Side, Vertex};

/// The first round reads this many of the root's own lines at most.
const ROOT_LINES: usize = 4;

/// Weighing takes time that grows with the cube of the lines, and so many are no longer a local read.
pub(super) const MAX_LINES: usize = 1024;

pub(super) fn read(
    code: &LineCode,
    graph: &dyn Graph,
    queries: &mut Queries,
    root: usize,
    trust: Trust,
    random: &mut impl Rng,
    trace: Option<&mut TraceNode>,
) -> Result<Vec<u8>, Refusal> {
    if trust == Trust::Readable {
        queries.fetch([root])?;
        if let Some(stored) = queries.get(root) {
            return Ok(stored.to_vec());
        }
    }
    let mut search = Search::new(code, graph, root, trust, random);
    let outcome = search.run(queries, random);
    if let Some(node) = trace {
        node.lines = search
            .gathered
            .trace(root, queries, &|position| search.judgement.value(&search.gathered, queries, position));
    }
    outcome
}

struct Search<'a> {
    code: &'a LineCode,
    graph: &'a dyn Graph,
    root: usize,
    trust: Trust,
    /// The lines through the root in a random order, from its two vertices in turn.
    root_lines: Vec<Line>,
    /// The vertices that have been read whole, in order.
    whole: Vec<Vertex>,
    gathered: Gathered<'a>,
    judgement: Judgement,
}

impl<'a> Search<'a> {
    fn new(
        code: &'a LineCode,
        graph: &'a dyn Graph,
        root: usize,
        trust: Trust,
        random: &mut impl Rng,
    ) -> Self {
        let gathered = Gathered::new(code, graph);
        let mut sides = Side::BOTH.map(|side| gathered.lines_through(root, side).collect::<Vec<_>>());
        sides.shuffle(random);
        sides.iter_mut().for_each(|lines| lines.shuffle(random));
        let mut turns: Vec<(usize, Line)> =
            sides.into_iter().flat_map(|lines| lines.into_iter().enumerate()).collect();
        turns.sort_by_key(|&(turn, _)| turn);
        let root_lines = turns.into_iter().map(|(_, line)| line).collect();
        Self {
            code,
            graph,
            root,
            trust,
            root_lines,
            whole: Vec::new(),
            gathered,
            judgement: Judgement::default(),
        }
    }

    fn run(&mut self, queries: &mut Queries, random: &mut impl Rng) -> Result<Vec<u8>, Refusal> {
        let mut planned = match self.trust {
            Trust::Readable => {
                vec![self.root_lines.iter().copied().take(1).collect(), self.root_lines.clone()]
            }
            Trust::Vouched => vec![self.tree(random)],
        }
        .into_iter();
        while self.gathered.lines().len() < MAX_LINES {
            let lines =
                planned.next().or_else(|| self.further_lines(queries)).ok_or(Refusal::Inconclusive)?;
            self.gathered.read(lines, queries)?;
            self.judgement = Judgement::new(&self.gathered, queries, self.root, self.trust)
                .ok_or(Refusal::Inconclusive)?;
            if self.judgement.checks_lacking == 0
                && let Some(value) = self.judgement.value(&self.gathered, queries, self.root)
            {
                return Ok(value);
            }
        }
        Err(Refusal::Inconclusive)
    }

    /// The paper's tree of depth two: the root's lines, and a line at the far vertex of their members.
    /// An error that cancels the root's on a line shows there, unless a third cancels it in turn.
    fn tree(&self, random: &mut impl Rng) -> Vec<Line> {
        let mut lines: Vec<Line> = self.root_lines.iter().copied().take(ROOT_LINES).collect();
        lines.extend(self.line_beside_root_strip());
        for &line in &self.root_lines {
            for member in self.gathered.positions_on(line).filter(|&member| member != self.root) {
                let far: Vec<Line> = self.gathered.lines_through(member, line.vertex.side.other()).collect();
                let unused = far.choose(random).filter(|far| !lines.contains(far));
                if line == self.root_lines[0] || lines.len() < judgement::LEAST_CHECKS {
                    lines.extend(unused);
                }
            }
        }
        lines
    }

    /// If an even number of strips all tell the same lie, it cancels on nearly every line. It shows
    /// on one that misses the root's strip.
    fn line_beside_root_strip(&self) -> Option<Line> {
        let (vertex, point) = self.graph.endpoint(self.root, self.root_lines.first()?.vertex.side);
        let is_beside = |other: &usize| other / ArrayShape::STRIP != point / ArrayShape::STRIP;
        let number = self.code.lines().iter().position(|line| line.iter().all(is_beside))?;
        Some(Line { vertex, number })
    }
}
