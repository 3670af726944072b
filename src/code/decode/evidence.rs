//! How much agreement the adaptive decoder demands, judged from the damage that it has seen.
//!
//! Unrelated errors in a symbol of many bits hardly ever cancel, so one line that confirms a value
//! is proof enough. Errors that share a mask cancel in pairs, and then a line is only a noisy bit.
//! They give themselves away: the same syndrome turns up at vertex after vertex.

use foldhash::{HashMap, HashSet};

use crate::code::Vertex;

/// One wrong edge shows its syndrome at both of its vertices. Only more sightings are suspicious.
const VERTICES_PER_EDGE: usize = 2;

/// Unrelated errors in narrow symbols share a syndrome now and then, about as a Poisson variable
/// does. Going this many standard deviations beyond its mean makes a false alarm rare
/// even among the 255 syndromes of one byte, and a false alarm costs only queries.
const DEVIATIONS: f64 = 4.0;

/// The allowance for chance is rounded up to whole sightings, unless it is below this. That is
/// where a given syndrome recurs by chance less than once in (`DEVIATIONS` / this)² = 160,000 reads.
const NEGLIGIBLE_SIGHTINGS: f64 = 0.01;

/// Two wrong lines agree by chance once in 256^size, which is too often up to this symbol size.
const NARROW_SYMBOL_SIZE: usize = 2;

/// The lead that a value needs among the lines, while at most this share of the edges have first
/// votes that differ.
///
/// Two lines that are each wrong with probability q differ with probability 2q(1 − q), and a race
/// to a lead of L ends wrongly with probability about (q / (1 − q))^L. For the last entry that is
/// q = 0.146 and one in two hundred. The first is stricter, at q = 0.026 and one in 1,400, since
/// the share is underestimated while many edges have had only one vote.
const LEADS: [(f64, usize); 2] = [(0.05, 2), (0.25, 3)];

/// The standard of proof.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standard {
    /// One line confirms a stored value, and this many agreeing ones replace it.
    Independent { agreeing: usize },
    /// A value needs this lead among the lines, and one more if it is not the stored value.
    Colluding { lead: usize },
    /// Lines are too noisy to count: only a vertex that decodes as a whole is believed.
    Overwhelmed,
}

/// The smallest lead with which a value ever wins at the root: its own vote, and a line at each vertex.
pub(super) const LEAST_ROOT_LEAD: usize = 3;

/// Two lines with fewer members than this consult too few vertices to show up alike errors. With 7,
/// about one read in a thousand was wrong before it had seen a syndrome three times.
const SHORT_LINE: usize = 15;

#[derive(Debug, Default)]
pub(super) struct Evidence {
    sightings: HashSet<(Vertex, u64)>,
    vertices_by_syndrome: HashMap<u64, usize>,
    commonest: usize,
    /// The edges with at least one vote, and those whose first two votes differ.
    voted: usize,
    split: usize,
}

impl Evidence {
    /// Notes a non-zero syndrome, by its fingerprint.
    pub fn note_syndrome(&mut self, vertex: Vertex, syndrome: u64) {
        if self.sightings.insert((vertex, syndrome)) {
            let count = self.vertices_by_syndrome.entry(syndrome).or_default();
            *count += 1;
            self.commonest = self.commonest.max(*count);
        }
    }

    pub fn note_first_vote(&mut self) {
        self.voted += 1;
    }

    pub fn note_second_vote(&mut self, agrees: bool) {
        self.split += usize::from(!agrees);
    }

    /// The lead that a value needs at the root, where lines have this many members.
    pub fn root_lead(&self, standard: Standard, members: usize) -> usize {
        match standard {
            Standard::Independent { .. } if members < SHORT_LINE && self.commonest > 0 => LEAST_ROOT_LEAD + 2,
            Standard::Independent { .. } => LEAST_ROOT_LEAD,
            Standard::Colluding { .. } | Standard::Overwhelmed => LEAST_ROOT_LEAD + 1,
        }
    }

    pub fn standard(&self, symbol_size: usize) -> Standard {
        let by_chance = self.sightings.len() as f64 * (-8.0 * symbol_size as f64).exp2();
        let allowance = (by_chance + DEVIATIONS * by_chance.sqrt() - NEGLIGIBLE_SIGHTINGS).ceil();
        if self.commonest <= VERTICES_PER_EDGE + allowance as usize {
            return Standard::Independent { agreeing: if symbol_size <= NARROW_SYMBOL_SIZE { 3 } else { 2 } };
        }
        let split = self.split as f64 / self.voted as f64;
        let lead = LEADS.into_iter().find(|&(most_split, _)| split <= most_split);
        lead.map_or(Standard::Overwhelmed, |(_, lead)| Standard::Colluding { lead })
    }
}

/// The value with the most votes, its count, and the count of the next.
pub(super) fn tally<'a>(votes: impl Iterator<Item = &'a [u8]> + Clone) -> Option<(&'a [u8], usize, usize)> {
    if let (only, 0) = (votes.clone().next()?, votes.clone().skip(1).count()) {
        return Some((only, 1, 0));
    }
    let count = |value: &[u8]| votes.clone().filter(|vote| *vote == value).count();
    let (leader, most) = votes.clone().map(|vote| (vote, count(vote))).max_by_key(|&(_, count)| count)?;
    let next = votes.clone().filter(|vote| *vote != leader).map(count).max();
    Some((leader, most, next.unwrap_or(0)))
}
