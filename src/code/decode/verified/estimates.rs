//! Settling a vertex's edges at their far ends, where each has lines enough to vote.

use rand::seq::SliceRandom;

use super::{Candidate, Reach, Verifier};
use crate::code::decode::Refusal;
use crate::code::decode::estimate::{Estimate, Finding};
use crate::code::decode::evidence::Evidence;
use crate::code::decode::queries::sum;
use crate::code::{InnerCode, Side};

/// A batch has at least this many edges, and half as many as all before it.
const LEAST_BATCH: usize = 8;

/// A brief search asks about this many edges. A full one ends there too if hardly any was settled.
const BRIEF_EDGES: usize = 24;
const HARDLY_ANY_SHARE: usize = 8;

impl Verifier<'_, '_> {
    /// Asks about the most doubtful edges first. Each one that is put right helps the inner code with the rest.
    pub(super) fn estimate_edges(&mut self, candidate: &mut Candidate, reach: Reach) -> Result<(), Refusal> {
        let mut edges = self.by_doubt(candidate);
        edges.truncate(if reach == Reach::Brief { BRIEF_EDGES } else { edges.len() });
        let (mut found, mut evidence) = (vec![None; self.code.length()], Evidence::default());
        let mut asked = 0;
        while asked < edges.len() && !candidate.is_verified() {
            if asked >= BRIEF_EDGES && found.iter().flatten().count() * HARDLY_ANY_SHARE < asked {
                break;
            }
            let batch = &edges[asked..edges.len().min(asked + LEAST_BATCH.max(asked / 2))];
            let estimate =
                |&edge: &usize| Estimate::new(self.code, self.graph, edge, Side::Right, self.random);
            let mut estimates: Vec<Estimate> = batch.iter().map(estimate).collect();
            let outcome = self.complete(&mut estimates, &mut evidence);
            let standard = evidence.standard(self.queries.symbol_size());
            for estimate in &estimates {
                let value = estimate.finding(standard, self.queries).value();
                found[estimate.position - candidate.edges().start] = value.map(<[u8]>::to_vec);
                let lines = if self.is_traced { estimate.trace() } else { Vec::new() };
                candidate.witnesses.extend(lines.into_iter().map(|line| (Some(estimate.position), line)));
            }
            self.offer_with(candidate, &found, |_, stored| stored);
            outcome?;
            asked += batch.len();
        }
        Ok(())
    }

    /// The edges that are not verified: first the unreadable, and then those on the fewest sound lines.
    fn by_doubt(&mut self, candidate: &Candidate) -> Vec<usize> {
        let (first, queries) = (candidate.edges().start, &*self.queries);
        let is_sound = |line: &Vec<usize>| {
            let symbols: Option<Vec<&[u8]>> = line.iter().map(|point| queries.get(first + point)).collect();
            symbols.is_some_and(|symbols| sum(&symbols, queries.symbol_size()).iter().all(|&byte| byte == 0))
        };
        let sound: Vec<bool> = self.code.lines().iter().map(is_sound).collect();
        let mut edges: Vec<usize> =
            candidate.edges().filter(|&edge| candidate.symbol(edge).is_none()).collect();
        edges.shuffle(self.random);
        let support =
            |edge: usize| self.code.lines_through(edge - first).iter().filter(|&&line| sound[line]).count();
        edges.sort_by_cached_key(|&edge| queries.get(edge).map(|_| support(edge)));
        edges
    }

    /// Reads lines, and then whole vertices, until no estimate is open.
    fn complete(&mut self, estimates: &mut [Estimate], evidence: &mut Evidence) -> Result<(), Refusal> {
        loop {
            let (standard, mut wanted) = (evidence.standard(self.queries.symbol_size()), Vec::new());
            for estimate in estimates.iter_mut() {
                if estimate.finding(standard, self.queries) == Finding::Open {
                    estimate.request(standard, &mut wanted);
                }
            }
            if wanted.is_empty() {
                return Ok(());
            }
            self.queries.fetch(wanted)?;
            for estimate in estimates.iter_mut() {
                estimate.absorb_lines(self.queries, evidence);
                estimate.absorb_whole(self.queries);
            }
        }
    }
}
