//! Settling a vertex of an array code, whose edges lie on too few lines to be estimated one by one.
//!
//! The search reads lines outwards from the edges in doubt, and weighs all of them together in two ways.
//! A [`Judgement`] is the stronger where errors are unrelated, and [`Votes`] where they are alike or the
//! symbols narrow. The hash says which was right.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashSet;

use super::votes::Votes;
use super::{Candidate, Verifier};
use crate::code::decode::search::{Gathered, Judgement, Line, Trust};
use crate::code::decode::{Refusal, TraceLine, TraceNode};
use crate::code::{ArrayShape, Side, Vertex};

/// A round adds at least this many lines, and half as many as have been read beyond the vertex.
const LEAST_BATCH: usize = 8;

/// A brief search reads this many lines beyond the vertex.
pub(super) const BRIEF_LINES: usize = 160;

impl Verifier<'_, '_> {
    /// Reads up to `most` lines beyond the vertex.
    pub(super) fn search_region(&mut self, candidate: &mut Candidate, most: usize) -> Result<(), Refusal> {
        let mut gathered = Gathered::new(self.code, self.graph);
        let outcome = self.grow(candidate, &mut gathered, most);
        for read in gathered.lines().iter().skip(self.code.lines().len()).filter(|_| self.is_traced) {
            let about = gathered.positions_on(read.line).find(|at| candidate.edges().contains(at));
            let others =
                gathered.positions_on(read.line).filter(|&at| Some(at) != about).map(TraceNode::leaf);
            candidate.witnesses.push((about, TraceLine::new(read.line.vertex, None, others)));
        }
        outcome
    }

    fn grow(
        &mut self,
        candidate: &mut Candidate,
        gathered: &mut Gathered,
        most: usize,
    ) -> Result<(), Refusal> {
        let mut lines: Vec<Line> = self.lines_at(candidate.vertex()).collect();
        while !lines.is_empty() {
            gathered.read(lines, self.queries)?;
            let judgement = self.weigh(candidate, gathered);
            let beyond = gathered.lines().len() - self.code.lines().len();
            if candidate.is_verified() {
                return Ok(());
            }
            let batch = LEAST_BATCH.max(beyond / 2).min(most.saturating_sub(beyond));
            lines = self.further_lines(candidate, gathered, judgement.as_ref(), batch);
        }
        if most >= BRIEF_LINES {
            self.guess_one_more_error(candidate, gathered);
        }
        Ok(())
    }

    /// Offers the hashes what the lines say, in each way of weighing them.
    fn weigh(&mut self, candidate: &mut Candidate, gathered: &Gathered) -> Option<Judgement> {
        let judge = |trust| Judgement::new(gathered, self.queries, candidate.edges().start, trust);
        let judgement = judge(Trust::Readable).or_else(|| judge(Trust::Vouched));
        if let Some(judgement) = &judgement {
            let found = candidate.edges().map(|edge| judgement.value(gathered, self.queries, edge)).collect();
            self.offer_both_ways(candidate, found, |_| true);
        }
        // Errors that form an inner codeword leave the vertex's own lines holding, so those are also left out.
        for first_line in [0, self.code.lines().len()] {
            if !candidate.is_verified() && first_line < gathered.lines().len() {
                let votes = Votes::new(gathered, first_line, self.queries);
                let (found, failing) =
                    (candidate.edges().map(|edge| votes.value(edge)).collect(), votes.on_failing_lines());
                self.offer_both_ways(candidate, found, |edge| first_line == 0 || failing.contains(&edge));
            }
        }
        judgement
    }

    /// Where nothing was found for a suspect edge, its stored symbol may be right or wrong.
    fn offer_both_ways(
        &mut self,
        candidate: &mut Candidate,
        found: Vec<Option<Vec<u8>>>,
        is_suspect: impl Fn(usize) -> bool,
    ) {
        self.offer_with(candidate, &found, |_, stored| stored);
        if candidate.edges().zip(&found).any(|(edge, found)| found.is_none() && is_suspect(edge)) {
            self.offer_with(candidate, &found, |edge, stored| stored.filter(|_| !is_suspect(edge)));
        }
    }

    /// The lines may see an error and be unable to place it. So each edge on a failing line takes the blame in turn.
    fn guess_one_more_error(&mut self, candidate: &mut Candidate, gathered: &Gathered) {
        let votes = Votes::new(gathered, 0, self.queries);
        let mut found: Vec<_> = candidate.edges().map(|edge| votes.value(edge)).collect();
        let failing = votes.on_failing_lines();
        for (point, blamed) in candidate.edges().enumerate().filter(|(_, edge)| failing.contains(edge)) {
            let spared = found[point].take();
            self.offer_with(candidate, &found, |edge, stored| stored.filter(|_| edge != blamed));
            found[point] = spared;
        }
    }

    /// Each kind of doubt has its turn only when the sharper ones lead to no more lines.
    fn further_lines(
        &self,
        candidate: &Candidate,
        gathered: &Gathered,
        judgement: Option<&Judgement>,
        batch: usize,
    ) -> Vec<Line> {
        let votes = Votes::new(gathered, 0, self.queries);
        let (doubted, failing, edges) = (votes.doubted(), votes.on_failing_lines(), candidate.edges());
        let is_unsettled = |at: usize| {
            let is_in_play = gathered.place(at).is_some() || self.queries.get(at).is_none();
            is_in_play && judgement.is_some_and(|judgement| !judgement.is_settled(gathered, at))
        };
        let doubts: [&dyn Fn(usize) -> bool; 5] = [
            &is_unsettled,
            &|at| gathered.place(at).is_none() || edges.contains(&at) && self.queries.get(at).is_none(),
            &|at| doubted.contains(&at),
            &|at| edges.contains(&at) && failing.contains(&at),
            &|at| edges.contains(&at),
        ];
        let lost = gathered.lost_shards(self.queries);
        let is_lost = |&edge: &usize| self.queries.shard(edge).is_some_and(|shard| lost >> shard & 1 == 1);
        let lost_edges: Vec<usize> = edges.clone().filter(is_lost).collect();
        let have_lines_a_say =
            lost_edges.len() < self.code.redundancy() || lost_edges.len() <= ArrayShape::STRIP;
        let lines_for = |is_doubted: &dyn Fn(usize) -> bool| match have_lines_a_say {
            true => outwards(gathered, candidate, is_doubted, batch),
            false => self.far_vertices(
                gathered,
                lost_edges.iter().copied().filter(|&edge| is_doubted(edge)),
                batch,
            ),
        };
        doubts.into_iter().map(lines_for).find(|lines| !lines.is_empty()).unwrap_or_default()
    }

    fn lines_at(&self, vertex: Vertex) -> impl Iterator<Item = Line> + use<> {
        (0..self.code.lines().len()).map(move |number| Line { vertex, number })
    }

    /// Where lost shards take all of a vertex's checks, single lines say nothing. But a whole far vertex
    /// gives one of the lost edges, and with it one check.
    fn far_vertices(
        &self,
        gathered: &Gathered,
        edges: impl Iterator<Item = usize>,
        batch: usize,
    ) -> Vec<Line> {
        let lines = edges.flat_map(|edge| self.lines_at(self.graph.endpoint(edge, Side::Right).0));
        lines
            .filter(|&line| !gathered.has(line))
            .take(batch.next_multiple_of(self.code.lines().len()))
            .collect()
    }
}

/// The unread lines through the candidate's doubted edges, and through the doubted symbols that keep
/// those lines from speaking. A line is the more promising the fewer such symbols lie on the way to it.
fn outwards(
    gathered: &Gathered,
    candidate: &Candidate,
    is_doubted: &dyn Fn(usize) -> bool,
    batch: usize,
) -> Vec<Line> {
    let mut reached: HashSet<usize> = candidate.edges().collect();
    let open = candidate.edges().filter(|&edge| candidate.symbol(edge).is_none() && is_doubted(edge));
    let mut nearest: BinaryHeap<_> = open.map(|edge| Reverse((0, edge))).collect();
    let mut lines = Vec::new();
    while let Some(Reverse((distance, position))) = nearest.pop().filter(|_| lines.len() < batch) {
        for line in Side::BOTH.into_iter().flat_map(|side| gathered.lines_through(position, side)) {
            if !gathered.has(line) {
                lines.push(line);
                continue;
            }
            let next: Vec<usize> =
                gathered.positions_on(line).filter(|&at| is_doubted(at) && reached.insert(at)).collect();
            nearest.extend(next.iter().map(|&member| Reverse((distance + next.len(), member))));
        }
    }
    lines
}
