//! A message with its blobs opened, and where its bytes, symbols and codewords lie in them.

use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::blob::faults::Injection;
use crate::blob::{CodewordSpan, Keys, Metadata, Role, UploadId};
use crate::catalog::{CatalogError, Entry, Head};
use crate::device::{BlobName, Devices};
use crate::service::blobs::holds::Hold;
use crate::service::blobs::live::{LiveBlob, OpenBlob};
use crate::service::blobs::pace::Presence;
use crate::service::{Result, ServiceError};

#[derive(Debug)]
pub struct Message {
    pub head: Head,
    pub(in crate::service) faults: Arc<[Injection]>,
    /// There is at least one.
    pub(in crate::service) extents: Vec<Extent>,
    /// Those of the extents, as a reader must hold them.
    pub(super) blobs: Arc<[BlobName]>,
}

/// Some or all of a blob, as a stretch of a message.
#[derive(Debug)]
pub(in crate::service) struct Extent {
    pub start: u64,
    /// Which of the blob's bytes.
    pub bytes: Range<u64>,
    /// The blob's size on the devices, or its share of that.
    pub stored_bytes: u64,
    pub first_codeword: usize,
    pub live: Arc<LiveBlob>,
}

/// A message whose shards stay in place while this exists.
#[derive(Debug)]
pub struct OpenMessage {
    pub(in crate::service) message: Arc<Message>,
    pub(in crate::service) devices: Devices,
    pub(in crate::service) _hold: Hold,
    pub(in crate::service) _presence: Presence,
}

/// What to read.
#[derive(Debug, Clone, Copy)]
pub enum Address {
    Symbol(u64),
    Position { codeword: u64, position: u64 },
}

/// A position, and the part of its symbol that is wanted.
#[derive(Debug, Clone)]
pub(in crate::service) struct Target {
    pub extent: usize,
    pub span: CodewordSpan,
    /// The codeword's number in the message.
    pub codeword: usize,
    pub position: usize,
    pub wanted: Range<usize>,
}

impl Deref for Extent {
    type Target = LiveBlob;

    fn deref(&self) -> &LiveBlob {
        &self.live
    }
}

impl Message {
    /// Blocks, since a code may have to be built.
    pub(in crate::service) fn new(entry: Entry, faults: Vec<Injection>, keys: &Keys) -> Result<Self> {
        let (mut extents, mut start, mut first_codeword) = (Vec::new(), 0, 0);
        for extent in entry.extents {
            let (stored_bytes, bytes) = (extent.stored_bytes(), extent.bytes);
            let live = LiveBlob::new(extent.blob, keys)?;
            let size = bytes.end.min(live.blob.manifest.size).saturating_sub(bytes.start);
            let codewords = live.blob.layout.codewords();
            extents.push(Extent { start, bytes, stored_bytes, first_codeword, live });
            (start, first_codeword) = (start + size, first_codeword + codewords);
        }
        if extents.is_empty() || start != entry.head.size {
            return Err(
                CatalogError::Damaged(format!("the blobs of {} do not add up to it", entry.head.id)).into()
            );
        }
        let blobs = extents.iter().map(|extent| extent.name()).collect();
        Ok(Self { head: entry.head, faults: faults.into(), extents, blobs })
    }

    /// If it came in parts: the upload, and the bytes of each part.
    pub fn parts(&self) -> Option<(UploadId, impl ExactSizeIterator<Item = Range<u64>>)> {
        let upload = self.head.upload.or(self.index().map(|(upload, _)| upload))?;
        Some((upload, self.filled().iter().map(|part| part.start..part.start + part.blob.manifest.size)))
    }

    /// The upload that an index names, and the extents before that.
    fn index(&self) -> Option<(UploadId, &[Extent])> {
        let (last, parts) = self.extents.split_last()?;
        let Some(Role::Index { upload, .. }) = last.blob.manifest.role else { return None };
        Some((upload, parts))
    }

    /// The extents without an index.
    pub(in crate::service) fn filled(&self) -> &[Extent] {
        self.index().map_or(&self.extents, |(_, parts)| parts)
    }

    /// The metadata that its writer gave the blob which is exactly these bytes, if there is one.
    pub fn blob_metadata(&self, bytes: &Range<u64>) -> Option<&Metadata> {
        self.blob_of(bytes).map(|extent| &extent.blob.manifest.metadata)
    }

    pub(in crate::service) fn blob_of(&self, bytes: &Range<u64>) -> Option<&Extent> {
        let extent = self.filled().get(self.filled().partition_point(|extent| extent.start < bytes.start))?;
        (*bytes == (extent.start..extent.start + extent.blob.manifest.size)).then_some(extent)
    }

    /// The metadata of each of those parts.
    pub fn part_metadata(&self) -> impl Iterator<Item = &Metadata> {
        self.extents.iter().map(|extent| &extent.blob.manifest.metadata)
    }

    /// That of the first blob that it had. Stored symbols may be of another size, and need not line up with these.
    pub(in crate::service) fn symbol_size(&self) -> usize {
        self.head.symbol_size.unwrap_or(self.extents[0].blob.manifest.first_symbol_size())
    }

    pub(in crate::service) fn symbols(&self) -> u64 {
        self.head.size.div_ceil(self.symbol_size() as u64)
    }

    pub(in crate::service) fn codewords(&self) -> usize {
        self.extents.iter().map(|extent| extent.blob.layout.codewords()).sum()
    }

    pub fn is_sealed(&self) -> bool {
        self.extents.iter().all(|extent| extent.blob.manifest.key.is_some())
    }

    /// Fails unless every key that it is sealed under is at hand.
    pub fn check_keys(&self) -> Result<()> {
        Ok(self.extents.iter().try_for_each(|extent| extent.blob.format().map(drop))?)
    }

    /// Every codeword, with its number in the message.
    pub(in crate::service) fn spans(&self) -> impl Iterator<Item = (usize, CodewordSpan)> {
        self.extents.iter().flat_map(|extent| extent.blob.layout.spans()).enumerate()
    }

    /// The extent and the codeword that have this number in the message.
    pub(in crate::service) fn codeword(&self, number: u64) -> Result<(usize, CodewordSpan)> {
        let number = ServiceError::check_index("codeword", number, self.codewords())?;
        let index = self.extents.partition_point(|extent| extent.first_codeword <= number) - 1;
        let span = self.extents[index].blob.layout.span(number - self.extents[index].first_codeword);
        Ok((index, span.expect("the extents have all the codewords")))
    }

    /// The codewords that hold a range of the message: each one's extent, and which of its bytes are meant.
    pub(in crate::service) fn cover(
        &self,
        mut bytes: Range<u64>,
    ) -> impl Iterator<Item = (usize, CodewordSpan, Range<usize>)> {
        std::iter::from_fn(move || {
            let index = self.extents.partition_point(|extent| extent.start <= bytes.start) - 1;
            let extent = &self.extents[index];
            let first = extent.bytes.start + bytes.start - extent.start;
            let span = extent.blob.layout.span_at(first).filter(|_| !bytes.is_empty())?;
            let end = (first + bytes.end - bytes.start).min(span.bytes.end).min(extent.bytes.end);
            let within = (first - span.bytes.start) as usize..(end - span.bytes.start) as usize;
            bytes.start += within.len() as u64;
            Some((index, span, within))
        })
    }

    /// The positions that make up what is at an address, and the symbol's index if it is the message's.
    pub(in crate::service) fn locate(&self, address: Address) -> Result<(Vec<Target>, Option<u64>)> {
        let symbol_size = self.symbol_size() as u64;
        let target = |extent: usize, span: &CodewordSpan, position, wanted| {
            let codeword = self.extents[extent].first_codeword + span.number;
            Target { extent, span: span.clone(), codeword, position, wanted }
        };
        match address {
            Address::Symbol(index) if index >= self.symbols() => {
                Err(ServiceError::past_the_end("symbol", index, self.symbols()))
            }
            Address::Symbol(index) => {
                let mut targets = Vec::with_capacity(1);
                for (extent, span, bytes) in
                    self.cover(index * symbol_size..self.head.size.min((index + 1) * symbol_size))
                {
                    let size = span.symbol_size;
                    for slot in bytes.start / size..bytes.end.div_ceil(size) {
                        let wanted =
                            bytes.start.saturating_sub(slot * size)..size.min(bytes.end - slot * size);
                        targets.push(target(extent, &span, span.code.position_of_symbol(slot), wanted));
                    }
                }
                Ok((targets, Some(index)))
            }
            Address::Position { codeword, position } => {
                let (extent, span) = self.codeword(codeword)?;
                let position = ServiceError::check_index("position", position, span.code.length())?;
                let byte = span.bytes.start + (span.code.slot(position) * span.symbol_size) as u64;
                let Extent { start, bytes, .. } = &self.extents[extent];
                let own = byte.max(bytes.start)
                    ..(byte + span.symbol_size as u64).min(bytes.end).min(span.bytes.end);
                let index = (!own.is_empty()).then(|| (start + own.start - bytes.start) / symbol_size);
                let wanted = match (self.head.is_packed(), index) {
                    (false, _) => 0..span.symbol_size,
                    (true, Some(_)) => (own.start - byte) as usize..(own.end - byte) as usize,
                    // Parity would give a neighbour's bytes away too.
                    (true, None) => {
                        return Err(ServiceError::OutOfRange(format!(
                            "the message shares its codewords with others, and position {position} has none of its bytes"
                        )));
                    }
                };
                Ok((vec![target(extent, &span, position, wanted)], index))
            }
        }
    }
}

impl OpenMessage {
    /// An extent's blob on its devices, seen through the fault simulator.
    pub(in crate::service) fn source(&self, extent: usize) -> Result<OpenBlob> {
        let Extent { live, first_codeword, .. } = &self.extents[extent];
        Ok(live.open(&self.devices)?.with_faults(self.faults.clone(), *first_codeword))
    }
}

impl Deref for OpenMessage {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}
