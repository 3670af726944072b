//! Which lines a search reads next, once its first rounds have not settled the root.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Search;
use super::gathered::Line;
use super::judgement::{Trust, unsettled_without};
use crate::code::decode::peeling::Peeling;
use crate::code::decode::queries::Queries;
use crate::code::{InnerCode, Side, Vertex};

/// A round adds at least this many lines or derivations, and a third of what has been read.
const LEAST_BATCH: usize = 3;

impl Search<'_> {
    /// A whole vertex has the most checks for its queries, but single lines reach furthest.
    pub(super) fn further_lines(&mut self, queries: &Queries) -> Option<Vec<Line>> {
        let lost = self.gathered.lost_shards(queries);
        let wants_checks = self.judgement.checks_lacking > 0;
        let mut lines = Vec::new();
        if lost != 0 && !self.judgement.has_errors {
            lines = self.lines_for_unreadable_edges(queries, lost);
        }
        if lines.is_empty() && !wants_checks && (lost == 0 || !self.whole.is_empty()) {
            lines = self.lines_towards_root(queries);
        }
        if lines.is_empty() {
            lines = self.whole_vertex(queries)?;
        }
        Some(lines)
    }

    /// The root's own vertices come first, and then the far ends of the unreadable edges there.
    fn whole_vertex(&mut self, queries: &Queries) -> Option<Vec<Line>> {
        let near = self.root_lines.first().map_or(Side::Left, |line| line.vertex.side);
        let own = [near, near.other()].map(|side| self.graph.endpoint(self.root, side).0);
        let far_ends = |is_readable: bool| {
            let edges = self.whole.iter().flat_map(|&vertex| self.edges(vertex).map(move |at| (vertex, at)));
            let chosen = edges.filter(move |&(_, position)| queries.get(position).is_some() == is_readable);
            chosen.map(|(vertex, position)| self.graph.endpoint(position, vertex.side.other()).0)
        };
        let mut candidates = own.into_iter().chain(far_ends(false)).chain(far_ends(true));
        let vertex = candidates.find(|vertex| !self.whole.contains(vertex))?;
        drop(candidates);
        self.whole.push(vertex);
        Some((0..self.code.lines().len()).map(|number| Line { vertex, number }).collect())
    }

    fn edges(&self, vertex: Vertex) -> impl Iterator<Item = usize> {
        (0..self.code.length()).map(move |point| self.graph.position(vertex, point))
    }

    /// Lost shards leave a whole vertex with few checks or none. Each unreadable edge there gives one
    /// back once it is rebuilt at its far end, from lines that can be told beforehand.
    fn lines_for_unreadable_edges(&self, queries: &Queries, lost: u16) -> Vec<Line> {
        let Some(&vertex) = self.whole.last() else { return Vec::new() };
        // All vertices of a side have lost the same points.
        let is_lost = |position: usize| queries.shard(position).is_some_and(|shard| lost >> shard & 1 == 1);
        let any_far = Vertex { side: vertex.side.other(), index: 0 };
        let peeling = Peeling::new(self.code.lines(), |_| 1, self.edges(any_far).map(is_lost).collect());
        let is_needed = |&position: &usize| {
            queries.get(position).is_none()
                && (self.trust == Trust::Vouched || !self.judgement.is_settled(&self.gathered, position))
        };
        let derivation = |position: usize| -> Vec<Line> {
            let (far, point) = self.graph.endpoint(position, any_far.side);
            let first = match peeling.is_lost(point) {
                true => peeling.step(point).map(|step| step.check),
                false => self.code.lines_through(point).first().copied(),
            };
            let numbers = first.map(|first| peeling.checks_behind(self.code.lines(), first));
            let lines = numbers.into_iter().flatten().map(|number| Line { vertex: far, number });
            lines.filter(|&line| !self.gathered.has(line)).collect()
        };
        let mut derivations: Vec<Vec<Line>> = self.edges(vertex).filter(is_needed).map(derivation).collect();
        derivations.retain(|lines| !lines.is_empty());
        derivations.sort_by_key(Vec::len);
        derivations.truncate(self.judgement.checks_lacking.max(LEAST_BATCH));
        derivations.concat()
    }

    /// The unread lines through the symbols that keep the root's lines from settling it. A line is the
    /// more promising the fewer such symbols lie on the way to it.
    fn lines_towards_root(&self, queries: &Queries) -> Vec<Line> {
        let is_suspect = |position: usize| match self.judgement.has_errors {
            true => !self.judgement.is_trusted(&self.gathered, position),
            false => queries.get(position).is_none(),
        };
        let mut open = unsettled_without(&self.gathered, &self.root_lines, is_suspect);
        open.remove(&self.root);
        let batch = LEAST_BATCH.max(self.gathered.lines().len() / 3);
        let mut lines = Vec::new();
        let mut nearest = BinaryHeap::from([Reverse((0, self.root))]);
        while let Some(Reverse((distance, position))) = nearest.pop().filter(|_| lines.len() < batch) {
            for line in Side::BOTH.into_iter().flat_map(|side| self.gathered.lines_through(position, side)) {
                if !self.gathered.has(line) {
                    lines.push(line);
                    continue;
                }
                let reached: Vec<usize> =
                    self.gathered.positions_on(line).filter(|at| open.remove(at)).collect();
                nearest.extend(reached.iter().map(|&member| Reverse((distance + reached.len(), member))));
            }
        }
        lines
    }
}
