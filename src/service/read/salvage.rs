//! Handing out all that can still be verified of a message.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::download::Downloads;
use crate::blob::{self, CodewordSpan, Goal, Waiter};
use crate::service::blobs::recover::Recovery;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, ServiceError, blocking};

impl Downloads {
    /// Pieces in ascending order, each as its offset and its length in 8 little-endian bytes, and then its bytes.
    pub fn salvage(&self, message: Arc<OpenMessage>) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        message.check_keys()?;
        let recovery = self.0.clone();
        let codewords: Vec<_> = message.cover(0..message.head.size).collect();
        let salvaged = async move {
            // A packed message has a hash of its own, which may hold where no other does.
            let size = message.head.size;
            if message.head.is_packed()
                && let Some(bytes) = Self(recovery.clone()).read_member(&message, 0..size).await?
            {
                let piece = [[0, size].map(u64::to_le_bytes).as_flattened(), &bytes].concat();
                return Ok(stream::iter((size > 0).then(|| Ok(piece.into()))).left_stream());
            }
            let of_codeword =
                move |(extent, span, own)| pieces_of(recovery.clone(), message.clone(), extent, span, own);
            Ok::<_, ServiceError>(stream::iter(codewords).then(of_codeword).right_stream())
        };
        Ok(stream::once(salvaged).try_flatten())
    }
}

async fn pieces_of(
    recovery: Recovery,
    message: Arc<OpenMessage>,
    extent: usize,
    span: CodewordSpan,
    own: Range<usize>,
) -> Result<Bytes> {
    let (source, extent) = (message.source(extent)?, &message.extents[extent]);
    let start = extent.start + span.bytes.start + own.start as u64 - extent.bytes.start;
    let waiter = Waiter::default();
    let errand = recovery.errand(&source, &span, &waiter).await?;
    let memory = recovery.capacity.memory.reserve(2 * span.size()).await?;
    let mut worker = recovery.capacity.worker(&span.code, span.symbol_size).await?;
    blocking(move || {
        let codeword = worker.codeword(&span.code, span.symbol_size)?;
        let right = match blob::recover(&source, &span, &errand, Goal::Message, codeword) {
            Ok(_) => Vec::from_iter(std::iter::once(0..span.size())),
            Err(_) => blob::salvage(&source, &span, &errand, codeword),
        };
        let mut pieces = Vec::new();
        let within_own = |range: Range<usize>| range.start.max(own.start)..range.end.min(own.end);
        for range in right.into_iter().map(within_own).filter(|range| !range.is_empty()) {
            pieces.extend(
                [start + (range.start - own.start) as u64, range.len() as u64]
                    .map(u64::to_le_bytes)
                    .as_flattened(),
            );
            pieces.extend(&codeword.message()[range]);
        }
        Ok::<_, ServiceError>(Bytes::from_owner(super::reserved::Reserved(pieces.into(), memory)))
    })
    .await?
}
