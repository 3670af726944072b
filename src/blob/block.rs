//! Memory for bytes on their way. It is kept for the next user, because fresh pages cost more than filling them does.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

/// The allocator is as quick with anything smaller.
const LEAST_KEPT_BYTES: usize = 16 << 10;
const MOST_SPARE_BYTES: usize = 96 << 20;

/// The kernel copies fastest between addresses that are aligned alike.
const ALIGNMENT: usize = 4096;

static SPARES: Mutex<Spares> = Mutex::new(Spares { by_size: BTreeMap::new(), bytes: 0 });

struct Spares {
    by_size: BTreeMap<usize, Vec<Vec<u8>>>,
    bytes: usize,
}

#[derive(Debug)]
pub struct Block {
    memory: Vec<u8>,
    start: usize,
    length: usize,
}

impl Block {
    /// It holds whatever its last user left, which may be another message. All of it must be overwritten.
    pub fn used(length: usize) -> Self {
        if length < LEAST_KEPT_BYTES {
            return Self { memory: vec![0; length], start: 0, length };
        }
        // There are eight sizes from one power of two to the next.
        let size = length.next_multiple_of(length.next_power_of_two() / 16) + ALIGNMENT;
        let spare = SPARES.lock().take(size);
        let memory = spare.unwrap_or_else(|| vec![0; size]);
        Self { start: memory.as_ptr().addr().wrapping_neg() % ALIGNMENT, memory, length }
    }

    /// Frees the memory that nobody uses.
    pub fn release_spares() {
        let spares = std::mem::replace(&mut *SPARES.lock(), Spares { by_size: BTreeMap::new(), bytes: 0 });
        drop(spares);
    }
}

impl Spares {
    fn take(&mut self, size: usize) -> Option<Vec<u8>> {
        self.by_size.get_mut(&size)?.pop().inspect(|_| self.bytes -= size)
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let size = self.memory.len();
        if size < LEAST_KEPT_BYTES {
            return;
        }
        let mut spares = SPARES.lock();
        if spares.bytes + size <= MOST_SPARE_BYTES {
            spares.bytes += size;
            spares.by_size.entry(size).or_default().push(std::mem::take(&mut self.memory));
        }
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..][..self.length]
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.length]
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[test]
fn only_so_much_is_kept() {
    drop(Vec::from_iter((0..150).map(|_| Block::used(1_000_000))));
    let spares = SPARES.lock();
    let kept: usize = spares.by_size.values().flatten().map(Vec::len).sum();
    assert!(kept == spares.bytes && kept <= MOST_SPARE_BYTES);
}
