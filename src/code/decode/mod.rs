//! Local decoders, which correct one position from a few others, and the whole-codeword decoder.
//!
//! A local decoder sees the codeword only through a [`SymbolSource`]. It asks for a position at most
//! once, asks for all that it knows it will need together, and refuses rather than answer with a guess.

mod adaptive;
mod checksum;
mod estimate;
mod evidence;
mod fingerprint;
mod name;
pub mod paper;
mod peeling;
mod queries;
mod search;
#[cfg(test)]
mod tests;
mod trace;
pub(super) mod verified;
mod vertex;
pub(super) mod whole;

pub(super) use adaptive::may_elect;
pub(crate) use name::DecoderName;
pub(super) use queries::Queries;
pub use queries::{SymbolSource, Symbols};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use search::Trust;
pub use trace::{TraceLine, TraceNode};
use verified::Verifier;

use super::inner::LineCode;
use super::{CodeError, TannerCode, VertexHashes};

/// A way to read one position.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decoder {
    /// Decodes the position's left vertex until its hash agrees, so it is never wrong. It runs only
    /// through [`LocalRead::run_with_hashes`].
    Verified,
    /// Grows the paper's tree as far as the evidence demands. It trusts no symbol
    /// merely because it is readable.
    Adaptive,
    /// Believes any readable symbol, and rebuilds an unreadable one from readable ones.
    Checksum,
    /// The paper's Algorithms 1 to 3. One more query, of the position itself, gives
    /// [`Reading::stored`].
    Paper(paper::Depths),
    /// Returns what is stored.
    None,
}

/// Why a decoder gave no value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The next round of queries would have gone over the budget.
    #[error("the query budget ran out")]
    Budget,
    /// Everything that the decoder could consult is too damaged to agree.
    #[error("the damage around the position is too heavy to settle it")]
    Inconclusive,
    /// Algorithm 3 found two values with the same score.
    #[error("two values have the same score")]
    Tie,
    /// The position cannot be read, and the decoder does not correct.
    #[error("the position is unreadable")]
    Unreadable,
    /// See [`SymbolSource::is_wanted`].
    #[error("the answer is no longer wanted")]
    Abandoned,
}

/// The settings of a local read.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct LocalRead {
    /// The decoder.
    pub decoder: Decoder,
    /// The most positions to fetch.
    pub max_queries: usize,
    /// Fixes the decoder's random choices. Errors placed with knowledge of it can defeat any read.
    pub seed: u64,
    /// Whether to keep [`Reading::tree`].
    pub trace: bool,
}

/// The result of a local read.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Reading {
    /// The decoded symbol.
    pub value: Result<Vec<u8>, Refusal>,
    /// What the source holds at the position, if that was fetched and readable.
    pub stored: Option<Vec<u8>>,
    /// Every position fetched, once each and in order.
    pub positions: Vec<usize>,
    /// The number of batches in which they were fetched.
    pub rounds: usize,
    /// How the decoder used them.
    pub tree: Option<TraceNode>,
    /// The shards that the decoder took for liars, and went on without. See [`SymbolSource::shard`].
    pub distrusted: Vec<usize>,
    /// The positions whose readable symbols a hash has shown to be wrong, ascending.
    pub refuted: Vec<usize>,
}

impl LocalRead {
    /// The budget unless another is set.
    pub const DEFAULT_MAX_QUERIES: usize = 32_768;

    /// A read with the default budget and a fresh seed.
    pub fn new(decoder: Decoder) -> Self {
        Self::seeded(decoder, rand::random())
    }

    /// A read with the default budget that can be replayed.
    pub fn seeded(decoder: Decoder, seed: u64) -> Self {
        Self { decoder, max_queries: Self::DEFAULT_MAX_QUERIES, seed, trace: false }
    }

    /// Decodes one position of the codeword behind `source`. A read that refuses is no error: see
    /// [`Reading::value`].
    ///
    /// # Errors
    ///
    /// If the position is not below N, the source's symbols are empty, the paper decoder's trees
    /// would be too large, the decoder needs a code of lines and the inner code is not one, or it needs hashes.
    pub fn run(
        &self,
        code: &TannerCode,
        source: &mut dyn SymbolSource,
        position: usize,
    ) -> Result<Reading, CodeError> {
        self.run_with(code, None, source, position)
    }

    /// The same for a codeword whose hashes are known. Only [`Decoder::Verified`] looks at them.
    ///
    /// # Errors
    ///
    /// As for [`Self::run`], and if the hashes are not those of n vertices.
    pub fn run_with_hashes(
        &self,
        code: &TannerCode,
        hashes: &VertexHashes,
        source: &mut dyn SymbolSource,
        position: usize,
    ) -> Result<Reading, CodeError> {
        self.run_with(code, Some(hashes), source, position)
    }

    /// The symbols at many positions, one after another, as [`Decoder::Verified`] gives them within one budget.
    /// With them come the positions that were refuted.
    pub(crate) fn verify_all(
        &self,
        code: &TannerCode,
        hashes: &VertexHashes,
        source: &mut dyn SymbolSource,
        positions: &[usize],
    ) -> Option<(Vec<u8>, Vec<usize>)> {
        let (mut queries, mut random) = (Queries::new(source, self.max_queries), self.random());
        let hashes = fitting(Some(hashes), code).ok()?;
        let (verifier, mut refuted) =
            (Verifier::new(lines(code).ok()?, code.graph(), hashes, &mut queries, &mut random), Vec::new());
        Some((verifier.read_all(positions, &mut refuted).ok()?, refuted))
    }

    fn random(&self) -> Xoshiro256PlusPlus {
        Xoshiro256PlusPlus::seed_from_u64(self.seed)
    }

    pub(crate) fn run_with(
        &self,
        code: &TannerCode,
        hashes: Option<&VertexHashes>,
        source: &mut dyn SymbolSource,
        position: usize,
    ) -> Result<Reading, CodeError> {
        CodeError::check("position", position, 0..=code.length().saturating_sub(1))?;
        CodeError::check("symbol_size", source.symbol_size(), 1..=u32::MAX as usize)?;
        let mut queries = Queries::new(source, self.max_queries);
        let (mut random, mut refuted) = (self.random(), Vec::new());
        let mut tree = self.trace.then(|| TraceNode::leaf(position));
        let trace = tree.as_mut();
        let value = match self.decoder {
            Decoder::Verified => {
                let (lines, hashes) = (lines(code)?, fitting(hashes, code)?);
                Verifier::new(lines, code.graph(), hashes, &mut queries, &mut random).read(
                    position,
                    &mut refuted,
                    trace,
                )
            }
            Decoder::Adaptive | Decoder::Checksum if lines(code)?.is_sparse() => {
                let trust = if self.decoder == Decoder::Adaptive { Trust::Vouched } else { Trust::Readable };
                search::read(lines(code)?, code.graph(), &mut queries, position, trust, &mut random, trace)
            }
            Decoder::Adaptive => {
                adaptive::read(lines(code)?, code.graph(), &mut queries, position, &mut random, trace)
            }
            Decoder::Checksum => {
                checksum::read(lines(code)?, code.graph(), &mut queries, position, &mut random, trace)
            }
            Decoder::Paper(depths) => {
                depths.nodes(code.inner())?;
                paper::read(code, depths, &mut queries, position, &mut random, trace)
            }
            Decoder::None => queries
                .fetch([position])
                .and_then(|()| queries.get(position).map(<[u8]>::to_vec).ok_or(Refusal::Unreadable)),
        };
        let stored = queries.as_stored(position).map(<[u8]>::to_vec);
        if let Some(root) = &mut tree {
            (root.stored, root.value) = (stored.clone(), value.clone().ok());
        }
        let (rounds, distrusted) = (queries.rounds(), queries.distrusted());
        Ok(Reading { value, stored, rounds, positions: queries.into_positions(), tree, distrusted, refuted })
    }
}

fn fitting<'a>(hashes: Option<&'a VertexHashes>, code: &TannerCode) -> Result<&'a VertexHashes, CodeError> {
    let vertices = code.graph().vertices();
    hashes.filter(|hashes| hashes.vertices() == vertices).ok_or_else(|| {
        CodeError::Impossible(format!(
            "the verified decoder needs the hashes of all {vertices} left vertices"
        ))
    })
}

pub(super) fn lines(code: &TannerCode) -> Result<&LineCode, CodeError> {
    code.inner().as_lines().ok_or_else(|| {
        CodeError::Impossible(format!(
            "the verified, adaptive and checksum decoders need a binary code of lines, which {} is not; use the paper decoder",
            code.inner().name(),
        ))
    })
}
