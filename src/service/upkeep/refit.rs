//! New shards for a blob, made a codeword at a time.
//!
//! A codeword that cannot be recovered is passed over. The new shards keep what the old ones have of it,
//! so that it costs no other codeword its healing, and loses nothing itself.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::blob::{Blob, CodewordSpan, Format, Gaps, MAX_SHARDS, Parcels, ShardSet, ShardWriters};
use crate::code::Codeword;
use crate::device::{Purpose, is_full};
use crate::service::blobs::live::OpenBlob;
use crate::service::{Result, ServiceError, blocking};

pub(super) struct Refit {
    blob: Arc<Blob>,
    format: Arc<dyn Format>,
    writers: Arc<Mutex<ShardWriters>>,
    has_recovered_any: bool,
    /// The worst failure of a codeword that was passed over.
    pub loss: Option<ServiceError>,
}

impl Refit {
    pub fn new(blob: &OpenBlob, shards: ShardSet) -> Self {
        let (homes, format) = (&blob.blob.manifest.devices, blob.format.clone());
        let mut writers =
            ShardWriters::new(&blob.devices, format, homes, shards, MAX_SHARDS, Purpose::Upkeep);
        writers.planned_codewords = blob.blob.layout.codewords();
        Self {
            blob: blob.blob.clone(),
            format: blob.format.clone(),
            writers: Arc::new(Mutex::new(writers)),
            has_recovered_any: false,
            loss: None,
        }
    }

    /// A call that blocks, and appends this codeword to the shards so far and to some more.
    pub fn appender(&self, span: &CodewordSpan) -> impl FnOnce(&Codeword, ShardSet) + Send + use<> {
        let (blob, format, writers) = (self.blob.clone(), self.format.clone(), self.writers.clone());
        let (span, gaps) = (span.clone(), self.gaps());
        move |codeword, joining| {
            let mut writers = writers.lock();
            writers.skip_to(&blob.layout, span.number, joining, gaps);
            let parcels = Parcels::of(&*format, &span, codeword, writers.open());
            writers.append(vec![parcels]);
        }
    }

    /// Takes the outcome of recovering a codeword. There is nothing if that is passed over.
    pub fn note<T>(&mut self, recovered: Result<T>) -> Result<Option<T>> {
        match recovered {
            Ok(recovered) => {
                self.has_recovered_any = true;
                return Ok(Some(recovered));
            }
            Err(loss @ ServiceError::Destroyed { .. }) if !self.is_destroyed() => self.loss = Some(loss),
            Err(loss @ (ServiceError::Destroyed { .. } | ServiceError::DevicesAway { .. })) => {
                self.loss.get_or_insert(loss);
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    pub fn is_destroyed(&self) -> bool {
        matches!(self.loss, Some(ServiceError::Destroyed { .. }))
    }

    /// Fails if no codeword has been recovered, so that new shards would have nothing new.
    pub fn check_gain(&self) -> Result<()> {
        self.loss.clone().filter(|_| !self.has_recovered_any).map_or(Ok(()), Err)
    }

    /// Puts the new shards in the place of the old, each at once. Returns those that could not be written.
    pub async fn commit(&self, trailer: Arc<[u8]>) -> Result<ShardSet> {
        let (blob, writers, gaps) = (self.blob.clone(), self.writers.clone(), self.gaps());
        blocking(move || {
            let mut writers = writers.lock();
            writers.skip_to(&blob.layout, blob.layout.codewords(), ShardSet::default(), gaps);
            let wanted = writers.taken_up();
            writers.commit(Vec::new(), trailer);
            match writers.failures().find(|(_, error)| is_full(error)) {
                Some((device, _)) if writers.failed() == wanted => Err(ServiceError::StorageFull(format!(
                    "device {device} is full, and no shard could be rewritten; free space and repair again"
                ))),
                _ => Ok(writers.failed()),
            }
        })
        .await?
    }

    fn gaps(&self) -> Gaps {
        if self.loss.is_some() { Gaps::Fill } else { Gaps::Refuse }
    }
}
