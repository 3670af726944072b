//! Reading a range of a message. No byte leaves before its chunk has matched its hash.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tracing::Instrument;

use super::recover::{Goal, Injected, Recovered, matches_hashes};
use super::{Message, Result, Service, blocking};
use crate::blob::{CHUNK_BYTES, ChunkHash, CodewordReader, Segment};

/// Healthy bytes are read and sent in pieces of up to this size.
const PIECE_BYTES: usize = 2 * CHUNK_BYTES;

/// Pieces being read at once, so that no device or thread waits for the next to be asked for.
const PIECES_AHEAD: usize = 2;

/// The verified pieces of a range, read slightly ahead of the consumer. An error is the last item.
#[derive(Debug)]
pub struct Download {
    first: Option<Bytes>,
    rest: mpsc::Receiver<Result<Bytes>>,
}

impl Download {
    pub async fn next(&mut self) -> Option<Result<Bytes>> {
        match self.first.take() {
            Some(first) => Some(Ok(first)),
            None => self.rest.recv().await,
        }
    }
}

/// A decoded codeword's bytes, which count against the buffer memory until they are sent.
struct Reserved {
    bytes: Vec<u8>,
    _memory: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Service {
    /// Returns once the first piece is verified, so that most failures can still get a status.
    pub async fn download(self: &Arc<Self>, message: Message, range: Range<u64>) -> Result<Download> {
        let (sender, mut rest) = mpsc::channel(1);
        let (service, message) = (self.clone(), Arc::new(message));
        let produce = async move {
            if let Err(error) = service.send_range(&message, range, &sender).await {
                tracing::error!(id = %message.manifest().id, %error, "a download failed");
                _ = sender.send(Err(error)).await;
            }
        };
        tokio::spawn(produce.in_current_span());
        Ok(Download { first: rest.recv().await.transpose()?, rest })
    }

    async fn send_range(
        self: &Arc<Self>,
        message: &Arc<Message>,
        mut range: Range<u64>,
        sender: &mpsc::Sender<Result<Bytes>>,
    ) -> Result<()> {
        while let Some(segment) = message.layout.segment_at(range.start).filter(|_| !range.is_empty()) {
            let hashes = self.catalog.hashes(message.manifest().version, segment.chunks()).await?;
            let end = range.end.min(segment.bytes.end);
            let wanted = (range.start - segment.bytes.start) as usize..(end - segment.bytes.start) as usize;
            let mut sent = wanted.start;
            let reads =
                pieces(wanted.clone()).map(|piece| self.read_healthy(message, &segment, &hashes, piece));
            let mut reads = stream::iter(reads).buffered(PIECES_AHEAD);
            while sent < wanted.end {
                let piece = match reads.next().await.transpose()?.flatten() {
                    Some(piece) => piece,
                    None => self.decode_rest(message, &segment, sent..wanted.end).await?,
                };
                sent += piece.len();
                if sender.send(Ok(piece)).await.is_err() {
                    return Ok(());
                }
            }
            range.start = end;
        }
        Ok(())
    }

    /// Some of a codeword's bytes as they are stored, if their chunks match their hashes.
    async fn read_healthy(
        self: &Arc<Self>,
        message: &Arc<Message>,
        segment: &Segment,
        hashes: &[ChunkHash],
        piece: Range<usize>,
    ) -> Result<Option<Bytes>> {
        let chunks = piece.start / CHUNK_BYTES..piece.end.div_ceil(CHUNK_BYTES);
        let whole = chunks.start * CHUNK_BYTES..segment.size().min(chunks.end * CHUNK_BYTES);
        let piece = piece.start - whole.start..piece.end - whole.start;
        let (service, message, segment, hashes) =
            (self.clone(), message.clone(), segment.clone(), hashes[chunks].to_vec());
        blocking(move || {
            let mut reader =
                CodewordReader::new(&service.devices, message.manifest(), &segment, &message.entry.faults);
            let (buffer, within) = reader.read_unverified(whole);
            service.metrics.note_traffic(reader.traffic);
            let bytes = Bytes::from(buffer).slice(within);
            matches_hashes(&bytes, &hashes).then(|| bytes.slice(piece))
        })
        .await
    }

    async fn decode_rest(
        &self,
        message: &Arc<Message>,
        segment: &Segment,
        wanted: Range<usize>,
    ) -> Result<Bytes> {
        let memory = self.capacity.buffer(wanted.len()).await?;
        let copy = |recovered: Recovered<'_>| (recovered.word.message()[wanted].to_vec(), recovered.traffic);
        let (bytes, traffic) = self.recover(message, segment, Goal::Message, Injected::Seen, copy).await?;
        self.metrics.note_traffic(traffic);
        self.metrics.codewords_decoded.inc();
        self.note_read(message, traffic, true);
        Ok(Bytes::from_owner(Reserved { bytes, _memory: memory }))
    }
}

/// Cuts a range of a codeword's bytes at the multiples of the piece size.
fn pieces(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let numbers = bytes.start / PIECE_BYTES..bytes.end.div_ceil(PIECE_BYTES);
    numbers
        .map(move |number| bytes.start.max(number * PIECE_BYTES)..bytes.end.min((number + 1) * PIECE_BYTES))
}
