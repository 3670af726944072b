//! Choosing a new blob's code, its symbol size and its codewords. None of this is part of the stored format.

use std::ops::Range;
use std::sync::Arc;

use super::format::{TAG_BYTES, has_pages};
use super::layout::DISK_PAGE_BYTES;
use super::placement::MAX_SHARDS;
use super::{Layout, Shape};
use crate::code::{ArrayShape, CodeError, CodeSpec, Codeword, GraphKind, Plane, StoredCode};

/// Smaller symbols spend over 6% on checksums and leave vector lanes partly empty; larger ones
/// only make a codeword, and so an upload, take more memory.
const DEFAULT_SYMBOL_SIZES: Range<usize> = 64..128;

const DEFAULT_VERTICES: Range<usize> = 32..1024;

/// A tag is four times a checksum, so sealed symbols are twice as large, in codewords of half as many.
const SEALED_SYMBOL_SIZES: Range<usize> = 128..256;
const SEALED_VERTICES: Range<usize> = 32..512;

/// An array code is chosen for its space, so its checks must cost less still.
const ARRAY_SYMBOL_SIZES: Range<usize> = 128..512;
const ARRAY_VERTICES: Range<usize> = 32..128;

/// A strip of these and its tag fill a page of the disk, so that a bad page costs one record and not two.
const PAGED_SYMBOL_SIZE: usize = (DISK_PAGE_BYTES - TAG_BYTES) / ArrayShape::STRIP;

/// With more than half of the parity lost, any read costs its whole codeword. So they are short, and a pack's are shortest.
const PAGED_VERTICES: Range<usize> = 16..32;

/// The end of a blob is padded to whole pages if the blob then takes at most one part in this many more than its
/// code does. Parts mostly have a power of two as their size, and a message is only as safe as its weakest part.
const ALIGNMENT_SHARE: u64 = 32;
const ALIGNMENT_SHARE_OF_POWERS: u64 = 24;

/// The most that a record holds if it is out of line with the disk's pages. The shorter it is, the less a bad
/// page takes with it, and the slower it is read. So it is shortest where it is only the end of a long blob.
const LOOSE_PAGE_BYTES: usize = 2048;
const LAST_PAGE_BYTES: usize = 1024;

/// The most that a record holds of symbols whose size their writer has chosen, unless one alone is larger.
const CHOSEN_PAGE_BYTES: usize = 8192;

/// The last codeword is split into smaller ones if padding it would add more than one part in
/// this many to the message.
const PADDING_SHARE: u64 = 48;

/// What a writer asks for. The server's settings and [`Sizing`] choose the rest.
#[derive(Debug, Clone, Copy, Default)]
pub struct CodeRequest {
    pub parity: Option<usize>,
    pub inner: Option<Plane>,
    pub graph: GraphKind,
    pub vertices: Option<usize>,
    pub symbol_size: Option<usize>,
}

impl CodeRequest {
    pub fn names_code(&self) -> bool {
        self.parity.is_some()
            || self.inner.is_some()
            || self.vertices.is_some()
            || self.graph != GraphKind::Ramanujan
    }

    /// The `usual_parity` counts unless the writer has named a code.
    pub fn resolve(self, usual_parity: Option<usize>, devices: usize) -> Result<CodeChoice, CodeError> {
        let Self { parity, inner, graph, vertices, symbol_size } = self;
        let names_code = inner.is_some() || graph != GraphKind::Ramanujan;
        if parity.is_some() && names_code {
            return Err(CodeError::Impossible(
                "parity chooses the code, so leave out inner and graph".into(),
            ));
        }
        let inner = match parity.or(usual_parity).filter(|_| !names_code) {
            Some(parity) => Plane::Array(ArrayShape::for_devices(devices.min(MAX_SHARDS), parity)?),
            None if inner.is_some_and(|inner| inner.as_array().is_some()) => {
                return Err(CodeError::Impossible("ask for an array code by its parity".into()));
            }
            None => inner.unwrap_or_default(),
        };
        Ok(CodeChoice { inner, graph, vertices, symbol_size })
    }
}

/// A code, and whatever else its writer has fixed.
#[derive(Debug, Clone, Copy, Default)]
pub struct CodeChoice {
    pub inner: Plane,
    pub graph: GraphKind,
    pub vertices: Option<usize>,
    pub symbol_size: Option<usize>,
}

/// Chooses the symbol size and the codewords of a message.
#[derive(Debug, Clone)]
pub struct Sizing {
    /// The codes to choose from, smallest first.
    codes: Vec<Arc<StoredCode>>,
    symbol_size: Option<usize>,
    default_sizes: Range<usize>,
    is_sealed: bool,
    is_paged: bool,
    is_pack: bool,
}

impl Sizing {
    pub fn new(choice: CodeChoice, is_sealed: bool) -> Result<Self, CodeError> {
        let (default_sizes, default_vertices) = match (choice.inner.as_array(), is_sealed) {
            (Some(_), true) if choice.symbol_size.is_none() => (1..PAGED_SYMBOL_SIZE, PAGED_VERTICES),
            (Some(_), _) => (ARRAY_SYMBOL_SIZES, ARRAY_VERTICES),
            (None, true) => (SEALED_SYMBOL_SIZES, SEALED_VERTICES),
            (None, false) => (DEFAULT_SYMBOL_SIZES, DEFAULT_VERTICES),
        };
        let CodeChoice { inner, graph, vertices, symbol_size } = choice;
        let limits = CodeSpec::vertex_limits(inner, graph);
        let sizes: Vec<usize> = match (vertices, graph) {
            (Some(vertices), _) => vec![vertices],
            (None, GraphKind::Complete) => vec![*limits.start()],
            (None, GraphKind::Ramanujan) => {
                // With its symbol size fixed, a short message of an array code would be mostly padding.
                let least = if inner.as_array().is_some() && symbol_size.is_some() {
                    *limits.start()
                } else {
                    default_vertices.start
                };
                let bits = least.ilog2()..=default_vertices.end.ilog2();
                bits.map(|bits| 1 << bits).filter(|vertices| limits.contains(vertices)).collect()
            }
        };
        let codes = sizes.into_iter().map(|vertices| StoredCode::get(CodeSpec { inner, graph, vertices }));
        let mut codes = codes.collect::<Result<Vec<_>, _>>()?;
        if let Some(size) = symbol_size {
            CodeError::check("symbol_size", size, 1..=Codeword::max_symbol_size(&codes[0]))?;
            codes.retain(|code| size <= Codeword::max_symbol_size(code));
        }
        Ok(Self {
            codes,
            symbol_size,
            default_sizes,
            is_sealed,
            is_paged: has_pages(inner, is_sealed),
            is_pack: false,
        })
    }

    /// The same for a pack, which is read in small pieces.
    pub fn for_pack(mut self) -> Self {
        if self.is_paged && self.symbol_size.is_none() {
            self.codes.truncate(1);
        }
        Self { is_pack: true, ..self }
    }

    /// Tiny symbols would make a long blob of more codewords than its upkeep could bear.
    pub fn max_codewords(&self) -> usize {
        Layout::max_codewords(self.is_paged && self.symbol_size.is_none())
    }

    pub fn largest(&self) -> &Arc<StoredCode> {
        &self.codes[self.codes.len() - 1]
    }

    /// The symbol size for a message of this size, or for a long one of unknown size.
    pub fn symbol_size(&self, size: Option<u64>) -> usize {
        let most = self.default_sizes.end.min(Codeword::max_symbol_size(self.largest()));
        let (None, Some(size)) = (self.symbol_size, size) else {
            return self.symbol_size.unwrap_or(most);
        };
        let is_filled =
            |code: &&Arc<StoredCode>| size >= (code.dimension() * self.default_sizes.start) as u64;
        let dimension = self.codes.iter().rfind(is_filled).unwrap_or(&self.codes[0]).dimension() as u64;
        let codewords = size.div_ceil(dimension * most as u64).max(1);
        size.div_ceil(dimension * codewords).max(1) as usize
    }

    /// How much of a message of unknown size must be in view, unless it ends sooner, to choose the next codeword.
    pub fn foresight(&self) -> usize {
        let longest = self.next(None, 0, None).capacity();
        longest + if self.is_paged { self.codes[0].dimension() * PAGED_SYMBOL_SIZE / 2 } else { 0 }
    }

    /// The codeword that follows `done` bytes, and the codeword `before`. The `rest` may be unknown if it is long.
    pub fn next(&self, before: Option<&Shape>, done: u64, rest: Option<u64>) -> Shape {
        if self.is_paged && self.symbol_size.is_none() {
            return self.next_in_pages(before.is_none_or(Shape::is_aligned), done, rest);
        }
        let symbol_size = before.map_or_else(|| self.symbol_size(rest), |before| before.symbol_size);
        let code =
            rest.map_or(self.largest(), |rest| self.next_code(symbol_size, rest as usize, done + rest));
        let page = self.is_paged.then(|| page_within(CHOSEN_PAGE_BYTES, symbol_size));
        Shape { code: code.clone(), symbol_size, page }
    }

    /// Whole pages as far as they go. The end is padded to those, or else has smaller symbols, which are never tiny.
    fn next_in_pages(&self, is_aligned: bool, done: u64, rest: Option<u64>) -> Shape {
        let capacity = |code: &StoredCode| (code.dimension() * PAGED_SYMBOL_SIZE) as u64;
        let (shortest, longest) = (capacity(&self.codes[0]), capacity(self.largest()));
        let shape = |bytes: u64, symbol_size: Option<usize>, page_bytes: usize| {
            let code = self.codes.iter().find(|code| capacity(code) >= bytes).unwrap_or(self.largest());
            let symbol_size = symbol_size.unwrap_or((bytes as usize).div_ceil(code.dimension()).max(1));
            Shape { code: code.clone(), symbol_size, page: Some(page_within(page_bytes, symbol_size)) }
        };
        let aligned = |bytes: u64| shape(bytes, Some(PAGED_SYMBOL_SIZE), DISK_PAGE_BYTES);
        let Some(rest) = rest.filter(|&rest| rest < longest + shortest / 2) else { return aligned(longest) };
        let size = done + rest;
        let pages = size.next_multiple_of(shortest) / (ArrayShape::STRIP * PAGED_SYMBOL_SIZE) as u64;
        // The headers take a page in each shard.
        let padded = (pages + MAX_SHARDS as u64) * DISK_PAGE_BYTES as u64;
        let share = if size.is_power_of_two() { ALIGNMENT_SHARE_OF_POWERS } else { ALIGNMENT_SHARE };
        if is_aligned && padded <= size + size / share {
            return aligned(rest);
        }
        let page_bytes = match (self.is_pack, size < longest + shortest / 2) {
            (true, _) => DISK_PAGE_BYTES,
            (false, true) => LOOSE_PAGE_BYTES,
            (false, false) => LAST_PAGE_BYTES,
        };
        shape(rest.div_ceil(rest.div_ceil(longest).max(1)), None, page_bytes)
    }

    /// The codewords of a message of this size.
    pub fn shapes(&self, size: u64) -> impl Iterator<Item = Shape> {
        let mut done = 0;
        std::iter::successors(Some(self.next(None, 0, Some(size))), move |before| {
            done += before.capacity() as u64;
            (done < size).then(|| self.next(Some(before), done, Some(size - done)))
        })
    }

    /// About how much a message of this size takes on the devices.
    pub fn stored_bytes(&self, size: u64) -> u64 {
        self.shapes(size).map(|shape| shape.stored_bytes(self.is_sealed) as u64).sum()
    }

    /// The code for the next codeword, when `remaining` bytes of a message of `size` are left.
    fn next_code(&self, symbol_size: usize, remaining: usize, size: u64) -> &Arc<StoredCode> {
        let capacity = |code: &StoredCode| code.dimension() * symbol_size;
        match self.codes.iter().position(|code| capacity(code) >= remaining) {
            None => self.largest(),
            Some(0) => &self.codes[0],
            Some(fitting) => {
                let padding = (capacity(&self.codes[fitting]) - remaining) as u64;
                &self.codes[if padding <= size / PADDING_SHARE { fitting } else { fitting - 1 }]
            }
        }
    }
}

/// The most symbols of a strip that a record of this many bytes can have.
fn page_within(bytes: usize, symbol_size: usize) -> usize {
    1 << (bytes / symbol_size).clamp(1, ArrayShape::STRIP).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::{Blob, Key, Keys, Manifest, Run};
    use crate::device::BlobName;

    fn twelve_and_four() -> CodeChoice {
        CodeRequest { parity: Some(4), ..CodeRequest::default() }.resolve(None, 16).unwrap()
    }

    /// A message with a long id, whose size is or is not known beforehand.
    fn blob(sizing: &Sizing, size: u64, is_announced: bool) -> Blob {
        let (mut shapes, mut done) = (Vec::new(), 0);
        while done < size || shapes.is_empty() {
            let is_known = is_announced || size - done <= sizing.foresight() as u64;
            shapes.push(sizing.next(shapes.last(), done, is_known.then_some(size - done)));
            done += shapes[shapes.len() - 1].capacity() as u64;
        }
        let (symbol_size, mut runs) = (shapes[0].symbol_size, Vec::new());
        shapes.iter().for_each(|shape| Run::extend(&mut runs, shape, symbol_size));
        let example = Manifest::example(&"x".repeat(100), BlobName(1));
        let (inner, key) = (shapes[0].code.spec().inner, sizing.is_sealed.then(|| Key::new([0; 32]).id()));
        let manifest =
            Manifest { size, inner, symbol_size, runs, key, sequence: Some(example.created), ..example };
        Blob::new(manifest, &Keys::default()).unwrap()
    }

    fn sizes(least: u64, most: u64) -> impl Iterator<Item = u64> {
        std::iter::successors(Some(least), |size| Some(size + size / 301 + 1))
            .take_while(move |&size| size < most)
    }

    #[test]
    fn overhead_stays_within_its_bound_at_every_size() {
        for (is_sealed, least, bound) in [(false, 256 << 10, 2.95), (true, 1 << 20, 3.1)] {
            let sizing = Sizing::new(CodeChoice::default(), is_sealed).unwrap();
            for (size, is_announced) in sizes(least, 6 << 30).flat_map(|size| [(size, true), (size, false)]) {
                let ratio = blob(&sizing, size, is_announced).stored_bytes() as f64 / size as f64;
                assert!(ratio <= bound, "{ratio} at {size} bytes");
            }
        }
    }

    #[test]
    fn a_ten_megabyte_message_is_one_large_codeword() {
        let shapes = Vec::from_iter(Sizing::new(CodeChoice::default(), false).unwrap().shapes(10_000_000));
        assert_eq!((shapes.len(), shapes[0].symbol_size, shapes[0].code.length()), (1, 103, 261_120));
    }

    #[test]
    fn no_size_takes_more_in_pages_than_in_format_four() {
        let paged = Sizing::new(twelve_and_four(), true).unwrap();
        let unsealed = Sizing::new(twelve_and_four(), false).unwrap();
        let fourth = Sizing { default_sizes: 256..512, is_sealed: true, ..unsealed };
        for size in sizes(0, 200 << 20).chain((1..200).map(|mebibytes| mebibytes << 20)) {
            let before = blob(&fourth, size, true).stored_bytes();
            assert!(blob(&paged, size, false).stored_bytes() <= before, "{size} bytes");
            assert!(size > 8 << 20 || blob(&paged.clone().for_pack(), size, true).stored_bytes() <= before);
        }
    }

    #[test]
    fn long_messages_and_usual_parts_are_whole_pages_and_a_lone_object_is_one_block_a_shard() {
        let sizing = Sizing::new(twelve_and_four(), true).unwrap();
        for size in sizes(31_000_000, 120_000_000).chain([8 << 20, 16 << 20]) {
            assert!(sizing.shapes(size).all(|shape| shape.is_aligned()), "{size} bytes");
        }
        assert!(blob(&sizing.for_pack(), 4096 + 2000, true).stored_bytes() <= 16 * 4096);
    }
}
