//! A prefix in an S3 bucket as a device.

mod address;
mod attempt;
mod endpoint;
mod environment;
mod failure;
mod listing;
mod part_times;
mod read;
mod retry;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use address::S3Address;
use attempt::{Expected, Transport};
use bytes::Bytes;
use endpoint::Endpoint;
use environment::Environment;
use object_store::aws::{AmazonS3, AmazonS3ConfigKey};
use object_store::list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore};
use object_store::path::Path;
use object_store::{ObjectStoreExt, RetryConfig};
use part_times::PartTimes;
use retry::Caller;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use writer::S3Writer;

use super::{
    Device, Fetched, MARKER_NAME, MAX_MARKER_BYTES, ShardWriter, parse_shard_name, shard_name, unless_missing,
};
use crate::device::BlobName;

/// A page lists a thousand objects, which takes a busy server a while.
const LIST_PAGE: Expected =
    Expected { max_answer_bytes: 16 << 20, work: Duration::from_secs(5), is_listing: true };

/// Listing from this start asks only whether the bucket is there, and so needs no paging.
const NO_KEY: &str = "no-such-key";

#[derive(Debug, Clone, Copy)]
pub struct S3Settings {
    /// How long a request may be silent.
    pub timeout: Duration,
    /// Requests under way to one endpoint.
    pub concurrency: usize,
    pub merge_gap: u64,
}

/// Makes devices, and lets those on one server share its [`Endpoint`].
#[derive(Debug)]
pub struct S3Endpoints {
    settings: S3Settings,
    runtime: Handle,
    environment: Environment,
    endpoints: HashMap<String, Arc<Endpoint>>,
}

impl S3Endpoints {
    pub fn new(settings: S3Settings, runtime: Handle) -> Self {
        Self { settings, runtime, environment: Environment::of_process(), endpoints: HashMap::new() }
    }

    pub fn device(&mut self, address: &S3Address) -> io::Result<Arc<dyn Device>> {
        let S3Settings { timeout, concurrency, merge_gap, .. } = self.settings;
        let (mut builder, server) = self.environment.configure(address)?;
        let endpoint = match self.endpoints.entry(server.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => {
                new.insert(Arc::new(Endpoint::new(server, timeout, concurrency, &self.environment)?)).clone()
            }
        };
        if builder.get_config_value(&AmazonS3ConfigKey::AccessKeyId).is_none() {
            // A role's keys come from another server, whose answers say nothing about this one.
            let retry = RetryConfig { max_retries: 3, retry_timeout: timeout, ..RetryConfig::default() };
            let credentials = builder.clone().with_retry(retry).build()?.credentials().clone();
            builder = builder.with_credentials(credentials);
        }
        let store = builder
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_disable_bulk_delete(true)
            .with_http_connector(Transport)
            .build()?;
        Ok(Arc::new(S3Device {
            address: Arc::new(address.clone()),
            store,
            caller: Arc::new(Caller::new(endpoint)),
            runtime: self.runtime.clone(),
            merge_gap,
            part_times: PartTimes::default(),
            pending_aborts: Arc::new(Semaphore::new(writer::MAX_PENDING_ABORTS)),
        }))
    }
}

#[derive(Clone)]
struct S3Device {
    address: Arc<S3Address>,
    store: AmazonS3,
    caller: Arc<Caller>,
    runtime: Handle,
    merge_gap: u64,
    part_times: PartTimes,
    pending_aborts: Arc<Semaphore>,
}

/// Without the store, which holds the keys.
impl std::fmt::Debug for S3Device {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.address.fmt(formatter)
    }
}

impl S3Device {
    fn path(&self, name: &str) -> Path {
        self.address.prefix.clone().join(name)
    }

    fn wait<T, F>(&self, expected: Expected, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        self.runtime.block_on(self.caller.call(expected, request))
    }

    async fn list_page(
        &self,
        start: &str,
        page_token: Option<String>,
        max_keys: Option<usize>,
    ) -> object_store::Result<PaginatedListResult> {
        let prefix = format!("{}/{start}", self.address.prefix);
        let prefix = Some(prefix.strip_prefix('/').unwrap_or(&prefix)).filter(|prefix| !prefix.is_empty());
        let options =
            PaginatedListOptions { page_token, max_keys, delimiter: Some("/".into()), ..Default::default() };
        self.store.list_paginated(prefix, options).await
    }
}

impl Device for S3Device {
    fn location(&self) -> String {
        self.address.to_string()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn is_down(&self) -> bool {
        self.caller.endpoint.is_down()
    }

    fn writer_memory(&self) -> usize {
        writer::MEMORY
    }

    fn part_time(&self) -> Duration {
        self.part_times.current()
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        let path = self.path(MARKER_NAME);
        let request = || async { self.store.get(&path).await?.bytes().await };
        match self.runtime.block_on(self.caller.probe(Expected::bytes(MAX_MARKER_BYTES), request)) {
            Ok(marker) => Ok(Some(marker.into())),
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => Ok(Some(Vec::new())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // Some servers also say "no such key" when it is the bucket that is missing.
                self.runtime
                    .block_on(self.caller.probe(LIST_PAGE, || self.list_page(NO_KEY, None, Some(1))))?;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        let (path, marker) = (self.path(MARKER_NAME), Bytes::copy_from_slice(marker));
        let request = || self.store.put(&path, marker.clone().into());
        self.runtime.block_on(self.caller.probe(Expected::SMALL, request)).map(drop)
    }

    fn create(&self, blob: BlobName) -> io::Result<Box<dyn ShardWriter>> {
        Ok(Box::new(S3Writer::new(self.clone(), self.path(&shard_name(blob)))))
    }

    fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched {
        self.runtime.block_on(self.clone().fetch(self.path(&shard_name(blob)), ranges.to_vec()))
    }

    fn size(&self, blob: BlobName) -> io::Result<Option<u64>> {
        self.runtime.block_on(self.object_size(&self.path(&shard_name(blob))))
    }

    fn delete(&self, blob: BlobName) -> io::Result<()> {
        let path = self.path(&shard_name(blob));
        unless_missing(self.wait(Expected::SMALL, || self.store.delete(&path))).map(drop)
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()> {
        let (mut pages, mut page_token) = (listing::Pages::default(), None);
        loop {
            let page = self.wait(LIST_PAGE, || self.list_page(prefix, page_token.clone(), None))?;
            for object in page.result.objects {
                if let Some(blob) = object.location.filename().and_then(parse_shard_name)
                    && object.location == self.path(&shard_name(blob))
                {
                    visit(blob, object.size);
                }
            }
            page_token = pages.follow(page.page_token)?;
            if page_token.is_none() {
                return Ok(());
            }
        }
    }
}
