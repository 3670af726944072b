//! Expander codes: inner codes, graphs, encoders and decoders. Nothing here does I/O.
//!
//! A [`TannerCode`] is an [`InnerCode`] on a [`Graph`], and is all that a local decoder needs.
//! A [`StoredCode`] is one of the service's Tanner codes, which also has a fast encoder, and a
//! [`Sharding`] spreads its codewords over devices and restores them from what is left.
//!
//! ```
//! use tannery::code::{CodeSpec, Decoder, LocalRead, StoredCode};
//!
//! let code = StoredCode::get(CodeSpec::default())?;
//! let mut codeword = code.encode(b"local correction", 1)?;
//! let position = code.position_of_symbol(6);
//! codeword.symbol_mut(position)[0] ^= 0xff;
//!
//! let reading = LocalRead::new(Decoder::Adaptive).run(code.tanner(), &mut &codeword, position)?;
//! assert_eq!(reading.value, Ok(b"c".to_vec()));
//! assert!(reading.positions.len() < code.length() / 400);
//! # Ok::<(), tannery::code::CodeError>(())
//! ```

// The crate-private items are there for the service and the lab.
#![cfg_attr(not(feature = "service"), allow(dead_code, unused_imports))]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod algebra;
mod alphabet;
pub(crate) mod attack;
mod codeword;
mod columns;
mod cpu;
pub mod decode;
mod encode;
mod error;
pub mod graph;
mod hashes;
pub mod inner;
pub(crate) mod pinned;
mod restore;
mod stored;
mod tanner;
pub mod theory;
mod word;

pub use alphabet::{Alphabet, Letter};
pub use codeword::Codeword;
pub use cpu::InstructionSet;
pub use decode::{Decoder, LocalRead, Reading, Refusal, SymbolSource, Symbols};
pub use encode::{EliminationEncoder, Encoder};
pub use error::CodeError;
pub use graph::{Graph, Side, Vertex};
pub use hashes::VertexHashes;
pub use inner::{ArrayShape, InnerCode, Plane};
pub(crate) use restore::Aids;
pub use restore::Sharding;
pub use stored::{CodeInfo, CodeSpec, GraphKind, StoredCode};
pub use tanner::TannerCode;
pub use word::Word;
