//! Codewords on devices: the shard format, and all that reads and writes it. Everything here blocks.
//!
//! Fault model: a device may fail any call, lose or truncate a shard, or return wrong bytes. A
//! checksum on every symbol turns most wrong bytes into erasures, but nothing relies on it: the
//! decoders take symbols that pass it as possibly wrong, and whole messages must match their hashes.

pub mod device;
mod devices;
pub mod faults;
mod layout;
mod manifest;
mod placement;
mod reader;
pub mod shard;
#[cfg(test)]
mod tests;
mod writer;

pub use devices::{DeviceHealth, Devices, Marker, in_parallel};
pub use layout::{CHUNK_BYTES, CodeChoice, Layout, Segment, Sizing};
pub use manifest::{ChunkHash, Manifest, MessageId, Run, ShardSet, Version};
pub use placement::{MAX_SHARDS, losses_tolerated};
pub use reader::{CodewordReader, Traffic};
pub use writer::{ShardWriters, is_full};
