//! Short hashes of the left vertices, by which a local read knows that it is right.
//!
//! A vertex's symbols follow from its *information set*, so only that is hashed, in two parts. In a
//! stored code on a Cayley graph the second part is the vertex's share of the message, and a read of
//! an undamaged message symbol needs no more than that.

use super::columns::{Columns, Order};
use super::cpu::simd::{LANE_BYTES, prefetch};
use super::inner::LineCode;
use super::{CodeError, Codeword, Side, SymbolSource, TannerCode, Vertex, decode};

/// The first bytes of a BLAKE3 hash.
type Digest = [u8; 16];

/// BLAKE3 fills the widest vectors only with this many bytes, and takes longer over fewer.
const FULL_WIDTH: usize = 16 * blake3::CHUNK_LEN;

/// So much is gathered before it is hashed, which a second-level cache holds.
const GATHERED_BYTES: usize = 512 << 10;

/// In labels.
const PREFETCH_DISTANCE: usize = 2;

/// Two hashes for each left vertex of one codeword. They must be kept where damage cannot reach them.
///
/// ```
/// use tannery::code::{CodeSpec, Decoder, LocalRead, StoredCode, VertexHashes};
///
/// let code = StoredCode::get(CodeSpec::default())?;
/// let mut codeword = code.encode(b"never wrong", 1)?;
/// let hashes = VertexHashes::of(&codeword);
/// let position = code.position_of_symbol(6);
/// codeword.symbol_mut(position)[0] ^= 0xff;
///
/// let read = LocalRead::new(Decoder::Verified);
/// let reading = read.run_with_hashes(code.tanner(), &hashes, &mut &codeword, position)?;
/// assert_eq!(reading.value, Ok(b"w".to_vec()));
/// # Ok::<(), tannery::code::CodeError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VertexHashes(Vec<[Digest; 2]>);

impl VertexHashes {
    /// The size of one vertex's hashes.
    pub const BYTES_PER_VERTEX: usize = size_of::<[Digest; 2]>();

    /// The hashes of a codeword that is known to be right.
    pub fn of(codeword: &Codeword) -> Self {
        let code = codeword.code();
        let by_label = code.columns().filter(|columns| columns.order() == Order::ByLabel);
        let [first, second] = parts(code.lines()).map(|labels| match by_label {
            Some(columns) => hash_columns(codeword, columns, labels),
            None => hash_rows(codeword, labels),
        });
        Self(first.into_iter().zip(second).map(<[Digest; 2]>::from).collect())
    }

    /// The hashes of a codeword of any code of lines, which `source` must give whole and right.
    ///
    /// # Errors
    ///
    /// If the inner code is no code of lines, or a symbol is unreadable.
    pub fn of_source(code: &TannerCode, source: &mut dyn SymbolSource) -> Result<Self, CodeError> {
        let (parts, graph, size) = (parts(decode::lines(code)?), code.graph(), source.symbol_size());
        let of_vertex = |index: usize| {
            let position = |&label: &usize| graph.position(Vertex { side: Side::Left, index }, label);
            let mut queries = decode::Queries::new(source, usize::MAX);
            queries.fetch(parts.iter().copied().flatten().map(position)).ok()?;
            let [first, second] =
                parts.map(|labels| hash_part(labels.iter().map(|label| queries.get(position(label))), size));
            Some([first?, second?])
        };
        let digests = (0..graph.vertices()).map(of_vertex).collect::<Option<_>>();
        digests
            .map(Self)
            .ok_or_else(|| CodeError::Impossible("a codeword with erasures has no hashes".into()))
    }

    /// The inverse of [`Self::as_bytes`], if the bytes are those of this many vertices.
    pub fn from_bytes(bytes: &[u8], vertices: usize) -> Option<Self> {
        let is_whole = vertices.checked_mul(Self::BYTES_PER_VERTEX) == Some(bytes.len());
        is_whole.then(|| Self(bytes.as_chunks().0.as_chunks().0.to_vec()))
    }

    /// The hashes in the order of their vertices.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_flattened().as_flattened()
    }

    pub(super) fn vertices(&self) -> usize {
        self.0.len()
    }

    /// Whether these are the symbols of one of a left vertex's [`parts`].
    pub(super) fn accepts<'a>(
        &self,
        vertex: usize,
        part: usize,
        symbols: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
        symbol_size: usize,
    ) -> bool {
        hash_part(symbols, symbol_size) == Some(self.0[vertex][part])
    }
}

/// The labels under each of a vertex's two hashes.
pub(super) fn parts(code: &LineCode) -> [&[usize]; 2] {
    let labels = code.information_set();
    labels.split_at(code.redundancy().min(labels.len())).into()
}

/// One part of every vertex, where a vertex's symbols lie together. Mostly only the end needs copying.
fn hash_rows(codeword: &Codeword, labels: &[usize]) -> Vec<Digest> {
    let (code, length) = (codeword.code(), labels.len() * codeword.symbol_size());
    let is_in_one_piece = labels.is_sorted_by(|first, second| first + 1 == *second);
    let in_place = if is_in_one_piece { length - length % FULL_WIDTH } else { 0 };
    let mut rest = Vec::with_capacity(padded(length) - in_place);
    let of_vertex = |vertex: usize| {
        let mut slots = labels.iter().map(|&label| code.slot_of_edge(vertex, label)).peekable();
        let mut hasher = blake3::Hasher::new();
        rest.clear();
        match slots.peek().filter(|_| is_in_one_piece) {
            Some(&first) => {
                let (start, end) = codeword.bytes(first..first + labels.len()).split_at(in_place);
                hasher.update(start);
                rest.extend_from_slice(end);
            }
            None => slots.for_each(|slot| rest.extend_from_slice(codeword.bytes(slot..slot + 1))),
        }
        rest.resize(padded(length) - in_place, 0);
        shorten(hasher.update(&rest).finalize())
    };
    (0..code.spec().vertices).map(of_vertex).collect()
}

/// The same where a label's symbols lie together. Neighbouring vertices are gathered at once.
fn hash_columns(codeword: &Codeword, columns: &Columns, labels: &[usize]) -> Vec<Digest> {
    let (size, vertices) = (codeword.symbol_size(), columns.vertices());
    let room = padded(labels.len() * size);
    // Without the extra line, the same place of every part would fall into one set of the cache.
    let (stride, at_once) = (room + LANE_BYTES, (GATHERED_BYTES / room).clamp(1, vertices));
    let (mut gathered, mut digests) = (vec![0; at_once * stride], Vec::with_capacity(vertices));
    for group in (0..vertices).step_by(at_once).map(|first| first..vertices.min(first + at_once)) {
        let symbols_of = |label: usize| {
            let first = columns.slot(label, group.start);
            codeword.bytes(first..first + group.len())
        };
        for (rank, &label) in labels.iter().enumerate() {
            let ahead = symbols_of(labels[(rank + PREFETCH_DISTANCE) % labels.len()]);
            let places = gathered.chunks_exact_mut(stride).map(|part| &mut part[rank * size..][..size]);
            for (index, (place, symbol)) in places.zip(symbols_of(label).chunks_exact(size)).enumerate() {
                prefetch(ahead, index * size);
                prefetch(ahead, index * size + LANE_BYTES);
                place.copy_from_slice(symbol);
            }
        }
        let parts = gathered.chunks_exact(stride).take(group.len());
        digests.extend(parts.map(|part| shorten(blake3::hash(&part[..room]))));
    }
    digests
}

fn hash_part<'a>(symbols: impl ExactSizeIterator<Item = Option<&'a [u8]>>, size: usize) -> Option<Digest> {
    let room = padded(symbols.len() * size);
    let mut bytes = Vec::with_capacity(room);
    for symbol in symbols {
        bytes.extend_from_slice(symbol?);
    }
    bytes.resize(room, 0);
    Some(shorten(blake3::hash(&bytes)))
}

/// A part is hashed with zeros after it, up to a length that suits BLAKE3.
fn padded(length: usize) -> usize {
    length.next_power_of_two().min(length.max(1).next_multiple_of(FULL_WIDTH))
}

fn shorten(hash: blake3::Hash) -> Digest {
    *hash.as_bytes().first_chunk().expect("a hash is longer than a digest")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeSpec, GraphKind, Plane, StoredCode};

    /// Catalogs hold these hashes, so this spells out `docs/format.md` for each way that symbols lie.
    #[test]
    fn the_hashes_are_those_of_the_format() {
        let array = Plane::Array("12+4".parse().unwrap());
        for (inner, graph, vertices, size, lengths) in [
            (Plane::Ag16, GraphKind::Ramanujan, 64, 126, [16_384, 16_384]),
            (Plane::Ag16, GraphKind::Ramanujan, 16, 5, [512, 512]),
            (Plane::Ag8, GraphKind::Complete, 63, 700, [32_768, 8192]),
            (array, GraphKind::Ramanujan, 16, 200, [8192, 49_152]),
        ] {
            let code = StoredCode::get(CodeSpec { inner, graph, vertices }).unwrap();
            let message: Vec<u8> = (0..code.dimension() * size).map(|at| (at * at % 251) as u8).collect();
            let codeword = code.encode(&message, size).unwrap();
            let (degree, redundancy) = (code.length() / vertices, code.lines().redundancy());
            let mut first_part = Vec::from_iter(redundancy..2 * redundancy);
            // The lines of 12+4 derive label 32, and not label 19.
            first_part[0] = if inner == array { 19 } else { first_part[0] };
            let mut expected = Vec::<u8>::new();
            for first in (0..code.length()).step_by(degree) {
                for (labels, length) in
                    [first_part.clone(), Vec::from_iter(2 * redundancy..degree)].into_iter().zip(lengths)
                {
                    let mut bytes: Vec<u8> = labels
                        .into_iter()
                        .flat_map(|label| codeword.symbol(first + label).unwrap())
                        .copied()
                        .collect();
                    bytes.resize(length, 0);
                    expected.extend(&blake3::hash(&bytes).as_bytes()[..16]);
                }
            }
            assert!(VertexHashes::of(&codeword).as_bytes() == expected, "{inner:?} on {graph:?}");
        }
    }

    #[test]
    fn the_second_part_of_every_array_code_is_its_message() {
        for (data, parity) in (1..15).flat_map(|data| (2..15).map(move |parity| (data, parity))) {
            if let Ok(shape) = crate::code::ArrayShape::new(data, parity) {
                let code = Plane::Array(shape).code().unwrap();
                assert_eq!(parts(&code)[1], Vec::from_iter(16 * parity..16 * shape.width()), "{shape}");
            }
        }
    }
}
