//! The `verified` decoder.
//!
//! It returns only what a [`VertexHashes`] accepts, so a candidate need not be sure, only right, and the
//! decoder may guess where the others must refuse. It goes on to each step only if the hash is not
//! yet satisfied:
//!
//! 1. It reads the root's part of its left vertex.
//! 2. It reads more of that vertex, and decodes it with the inner code.
//! 3. It guesses that a few shards lie.
//! 4. It settles the vertex's doubtful edges at their far ends: see [`estimates`] and [`region`].
//! 5. It makes a *detour*: the root is the sum of a line at its right vertex, and each member of that
//!    line is verified at its own left vertex, by steps 1 to 4.
//!
//! Step 4 suits scattered damage, and step 5 damage that is aimed at the root. Neither can tell
//! beforehand which it faces, so both are tried briefly before either is tried in full.

mod candidate;
mod estimates;
mod liars;
mod region;
#[cfg(test)]
mod tests;
mod votes;

pub(in crate::code) use candidate::Candidate;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use region::BRIEF_LINES;

use super::queries::{Queries, sum};
use super::search::MAX_LINES;
use super::vertex::VertexDecoder;
use super::{Refusal, TraceLine, TraceNode};
use crate::code::inner::LineCode;
use crate::code::{Graph, InnerCode, Side, Vertex, VertexHashes};

/// Before it reads all of a vertex, the decoder tries with one check in this many.
const FIRST_CHECKS_SHARE: usize = 5;

/// A detour tries this many lines at most. Where they fail, so would the others.
const DETOUR_LINES: usize = 2;

/// How far a search for witnesses goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::code) enum Reach {
    Brief,
    Full,
}

/// What all steps of one read share.
pub(in crate::code) struct Verifier<'a, 'source> {
    code: &'a LineCode,
    graph: &'a dyn Graph,
    hashes: &'a VertexHashes,
    queries: &'a mut Queries<'source>,
    random: &'a mut Xoshiro256PlusPlus,
    /// An undamaged read needs none.
    decoder: Option<VertexDecoder<'a>>,
    is_traced: bool,
}

/// A line through the root at its right vertex, and its other members.
struct Detour {
    vertex: Vertex,
    positions: Vec<usize>,
    /// The members' left vertices. Parallel edges share one.
    candidates: Vec<Candidate>,
}

impl<'a, 'source> Verifier<'a, 'source> {
    pub fn new(
        code: &'a LineCode,
        graph: &'a dyn Graph,
        hashes: &'a VertexHashes,
        queries: &'a mut Queries<'source>,
        random: &'a mut Xoshiro256PlusPlus,
    ) -> Self {
        Self { code, graph, hashes, queries, random, decoder: None, is_traced: false }
    }

    /// Reads one position, and adds to `refuted` those that a hash has shown to be stored wrongly.
    pub fn read(
        mut self,
        root: usize,
        refuted: &mut Vec<usize>,
        trace: Option<&mut TraceNode>,
    ) -> Result<Vec<u8>, Refusal> {
        self.is_traced = trace.is_some();
        let (mut own, mut detours) = (self.candidates(&[root]), self.detours(root));
        let value = self.settle(root, &mut own[0], &mut detours);
        let all = own.iter().chain(detours.iter().flat_map(|detour| &detour.candidates));
        refuted.extend(all.flat_map(|candidate| candidate.refuted(self.queries)));
        refuted.extend(self.queries.get(root).zip(value.as_ref().ok()).filter(|(a, b)| a != b).map(|_| root));
        refuted.sort_unstable();
        refuted.dedup();
        if let Some(node) = trace {
            node.lines = own[0].trace(root, self.queries);
            node.lines.extend(detours.iter().filter_map(|detour| detour.trace(self.queries)));
        }
        value
    }

    /// Reads many positions together, so that the source may merge those that are neighbours on a device.
    pub fn read_all(mut self, positions: &[usize], refuted: &mut Vec<usize>) -> Result<Vec<u8>, Refusal> {
        let mut candidates = self.candidates(positions);
        self.decode_alone(&mut candidates)?;
        let mut symbols = Vec::with_capacity(positions.len() * self.queries.symbol_size());
        for &position in positions {
            let index = candidates.partition_point(|candidate| candidate.edges().end <= position);
            match candidates[index].symbol(position) {
                Some(symbol) => symbols.extend_from_slice(symbol),
                None => {
                    let mut detours = self.detours(position);
                    symbols.extend(self.settle(position, &mut candidates[index], &mut detours)?);
                }
            }
        }
        refuted.extend(candidates.iter().flat_map(|candidate| candidate.refuted(self.queries)));
        Ok(symbols)
    }

    fn settle(
        &mut self,
        root: usize,
        own: &mut Candidate,
        detours: &mut [Detour],
    ) -> Result<Vec<u8>, Refusal> {
        self.decode_alone(std::slice::from_mut(own))?;
        for reach in [Reach::Brief, Reach::Full] {
            self.consult_witnesses(own, reach)?;
            if let Some(symbol) = own.symbol(root) {
                return Ok(symbol.to_vec());
            }
            for detour in detours.iter_mut().take(if reach == Reach::Brief { 1 } else { DETOUR_LINES }) {
                if let Some(symbol) = self.follow(detour, reach)? {
                    return Ok(symbol);
                }
            }
        }
        Err(Refusal::Inconclusive)
    }

    /// A candidate for each left vertex of these positions, ascending.
    pub fn candidates(&self, positions: &[usize]) -> Vec<Candidate> {
        let (mut positions, degree) = (positions.to_vec(), self.code.length());
        positions.sort_unstable();
        let of_one_vertex = positions.chunk_by(|first, second| first / degree == second / degree);
        of_one_vertex.map(|positions| Candidate::new(self.code, positions)).collect()
    }

    /// Steps 1 to 3, which stay within the candidates' own vertices. Each round serves all of them.
    pub fn decode_alone(&mut self, candidates: &mut [Candidate]) -> Result<(), Refusal> {
        let (code, derived) = (self.code, self.code.derived_points());
        // The few lines of an array code are of little use unless they are all there.
        let first_checks = if code.is_sparse() { derived.len() } else { derived.len() / FIRST_CHECKS_SHARE };
        let (first, rest) = derived.split_at(first_checks);
        for round in 0..3 {
            let mut open: Vec<&mut Candidate> =
                candidates.iter_mut().filter(|one| !one.is_verified() && one.rounds == round).collect();
            let wanted = open.iter().flat_map(|candidate| {
                let points = match round {
                    0 => candidate.first_points(code),
                    1 => [code.information_set(), first].concat(),
                    _ => rest.to_vec(),
                };
                points.into_iter().map(|point| candidate.edges().start + point)
            });
            self.queries.fetch(wanted)?;
            for candidate in &mut open {
                candidate.rounds += 1;
                match round {
                    0 => self.offer_as_stored(candidate),
                    _ => self.offer(candidate, |_, stored| stored),
                }
                if round == 2 {
                    self.guess_evident_liars(candidate);
                }
            }
        }
        Ok(())
    }

    /// Step 4, for a candidate whose vertex has been read whole.
    pub fn consult_witnesses(&mut self, candidate: &mut Candidate, reach: Reach) -> Result<(), Refusal> {
        if candidate.is_verified() || candidate.searched == Some(Reach::Full) {
            return Ok(());
        }
        let outcome = match self.code.is_sparse() {
            true => {
                self.search_region(candidate, if reach == Reach::Brief { BRIEF_LINES } else { MAX_LINES })
            }
            false => self.estimate_edges(candidate, reach),
        };
        if candidate.searched.replace(reach).is_none() {
            self.guess_hidden_liars(candidate);
        }
        if candidate.is_verified() { Ok(()) } else { outcome }
    }

    /// In a random order, without those that lead back to the root's own left vertex.
    fn detours(&mut self, root: usize) -> Vec<Detour> {
        let (code, graph) = (self.code, self.graph);
        let (vertex, point) = graph.endpoint(root, Side::Right);
        let mut lines = code.lines_through(point).to_vec();
        lines.shuffle(self.random);
        let members = |line| code.others(line, point).map(|point| graph.position(vertex, point)).collect();
        let leads_back = |position: &usize| position / code.length() == root / code.length();
        let useful =
            lines.into_iter().map(members).filter(|members: &Vec<usize>| !members.iter().any(leads_back));
        useful
            .take(DETOUR_LINES)
            .map(|positions| Detour { vertex, positions, candidates: Vec::new() })
            .collect()
    }

    /// Step 5.
    fn follow(&mut self, detour: &mut Detour, reach: Reach) -> Result<Option<Vec<u8>>, Refusal> {
        if detour.candidates.is_empty() {
            detour.candidates = self.candidates(&detour.positions);
        }
        self.decode_alone(&mut detour.candidates)?;
        for candidate in &mut detour.candidates {
            self.consult_witnesses(candidate, reach)?;
            if !candidate.is_verified() {
                break;
            }
        }
        Ok(detour.sum())
    }
}

impl Detour {
    fn candidate(&self, position: usize) -> Option<&Candidate> {
        self.candidates.iter().find(|candidate| candidate.edges().contains(&position))
    }

    fn sum(&self) -> Option<Vec<u8>> {
        let symbols = self.positions.iter().map(|&position| self.candidate(position)?.symbol(position));
        let symbols: Vec<&[u8]> = symbols.collect::<Option<_>>()?;
        Some(sum(&symbols, symbols.first()?.len()).to_vec())
    }

    fn trace(&self, queries: &Queries) -> Option<TraceLine> {
        let member = |&position: &usize| {
            let candidate = self.candidate(position).filter(|candidate| candidate.rounds > 0)?;
            let node =
                TraceNode { lines: candidate.trace(position, queries), ..candidate.node(position, queries) };
            Some(node)
        };
        let members: Vec<TraceNode> = self.positions.iter().map(member).collect::<Option<_>>()?;
        Some(TraceLine::new(self.vertex, self.sum(), members))
    }
}
