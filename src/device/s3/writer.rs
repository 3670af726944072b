//! Uploading a shard to S3, in parts if it is large.

use std::io;

use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt};
use tokio::task::JoinHandle;

use super::S3Device;
use crate::device::ShardWriter;

/// S3 wants every part but the last to be this large, and takes at most `MAX_PARTS`.
const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_PARTS: u64 = 10_000;

/// All parts have one size, which some servers require.
pub(super) fn part_size(largest_shard: u64) -> usize {
    largest_shard.div_ceil(MAX_PARTS).max(MIN_PART_BYTES) as usize
}

/// Fills one part while the one before is on its way.
pub(super) struct S3Writer {
    device: S3Device,
    path: Path,
    buffer: Vec<u8>,
    upload: Option<MultipartId>,
    parts: Vec<PartId>,
    in_flight: Option<JoinHandle<io::Result<PartId>>>,
}

impl S3Writer {
    pub fn new(device: S3Device, path: Path) -> Self {
        Self { device, path, buffer: Vec::new(), upload: None, parts: Vec::new(), in_flight: None }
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
                .insert(self.device.wait(0, self.device.store.create_multipart(&self.path))?)
                .clone(),
        };
        let (device, path, number) = (self.device.clone(), self.path.clone(), self.parts.len());
        let part = std::mem::take(&mut self.buffer);
        self.in_flight = Some(self.device.runtime.spawn(async move {
            device
                .endpoint
                .call(part.len() as u64, device.store.put_part(&path, &upload, number, part.into()))
                .await
        }));
        Ok(())
    }

    fn await_part(&mut self) -> io::Result<()> {
        if let Some(part) = self.in_flight.take() {
            self.parts.push(self.device.runtime.block_on(part)??);
        }
        Ok(())
    }
}

impl ShardWriter for S3Writer {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.buffer.len() == self.device.part_size {
                self.send_part()?;
            }
            let (fitting, rest) = bytes.split_at(bytes.len().min(self.device.part_size - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
            bytes = rest;
        }
        Ok(())
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        let Some(upload) = self.upload.clone() else {
            let whole = std::mem::take(&mut self.buffer);
            return self
                .device
                .wait(whole.len() as u64, self.device.store.put(&self.path, whole.into()))
                .map(drop);
        };
        self.send_part()?;
        self.await_part()?;
        // Some servers copy the parts into one file now, which is far faster than receiving them.
        let effort = (self.parts.len() * self.device.part_size / 16) as u64;
        self.device
            .wait(effort, self.device.store.complete_multipart(&self.path, &upload, self.parts.clone()))?;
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
            if let Err(error) = device.endpoint.call(0, device.store.abort_multipart(&path, &upload)).await {
                tracing::warn!(%path, %error, "could not abort a multipart upload");
            }
        });
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn parts_respect_both_limits() {
        assert_eq!([1, 100 << 30].map(super::part_size), [5 << 20, 10_737_419]);
    }
}
