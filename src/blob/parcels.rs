//! One codeword as the bytes that go to its shards.

use super::format::{self, Format};
use super::{Block, ChunkHash, CodewordSpan, ShardSet};
use crate::code::Codeword;

/// For some shards, their records of one codeword. Those of the first come with their headers.
#[derive(Debug)]
pub struct Parcels {
    by_shard: Vec<Option<Block>>,
}

impl Parcels {
    /// The codeword must have no erasures.
    pub fn of(format: &dyn Format, span: &CodewordSpan, codeword: &Codeword, shards: ShardSet) -> Self {
        Self::make(format, span, codeword, shards, |_, _| ())
    }

    /// The same for all shards of a new blob, with the hashes of the codeword's chunks.
    pub fn with_hashes(
        format: &dyn Format,
        span: &CodewordSpan,
        codeword: &Codeword,
    ) -> (Self, Vec<ChunkHash>) {
        let all = (0..span.placement.shards()).collect();
        if !span.is_paged {
            let hashes = super::chunks::hashes_of(format, span, codeword.message());
            return (Self::of(format, span, codeword, all), hashes);
        }
        let mut tags = vec![[0; format::TAG_BYTES]; span.filled_records()];
        let parcels = Self::make(format, span, codeword, all, |slot, check| {
            tags.get_mut(slot / span.page).into_iter().for_each(|tag| tag.copy_from_slice(check));
        });
        (parcels, super::chunks::hashes_of_tags(&tags))
    }

    /// Shows `note` each record's first slot, and its check.
    fn make(
        format: &dyn Format,
        span: &CodewordSpan,
        codeword: &Codeword,
        shards: ShardSet,
        mut note: impl FnMut(usize, &[u8]),
    ) -> Self {
        let (records, size) = (format.records(span.number), span.record_size());
        let mut make = |shard: usize| {
            let header = if span.number == 0 { format::header(format, span, shard) } else { Vec::new() };
            let mut parcel = Block::used(header.len() + span.records_in(shard) * size);
            let (start, bytes) = parcel.split_at_mut(header.len());
            start.copy_from_slice(&header);
            let order = format.order(span, shard);
            for (rank, slot) in span.first_slots(shard, 0).enumerate() {
                let symbols = codeword.readable(slot..slot + span.page);
                let record = &mut bytes[order.record(rank) * size..][..size];
                records.close(slot, symbols.expect("a codeword that is written has no erasures"), record);
                note(slot, &record[span.page_bytes()..]);
            }
            parcel
        };
        let wanted = (0..span.placement.shards()).map(|shard| shards.contains(shard).then(|| make(shard)));
        Self { by_shard: wanted.collect() }
    }

    pub fn size(&self) -> usize {
        self.by_shard.iter().flatten().map(|parcel| parcel.len()).sum()
    }

    pub(super) fn take(&mut self, shard: usize) -> Block {
        self.by_shard[shard].take().expect("each shard that is being written has its parcel")
    }
}
