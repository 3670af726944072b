//! Which shard holds each symbol of a codeword. Part of the stored format.
//!
//! The code's classes are dealt to the shards: an array code's by whole strips, and the others' in
//! a shuffle. Every vertex has one edge of each class, so every shard holds an even share of every
//! vertex, and a lost shard erases the same pattern at all of them.

use std::ops::Range;
use std::sync::Arc;

use crate::code::algebra::{BitMatrix, eliminate_sets, sets_of};
use crate::code::pinned::PinnedRandom;
use crate::code::{ArrayShape, CodeError, Codeword, InnerCode, StoredCode, SymbolSource, Symbols};

/// A bit for each shard.
pub(super) type Shards = u16;

pub(super) fn members(set: Shards) -> impl Iterator<Item = usize> {
    (0..Sharding::MAX_SHARDS).filter(move |shard| set >> shard & 1 == 1)
}

/// The spread of a [`StoredCode`]'s positions over shards, each of which is meant for its own device.
///
/// ```
/// use tannery::code::{CodeSpec, Sharding, StoredCode};
///
/// let code = StoredCode::get(CodeSpec { vertices: 32, ..CodeSpec::default() })?;
/// let sharding = Sharding::new(code.clone(), 16)?;
/// let mut codeword = code.encode(b"any seven shards", 1)?;
/// let hash = blake3::hash(codeword.message());
/// for position in 0..code.length() {
///     match sharding.shard(position) {
///         0..7 => codeword.erase(position),
///         7..9 => codeword.symbol_mut(position)[0] ^= 1,
///         _ => {}
///     }
/// }
/// assert!(sharding.restore(&mut codeword, 0, &|message| blake3::hash(message) == hash)?);
/// assert!(codeword.message().starts_with(b"any seven shards"));
/// # Ok::<(), tannery::code::CodeError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Sharding {
    code: Arc<StoredCode>,
    shards: usize,
    shard_of_class: Vec<usize>,
}

impl Sharding {
    /// The most shards that a codeword may have.
    pub const MAX_SHARDS: usize = Shards::BITS as usize;

    /// The service's spread of a code over this many shards.
    ///
    /// # Errors
    ///
    /// Unless `shards` is from 1 to [`Self::MAX_SHARDS`]. An array code's data and parity must
    /// each fill whole shards.
    pub fn new(code: Arc<StoredCode>, shards: usize) -> Result<Self, CodeError> {
        CodeError::check("the number of shards", shards, 1..=Self::MAX_SHARDS)?;
        let shard_of_class = match code.spec().inner.as_array() {
            Some(array) => deal_strips(array, shards)?,
            None => deal_shuffled(&code, shards),
        };
        Ok(Self { code, shards, shard_of_class })
    }

    /// The code.
    pub fn code(&self) -> &Arc<StoredCode> {
        &self.code
    }

    /// The number of shards.
    pub fn shards(&self) -> usize {
        self.shards
    }

    /// The shard that holds a position.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    pub fn shard(&self, position: usize) -> usize {
        self.code.assert_position(position);
        self.shard_of_class[self.code.class(position)]
    }

    /// A codeword in memory as a source that tells the local decoders which shard holds what.
    pub fn source<'a>(&'a self, codeword: &'a Codeword) -> impl SymbolSource + 'a {
        Sharded { sharding: self, codeword }
    }

    /// All slots in order, as runs of one length that each lie on one shard.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (Range<usize>, usize)> + '_ {
        let length = self.code.class_run();
        let run =
            move |first: usize| (first..first + length, self.shard(self.code.position_of_symbol(first)));
        (0..self.code.length()).step_by(length).map(run)
    }

    /// The set of just the shard that holds a class.
    pub(super) fn set_of(&self, class: usize) -> Shards {
        1 << self.shard_of_class[class]
    }

    pub(super) fn classes_of(&self, set: Shards) -> Vec<usize> {
        (0..self.shard_of_class.len()).filter(|&class| set & self.set_of(class) != 0).collect()
    }

    /// All sets of this many shards, ascending.
    pub(super) fn sets_of(&self, size: usize) -> Vec<Shards> {
        sets_of(self.shards, size)
    }

    /// For each of the ascending `sets`, shows `visit` a basis of those sums of `checks` that avoid
    /// the set's classes.
    pub(super) fn eliminate_sets(
        &self,
        checks: &BitMatrix,
        sets: &[Shards],
        visit: &mut dyn FnMut(Shards, &BitMatrix),
    ) {
        let classes: Vec<Vec<usize>> = (0..self.shards).map(|shard| self.classes_of(1 << shard)).collect();
        eliminate_sets(&classes, checks, sets, visit);
    }
}

/// The classes that carry the message on the Cayley graphs are dealt first, so that healthy reads
/// are spread evenly too. Dealing in the classes' own order would be a trap: geometry could then
/// line up a codeword on few devices.
fn deal_shuffled(code: &StoredCode, shards: usize) -> Vec<usize> {
    let degree = code.lines().length();
    let mut classes: Vec<usize> = (0..degree).collect();
    let (parity, message) = classes.split_at_mut(2 * code.lines().redundancy());
    let mut random = PinnedRandom::new(degree as u64);
    random.shuffle(message);
    random.shuffle(parity);
    let mut shard_of_class = vec![0; degree];
    for (turn, &class) in message.iter().chain(&*parity).enumerate() {
        shard_of_class[class] = turn % shards;
    }
    shard_of_class
}

/// The first shards hold the message, and the last hold the parity, which is the first strips.
fn deal_strips(array: ArrayShape, shards: usize) -> Result<Vec<usize>, CodeError> {
    let strips = array.strips_per_shard(shards).ok_or_else(|| {
        CodeError::Impossible(format!("the strips of the array code {array} do not fill {shards} shards"))
    })?;
    let shard = |label: usize| (label / ArrayShape::STRIP + array.data()) % array.width() / strips;
    Ok((0..array.width() * ArrayShape::STRIP).map(shard).collect())
}

struct Sharded<'a> {
    sharding: &'a Sharding,
    codeword: &'a Codeword,
}

impl SymbolSource for Sharded<'_> {
    fn symbol_size(&self) -> usize {
        self.codeword.symbol_size()
    }

    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        self.codeword.fetch(positions, symbols);
    }

    fn shard(&self, position: usize) -> Option<usize> {
        (position < self.sharding.code.length()).then(|| self.sharding.shard(position))
    }
}
