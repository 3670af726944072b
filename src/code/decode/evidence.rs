//! How much agreement the adaptive decoder demands, judged from the damage that it has seen.
//!
//! Unrelated errors in a symbol of many bits hardly ever cancel, so one line that confirms a value
//! is proof enough. Errors that share a mask cancel in pairs, and then a line is only a noisy bit.
//! They give themselves away: the same syndrome turns up at vertex after vertex.

use foldhash::{HashMap, HashSet};

use crate::code::Vertex;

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

impl Standard {
    /// The smallest lead with which a value ever wins at the root.
    pub const LEAST_ROOT_LEAD: usize = 3;

    /// The lead that a value needs at the root.
    pub fn root_lead(self) -> usize {
        match self {
            Self::Independent { .. } => Self::LEAST_ROOT_LEAD,
            Self::Colluding { .. } | Self::Overwhelmed => Self::LEAST_ROOT_LEAD + 1,
        }
    }
}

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

    pub fn standard(&self, symbol_size: usize) -> Standard {
        // One wrong edge shows at two vertices. Beyond that, allow for chance in narrow symbols.
        let chance = self.sightings.len() as f64 * (-8.0 * symbol_size as f64).exp2();
        if (self.commonest as f64) < 2.99 + chance + 4.0 * chance.sqrt() {
            return Standard::Independent { agreeing: if symbol_size <= 2 { 3 } else { 2 } };
        }
        // Two lines that are each wrong with probability q differ with probability 2q(1 - q). The
        // leads keep the chance of settling on the wrong value below about one in two hundred.
        match self.split as f64 / self.voted as f64 {
            ..=0.05 => Standard::Colluding { lead: 2 },
            ..=0.25 => Standard::Colluding { lead: 3 },
            _ => Standard::Overwhelmed,
        }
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
