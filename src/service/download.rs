//! Reading a range of a message. No byte leaves before its hash or its tag has been checked.
//!
//! A read escalates only as far as it must: symbols as they are stored, then single symbols mended
//! from lines, then the whole codeword decoded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tracing::Instrument;

use super::budget::Reservation;
use super::findings::Observation;
use super::message::OpenMessage;
use super::recover::Recovery;
use super::{Result, blocking};
use crate::blob::{CHUNK_BYTES, Care, ChunkHash, CodewordSpan, Goal, Source, Traffic, read_range};
use crate::code::Codeword;

/// Healthy bytes are read and sent in pieces of up to this size.
const PIECE_BYTES: usize = 2 * CHUNK_BYTES;

/// Pieces being read at once, so that no device or thread waits for the next to be asked for.
const PIECES_AHEAD: usize = 2;

#[derive(Debug)]
pub struct Downloads(pub(super) Recovery);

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

/// Bytes that count against the buffer memory until they are sent.
struct Reserved(Bytes, #[expect(dead_code, reason = "it is only held")] Reservation);

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Downloads {
    /// Returns once the first piece is verified, so that most failures can still get a status.
    pub async fn start(&self, message: Arc<OpenMessage>, range: Range<u64>) -> Result<Download> {
        let (sender, mut rest) = mpsc::channel(1);
        // Checking every record costs a little, and pays only if a short read would have to be repeated.
        let care = if range.end - range.start <= PIECE_BYTES as u64 { Care::Mending } else { Care::Hasty };
        let mut transfer = Transfer {
            recovery: self.0.clone(),
            message: message.clone(),
            sender,
            care,
            has_lost_shards: false,
        };
        let produce = async move {
            for (extent, span, wanted) in message.cover(range) {
                match transfer.send_codeword(extent, span, wanted).await {
                    Ok(()) if !transfer.sender.is_closed() => {}
                    Ok(()) => return,
                    Err(error) => {
                        tracing::error!(id = %message.head.id, %error, "a download failed");
                        _ = transfer.sender.send(Err(error)).await;
                        return;
                    }
                }
            }
        };
        tokio::spawn(produce.in_current_span());
        Ok(Download { first: rest.recv().await.transpose()?, rest })
    }
}

/// One download, and what it has learnt so far.
struct Transfer {
    recovery: Recovery,
    message: Arc<OpenMessage>,
    sender: mpsc::Sender<Result<Bytes>>,
    care: Care,
    has_lost_shards: bool,
}

/// What every read of one codeword needs.
struct StoredCodeword {
    extent: usize,
    source: Source,
    span: CodewordSpan,
    hashes: Vec<ChunkHash>,
}

impl Transfer {
    async fn send_codeword(
        &mut self,
        extent: usize,
        span: CodewordSpan,
        mut wanted: Range<usize>,
    ) -> Result<()> {
        let source = self.message.source(extent, true)?;
        let hashes = match source.format.is_sealed() {
            true => Vec::new(),
            false => self.recovery.catalog.hashes(source.blob.manifest.version, span.chunks()).await?,
        };
        let (offline, shunned) = source.trouble();
        self.has_lost_shards |= !offline.with(shunned).with(source.missing).is_empty();
        if self.has_lost_shards || source.format.is_sealed() {
            self.care = Care::Mending;
        }
        let codeword = Arc::new(StoredCodeword { extent, source, span, hashes });
        while !wanted.is_empty() && !self.sender.is_closed() {
            let care = self.care;
            let is_readable = match self.memory_for_one_read(&codeword, wanted.len()).await? {
                Some(memory) => self.send_at_once(&codeword, &mut wanted, memory).await?,
                None => self.send_in_pieces(&codeword, &mut wanted).await?,
            };
            if !is_readable && care == Care::Mending {
                return self.send_decoded(&codeword, wanted).await;
            }
        }
        Ok(())
    }

    /// A lost label is mended from labels all over the codeword, and a shuffled piece lies all over
    /// it too. Then it is cheaper to read everything that is wanted at once.
    async fn memory_for_one_read(
        &self,
        codeword: &StoredCodeword,
        bytes: usize,
    ) -> Result<Option<Reservation>> {
        let (StoredCodeword { source, span, .. }, memory) = (codeword, &self.recovery.capacity.memory);
        if bytes <= PIECE_BYTES || !source.is_dense(span, bytes / span.symbol_size) {
            return Ok(None);
        }
        // The next codeword is not read before the client has taken most of this one.
        drop(self.sender.reserve().await);
        match (self.has_lost_shards, source.format.is_sealed()) {
            (true, _) => memory.reserve(2 * span.size()).await.map(Some),
            (false, true) => Ok(memory.reserve_if_ample(2 * span.size())),
            (false, false) => Ok(None),
        }
    }

    async fn send_at_once(
        &mut self,
        codeword: &Arc<StoredCodeword>,
        wanted: &mut Range<usize>,
        mut memory: Reservation,
    ) -> Result<bool> {
        let (bytes, traffic) = read(codeword.clone(), wanted.clone(), Care::Mending).await?;
        self.learn(codeword, traffic).await;
        let Some(bytes) = bytes else { return Ok(false) };
        memory.shrink_to(bytes.len());
        wanted.start = wanted.end;
        _ = self.sender.send(Ok(Bytes::from_owner(Reserved(bytes, memory)))).await;
        Ok(true)
    }

    /// Stops early if a piece cannot be read, which it says, or if it has learnt of a lost shard.
    async fn send_in_pieces(
        &mut self,
        codeword: &Arc<StoredCodeword>,
        wanted: &mut Range<usize>,
    ) -> Result<bool> {
        let (care, had_lost_shards, owned) = (self.care, self.has_lost_shards, codeword.clone());
        let reads = pieces(wanted.clone()).map(move |piece| read(owned.clone(), piece, care));
        let mut reads = stream::iter(reads).buffered(PIECES_AHEAD);
        while let Some((bytes, traffic)) = reads.next().await.transpose()? {
            self.learn(codeword, traffic).await;
            let Some(bytes) = bytes else {
                self.care = Care::Mending;
                return Ok(false);
            };
            wanted.start += bytes.len();
            if self.sender.send(Ok(bytes)).await.is_err() || self.has_lost_shards != had_lost_shards {
                break;
            }
        }
        Ok(true)
    }

    async fn send_decoded(&self, codeword: &StoredCodeword, wanted: Range<usize>) -> Result<()> {
        let memory = self.recovery.capacity.memory.reserve(wanted.len()).await?;
        let (message, stored) = ((&*self.message, codeword.extent), (&codeword.source, &codeword.span));
        let copy = |decoded: &Codeword| decoded.message()[wanted].to_vec();
        let (bytes, _) = self.recovery.recover_for_client(message, stored, Goal::Message, copy).await?;
        _ = self.sender.send(Ok(Bytes::from_owner(Reserved(bytes.into(), memory)))).await;
        Ok(())
    }

    async fn learn(&mut self, codeword: &StoredCodeword, traffic: Traffic) {
        if !traffic.away.with(traffic.absent).with(traffic.unreadable).is_empty() {
            (self.has_lost_shards, self.care) = (true, Care::Mending);
        }
        self.recovery.metrics.note_traffic(traffic);
        let observation = Observation { traffic, was_corrected: true, ..Observation::default() };
        self.recovery.findings.note(&self.message, codeword.extent, observation).await;
    }
}

async fn read(
    codeword: Arc<StoredCodeword>,
    bytes: Range<usize>,
    care: Care,
) -> Result<(Option<Bytes>, Traffic)> {
    blocking(move || read_range(&codeword.source, &codeword.span, &codeword.hashes, bytes, care)).await
}

/// Cuts a range of a codeword's bytes at the multiples of the piece size.
fn pieces(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let numbers = bytes.start / PIECE_BYTES..bytes.end.div_ceil(PIECE_BYTES);
    numbers
        .map(move |number| bytes.start.max(number * PIECE_BYTES)..bytes.end.min((number + 1) * PIECE_BYTES))
}
