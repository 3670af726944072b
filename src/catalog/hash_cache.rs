//! The vertex hashes of the codewords that were read lately.
//!
//! A blob never changes and its name is never used again, so an entry holds on every front end.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::code::VertexHashes;
use crate::device::BlobName;

/// That covers 6 GB of messages in `ag16`, and 48 GB in 12+4.
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub(super) struct HashCache(Mutex<Entries>);

#[derive(Debug)]
struct Entries {
    by_codeword: LruCache<(BlobName, usize), Arc<VertexHashes>>,
    bytes: usize,
}

impl Default for Entries {
    fn default() -> Self {
        Self { by_codeword: LruCache::new_unbounded(), bytes: 0 }
    }
}

impl HashCache {
    pub fn get(&self, blob: BlobName, codeword: usize) -> Option<Arc<VertexHashes>> {
        self.0.lock().by_codeword.get(&(blob, codeword)).cloned()
    }

    pub fn insert(&self, blob: BlobName, codeword: usize, hashes: Arc<VertexHashes>) {
        let mut entries = self.0.lock();
        entries.bytes += hashes.as_bytes().len();
        let replaced = entries.by_codeword.insert((blob, codeword), hashes);
        entries.bytes -= replaced.map_or(0, |hashes| hashes.as_bytes().len());
        while entries.bytes > MAX_BYTES
            && let Some((_, oldest)) = entries.by_codeword.remove_lru()
        {
            entries.bytes -= oldest.as_bytes().len();
        }
    }
}

#[test]
fn the_least_recently_used_make_room() {
    let (cache, bytes) = (HashCache::default(), vec![0; MAX_BYTES / 4]);
    let hashes =
        Arc::new(VertexHashes::from_bytes(&bytes, bytes.len() / VertexHashes::BYTES_PER_VERTEX).unwrap());
    for codeword in [0, 1, 2, 3, 0, 4] {
        cache.insert(BlobName(1), codeword, hashes.clone());
    }
    assert_eq!(
        [0, 1, 2, 3, 4].map(|codeword| cache.get(BlobName(1), codeword).is_some()),
        [true, false, true, true, true]
    );
}
