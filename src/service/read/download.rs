//! Reading a range of a message. No byte leaves before its hash or its tag has been checked.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;
use tracing::Instrument;

use super::transfer::{PIECE_BYTES, Transfer};
use crate::blob::{Care, Traffic, read_if_cached, read_unverified};
use crate::service::blobs::findings::Observation;
use crate::service::blobs::recover::Recovery;
use crate::service::limits::budget::{is_for_stranger, reading_for};
use crate::service::names::message::OpenMessage;
use crate::service::{Result, blocking};

/// Cached bytes up to this many are opened sooner than another thread could be woken.
const OPENED_AT_ONCE: u64 = 128 << 10;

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
        if let Some(bytes) = self.read_at_once(&message, range.clone())? {
            return Ok(Download { first: Some(bytes), rest });
        }
        if message.head.is_packed()
            && !message.is_sealed()
            && let Some(bytes) = self.read_member(&message, range.clone()).await?
        {
            return Ok(Download { first: Some(bytes), rest });
        }
        let produce = Transfer::new(self.0.clone(), message, sender).run(range);
        tokio::spawn(reading_for(is_for_stranger(), produce).in_current_span());
        Ok(Download { first: rest.recv().await.transpose()?, rest })
    }

    /// A short range of one codeword stays on this thread, if its pages are cached and intact.
    fn read_at_once(&self, message: &OpenMessage, range: Range<u64>) -> Result<Option<Bytes>> {
        let size = range.end - range.start;
        let part = message.cover(range).next().filter(|(.., within)| within.len() as u64 == size);
        let Some((extent, span, within)) = part.filter(|_| size <= OPENED_AT_ONCE) else { return Ok(None) };
        let (bytes, traffic) = read_if_cached(&*message.source(extent)?, &span, within);
        self.0.metrics.note_traffic(traffic);
        Ok(bytes)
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
