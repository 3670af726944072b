//! Choosing a new blob's code, its symbol size and its codewords. None of this is part of the stored format.

use std::ops::Range;
use std::sync::Arc;

use super::placement::MAX_SHARDS;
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
const SEALED_ARRAY_SYMBOL_SIZES: Range<usize> = 256..512;
const ARRAY_VERTICES: Range<usize> = 32..128;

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
}

impl Sizing {
    pub fn new(choice: CodeChoice, is_sealed: bool) -> Result<Self, CodeError> {
        let (default_sizes, default_vertices) = match (choice.inner.as_array(), is_sealed) {
            (Some(_), true) => (SEALED_ARRAY_SYMBOL_SIZES, ARRAY_VERTICES),
            (Some(_), false) => (ARRAY_SYMBOL_SIZES, ARRAY_VERTICES),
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
        Ok(Self { codes, symbol_size, default_sizes })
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

    /// About how much a message of this size takes on the devices.
    pub fn stored_bytes(&self, size: u64, check_bytes: usize) -> u64 {
        let (symbol_size, mut remaining, mut positions) = (self.symbol_size(Some(size)), size, 0);
        while remaining > 0 || positions == 0 {
            let code = self.next_code(symbol_size, usize::try_from(remaining).unwrap_or(usize::MAX), size);
            remaining = remaining.saturating_sub((code.dimension() * symbol_size) as u64);
            positions += code.length() as u64;
        }
        positions * (symbol_size + check_bytes) as u64
    }

    /// The code for the next codeword, when `remaining` bytes of a message of `size` are left.
    pub fn next_code(&self, symbol_size: usize, remaining: usize, size: u64) -> &Arc<StoredCode> {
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
