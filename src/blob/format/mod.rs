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
pub(super) use interface::{Order, Records, header, is_header_of};
use plain::Plain;
use sealed::Sealed;
pub(super) use sealed::TAG_BYTES;

use super::Manifest;
use super::keys::Key;
use crate::code::Plane;
use crate::device::BlobName;

/// What a record holds besides its symbols.
pub(super) fn check_bytes(is_sealed: bool) -> usize {
    if is_sealed { sealed::TAG_BYTES } else { plain::CHECKSUM_BYTES }
}

/// Whether a new blob's records are pages. An affine plane's lines run across its shards in single
/// symbols, so pages would only make its local reads fetch more.
pub fn has_pages(inner: Plane, is_sealed: bool) -> bool {
    is_sealed && inner.as_array().is_some()
}

impl dyn Format {
    /// For a new blob.
    #[allow(clippy::new_ret_no_self, reason = "a trait object cannot be returned bare")]
    pub fn new(name: BlobName, key: Option<&Key>, inner: Plane) -> Arc<dyn Format> {
        Self::with(name, key, inner, has_pages(inner, key.is_some()))
    }

    pub(super) fn of(manifest: &Manifest, key: Option<&Key>) -> Arc<dyn Format> {
        Self::with(manifest.name, key, manifest.inner, manifest.is_paged())
    }

    fn with(name: BlobName, key: Option<&Key>, inner: Plane, is_paged: bool) -> Arc<dyn Format> {
        let kind = usize::from(inner.as_array().is_some());
        match key {
            Some(key) => Arc::new(Sealed::new(name, key, sealed::NUMBERS[kind + usize::from(is_paged)])),
            None => Arc::new(Plain { name, number: plain::NUMBERS[kind] }),
        }
    }
}
