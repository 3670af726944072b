//! Uploading a shard to S3, in parts if it is large.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt};
use tokio::task::JoinHandle;

use super::S3Device;
use super::attempt::Expected;
use super::failure::is_no_such_upload;
use crate::device::{ShardWriter, is_passing};

/// S3 wants every part but the last to be this large, and takes at most `MAX_PARTS`.
const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_PARTS: u64 = 10_000;

/// Two parts of the usual size. A shard that needs larger ones has only one at a time.
pub(super) const MEMORY: usize = 2 * MIN_PART_BYTES as usize;

/// Some servers copy the parts into one file on completion, silently. This is a slow disk's rate.
const COMPLETION_BYTES_A_SECOND: u64 = 4 << 20;

/// An abort that fails is tried again after a pause that doubles: for about a day in all.
const ABORT_ATTEMPTS: u32 = 1500;
const MAX_ABORT_PAUSE: Duration = Duration::from_secs(60);
pub(super) const MAX_PENDING_ABORTS: usize = 1024;

/// All parts have one size, which some servers require.
fn part_size(shard_bytes: u64) -> usize {
    shard_bytes.div_ceil(MAX_PARTS).max(MIN_PART_BYTES) as usize
}

/// Fills one part while the one before is on its way.
pub(super) struct S3Writer {
    device: S3Device,
    path: Path,
    part_size: usize,
    buffer: Vec<u8>,
    upload: Option<MultipartId>,
    parts: Vec<PartId>,
    in_flight: Option<JoinHandle<io::Result<PartId>>>,
}

impl S3Writer {
    pub fn new(device: S3Device, path: Path) -> Self {
        Self {
            device,
            path,
            part_size: part_size(0),
            buffer: Vec::new(),
            upload: None,
            parts: Vec::new(),
            in_flight: None,
        }
    }

    fn send_part(&mut self) -> io::Result<()> {
        self.await_part()?;
        if self.parts.len() as u64 == MAX_PARTS {
            return Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                format!("the shard needs over {MAX_PARTS} parts"),
            ));
        }
        let upload = match self.upload.clone() {
            Some(upload) => upload,
            None => self
                .upload
                .insert(self.device.wait(Expected::SMALL, || self.device.store.create_multipart(&self.path))?)
                .clone(),
        };
        let (device, path, number) = (self.device.clone(), self.path.clone(), self.parts.len());
        let part = Bytes::from(std::mem::take(&mut self.buffer));
        let timing = device.part_times.start();
        self.in_flight = Some(self.device.runtime.spawn(async move {
            let _timing = timing;
            let request = || device.store.put_part(&path, &upload, number, part.clone().into());
            device.caller.call(Expected::SMALL, request).await
        }));
        Ok(())
    }

    fn complete(&self, upload: &MultipartId, size: u64) -> io::Result<()> {
        let (device, attempts) = (&self.device, AtomicU32::new(0));
        let request = || {
            attempts.fetch_add(1, Relaxed);
            device.store.complete_multipart(&self.path, upload, self.parts.clone())
        };
        let work = Duration::from_secs(size / COMPLETION_BYTES_A_SECOND);
        let Err(error) = device.wait(Expected { work, ..Expected::SMALL }, request) else { return Ok(()) };
        // If only the answer to an earlier attempt was lost, the upload is gone and the shard is there.
        let was_completed = attempts.load(Relaxed) > 1
            && is_no_such_upload(&error)
            && device.runtime.block_on(device.object_size(&self.path))? == Some(size);
        if was_completed { Ok(()) } else { Err(error) }
    }

    fn await_part(&mut self) -> io::Result<()> {
        if let Some(part) = self.in_flight.take() {
            self.parts.push(self.device.runtime.block_on(part)??);
        }
        Ok(())
    }
}

impl ShardWriter for S3Writer {
    fn plan_for(&mut self, bytes: u64) {
        self.part_size = part_size(bytes);
    }

    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.buffer.len() == self.part_size {
                self.send_part()?;
                if 2 * self.part_size > MEMORY {
                    self.await_part()?;
                }
            }
            let (fitting, rest) = bytes.split_at(bytes.len().min(self.part_size - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
            bytes = rest;
        }
        Ok(())
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        let Some(upload) = self.upload.clone() else {
            let whole = Bytes::from(std::mem::take(&mut self.buffer));
            let request = || self.device.store.put(&self.path, whole.clone().into());
            return self.device.wait(Expected::SMALL, request).map(drop);
        };
        self.await_part()?;
        let size = (self.parts.len() * self.part_size + self.buffer.len()) as u64;
        self.send_part()?;
        self.await_part()?;
        self.complete(&upload, size)?;
        self.upload = None;
        Ok(())
    }
}

impl Drop for S3Writer {
    fn drop(&mut self) {
        let Some(upload) = self.upload.take() else { return };
        let (device, path, part) = (self.device.clone(), self.path.clone(), self.in_flight.take());
        self.device.runtime.spawn(async move {
            // A part that arrived after the abort would be kept.
            if let Some(part) = part {
                _ = part.await;
            }
            if let Err(error) = abort(&device, &path, &upload).await {
                tracing::warn!(%path, %error, "could not abort a multipart upload");
            }
        });
    }
}

/// Whatever failed the upload is likely to fail its abort too, so this waits for the server to be back.
async fn abort(device: &S3Device, path: &Path, upload: &MultipartId) -> io::Result<()> {
    let place = device.pending_aborts.try_acquire();
    let mut attempts_left = if place.is_ok() { ABORT_ATTEMPTS } else { 1 };
    let mut pause = Duration::from_millis(250);
    loop {
        attempts_left -= 1;
        match device.caller.call(Expected::SMALL, || device.store.abort_multipart(path, upload)).await {
            Err(error) if is_no_such_upload(&error) => return Ok(()),
            Err(error) if is_passing(&error) && attempts_left > 0 => tokio::time::sleep(pause).await,
            result => return result,
        }
        pause = MAX_ABORT_PAUSE.min(2 * pause);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn parts_respect_both_limits() {
        assert_eq!([1, 100 << 30].map(super::part_size), [5 << 20, 10_737_419]);
    }
}
