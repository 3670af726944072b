//! Receiving an upload's body, a codeword's worth at a time.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use md5_many::Md5State;

use crate::blob::Metadata;
use crate::service::limits::budget::Reservation;
use crate::service::limits::buffer::Buffer;
use crate::service::limits::md5::Pieces;
use crate::service::{Result, ServiceError};

pub type Body = Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>;

/// Sees every byte of an upload, off the async threads, and has the last word before it is stored.
pub trait Inspector: Send {
    fn update(&mut self, bytes: &[u8]);

    /// Hands over its MD5, if it makes one, to be updated beside those of other uploads until it is returned.
    fn lend_md5(&mut self) -> Option<Md5State> {
        None
    }

    fn return_md5(&mut self, _md5: Md5State) {}

    /// The metadata to store with the message, or why it must not be stored.
    fn finish(self: Box<Self>) -> Result<Metadata>;
}

/// Metadata that does not depend on the bytes.
impl Inspector for Metadata {
    fn update(&mut self, _: &[u8]) {}

    fn finish(self: Box<Self>) -> Result<Metadata> {
        Ok(*self)
    }
}

/// The body, and the limits on it.
pub struct Inflow {
    pub body: Body,
    pub announced: Option<u64>,
    pub max_size: u64,
    pub idle_timeout: Duration,
    /// Whether its sender has reserved the memory for encoding it.
    pub is_reserved: bool,
}

/// The bytes that are received and not yet encoded.
pub struct Intake {
    buffer: Buffer,
    pub received: u64,
    pub is_complete: bool,
    /// What the last frame brought beyond the buffer's room.
    overflow: Bytes,
    memory: Reservation,
    /// What is reserved besides the buffer.
    other_memory: usize,
}

/// The bytes of one codeword.
pub struct Portion {
    pub(super) bytes: Buffer,
    _memory: Reservation,
}

impl Portion {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

impl Pieces for Portion {
    fn pieces(&self) -> Vec<&[u8]> {
        self.bytes.pieces().collect()
    }
}

impl Inflow {
    /// For bytes whose owner has reserved the memory for encoding them.
    pub fn at_hand(pieces: Vec<Bytes>) -> Self {
        Self {
            announced: Some(pieces.iter().map(|piece| piece.len() as u64).sum()),
            body: Box::pin(stream::iter(pieces.into_iter().map(Ok))),
            max_size: u64::MAX,
            idle_timeout: Duration::from_secs(60),
            is_reserved: true,
        }
    }

    pub fn check_size(&self, size: u64) -> Result<()> {
        if size > self.max_size { Err(ServiceError::too_large(self.max_size)) } else { Ok(()) }
    }

    /// Fails if this much of the body contradicts the size that was announced.
    pub fn check_length(&self, received: u64, is_complete: bool) -> Result<()> {
        match self.announced {
            Some(size) if received > size || is_complete && received < size => {
                Err(ServiceError::Interrupted(format!("{size} bytes were announced, and {received} came")))
            }
            _ => Ok(()),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let frame = tokio::time::timeout(self.idle_timeout, self.body.next()).await;
        let frame = frame.map_err(|_| ServiceError::Stalled(self.idle_timeout))?;
        // A body that is read from the store itself has its own reasons to fail.
        let explain = |error: io::Error| {
            error.downcast().unwrap_or_else(|error| ServiceError::Interrupted(error.to_string()))
        };
        frame.transpose().map_err(explain)
    }
}

impl Intake {
    pub fn new(memory: Reservation) -> Self {
        let (buffer, overflow) = Default::default();
        Self { buffer, received: 0, is_complete: false, overflow, memory, other_memory: 0 }
    }

    /// Fills the buffer up to `room` bytes, or to the end of the body.
    pub async fn receive(&mut self, inflow: &mut Inflow, room: usize) -> Result<()> {
        while self.buffer.len() < room && !self.is_complete {
            if self.overflow.is_empty() {
                let frame = inflow.next().await?;
                self.is_complete = frame.is_none();
                self.overflow = frame.unwrap_or_default();
                self.received += self.overflow.len() as u64;
                inflow.check_size(self.received)?;
            }
            let (held, fitting) = (self.buffer.len(), self.overflow.len().min(room - self.buffer.len()));
            self.memory.grow_to(self.other_memory + held + fitting).await?;
            self.buffer.append(&self.overflow.split_to(fitting));
        }
        inflow.check_length(self.received, self.is_complete)
    }

    /// Reserves memory that is needed besides the buffer, from now on.
    pub async fn reserve_also(&mut self, bytes: usize) -> Result<()> {
        self.other_memory = bytes;
        self.memory.grow_to(bytes + self.buffer.len()).await
    }

    /// Up to `count` bytes of the buffer, and the memory to work on them. Both give their memory back
    /// by themselves, since the client may take its time over the next codeword.
    pub async fn take(&mut self, count: usize, working_memory: usize) -> Result<(Arc<Portion>, Reservation)> {
        self.memory.grow_to(self.other_memory + self.buffer.len() + working_memory).await?;
        let bytes = self.buffer.take(count);
        let portion = Portion { _memory: self.memory.split_off(bytes.len()), bytes };
        Ok((Arc::new(portion), self.memory.split_off(working_memory)))
    }

    /// Whether all of the body has been taken.
    pub fn is_drained(&self) -> bool {
        self.is_complete && self.buffer.is_empty()
    }
}
