//! The `adaptive` decoder.
//!
//! The root draws lines at its two vertices in turn. Each member of such a line is estimated at
//! its *far* vertex, and the line votes for the sum of those estimates. The root's own vertex has
//! one vote too. A value wins by a lead of three to five, so errors that fool the root's vertices
//! cannot decide the read alone: they must also fool the far vertices of several random lines.
//!
//! The standard of proof can rise during a read, and every estimate is judged anew each round.
//!
//! A shard that lies puts more errors at every vertex than can be located one by one. But if a few
//! shards hold all the errors of such a vertex, the election starts again with those counted as
//! unreadable. That only takes evidence away, so blaming the wrong ones cannot vouch for an error.

use rand::Rng;
use smallvec::SmallVec;

use super::estimate::{Estimate, Finding};
use super::evidence::{Evidence, LEAST_ROOT_LEAD, Standard, tally};
use super::queries::{Queries, Value, sum};
use super::{Refusal, TraceLine, TraceNode};
use crate::code::inner::LineCode;
use crate::code::{Graph, InnerCode, Side, Vertex};

/// A line may take up to one estimate in this many from the root's vertex, where the far vertex
/// has too many erasures to speak. More would let the root's vertex vouch for itself.
const MEMBERS_PER_STAND_IN: usize = 5;

/// The most contradicted vertices at which a read looks for lying shards. Each look takes
/// hundreds of eliminations, and scattered errors make them all fail.
const MAX_INQUIRIES: usize = 3;

pub(super) fn read(
    code: &LineCode,
    graph: &dyn Graph,
    queries: &mut Queries,
    position: usize,
    random: &mut impl Rng,
    mut trace: Option<&mut TraceNode>,
) -> Result<Vec<u8>, Refusal> {
    let mut inquiries = if queries.shard(position).is_some() { MAX_INQUIRIES } else { 0 };
    loop {
        let mut election = Election::new(code, graph, position, inquiries, random);
        let outcome = election.run(queries, random);
        if let Some(root) = &mut trace {
            root.lines.splice(..0, election.trace(queries));
        }
        match outcome? {
            Outcome::Elected(value) => return Ok(value),
            Outcome::Blamed(shards) => queries.distrust(shards),
        }
        inquiries -= election.questioned.len();
    }
}

enum Outcome {
    Elected(Vec<u8>),
    /// A bit for each shard that seems to lie.
    Blamed(u16),
}

/// Whether enough lines could vote for a value to win, given the edges for which the vertex on
/// each side can speak at all.
pub(in crate::code) fn may_elect(
    code: &LineCode,
    graph: &dyn Graph,
    position: usize,
    has_witness: &dyn Fn(usize, Side) -> bool,
) -> bool {
    let voting_lines = |side: Side| {
        let (vertex, point) = graph.endpoint(position, side);
        let can_vote = move |&&line: &&usize| {
            let members = code.others(line, point).map(|label| graph.position(vertex, label));
            let silent: Vec<usize> = members.filter(|&member| !has_witness(member, side.other())).collect();
            silent.len() <= code.queries() / MEMBERS_PER_STAND_IN
                && silent.iter().all(|&member| has_witness(member, side))
        };
        code.lines_through(point).iter().filter(can_vote).count()
    };
    let own_vote = usize::from(Side::BOTH.into_iter().any(|side| has_witness(position, side)));
    own_vote + Side::BOTH.into_iter().map(voting_lines).sum::<usize>() >= LEAST_ROOT_LEAD
}

struct Election<'a> {
    code: &'a LineCode,
    graph: &'a dyn Graph,
    /// The root at its two vertices. The second is consulted only if the first cannot say.
    own: [Estimate<'a>; 2],
    ballots: Vec<Ballot<'a>>,
    evidence: Evidence,
    /// At how many vertices it may look for lying shards, and where it has.
    inquiries: usize,
    questioned: Vec<Vertex>,
}

/// A line through the root.
struct Ballot<'a> {
    vertex: Vertex,
    members: Vec<Member<'a>>,
}

struct Member<'a> {
    far: Estimate<'a>,
    stand_in: Option<Box<Estimate<'a>>>,
}

impl<'a> Election<'a> {
    fn new(
        code: &'a LineCode,
        graph: &'a dyn Graph,
        position: usize,
        inquiries: usize,
        random: &mut impl Rng,
    ) -> Self {
        let own = Side::BOTH.map(|side| {
            let mut estimate = Estimate::new(code, graph, position, side, random);
            if graph.vertices() <= graph.degree() {
                estimate.postpone_parallel_lines();
            }
            estimate
        });
        let (ballots, evidence) = (Vec::new(), Evidence::default());
        Self { code, graph, own, ballots, evidence, inquiries, questioned: Vec::new() }
    }

    /// Each round consults more of a finite set of lines and vertices, so this ends.
    fn run(&mut self, queries: &mut Queries, random: &mut impl Rng) -> Result<Outcome, Refusal> {
        loop {
            let standard = self.evidence.standard(queries.symbol_size());
            let lead = self.evidence.root_lead(standard, self.code.queries());
            let mut votes: Vec<_> =
                self.ballots.iter().map(|ballot| ballot.vote(standard, queries)).collect();
            let own = self.own.iter().position(|own| {
                matches!(own.finding(standard, queries), Finding::Open | Finding::Settled(_))
            });
            let own_vote = own.map_or(Finding::Silent, |own| self.own[own].finding(standard, queries));
            let open_own = own.filter(|_| own_vote == Finding::Open);
            let cast = votes.iter().filter_map(Vote::value).chain(own_vote.value());
            let (leader, most, next) = tally(cast).unwrap_or_default();
            if most - next >= lead {
                return Ok(Outcome::Elected(leader.to_vec()));
            }

            // Before dozens of vertices are read whole, one can show whether shards are to blame.
            if standard == Standard::Overwhelmed && self.inquiries > 0 && self.own[0].whole() == Finding::Open
            {
                let mut wanted = Vec::new();
                self.own[0].request(standard, &mut wanted);
                queries.fetch(wanted)?;
                self.own[0].absorb_lines(queries, &mut self.evidence);
                self.own[0].absorb_whole(queries);
                continue;
            }
            if let Some(shards) = self.inquire(queries) {
                return Ok(Outcome::Blamed(shards));
            }

            // Open just enough lines to win if every vote still out goes to the leader.
            let undecided =
                votes.iter().filter(|vote| **vote == Vote::Open).count() + usize::from(open_own.is_some());
            for _ in most - next + undecided..lead {
                let ballot = self.next_ballot(random).ok_or(Refusal::Inconclusive)?;
                self.ballots.push(ballot);
                votes.push(Vote::Open);
            }

            let mut wanted = Vec::with_capacity(1024);
            if let Some(own) = open_own {
                self.own[own].request(standard, &mut wanted);
            }
            for (ballot, _) in self.ballots.iter_mut().zip(votes).filter(|(_, vote)| *vote == Vote::Open) {
                ballot.request(standard, queries, random, &mut wanted);
            }
            queries.fetch(wanted)?;
            for own in &mut self.own {
                own.absorb_lines(queries, &mut self.evidence);
                own.absorb_whole(queries);
            }
            self.ballots.iter_mut().for_each(|ballot| ballot.absorb(queries, &mut self.evidence));
        }
    }

    /// Looks for lying shards at the vertices that have been contradicted since the last time.
    fn inquire(&mut self, queries: &Queries) -> Option<u16> {
        let members = self.ballots.iter().flat_map(|ballot| &ballot.members).map(|member| &member.far);
        for estimate in self.own.iter().chain(members) {
            let is_new =
                estimate.whole() == Finding::Contradicted && !self.questioned.contains(&estimate.vertex());
            if is_new && self.questioned.len() < self.inquiries {
                self.questioned.push(estimate.vertex());
                if let Some(shards) = estimate.blame(queries) {
                    return Some(shards);
                }
            }
        }
        None
    }

    /// The root's lines are taken in the order of its own estimates, which then cost no more.
    fn next_ballot(&self, random: &mut impl Rng) -> Option<Ballot<'a>> {
        let own = &self.own[self.ballots.len() % 2];
        let far_side = own.vertex().side.other();
        let member = |position| Member {
            far: Estimate::new(self.code, self.graph, position, far_side, random),
            stand_in: None,
        };
        let mut members = Vec::with_capacity(self.code.queries());
        members.extend(own.line(self.ballots.len() / 2).map(member));
        (!members.is_empty()).then_some(Ballot { vertex: own.vertex(), members })
    }

    /// The lines that voted come first. Then comes the root's own vote, as a line whose only
    /// member is the root.
    fn trace(&self, queries: &Queries) -> Vec<TraceLine> {
        let standard = self.evidence.standard(queries.symbol_size());
        let node = |position: usize, finding: Finding<&[u8]>, lines: Vec<TraceLine>| TraceNode {
            position,
            stored: queries.get(position).map(<[u8]>::to_vec),
            value: finding.value().map(<[u8]>::to_vec),
            lines,
        };
        let ballots = self.ballots.iter().map(|ballot| {
            let members = ballot.members.iter().map(|member| {
                let lines = [&member.far]
                    .into_iter()
                    .chain(member.stand_in.as_deref())
                    .flat_map(Estimate::trace)
                    .collect();
                node(member.far.position, member.finding(standard, queries), lines)
            });
            TraceLine::new(ballot.vertex, ballot.vote(standard, queries).value().map(<[u8]>::to_vec), members)
        });
        let own = self.own.iter().filter_map(|own| {
            let root = node(own.position, own.finding(standard, queries), own.trace());
            (!root.lines.is_empty()).then(|| TraceLine::new(own.vertex(), root.value.clone(), [root]))
        });
        ballots.chain(own).collect()
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Vote {
    Open,
    Cast(Value),
    Spoiled,
}

impl Vote {
    fn value(&self) -> Option<&[u8]> {
        match self {
            Self::Cast(value) => Some(value),
            Self::Open | Self::Spoiled => None,
        }
    }
}

impl Ballot<'_> {
    fn request(
        &mut self,
        standard: Standard,
        queries: &Queries,
        random: &mut impl Rng,
        wanted: &mut Vec<usize>,
    ) {
        for member in &mut self.members {
            if member.stand_in.is_none() && member.far.whole() == Finding::Silent {
                member.stand_in = Some(Box::new(member.far.at_other_end(random)));
            }
            if member.finding(standard, queries) == Finding::Open {
                member.witness_mut().request(standard, wanted);
            }
        }
    }

    fn absorb(&mut self, queries: &Queries, evidence: &mut Evidence) {
        // One contradiction spoils the line, and failing to decode a vertex is the costliest step.
        let mut is_spoiled = false;
        for witness in self.members.iter_mut().map(Member::witness_mut) {
            witness.absorb_lines(queries, evidence);
            if !is_spoiled {
                witness.absorb_whole(queries);
                is_spoiled = witness.whole() == Finding::Contradicted;
            }
        }
    }

    fn vote(&self, standard: Standard, queries: &Queries) -> Vote {
        let silent = self.members.iter().filter(|member| member.far.whole() == Finding::Silent).count();
        if silent > self.members.len() / MEMBERS_PER_STAND_IN {
            return Vote::Spoiled;
        }
        let (mut terms, mut is_open) = (SmallVec::<[&[u8]; 32]>::new(), false);
        for member in &self.members {
            match member.finding(standard, queries) {
                Finding::Settled(value) => terms.push(value),
                Finding::Open => is_open = true,
                Finding::Silent | Finding::Contradicted => return Vote::Spoiled,
            }
        }
        if is_open { Vote::Open } else { Vote::Cast(sum(&terms, queries.symbol_size())) }
    }
}

impl<'a> Member<'a> {
    fn finding(&self, standard: Standard, queries: &Queries) -> Finding<&[u8]> {
        match (&self.stand_in, self.far.finding(standard, queries)) {
            (Some(stand_in), _) => stand_in.finding(standard, queries),
            (None, Finding::Silent) => Finding::Open,
            (None, finding) => finding,
        }
    }

    fn witness_mut(&mut self) -> &mut Estimate<'a> {
        self.stand_in.as_deref_mut().unwrap_or(&mut self.far)
    }
}
