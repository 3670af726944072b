//! Correcting the symbols on some lines by comparing the lines' syndromes.
//!
//! A wrong symbol gives all its lines the same syndrome, at both of its vertices. Unlike the rank of the
//! syndromes, that shows however narrow the symbols are, and however alike the errors. It may also be
//! chance, so the result is only a guess.

use foldhash::{HashMap, HashSet};
use smallvec::{SmallVec, smallvec};

use crate::code::decode::queries::{Queries, Value, sum};
use crate::code::decode::search::{Gathered, ReadLine};

/// Symbols go by their places among those that were gathered.
pub(super) struct Votes<'a> {
    gathered: &'a Gathered<'a>,
    lines: &'a [ReadLine],
    stored: Vec<Option<&'a [u8]>>,
    lines_through: Vec<SmallVec<[usize; 4]>>,
    /// For each line, with the corrections so far, and whether all its symbols were readable.
    syndromes: Vec<Value>,
    is_complete: Vec<bool>,
    corrections: HashMap<usize, Value>,
    /// Whether a symbol lies on a line that holds, as it is or after its correction.
    is_backed: Vec<bool>,
}

impl<'a> Votes<'a> {
    /// Only the lines from `first_line` on have a vote.
    pub fn new(gathered: &'a Gathered, first_line: usize, queries: &'a Queries) -> Self {
        let lines = &gathered.lines()[first_line..];
        let stored: Vec<_> = gathered.positions().iter().map(|&position| queries.get(position)).collect();
        let mut lines_through = vec![SmallVec::new(); stored.len()];
        for (number, line) in lines.iter().enumerate() {
            line.members.iter().for_each(|&place| lines_through[place].push(number));
        }
        let mut votes = Self {
            gathered,
            lines,
            syndromes: lines.iter().map(|line| line.syndrome.clone()).collect(),
            is_complete: lines
                .iter()
                .map(|line| line.members.iter().all(|&place| stored[place].is_some()))
                .collect(),
            is_backed: vec![false; stored.len()],
            corrections: HashMap::default(),
            stored,
            lines_through,
        };
        votes.follow_majorities();
        votes.peel();
        votes
    }

    /// The symbol at a position, if a line backs it.
    pub fn value(&self, position: usize) -> Option<Vec<u8>> {
        let place = self.gathered.place(position).filter(|&place| self.is_backed[place])?;
        let terms: SmallVec<[&[u8]; 2]> =
            self.stored[place].into_iter().chain(self.corrections.get(&place).map(Value::as_slice)).collect();
        Some(sum(&terms, terms[0].len()).to_vec())
    }

    /// The positions that were corrected, or that no line backs.
    pub fn doubted(&self) -> HashSet<usize> {
        let is_doubted = |place: &usize| !self.is_backed[*place] || self.corrections.contains_key(place);
        (0..self.stored.len()).filter(is_doubted).map(|place| self.gathered.positions()[place]).collect()
    }

    /// The positions on lines that fail as they were read.
    pub fn on_failing_lines(&self) -> HashSet<usize> {
        let failing = self.lines.iter().filter(|line| !is_zero(&line.syndrome));
        failing.flat_map(|line| &line.members).map(|&place| self.gathered.positions()[place]).collect()
    }

    /// Makes the surest corrections first. Each leaves fewer lines failing, so this ends.
    fn follow_majorities(&mut self) {
        let places = 0..self.stored.len();
        while let Some(surest) = places.clone().filter_map(|place| Some(self.majority(place)?.0)).max() {
            for place in places.clone() {
                if let Some((_, line)) = self.majority(place).filter(|&(lead, _)| lead >= surest) {
                    self.correct(place, line);
                }
            }
        }
    }

    /// One of several lines through a symbol that agree on its error, and their lead over those that hold.
    fn majority(&self, place: usize) -> Option<(usize, usize)> {
        let lines = || self.lines_through[place].iter().copied().filter(|&line| self.is_complete[line]);
        lines().nth(1)?;
        let holding = lines().filter(|&line| is_zero(&self.syndromes[line])).count();
        let agreeing =
            |line: usize| lines().filter(|&other| self.syndromes[other] == self.syndromes[line]).count();
        let failing = lines().filter(|&line| !is_zero(&self.syndromes[line]));
        let (most, line) = failing.map(|line| (agreeing(line), line)).max()?;
        (most > holding.max(1)).then(|| (most - holding, line))
    }

    /// A line that holds backs its symbols, and a line on which all others are backed gives the last.
    fn peel(&mut self) {
        let lines = self.lines;
        for (number, line) in lines.iter().enumerate() {
            if self.is_complete[number] && is_zero(&self.syndromes[number]) {
                line.members.iter().for_each(|&place| self.is_backed[place] = true);
            }
        }
        let mut due: Vec<usize> = (0..lines.len()).collect();
        while let Some(number) = due.pop() {
            let mut open = lines[number].members.iter().filter(|&&place| !self.is_backed[place]);
            if let (Some(&place), None) = (open.next(), open.next()) {
                self.correct(place, number);
                self.is_backed[place] = true;
                due.extend(&self.lines_through[place]);
            }
        }
    }

    /// Changes a symbol so that one of its lines holds.
    fn correct(&mut self, place: usize, line: usize) {
        let error = self.syndromes[line].clone();
        let add = |value: &mut Value| *value = sum(&[value, &error], error.len());
        add(self.corrections.entry(place).or_insert_with(|| smallvec![0; error.len()]));
        self.lines_through[place].iter().for_each(|&line| add(&mut self.syndromes[line]));
    }
}

fn is_zero(symbol: &[u8]) -> bool {
    symbol.iter().all(|&byte| byte == 0)
}
