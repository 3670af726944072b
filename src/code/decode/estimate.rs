//! What one vertex says about one of its edges: line by line at first, as a whole if need be.

use rand::Rng;
use rand::seq::SliceRandom;
use smallvec::SmallVec;

use super::evidence::{Evidence, Standard, tally};
use super::queries::{Queries, Value};
use super::vertex::{Verdict, VertexDecoder};
use super::{TraceLine, TraceNode, fingerprint};
use crate::code::inner::LineCode;
use crate::code::{Graph, InnerCode, Side, Vertex};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Finding<Symbol> {
    /// More queries could settle it.
    Open,
    Settled(Symbol),
    /// Too many edges are unreadable for the vertex to say, though none is seen to be wrong.
    Silent,
    /// The vertex is damaged beyond decoding.
    Contradicted,
}

pub(super) struct Estimate<'a> {
    code: &'a LineCode,
    graph: &'a dyn Graph,
    pub position: usize,
    vertex: Vertex,
    point: usize,
    /// The lines through the point, in the order in which they are consulted.
    lines: SmallVec<[usize; 16]>,
    /// The sum of each line consulted so far; `None` if a member is unreadable.
    votes: SmallVec<[Option<Value>; 1]>,
    requested: Request,
    /// False while a request is out, and for good if the budget did not allow it.
    is_fetched: bool,
    whole: Finding<Vec<u8>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Request {
    /// Lines up to this count, whose members are listed in the fetch from index `first` on.
    Lines {
        count: usize,
        first: usize,
    },
    Whole,
}

impl<'a> Estimate<'a> {
    pub fn new(
        code: &'a LineCode,
        graph: &'a dyn Graph,
        position: usize,
        side: Side,
        random: &mut impl Rng,
    ) -> Self {
        let (vertex, point) = graph.endpoint(position, side);
        let mut lines = SmallVec::from_slice(code.lines_through(point));
        lines.shuffle(random);
        Self {
            code,
            graph,
            position,
            vertex,
            point,
            lines,
            votes: SmallVec::new(),
            requested: Request::Lines { count: 0, first: 0 },
            is_fetched: true,
            whole: Finding::Open,
        }
    }

    /// A fresh estimate of the same edge, at its other vertex.
    pub fn at_other_end(&self, random: &mut impl Rng) -> Self {
        Self::new(self.code, self.graph, self.position, self.vertex.side.other(), random)
    }

    pub fn vertex(&self) -> Vertex {
        self.vertex
    }

    /// The other edges of the `rank`-th line to be consulted, if there are that many lines.
    pub fn line(&self, rank: usize) -> impl Iterator<Item = usize> + '_ {
        let points = self.lines.get(rank).map_or(&[][..], |&line| &self.code.lines()[line]);
        points
            .iter()
            .filter(|&&point| point != self.point)
            .map(|&point| self.graph.position(self.vertex, point))
    }

    /// Puts last the lines with an edge parallel to this one, as they lead back to its other
    /// vertex rather than to a fresh witness.
    pub fn postpone_parallel_lines(&mut self) {
        let far = |point: usize| self.graph.follow(self.vertex, point).0;
        let is_parallel =
            |&line: &usize| self.code.others(line, self.point).any(|point| far(point) == far(self.point));
        self.lines.sort_by_cached_key(is_parallel);
    }

    /// The sums of the complete lines so far.
    pub fn votes(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.votes.iter().flatten().map(Value::as_slice)
    }

    /// What decoding the whole vertex gave, which is open until that is done.
    pub fn whole(&self) -> Finding<&[u8]> {
        match &self.whole {
            Finding::Open => Finding::Open,
            Finding::Settled(value) => Finding::Settled(value),
            Finding::Silent => Finding::Silent,
            Finding::Contradicted => Finding::Contradicted,
        }
    }

    pub fn finding(&self, standard: Standard, queries: &Queries) -> Finding<&[u8]> {
        let (Finding::Open, Some((leader, most, next))) = (&self.whole, tally(self.votes())) else {
            return self.whole();
        };
        let stored = queries.get(self.position);
        let is_proven = match standard {
            Standard::Independent { agreeing } => {
                if let Some(confirmed) = self.votes().filter(|&vote| Some(vote) == stored).nth(most - 1) {
                    return Finding::Settled(confirmed);
                }
                most >= agreeing && most > next
            }
            Standard::Colluding { lead } => most - next >= lead + usize::from(stored != Some(leader)),
            Standard::Overwhelmed => false,
        };
        if is_proven { Finding::Settled(leader) } else { Finding::Open }
    }

    /// Asks for the next positions that could settle an open finding.
    pub fn request(&mut self, standard: Standard, wanted: &mut Vec<usize>) {
        let consulted = self.votes.len();
        // Batches grow slowly: a larger one saves rounds, but reads lines that prove needless.
        let next = consulted + 1 + consulted / 4;
        match standard {
            Standard::Independent { .. } => self.request_lines(next, wanted),
            Standard::Colluding { lead } => self.request_lines(next.max(lead), wanted),
            Standard::Overwhelmed => self.request_whole(wanted),
        }
    }

    /// Asks for lines until `count` are known, or for the whole vertex once all are.
    pub fn request_lines(&mut self, count: usize, wanted: &mut Vec<usize>) {
        if self.votes.len() == self.lines.len() {
            return self.request_whole(wanted);
        }
        let count = count.min(self.lines.len());
        wanted.push(self.position);
        (self.requested, self.is_fetched) = (Request::Lines { count, first: wanted.len() }, false);
        (self.votes.len()..count).for_each(|rank| self.line(rank).for_each(|position| wanted.push(position)));
    }

    fn request_whole(&mut self, wanted: &mut Vec<usize>) {
        wanted.extend(self.edges());
        (self.requested, self.is_fetched) = (Request::Whole, false);
    }

    fn edges(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.graph.degree()).map(|point| self.graph.position(self.vertex, point))
    }

    /// Takes in the lines that the last request fetched.
    pub fn absorb_lines(&mut self, queries: &Queries, evidence: &mut Evidence) {
        self.is_fetched = true;
        let Request::Lines { count, first } = self.requested else { return };
        let members = self.code.queries();
        for line in 0..count.saturating_sub(self.votes.len()) {
            let vote = queries.sum(first + line * members..first + (line + 1) * members);
            if let Some(vote) = &vote {
                self.report(vote, queries, evidence);
            }
            self.votes.push(vote);
        }
    }

    /// Decodes the vertex, if the last request fetched all of it.
    pub fn absorb_whole(&mut self, queries: &Queries) {
        if self.requested == Request::Whole && self.whole == Finding::Open {
            self.whole = self.decode_whole(queries);
        }
    }

    fn report(&self, vote: &[u8], queries: &Queries, evidence: &mut Evidence) {
        let mut earlier = self.votes();
        let first = earlier.next();
        match (first, earlier.next()) {
            (None, _) => evidence.note_first_vote(),
            (Some(first), None) => evidence.note_second_vote(first == vote),
            (Some(_), Some(_)) => {}
        }
        if let Some(reference) = queries.get(self.position).or(first).filter(|&reference| reference != vote) {
            evidence.note_syndrome(self.vertex, fingerprint::short(reference) ^ fingerprint::short(vote));
        }
    }

    fn loaded_decoder(&self, queries: &Queries) -> VertexDecoder<'a> {
        let mut decoder = VertexDecoder::new(self.code, queries.symbol_size());
        self.edges().enumerate().for_each(|(point, position)| decoder.load(point, queries.get(position)));
        decoder
    }

    /// For a contradicted vertex: a bit for each of a few shards that hold all its errors, if any do.
    pub fn blame(&self, queries: &Queries) -> Option<u16> {
        let shards = queries.points_by_shard(self.edges())?;
        let mut decoder = self.loaded_decoder(queries);
        (decoder.decode() == Verdict::Contradiction).then(|| decoder.inquiry(&shards).blame())?
    }

    fn decode_whole(&self, queries: &Queries) -> Finding<Vec<u8>> {
        let mut decoder = self.loaded_decoder(queries);
        match (decoder.decode(), decoder.symbol(self.point)) {
            (Verdict::Consistent { confirmations: 1.., .. }, Some(symbol)) => {
                Finding::Settled(symbol.to_vec())
            }
            (Verdict::Consistent { errors: 0, .. }, _) => Finding::Silent,
            _ => Finding::Contradicted,
        }
    }

    /// Everything consulted, for a trace.
    pub fn trace(&self) -> Vec<TraceLine> {
        let line = |(rank, vote): (usize, &Option<Value>)| {
            TraceLine::new(
                self.vertex,
                vote.as_deref().map(<[u8]>::to_vec),
                self.line(rank).map(TraceNode::leaf),
            )
        };
        let mut lines: Vec<TraceLine> = self.votes.iter().enumerate().map(line).collect();
        if self.requested == Request::Whole && self.is_fetched {
            let shown: Vec<usize> =
                (0..self.votes.len()).flat_map(|rank| self.line(rank)).chain([self.position]).collect();
            let rest = self.edges().filter(|position| !shown.contains(position)).map(TraceNode::leaf);
            lines.push(TraceLine {
                whole_vertex: true,
                ..TraceLine::new(self.vertex, self.whole().value().map(<[u8]>::to_vec), rest)
            });
        }
        lines
    }
}

impl<Symbol> Finding<Symbol> {
    pub fn value(self) -> Option<Symbol> {
        match self {
            Self::Settled(value) => Some(value),
            Self::Open | Self::Silent | Self::Contradicted => None,
        }
    }
}
