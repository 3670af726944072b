//! The lines that a search has read.

use foldhash::{HashMap, HashSet};

use crate::code::decode::queries::{Queries, Value, sum};
use crate::code::decode::{Refusal, TraceLine, TraceNode};
use crate::code::inner::LineCode;
use crate::code::{Graph, Sharding, Side, Vertex};

/// A shard that has failed this many queries, and answered none, is taken to be lost.
const FAILURES_OF_A_LOST_SHARD: usize = 3;

/// A line of the inner code at one vertex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::code::decode) struct Line {
    pub vertex: Vertex,
    pub number: usize,
}

/// A line that has been read.
pub(in crate::code::decode) struct ReadLine {
    pub line: Line,
    /// Its symbols, as their places in [`Gathered::positions`].
    pub members: Vec<usize>,
    /// The sum of those that were readable.
    pub syndrome: Value,
}

pub(in crate::code::decode) struct Gathered<'a> {
    code: &'a LineCode,
    graph: &'a dyn Graph,
    lines: Vec<ReadLine>,
    seen: HashSet<Line>,
    positions: Vec<usize>,
    places: HashMap<usize, usize>,
}

impl<'a> Gathered<'a> {
    pub fn new(code: &'a LineCode, graph: &'a dyn Graph) -> Self {
        Self {
            code,
            graph,
            lines: Vec::new(),
            seen: HashSet::default(),
            positions: Vec::new(),
            places: HashMap::default(),
        }
    }

    pub fn lines(&self) -> &[ReadLine] {
        &self.lines
    }

    /// Every position on those lines, once.
    pub fn positions(&self) -> &[usize] {
        &self.positions
    }

    pub fn place(&self, position: usize) -> Option<usize> {
        self.places.get(&position).copied()
    }

    pub fn has(&self, line: Line) -> bool {
        self.seen.contains(&line)
    }

    pub fn lines_through(&self, position: usize, side: Side) -> impl Iterator<Item = Line> + use<'a> {
        let (vertex, point) = self.graph.endpoint(position, side);
        self.code.lines_through(point).iter().map(move |&number| Line { vertex, number })
    }

    pub fn positions_on(&self, line: Line) -> impl Iterator<Item = usize> + use<'a> {
        let graph = self.graph;
        self.code.lines()[line.number].iter().map(move |&point| graph.position(line.vertex, point))
    }

    /// Fetches those of the lines that are new, in one round.
    pub fn read(&mut self, mut lines: Vec<Line>, queries: &mut Queries) -> Result<(), Refusal> {
        lines.retain(|&line| self.seen.insert(line));
        queries.fetch(lines.iter().flat_map(|&line| self.positions_on(line)))?;
        for line in lines {
            let readable: Vec<&[u8]> = self.positions_on(line).filter_map(|at| queries.get(at)).collect();
            let members = self.positions_on(line).map(|position| {
                *self.places.entry(position).or_insert_with(|| {
                    self.positions.push(position);
                    self.positions.len() - 1
                })
            });
            let members = members.collect();
            self.lines.push(ReadLine { line, members, syndrome: sum(&readable, queries.symbol_size()) });
        }
        Ok(())
    }

    /// A bit for each shard that seems to be lost.
    pub fn lost_shards(&self, queries: &Queries) -> u16 {
        let mut failures = [0; Sharding::MAX_SHARDS];
        let mut answering = 0;
        for (position, shard) in self.positions.iter().filter_map(|&at| Some((at, queries.shard(at)?))) {
            match queries.get(position) {
                Some(_) => answering |= 1 << shard,
                None => failures[shard] += 1,
            }
        }
        let failing = (0..failures.len()).filter(|&shard| failures[shard] >= FAILURES_OF_A_LOST_SHARD);
        failing.fold(0, |set, shard| set | 1 << shard) & !answering
    }

    /// The lines through the root, and below each member its lines at the far vertex. All other lines
    /// follow, by vertex.
    pub fn trace(
        &self,
        root: usize,
        queries: &Queries,
        value_of: &dyn Fn(usize) -> Option<Vec<u8>>,
    ) -> Vec<TraceLine> {
        let mut untold: HashSet<Line> = self.lines.iter().map(|read| read.line).collect();
        let mut take = |position: usize, side: Side| -> Vec<Line> {
            self.lines_through(position, side).filter(|line| untold.remove(line)).collect()
        };
        let others = |line: Line, position: usize| self.positions_on(line).filter(move |&at| at != position);
        let total = |symbols: Option<Vec<&[u8]>>| Some(sum(&symbols?, queries.symbol_size()).to_vec());
        let mut traced = Vec::new();
        for line in Side::BOTH.map(|side| take(root, side)).concat() {
            let mut member = |position: usize| {
                let far_line = |far: Line| {
                    let vote = total(others(far, position).map(|at| queries.get(at)).collect());
                    TraceLine::new(far.vertex, vote, others(far, position).map(TraceNode::leaf))
                };
                TraceNode {
                    position,
                    stored: queries.get(position).map(<[u8]>::to_vec),
                    value: value_of(position),
                    lines: take(position, line.vertex.side.other()).into_iter().map(far_line).collect(),
                }
            };
            let members: Vec<TraceNode> = others(line, root).map(&mut member).collect();
            let vote = total(members.iter().map(|member| member.value.as_deref()).collect());
            traced.push(TraceLine::new(line.vertex, vote, members));
        }
        let rest: Vec<Line> =
            self.lines.iter().map(|read| read.line).filter(|line| untold.contains(line)).collect();
        for lines in rest.chunk_by(|first, second| first.vertex == second.vertex) {
            let vertex = lines[0].vertex;
            let mut positions: Vec<usize> = lines.iter().flat_map(|&line| others(line, root)).collect();
            positions.sort_unstable();
            positions.dedup();
            let whole_vertex = (0..self.code.lines().len()).all(|number| self.has(Line { vertex, number }));
            let members = positions.into_iter().map(TraceNode::leaf);
            traced.push(TraceLine { whole_vertex, ..TraceLine::new(vertex, None, members) });
        }
        traced
    }
}
