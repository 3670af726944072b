//! Codewords on devices: the shard format, and all that reads and writes it. Everything here blocks.
//!
//! Fault model: a device may fail any call, lose or truncate a shard, or return wrong bytes. A
//! checksum on every symbol turns most wrong bytes into erasures, but nothing relies on it: the
//! decoders take symbols that pass it as possibly wrong, and whole messages must match their hashes.

pub mod faults;
mod layout;
mod manifest;
mod placement;
mod reader;
pub mod shard;
#[cfg(test)]
mod tests;
mod writer;

pub use layout::{CHUNK_BYTES, CodeChoice, Layout, Segment, Sizing};
pub use manifest::{ChunkHash, Manifest, Run, ShardSet};
pub use placement::{MAX_SHARDS, losses_tolerated};
pub use reader::{CodewordReader, Traffic};
pub use writer::{ShardWriters, is_full};
