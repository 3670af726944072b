//! Short hashes of the left vertices, by which a local read knows that it is right.
//!
//! A vertex's symbols follow from its *information set*, so only that is hashed, in two parts. In a
//! stored code on a Cayley graph the second part is the vertex's share of the message, and a read of
//! an undamaged message symbol needs no more than that.

use std::ops::Range;

use super::inner::LineCode;
use super::{CodeError, Codeword, Side, SymbolSource, TannerCode, Vertex, decode};

/// The first bytes of a BLAKE3 hash.
type Digest = [u8; 16];

/// BLAKE3 fills the widest vectors only with this many bytes, and takes longer over fewer.
const FULL_WIDTH: usize = 16 * blake3::CHUNK_LEN;

/// Neighbouring vertices share cache lines and pages, so their symbols are gathered together.
const GATHERED_AT_ONCE: usize = 8;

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
        let (code, size) = (codeword.code(), codeword.symbol_size());
        let mut digests = vec![[Digest::default(); 2]; code.spec().vertices];
        for (part, labels) in parts(code.lines()).into_iter().enumerate() {
            let room = padded(labels.len() * size);
            let at_once = if room > FULL_WIDTH { 1 } else { GATHERED_AT_ONCE };
            let mut gathered = vec![0; at_once * room];
            for (first, digests) in (0..).step_by(at_once).zip(digests.chunks_mut(at_once)) {
                gather(codeword, first..first + digests.len(), labels, &mut gathered, room);
                for (digests, bytes) in digests.iter_mut().zip(gathered.chunks_exact(room)) {
                    digests[part] = digest(bytes);
                }
            }
        }
        Self(digests)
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

/// Copies some labels of some left vertices, each vertex into its own `room`.
fn gather(codeword: &Codeword, vertices: Range<usize>, labels: &[usize], into: &mut [u8], room: usize) {
    let (code, size) = (codeword.code(), codeword.symbol_size());
    for (rank, &label) in labels.iter().enumerate() {
        for (vertex, bytes) in vertices.clone().zip(into.chunks_exact_mut(room)) {
            let slot = code.slot_of_edge(vertex, label);
            bytes[rank * size..][..size].copy_from_slice(codeword.bytes(slot..slot + 1));
        }
    }
}

fn hash_part<'a>(symbols: impl ExactSizeIterator<Item = Option<&'a [u8]>>, size: usize) -> Option<Digest> {
    let room = padded(symbols.len() * size);
    let mut bytes = Vec::with_capacity(room);
    for symbol in symbols {
        bytes.extend_from_slice(symbol?);
    }
    bytes.resize(room, 0);
    Some(digest(&bytes))
}

/// A part is hashed with zeros after it, up to a length that suits BLAKE3.
fn padded(length: usize) -> usize {
    length.next_power_of_two().min(length.max(1).next_multiple_of(FULL_WIDTH))
}

fn digest(bytes: &[u8]) -> Digest {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a hash is longer than a digest")
}
