//! Zeroed, aligned memory for symbols.

use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

use crate::code::cpu::simd::{LANE_BYTES, Lane};

const HUGE_PAGE: usize = 2 << 20;

/// Lanes that start on a cache line, so that no load straddles two.
#[derive(Debug)]
pub(crate) struct Lanes {
    backing: Backing,
    count: usize,
}

#[derive(Debug)]
enum Backing {
    Heap {
        bytes: Vec<u8>,
        start: usize,
    },
    /// The edges of a vertex lie on as many different pages, unless the pages are huge. A mapping
    /// also goes back to the system when it is dropped, which a large heap block may not.
    Mapped(MmapMut),
}

impl Default for Lanes {
    fn default() -> Self {
        Self::new(0)
    }
}

impl Lanes {
    pub fn new(count: usize) -> Self {
        let size = count * LANE_BYTES;
        let mapped = (size >= HUGE_PAGE).then(|| MmapMut::map_anon(size.next_multiple_of(HUGE_PAGE)).ok());
        if let Some(map) = mapped.flatten() {
            #[cfg(target_os = "linux")]
            let _ = map.advise(memmap2::Advice::HugePage);
            return Self { backing: Backing::Mapped(map), count };
        }
        let bytes = vec![0; size + LANE_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % LANE_BYTES;
        Self { backing: Backing::Heap { bytes, start }, count }
    }

    /// At least `count` lanes, with whatever an earlier user left in them.
    pub fn reuse(&mut self, count: usize) -> &mut [Lane] {
        if self.count < count {
            // The old memory goes first, so that the two are never held together.
            *self = Self::default();
            *self = Self::new(count);
        }
        &mut self[..count]
    }
}

impl Deref for Lanes {
    type Target = [Lane];

    #[inline]
    fn deref(&self) -> &[Lane] {
        let bytes = match &self.backing {
            Backing::Heap { bytes, start } => &bytes[*start..],
            Backing::Mapped(map) => map,
        };
        &bytes.as_chunks().0[..self.count]
    }
}

impl DerefMut for Lanes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Lane] {
        let bytes = match &mut self.backing {
            Backing::Heap { bytes, start } => &mut bytes[*start..],
            Backing::Mapped(map) => map,
        };
        &mut bytes.as_chunks_mut().0[..self.count]
    }
}
