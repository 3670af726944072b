//! Reading a range of a message. No byte leaves before its hash or its tag has been checked.
//!
//! A read escalates only as far as it must: symbols as they are stored, then erasures mended from lines,
//! then each symbol verified at its left vertex, then the whole codeword decoded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::local_read::BYTES_PER_QUERY;
use crate::blob::{
    CHUNK_BYTES, Care, ChunkHash, CodewordSpan, Goal, Traffic, Waiter, local_budget, read_by_vertices,
    read_range, read_unverified,
};
use crate::code::Codeword;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::recover::Recovery;
use crate::service::limits::budget::{Reservation, is_for_stranger, reading_for};
use crate::service::names::message::OpenMessage;
use crate::service::{Result, blocking};

/// Healthy bytes are read and sent in pieces of up to this size.
const PIECE_BYTES: usize = 2 * CHUNK_BYTES;

/// Pieces being read at once, so that no device or thread waits for the next to be asked for.
const PIECES_AHEAD: usize = 2;

#[derive(Debug)]
pub struct Downloads(pub(in crate::service) Recovery);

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
pub(super) struct Reserved(pub Bytes, #[expect(dead_code, reason = "it is only held")] pub Reservation);

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Downloads {
    /// The right to write what a download of this size gives to another message. A small one needs none.
    pub async fn turn_to_copy(&self, bytes: u64) -> Result<Option<tokio::sync::OwnedSemaphorePermit>> {
        match bytes > PIECE_BYTES as u64 {
            true => self.0.capacity.copy().await.map(Some),
            false => Ok(None),
        }
    }

    /// Returns once the first piece is verified, so that most failures can still get a status.
    pub async fn start(&self, message: Arc<OpenMessage>, range: Range<u64>) -> Result<Download> {
        message.check_keys()?;
        let (sender, mut rest) = mpsc::channel(1);
        if message.head.is_packed()
            && let Some(bytes) = self.read_member(&message, range.clone()).await?
        {
            return Ok(Download { first: Some(bytes), rest });
        }
        // Checking every record costs a little, and pays only if a short read would have to be repeated.
        let care = if range.end - range.start <= PIECE_BYTES as u64 { Care::Mending } else { Care::Hasty };
        let (recovery, has_lost_shards, has_decoded) = (self.0.clone(), false, false);
        let mut transfer = Transfer { recovery, message, sender, care, has_lost_shards, has_decoded };
        let produce = async move {
            let client = transfer.sender.clone();
            let sent = tokio::select! {
                biased;
                sent = transfer.send(range) => sent,
                () = client.closed() => Ok(()),
            };
            if let Err(error) = sent {
                tracing::error!(id = %transfer.message.head.id, %error, "a download failed");
                _ = transfer.sender.send(Err(error)).await;
            }
        };
        tokio::spawn(reading_for(is_for_stranger(), produce).in_current_span());
        Ok(Download { first: rest.recv().await.transpose()?, rest })
    }

    /// Reads all of a packed message and checks it against its own hash, which spares reading its neighbours.
    /// If that fails, the usual way may yet succeed.
    pub(super) async fn read_member(
        &self,
        message: &Arc<OpenMessage>,
        range: Range<u64>,
    ) -> Result<Option<Bytes>> {
        let (source, owned) = (message.source(0)?, message.clone());
        let read = move || {
            let is_sealed = source.format.is_sealed();
            let (wanted, mut pieces, mut traffic) =
                (if is_sealed { range.clone() } else { 0..owned.head.size }, Vec::new(), Traffic::default());
            for (_, span, within) in owned.cover(wanted) {
                let (piece, spent) = read_unverified(&source, &span, within, Care::Mending);
                traffic = traffic.and(spent);
                pieces.push(piece);
            }
            let bytes =
                pieces.into_iter().collect::<Option<Vec<Bytes>>>().map(|pieces| Bytes::from(pieces.concat()));
            let verify = |bytes: Bytes| {
                let is_right = blake3::hash(&bytes).to_hex().as_str() == owned.head.blake3;
                is_right.then(|| bytes.slice(range.start as usize..range.end as usize))
            };
            (if is_sealed { bytes } else { bytes.and_then(verify) }, traffic, source)
        };
        let (bytes, traffic, source) = blocking(read).await?;
        self.0.metrics.note_traffic(traffic);
        self.0.findings.note(&source, Observation { traffic, ..Observation::default() }).await;
        Ok(bytes)
    }
}

/// One download, and what it has learnt so far.
struct Transfer {
    recovery: Recovery,
    message: Arc<OpenMessage>,
    sender: mpsc::Sender<Result<Bytes>>,
    care: Care,
    has_lost_shards: bool,
    has_decoded: bool,
}

/// An extent, one of its codewords, and the bytes that are wanted of that.
type Part = (usize, CodewordSpan, Range<usize>);

/// What every read of one codeword needs.
struct StoredCodeword {
    source: OpenBlob,
    span: CodewordSpan,
    hashes: Vec<ChunkHash>,
}

/// A read, already running, of all that is wanted of a codeword.
struct WholeRead {
    task: JoinHandle<Result<(Option<Bytes>, Traffic)>>,
    codeword: Arc<StoredCodeword>,
}

impl Transfer {
    async fn send(&mut self, range: Range<u64>) -> Result<()> {
        let message = self.message.clone();
        let (mut parts, mut ahead) = (message.cover(range).peekable(), None);
        // The next codeword is not read before the client has taken most of the last.
        while let Some(part) = parts.next()
            && self.sender.reserve().await.is_ok()
        {
            let Some(read) = ahead.take().or_else(|| self.start_sealed(&part)) else {
                self.send_codeword(part).await?;
                continue;
            };
            // Opening records is slower than sending them, so a second thread works on the next codeword.
            ahead = parts.peek().filter(|_| !self.has_decoded).and_then(|next| self.start_sealed(next));
            let (codeword, (.., wanted)) = (read.codeword.clone(), part);
            if let Some(bytes) = self.finish(read).await? {
                _ = self.sender.send(Ok(bytes)).await;
                continue;
            }
            // Decoding may have to wait for memory, and so must hold none.
            if let Some(read) = ahead.take() {
                self.finish(read).await?;
            }
            self.send_decoded(&codeword, wanted).await?;
        }
        Ok(())
    }

    /// Starts to read a sealed codeword at once, if that pays and memory is ample.
    fn start_sealed(&self, (extent, span, wanted): &Part) -> Option<WholeRead> {
        let source = self.message.source(*extent).ok().filter(|source| source.format.is_sealed())?;
        let codeword = StoredCodeword { source, span: span.clone(), hashes: Vec::new() };
        codeword.is_worth_one_read(wanted).then_some(())?;
        let memory = self.recovery.capacity.memory.reserve_if_ample(2 * span.size())?;
        Some(WholeRead::start(Arc::new(codeword), wanted.clone(), memory))
    }

    async fn finish(&mut self, read: WholeRead) -> Result<Option<Bytes>> {
        let (bytes, traffic) = read.task.await??;
        self.learn(&read.codeword, traffic).await;
        Ok(bytes)
    }

    async fn send_codeword(&mut self, (extent, span, mut wanted): Part) -> Result<()> {
        let source = self.message.source(extent)?;
        let hashes = match source.format.is_sealed() {
            true => Vec::new(),
            false => self.recovery.catalog.hashes(source.blob.manifest.name, span.chunks()).await?,
        };
        let (offline, shunned) = source.trouble();
        self.has_lost_shards |= !offline.with(shunned).with(source.missing).is_empty();
        if self.has_lost_shards || source.format.is_sealed() {
            self.care = Care::Mending;
        }
        let codeword = Arc::new(StoredCodeword { source, span, hashes });
        while !wanted.is_empty() && !self.sender.is_closed() {
            let care = self.care;
            let is_readable = match self.has_lost_shards && codeword.is_worth_one_read(&wanted) {
                true => self.send_at_once(&codeword, &mut wanted).await?,
                false => self.send_in_pieces(&codeword, &mut wanted).await?,
            };
            if !is_readable && care == Care::Mending {
                return match self.send_by_vertices(&codeword, wanted.clone()).await? {
                    true => Ok(()),
                    false => self.send_decoded(&codeword, wanted).await,
                };
            }
        }
        Ok(())
    }

    async fn send_at_once(
        &mut self,
        codeword: &Arc<StoredCodeword>,
        wanted: &mut Range<usize>,
    ) -> Result<bool> {
        let memory = self.recovery.capacity.memory.reserve(2 * codeword.span.size()).await?;
        // Mending a whole codeword is heavy, and many at once would crowd small requests off the processor.
        let worker = self.recovery.capacity.worker(&codeword.span.code, codeword.span.symbol_size).await?;
        let read = self.finish(WholeRead::start(codeword.clone(), wanted.clone(), memory)).await;
        drop(worker);
        let Some(bytes) = read? else { return Ok(false) };
        wanted.start = wanted.end;
        _ = self.sender.send(Ok(bytes)).await;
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

    /// Says whether that was possible, and worth trying.
    async fn send_by_vertices(
        &mut self,
        codeword: &Arc<StoredCodeword>,
        wanted: Range<usize>,
    ) -> Result<bool> {
        let StoredCodeword { source, span, .. } = &**codeword;
        let Some(budget) = local_budget(span, &wanted).filter(|_| !source.format.is_sealed()) else {
            return Ok(false);
        };
        let Some(hashes) = self.recovery.catalog.vertex_hashes(source.name(), span).await? else {
            return Ok(false);
        };
        let mut memory =
            self.recovery.capacity.memory.reserve(budget * (2 * span.symbol_size + BYTES_PER_QUERY)).await?;
        let (turn, waiter) = (self.recovery.capacity.local_read().await?, Waiter::default());
        let (owned, interest) = (codeword.clone(), waiter.interest());
        let (bytes, traffic, lies) = blocking(move || {
            let _turn = turn;
            let (bytes, traffic, lies) =
                read_by_vertices(&owned.source, &owned.span, &hashes, wanted, budget, interest);
            memory.shrink_to(bytes.as_ref().map_or(0, Bytes::len));
            (bytes.map(|bytes| Bytes::from_owner(Reserved(bytes, memory))), traffic, lies)
        })
        .await?;
        self.recovery.metrics.note_traffic(traffic);
        let observation = Observation { traffic, lies, was_corrected: true, is_destroyed: false };
        self.recovery.findings.note(source, observation).await;
        let Some(bytes) = bytes else { return Ok(false) };
        _ = self.sender.send(Ok(bytes)).await;
        Ok(true)
    }

    async fn send_decoded(&mut self, codeword: &StoredCodeword, wanted: Range<usize>) -> Result<()> {
        self.has_decoded = true;
        let memory = self.recovery.capacity.memory.reserve(wanted.len()).await?;
        let copy = |decoded: &Codeword| decoded.message()[wanted].to_vec();
        let (bytes, _) =
            self.recovery.recover_for_client(&codeword.source, &codeword.span, Goal::Message, copy).await?;
        _ = self.sender.send(Ok(Bytes::from_owner(Reserved(bytes.into(), memory)))).await;
        Ok(())
    }

    async fn learn(&mut self, codeword: &StoredCodeword, traffic: Traffic) {
        if !traffic.away.with(traffic.absent).with(traffic.unreadable).is_empty() {
            (self.has_lost_shards, self.care) = (true, Care::Mending);
        }
        self.recovery.metrics.note_traffic(traffic);
        let observation = Observation { traffic, was_corrected: true, ..Observation::default() };
        self.recovery.findings.note(&codeword.source, observation).await;
    }
}

impl StoredCodeword {
    /// A lost label is mended from labels all over the codeword, and a shuffled piece lies all over
    /// it too. In those cases it is cheaper to read a long range at once.
    fn is_worth_one_read(&self, wanted: &Range<usize>) -> bool {
        wanted.len() > PIECE_BYTES && self.source.is_dense(&self.span, wanted.len() / self.span.symbol_size)
    }
}

impl WholeRead {
    fn start(codeword: Arc<StoredCodeword>, wanted: Range<usize>, mut memory: Reservation) -> Self {
        let reading = read(codeword.clone(), wanted, Care::Mending);
        let task = async move {
            let (bytes, traffic) = reading.await?;
            memory.shrink_to(bytes.as_ref().map_or(0, Bytes::len));
            Ok((bytes.map(|bytes| Bytes::from_owner(Reserved(bytes, memory))), traffic))
        };
        Self { task: tokio::spawn(task.in_current_span()), codeword }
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
