//! Reading a range of a message. No byte leaves before its chunk has matched its hash.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tracing::Instrument;

use super::recover::{Goal, Injected, Recovered, matches_hashes};
use super::{Message, Result, Service, blocking};
use crate::store::{CHUNK_BYTES, CodewordReader, Segment};

/// Healthy bytes are read and sent in pieces of this many chunks.
const CHUNKS_PER_PIECE: usize = 2;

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
        &self,
        message: &Arc<Message>,
        mut range: Range<u64>,
        sender: &mpsc::Sender<Result<Bytes>>,
    ) -> Result<()> {
        while let Some(segment) = message.layout.segment_at(range.start).filter(|_| !range.is_empty()) {
            let hashes = Arc::new(self.catalog.hashes(message.manifest().version, segment.chunks()).await?);
            let end = range.end.min(segment.bytes.end);
            let mut wanted =
                (range.start - segment.bytes.start) as usize..(end - segment.bytes.start) as usize;
            while !wanted.is_empty() {
                let first = wanted.start / CHUNK_BYTES;
                let chunks = first..wanted.end.div_ceil(CHUNK_BYTES).min(first + CHUNKS_PER_PIECE);
                let bytes = chunks.start * CHUNK_BYTES..segment.size().min(chunks.end * CHUNK_BYTES);
                let piece = wanted.start - bytes.start..wanted.end.min(bytes.end) - bytes.start;
                let (devices, reading, place, hashes) =
                    (self.devices.clone(), message.clone(), segment.clone(), hashes.clone());
                let (healthy, traffic) = blocking(move || {
                    let mut reader =
                        CodewordReader::new(&devices, reading.manifest(), &place, &reading.entry.faults);
                    let (buffer, within) = reader.read_unverified(bytes);
                    let bytes = Bytes::from(buffer).slice(within);
                    (matches_hashes(&bytes, &hashes[chunks]).then(|| bytes.slice(piece)), reader.traffic)
                })
                .await?;
                self.metrics.note_traffic(traffic);
                let piece = match healthy {
                    Some(piece) => piece,
                    None => self.decode_rest(message, &segment, wanted.clone()).await?,
                };
                wanted.start += piece.len();
                if sender.send(Ok(piece)).await.is_err() {
                    return Ok(());
                }
            }
            range.start = end;
        }
        Ok(())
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
