//! The bytes of a shard: a header, records, and a trailer. `docs/format.md` specifies them.
//!
//! Reads take the layout from the catalog and trust neither header nor trailer. Those exist so
//! that a lost catalog can be rebuilt.

mod contents;
mod footer;
mod interface;
mod plain;
mod sealed;
mod shuffle;

use std::sync::Arc;

pub(super) use contents::FOOTER_BYTES;
pub use contents::Trailer;
pub(super) use footer::Footer;
pub use footer::TrailerError;
pub use interface::Format;
pub(super) use interface::{HEADER_BYTES, Order, Records, is_header_of};
use plain::Plain;
use sealed::Sealed;

use super::keys::Key;
use crate::code::Plane;
use crate::device::BlobName;

/// What a record holds besides its symbol.
pub fn check_bytes(is_sealed: bool) -> usize {
    if is_sealed { sealed::TAG_BYTES } else { plain::CHECKSUM_BYTES }
}

impl dyn Format {
    #[allow(clippy::new_ret_no_self, reason = "a trait object cannot be returned bare")]
    pub fn new(name: BlobName, key: Option<&Key>, inner: Plane) -> Arc<dyn Format> {
        let is_array = inner.as_array().is_some();
        match key {
            Some(key) => Arc::new(Sealed::new(name, key, sealed::NUMBERS[usize::from(is_array)])),
            None => Arc::new(Plain { name, number: plain::NUMBERS[usize::from(is_array)] }),
        }
    }
}
