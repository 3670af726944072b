//! Reading and decoding one whole codeword, with the catalog's hashes as the judge.

use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::chunks::hashes_of;
use super::{ChunkHash, CodewordReader, CodewordSpan, Interest, Lies, ShardSet, Source, Traffic};
use crate::code::{Aids, Codeword, VertexHashes};
use crate::device::OnlineDevice;

/// How much of a codeword is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// The message's bytes, from the devices that are best for it.
    Message,
    /// Every symbol as it was written, and how every shard differs from that.
    Codeword,
    /// Every symbol as it was written, from as few shards as will do, and not from these.
    Without(ShardSet),
}

/// How the stored symbols compare with the recovered ones, as far as the goal reaches.
#[derive(Debug)]
pub struct Recovered {
    pub traffic: Traffic,
    /// The slots that were wrong or unreadable, ascending.
    pub bad_slots: Vec<usize>,
    /// Injected faults aside.
    pub lies: Lies,
}

/// A codeword that could not be recovered.
#[derive(Debug, Clone, Copy)]
pub struct Loss {
    pub traffic: Traffic,
    /// The shards whose return might help. Without any, the data is destroyed.
    pub awaited: ShardSet,
}

/// What the catalog knows of a codeword, and who waits for it.
#[derive(Debug, Clone, Default)]
pub struct Errand {
    pub chunk_hashes: Vec<ChunkHash>,
    /// They are no judge, but show where the damage is.
    pub vertex_hashes: Option<Arc<VertexHashes>>,
    pub interest: Interest,
}

/// Leaves the goal in `codeword`, which must have the span's shape.
pub fn recover(
    source: &Source,
    span: &CodewordSpan,
    errand: &Errand,
    goal: Goal,
    codeword: &mut Codeword,
) -> Result<Recovered, Loss> {
    let reader = |bearable| CodewordReader::new(source, span, bearable);
    let quick = match goal {
        Goal::Message => reader(source.blob.tolerance),
        Goal::Codeword => reader(0).without(source.shards_where(OnlineDevice::is_too_slow_to_change)),
        Goal::Without(lost) if source.blob.manifest.inner.as_array().is_some() => {
            reader(0).without(dispensable(source, lost))
        }
        Goal::Without(lost) => reader(source.blob.tolerance).without(lost.with(source.missing)),
    };
    let first = match attempt(quick, source, span, errand, goal, codeword) {
        Ok(recovered) => return Ok(recovered),
        Err(traffic) => traffic,
    };
    // Devices that were passed over for being slow may have what is needed.
    let traffic = match first.away.without(source.trouble().0).is_empty() || !errand.interest.lasts() {
        true => first,
        false => match attempt(reader(0), source, span, errand, goal, codeword) {
            Ok(recovered) => {
                return Ok(Recovered { traffic: with_cost(recovered.traffic, first), ..recovered });
            }
            Err(traffic) => with_cost(traffic, first),
        },
    };
    let awaited =
        traffic.away.with(traffic.unreadable).with(source.shards_where(OnlineDevice::is_simulated_liar));
    let is_hopeless = source.blob.is_hopeless_without(traffic.absent);
    Err(Loss { traffic, awaited: if is_hopeless { ShardSet::default() } else { awaited } })
}

/// Whether these bytes of a sealed array code are best had by [`solve`], since shards are out that hold some of them.
pub fn needs_solving(source: &Source, span: &CodewordSpan, wanted: &Range<usize>) -> bool {
    if !source.format.is_sealed() || span.code.spec().inner.as_array().is_none() {
        return false;
    }
    let ((offline, shunned), slots) = (source.trouble(), span.slots_of(wanted));
    let out = offline.with(shunned).with(source.missing);
    let is_local = out.len() <= span.placement.local_losses() && !source.is_dense(span, slots.len());
    !is_local && out.len() <= source.blob.tolerance && !out.within(span.shards_of(&slots)).is_empty()
}

/// Reads only as many shards of a sealed array code as hold data, and computes the message from those. Says whether
/// they were all intact. Their tags then vouch for the message, so that it needs no hash.
pub fn solve(source: &Source, span: &CodewordSpan, codeword: &mut Codeword) -> (bool, Traffic) {
    let left_out = dispensable(source, ShardSet::default());
    let (mut reader, all) =
        (CodewordReader::new(source, span, source.blob.tolerance).without(left_out), 0..span.code.length());
    let holes = reader.read_run(all.clone(), true, codeword.bytes_mut(all));
    let is_intact = holes.iter().all(|&hole| left_out.contains(span.placement.place(hole).shard));
    let traffic = Traffic { away: reader.traffic.away.without(left_out), ..reader.traffic };
    (is_intact && span.placement.sharding().solve_message(codeword, left_out.0), traffic)
}

/// An array code needs only as many shards as hold data. Those that are left out are the troubled, and then parity.
fn dispensable(source: &Source, lost: ShardSet) -> ShardSet {
    let (offline, shunned) = source.trouble();
    let mut out = lost.with(offline).with(source.missing);
    for shard in shunned.iter().chain((0..source.blob.manifest.devices.len()).rev()) {
        if out.len() < source.blob.tolerance {
            out.insert(shard);
        }
    }
    out
}

/// Both attempts ask for the same positions.
fn with_cost(last: Traffic, first: Traffic) -> Traffic {
    Traffic { requests: first.requests + last.requests, bytes: first.bytes + last.bytes, ..last }
}

fn attempt(
    mut reader: CodewordReader,
    source: &Source,
    span: &CodewordSpan,
    errand: &Errand,
    goal: Goal,
    codeword: &mut Codeword,
) -> Result<Recovered, Traffic> {
    let offline = source.trouble().0;
    if source.blob.is_hopeless_without(offline) {
        return Err(Traffic { away: offline, ..Traffic::default() });
    }
    reader.read_codeword(codeword);
    let compared = match goal {
        Goal::Message => span.size() / span.symbol_size,
        Goal::Codeword => span.code.length(),
        Goal::Without(_) => 0,
    };
    // A sealed symbol that could be read is right.
    let is_sealed = source.format.is_sealed();
    let digest = |codeword: &Codeword, slot: usize| {
        codeword.slot(slot).map(|symbol| if is_sealed { 0 } else { xxh3_64(symbol) })
    };
    let as_read: Vec<Option<u64>> = (0..compared).map(|slot| digest(codeword, slot)).collect();

    let is_right = |message: &[u8]| hashes_of(&*source.format, span, message) == errand.chunk_hashes;
    let aids = Aids {
        suspects: source.shards_where(OnlineDevice::is_distrusted).0,
        hashes: errand.vertex_hashes.as_deref(),
        is_wanted: &|| errand.interest.lasts(),
    };
    let is_intact = is_sealed && goal == Goal::Message && codeword.erasures(0..span.code.dimension()) == 0;
    if !is_intact && !span.placement.restore(codeword, aids, &is_right) {
        return Err(reader.traffic);
    }
    if goal != Goal::Message {
        complete(span, codeword);
    }
    let is_bad = |&slot: &usize| as_read[slot].is_none() || as_read[slot] != digest(codeword, slot);
    let bad_slots: Vec<usize> = (0..compared).filter(is_bad).collect();
    let lies = reader.count_lies(bad_slots.iter().copied().filter(|&slot| as_read[slot].is_some()));
    Ok(Recovered { traffic: reader.traffic, bad_slots, lies })
}

/// The chunks' hashes vouch for the message alone, so all else is derived from it afresh.
pub fn complete(span: &CodewordSpan, codeword: &mut Codeword) {
    codeword.message_mut()[span.size()..].fill(0);
    codeword.encode();
}
