//! A left vertex on its way to being verified, and the one gate through which its symbols pass.

use std::ops::Range;

use super::{Reach, Verifier};
use crate::code::decode::queries::Queries;
use crate::code::decode::vertex::VertexDecoder;
use crate::code::decode::{TraceLine, TraceNode};
use crate::code::hashes::parts;
use crate::code::inner::LineCode;
use crate::code::{InnerCode, Side, Vertex};

pub(in crate::code) struct Candidate {
    /// The position of its point 0.
    first: usize,
    /// For each hashed part, whether it is wanted and not yet verified.
    is_due: [bool; 2],
    /// The wanted points that are under no hash. Both parts together give them.
    derived: Vec<usize>,
    /// The verified symbols by point. Only [`Self::learn`] writes them.
    symbols: Vec<u8>,
    is_known: Vec<bool>,
    /// How many rounds of its own vertex have been read, and how far its witnesses have.
    pub(super) rounds: usize,
    pub(super) searched: Option<Reach>,
    /// For a trace: the lines consulted, each with the position that it was to settle, if there is one.
    pub(super) witnesses: Vec<(Option<usize>, TraceLine)>,
}

impl Candidate {
    /// For some positions of one left vertex.
    pub(super) fn new(code: &LineCode, positions: &[usize]) -> Self {
        let first = positions[0] - positions[0] % code.length();
        let among = |points: &[usize]| -> Vec<usize> {
            positions
                .iter()
                .map(|at| at - first)
                .filter(|point| points.binary_search(point).is_ok())
                .collect()
        };
        let derived = among(code.derived_points());
        Self {
            first,
            is_due: parts(code).map(|points| !derived.is_empty() || !among(points).is_empty()),
            derived,
            symbols: Vec::new(),
            is_known: vec![false; code.length()],
            rounds: 0,
            searched: None,
            witnesses: Vec::new(),
        }
    }

    pub fn edges(&self) -> Range<usize> {
        self.first..self.first + self.is_known.len()
    }

    pub(super) fn vertex(&self) -> Vertex {
        Vertex { side: Side::Left, index: self.first / self.is_known.len() }
    }

    /// Whether all that is wanted of it is known.
    pub fn is_verified(&self) -> bool {
        self.is_due == [false; 2]
    }

    /// The symbol at one of its edges, if that is verified.
    pub fn symbol(&self, position: usize) -> Option<&[u8]> {
        let (point, size) = (position - self.first, self.symbols.len() / self.is_known.len());
        self.is_known[point].then(|| &self.symbols[point * size..][..size])
    }

    /// The points under the hashes that are due, and the other wanted ones, to see what is stored there.
    pub(super) fn first_points(&self, code: &LineCode) -> Vec<usize> {
        let due = parts(code).into_iter().zip(self.is_due).filter(|&(_, is_due)| is_due);
        due.flat_map(|(points, _)| points).chain(&self.derived).copied().collect()
    }

    /// The edges that were readable, and differ from their verified symbols.
    pub(super) fn refuted<'a>(&'a self, queries: &'a Queries) -> impl Iterator<Item = usize> + 'a {
        self.edges()
            .filter(|&at| self.symbol(at).zip(queries.get(at)).is_some_and(|(right, stored)| right != stored))
    }

    fn learn(&mut self, point: usize, symbol: &[u8]) {
        self.symbols.resize(self.is_known.len() * symbol.len(), 0);
        self.symbols[point * symbol.len()..][..symbol.len()].copy_from_slice(symbol);
        self.is_known[point] = true;
    }

    pub(super) fn node(&self, position: usize, queries: &Queries) -> TraceNode {
        let (stored, value) = (queries.get(position), self.symbol(position));
        TraceNode {
            position,
            stored: stored.map(<[u8]>::to_vec),
            value: value.map(<[u8]>::to_vec),
            lines: Vec::new(),
        }
    }

    /// The vertex as one line through `root`, with its members' witnesses below them. The other witnesses follow.
    pub(super) fn trace(&self, root: usize, queries: &Queries) -> Vec<TraceLine> {
        let lines_for = |test: &dyn Fn(Option<usize>) -> bool| -> Vec<TraceLine> {
            self.witnesses.iter().filter(|(about, _)| test(*about)).map(|(_, line)| line.clone()).collect()
        };
        let member =
            |at: usize| TraceNode { lines: lines_for(&|about| about == Some(at)), ..self.node(at, queries) };
        let members = self.edges().filter(|&at| at != root && queries.has(at)).map(member);
        let own = TraceLine::new(self.vertex(), self.symbol(root).map(<[u8]>::to_vec), members);
        let others = lines_for(&|about| about.is_none_or(|position| position == root));
        [TraceLine { whole_vertex: true, ..own }].into_iter().chain(others).collect()
    }
}

impl<'a> Verifier<'a, '_> {
    /// Shows the hashes what was read.
    pub(super) fn offer_as_stored(&mut self, candidate: &mut Candidate) {
        let (first, queries) = (candidate.first, &*self.queries);
        self.judge(candidate, |point| queries.get(first + point));
        self.derive(candidate);
    }

    /// Decodes a guess with the inner code, and shows the hashes the result. `guess` is given a position
    /// and what is stored there, and answers with a symbol or an erasure.
    pub(super) fn offer(
        &mut self,
        candidate: &mut Candidate,
        guess: impl for<'s> Fn(usize, Option<&'s [u8]>) -> Option<&'s [u8]>,
    ) {
        self.offer_with(candidate, &[], guess);
    }

    /// The same, where `found` may have a symbol for each point that takes the stored one's place.
    pub(super) fn offer_with(
        &mut self,
        candidate: &mut Candidate,
        found: &[Option<Vec<u8>>],
        guess: impl for<'s> Fn(usize, Option<&'s [u8]>) -> Option<&'s [u8]>,
    ) {
        if candidate.is_verified() || self.queries.check_wanted().is_err() {
            return;
        }
        let mut decoder = self.take_decoder();
        for (point, position) in candidate.edges().enumerate() {
            let found = found.get(point).and_then(Option::as_deref);
            let symbol =
                candidate.symbol(position).or(found).or_else(|| guess(position, self.queries.get(position)));
            decoder.load(point, symbol);
        }
        decoder.guess();
        self.judge(candidate, |point| Some(decoder.guessed(point)));
        self.decoder = Some(decoder);
        self.derive(candidate);
    }

    /// Takes each part that is due, if its hash accepts these symbols.
    fn judge<'s>(&self, candidate: &mut Candidate, symbol: impl Fn(usize) -> Option<&'s [u8]>) {
        let (vertex, size) = (candidate.vertex().index, self.queries.symbol_size());
        for (part, points) in parts(self.code).into_iter().enumerate() {
            let symbols = || points.iter().map(|&point| symbol(point));
            if candidate.is_due[part] && self.hashes.accepts(vertex, part, symbols(), size) {
                candidate.is_due[part] = false;
                points
                    .iter()
                    .zip(symbols().flatten())
                    .for_each(|(&point, symbol)| candidate.learn(point, symbol));
            }
        }
    }

    /// Computes the points that are under no hash from those that are, once those are verified.
    fn derive(&mut self, candidate: &mut Candidate) {
        if !candidate.is_verified() || candidate.derived.is_empty() {
            return;
        }
        let mut decoder = self.take_decoder();
        candidate.edges().enumerate().for_each(|(point, at)| decoder.load(point, candidate.symbol(at)));
        decoder.decode();
        for &point in self.code.derived_points() {
            candidate.learn(point, decoder.symbol(point).expect("an information set determines the rest"));
        }
        self.decoder = Some(decoder);
    }

    pub(super) fn take_decoder(&mut self) -> VertexDecoder<'a> {
        self.decoder.take().unwrap_or_else(|| VertexDecoder::new(self.code, self.queries.symbol_size()))
    }
}
