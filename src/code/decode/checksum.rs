//! The `checksum` decoder: whatever is readable is taken to be right.

use rand::Rng;

use super::estimate::{Estimate, Finding};
use super::evidence::Evidence;
use super::queries::Queries;
use super::{Refusal, TraceNode};
use crate::code::inner::LineCode;
use crate::code::{Graph, Side};

/// Reads the position; failing that, a complete line at one of its vertices, or the whole vertex.
pub(super) fn read(
    code: &LineCode,
    graph: &dyn Graph,
    queries: &mut Queries,
    position: usize,
    random: &mut impl Rng,
    mut trace: Option<&mut TraceNode>,
) -> Result<Vec<u8>, Refusal> {
    queries.fetch([position])?;
    if let Some(stored) = queries.get(position) {
        return Ok(stored.to_vec());
    }
    for side in Side::BOTH {
        let mut estimate = Estimate::new(code, graph, position, side, random);
        let rebuilt = rebuild(&mut estimate, queries);
        if let Some(root) = &mut trace {
            root.lines.extend(estimate.trace());
        }
        if let Some(value) = rebuilt? {
            return Ok(value);
        }
    }
    Err(Refusal::Inconclusive)
}

fn rebuild(estimate: &mut Estimate, queries: &mut Queries) -> Result<Option<Vec<u8>>, Refusal> {
    let mut lines = 0;
    while estimate.votes().next().is_none() && estimate.whole() == Finding::Open {
        lines += 1 + lines / 2;
        let mut wanted = Vec::new();
        estimate.request_lines(lines, &mut wanted);
        queries.fetch(wanted)?;
        estimate.absorb_lines(queries, &mut Evidence::default());
        estimate.absorb_whole(queries);
    }
    Ok(estimate.votes().next().or(estimate.whole().value()).map(<[u8]>::to_vec))
}
