//! The task behind a download.
//!
//! It escalates only as far as it must: symbols as they are stored, then erasures mended from lines,
//! then each symbol verified at its left vertex, then the whole codeword decoded.
//!
//! While memory is ample, whole codewords are read ahead and handed to the client as they are. Otherwise
//! the client gets small pieces, and one that is slow gives up whatever else was read for it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::local_read::BYTES_PER_QUERY;
use super::reserved::Reserved;
use crate::blob::{
    Block, CHUNK_BYTES, Care, ChunkHash, CodewordSpan, Goal, Traffic, Waiter, local_budget, needs_solving,
    read_by_vertices, read_range, solve,
};
use crate::code::Codeword;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::recover::Recovery;
use crate::service::limits::budget::Reservation;
use crate::service::limits::capacity::Capacity;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, blocking};

/// Healthy bytes are read and sent in pieces of up to this size.
pub(super) const PIECE_BYTES: usize = 2 * CHUNK_BYTES;

/// Pieces being read at once, so that no device or thread waits for the next to be asked for.
const PIECES_AHEAD: usize = 2;

/// The most short codewords that are read ahead. Remote devices get that many, to hide their latency.
const CODEWORDS_AHEAD: usize = 6;

/// A client that takes no piece for this long is slow.
const SLOW_AFTER: Duration = Duration::from_millis(250);

/// One download, and what it has learnt so far.
pub(super) struct Transfer {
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
    pub fn new(recovery: Recovery, message: Arc<OpenMessage>, sender: mpsc::Sender<Result<Bytes>>) -> Self {
        Self { recovery, message, sender, care: Care::Hasty, has_lost_shards: false, has_decoded: false }
    }

    /// It ends when the client has gone. An error is the last thing that it sends.
    pub async fn run(mut self, range: Range<u64>) {
        // Checking every record costs a little, and pays only if a short read would have to be repeated.
        if range.end - range.start <= PIECE_BYTES as u64 {
            self.care = Care::Mending;
        }
        let client = self.sender.clone();
        let sent = tokio::select! {
            biased;
            sent = self.send(range) => sent,
            () = client.closed() => Ok(()),
        };
        if let Err(error) = sent {
            tracing::error!(id = %self.message.head.id, %error, "a download failed");
            _ = self.sender.send(Err(error)).await;
        }
    }

    async fn send(&mut self, range: Range<u64>) -> Result<()> {
        let message = self.message.clone();
        let mut parts = message.cover(range);
        // The parts that come next, the first of them with their reads.
        let (mut due, mut ahead) = (VecDeque::new(), VecDeque::new());
        loop {
            due.extend(parts.by_ref().take(1 + CODEWORDS_AHEAD - due.len()));
            if due.is_empty() {
                return Ok(());
            }
            // No more is read before the client has taken most of the last.
            if !self.await_client(!ahead.is_empty()).await {
                ahead.clear();
                if !self.await_client(false).await {
                    return Ok(());
                }
            }
            let at_once = 1 + if self.has_decoded { 0 } else { self.codewords_ahead(&due[0].1) };
            let unstarted = due.iter().take(at_once).skip(ahead.len());
            ahead.extend(unstarted.map_while(|part| self.start_sealed(part)));
            let part = due.pop_front().expect("a part is due");
            let Some(read) = ahead.pop_front() else {
                self.send_codeword(part).await?;
                continue;
            };
            let (codeword, (.., wanted)) = (read.codeword.clone(), part);
            if let Some(bytes) = self.finish(read).await? {
                _ = self.sender.send(Ok(bytes)).await;
                continue;
            }
            // Decoding may have to wait for memory, and so must hold none.
            while let Some(read) = ahead.pop_front() {
                self.finish(read).await?;
            }
            self.send_decoded(&codeword, wanted).await?;
        }
    }

    /// Opening records is slower than sending them, so other threads work on the next codewords.
    fn codewords_ahead(&self, span: &CodewordSpan) -> usize {
        let devices = &self.message.devices;
        match (
            Capacity::is_large(&span.code, span.symbol_size),
            devices.are_remote() || devices.are_on_nodes(),
        ) {
            (true, _) => 1,
            (false, true) => CODEWORDS_AHEAD,
            (false, false) => (self.recovery.capacity.workers / 2).clamp(1, CODEWORDS_AHEAD / 2),
        }
    }

    /// Says whether the client can take more. It gives up if the client has gone, or is slow
    /// while this `holds_memory` and others wait for some.
    async fn await_client(&self, holds_memory: bool) -> bool {
        loop {
            match tokio::time::timeout(SLOW_AFTER, self.sender.reserve()).await {
                Ok(room) => return room.is_ok(),
                Err(_) if !holds_memory => return self.sender.reserve().await.is_ok(),
                Err(_) if self.recovery.capacity.memory.is_awaited() => return false,
                Err(_) => {}
            }
        }
    }

    /// Sends the `bytes` that are `wanted`, or else only the first of them, and leaves the others wanted.
    async fn hand_out(&self, bytes: Bytes, wanted: &mut Range<usize>) {
        if bytes.len() <= PIECE_BYTES || self.recovery.capacity.memory.is_ample_after(0) {
            wanted.start = wanted.end;
            _ = self.sender.send(Ok(bytes)).await;
            return;
        }
        for piece in bytes.chunks(CHUNK_BYTES) {
            if !self.await_client(true).await {
                return;
            }
            wanted.start += piece.len();
            _ = self.sender.send(Ok(copy_of(piece))).await;
        }
    }

    /// Starts to read a sealed codeword at once, if that pays and memory is ample.
    fn start_sealed(&self, (extent, span, wanted): &Part) -> Option<WholeRead> {
        let source = self.message.source(*extent).ok().filter(|source| source.format.is_sealed())?;
        let codeword = StoredCodeword { source, span: span.clone(), hashes: Vec::new() };
        (span.is_paged || codeword.is_worth_one_read(wanted)).then_some(())?;
        let memory = self.recovery.capacity.memory.reserve_if_ample(codeword.memory_for(wanted))?;
        Some(WholeRead::start(&self.recovery, Arc::new(codeword), wanted.clone(), memory))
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
        while !wanted.is_empty() && self.await_client(false).await {
            let (care, is_solved) = (self.care, needs_solving(&codeword.source, &codeword.span, &wanted));
            let is_readable = match is_solved || self.has_lost_shards && codeword.is_worth_one_read(&wanted) {
                true => self.send_at_once(&codeword, &mut wanted, is_solved).await?,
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
        is_solved: bool,
    ) -> Result<bool> {
        let (capacity, span) = (&self.recovery.capacity, &codeword.span);
        let memory = capacity.memory.reserve(codeword.memory_for(wanted)).await?;
        // Mending a whole codeword is heavy, and many at once would crowd small requests off the processor.
        let worker =
            if is_solved { None } else { Some(capacity.worker(&span.code, span.symbol_size).await?) };
        let (bytes, traffic) =
            read_whole(&self.recovery, codeword.clone(), wanted.clone(), memory, is_solved).await?;
        drop(worker);
        self.learn(codeword, traffic).await;
        let Some(bytes) = bytes else { return Ok(false) };
        self.hand_out(bytes, wanted).await;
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

    async fn send_decoded(&mut self, codeword: &StoredCodeword, mut wanted: Range<usize>) -> Result<()> {
        self.has_decoded = true;
        while !wanted.is_empty() && self.await_client(false).await {
            let (memory, rest) = (self.recovery.capacity.memory.reserve(wanted.len()).await?, wanted.clone());
            let copy = |decoded: &Codeword| copy_of(&decoded.message()[rest]);
            let (bytes, _) = self
                .recovery
                .recover_for_client(&codeword.source, &codeword.span, Goal::Message, copy)
                .await?;
            self.hand_out(Bytes::from_owner(Reserved(bytes, memory)), &mut wanted).await;
        }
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

    /// The most that one read of these bytes takes.
    fn memory_for(&self, wanted: &Range<usize>) -> usize {
        2 * if self.span.is_paged { wanted.len() } else { self.span.size() }
    }
}

impl WholeRead {
    fn start(
        recovery: &Recovery,
        codeword: Arc<StoredCodeword>,
        wanted: Range<usize>,
        memory: Reservation,
    ) -> Self {
        let (recovery, owned) = (recovery.clone(), codeword.clone());
        let is_solved = needs_solving(&codeword.source, &codeword.span, &wanted);
        let task = async move { read_whole(&recovery, owned, wanted, memory, is_solved).await };
        Self { task: tokio::spawn(task.in_current_span()), codeword }
    }
}

async fn read_whole(
    recovery: &Recovery,
    codeword: Arc<StoredCodeword>,
    wanted: Range<usize>,
    mut memory: Reservation,
    is_solved: bool,
) -> Result<(Option<Bytes>, Traffic)> {
    let (bytes, traffic) = match is_solved {
        true => read_by_solving(recovery, codeword, wanted).await?,
        false => read(codeword, wanted, Care::Mending).await?,
    };
    memory.shrink_to(bytes.as_ref().map_or(0, Bytes::len));
    Ok((bytes.map(|bytes| Bytes::from_owner(Reserved(bytes, memory))), traffic))
}

async fn read_by_solving(
    recovery: &Recovery,
    stored: Arc<StoredCodeword>,
    wanted: Range<usize>,
) -> Result<(Option<Bytes>, Traffic)> {
    let mut worker = recovery.capacity.worker(&stored.span.code, stored.span.symbol_size).await?;
    let decoded = recovery.metrics.codewords_decoded.clone();
    blocking(move || {
        let codeword = worker.codeword(&stored.span.code, stored.span.symbol_size)?;
        let (is_solved, traffic) = solve(&stored.source, &stored.span, codeword);
        decoded.inc_by(is_solved.into());
        Ok((is_solved.then(|| copy_of(&codeword.message()[wanted])), traffic))
    })
    .await?
}

fn copy_of(bytes: &[u8]) -> Bytes {
    let mut copy = Block::used(bytes.len());
    copy.copy_from_slice(bytes);
    Bytes::from_owner(copy)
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
