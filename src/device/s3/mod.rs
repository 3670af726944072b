//! A prefix in an S3 bucket as a device.
//!
//! Every range is a request of its own, unless it lies within `merge_gap` bytes of another.
//! `get_ranges` is not used: it merges ranges a mebibyte apart, and so would fetch whole shards.

mod address;
mod endpoint;
mod writer;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub use address::S3Address;
use bytes::Bytes;
use endpoint::{CountingConnector, Endpoint, RequestCount};
use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, GetOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::Handle;
use writer::S3Writer;

use super::{
    Device, Fetched, MARKER_NAME, MAX_MARKER_BYTES, Pending, ShardWriter, parse_shard_name, shard_name,
    unless_missing,
};
use crate::device::Version;

/// Each device has at most this many requests of one batch under way.
const BATCH_CONCURRENCY: usize = 16;

#[derive(Debug, Clone, Copy)]
pub struct S3Settings {
    /// For one small request, its retries included.
    pub timeout: Duration,
    /// Requests under way to one endpoint.
    pub concurrency: usize,
    pub merge_gap: u64,
    pub largest_shard: u64,
}

/// Makes devices, and lets those on one server share its [`Endpoint`].
#[derive(Debug)]
pub struct S3Endpoints {
    settings: S3Settings,
    runtime: Handle,
    endpoints: HashMap<Option<String>, Arc<Endpoint>>,
}

impl S3Endpoints {
    pub fn new(settings: S3Settings, runtime: Handle) -> Self {
        Self { settings, runtime, endpoints: HashMap::new() }
    }

    pub fn device(&mut self, address: &S3Address) -> io::Result<Arc<dyn Device>> {
        crate::install_tls_provider();
        let S3Settings { timeout, concurrency, merge_gap, largest_shard } = self.settings;
        let endpoint = self.endpoints.entry(address.endpoint.clone());
        let endpoint = endpoint.or_insert_with(|| Arc::new(Endpoint::new(timeout, concurrency))).clone();
        let mut builder = match &address.keys {
            Some((key, secret)) => {
                AmazonS3Builder::new().with_access_key_id(key).with_secret_access_key(secret)
            }
            None => AmazonS3Builder::from_env(),
        };
        if builder.get_config_value(&AmazonS3ConfigKey::AccessKeyId).is_none() && !address.is_ambient {
            return Err(io::Error::other(format!(
                "{address} has no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add credentials=ambient to use an instance role"
            )));
        }
        if let Some(url) = &address.endpoint {
            builder = builder.with_endpoint(url);
        }
        if let Some(region) = &address.region {
            builder = builder.with_region(region);
        }
        let backoff = BackoffConfig { init_backoff: Duration::from_millis(50), ..BackoffConfig::default() };
        let store = builder
            .with_bucket_name(&address.bucket)
            .with_client_options(ClientOptions::new().with_allow_http(true).with_timeout_disabled())
            .with_retry(RetryConfig { backoff, max_retries: 2, ..RetryConfig::default() })
            .with_disable_bulk_delete(true)
            .with_http_connector(CountingConnector)
            .build()?;
        let part_size = writer::part_size(largest_shard);
        Ok(Arc::new(S3Device {
            address: Arc::new(address.clone()),
            store,
            endpoint,
            runtime: self.runtime.clone(),
            merge_gap,
            part_size,
        }))
    }
}

#[derive(Debug, Clone)]
struct S3Device {
    address: Arc<S3Address>,
    store: AmazonS3,
    endpoint: Arc<Endpoint>,
    runtime: Handle,
    merge_gap: u64,
    part_size: usize,
}

impl S3Device {
    fn path(&self, name: &str) -> Path {
        self.address.prefix.clone().join(name)
    }

    fn wait<T>(&self, bytes: u64, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.runtime.block_on(self.endpoint.call(bytes, request))
    }

    async fn get(&self, path: &Path, range: Range<u64>, count: RequestCount) -> object_store::Result<Bytes> {
        let mut options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        options.extensions.insert(count);
        self.store.get_opts(path, options).await?.bytes().await
    }

    async fn get_all(self, path: Path, spans: Vec<Range<u64>>, count: RequestCount) -> Vec<Bytes> {
        let get = async |span: Range<u64>| {
            self.endpoint.call(span.end - span.start, self.get(&path, span, count.clone())).await
        };
        stream::iter(spans)
            .map(get)
            .buffered(BATCH_CONCURRENCY)
            .map(Result::unwrap_or_default)
            .collect()
            .await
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
        self.endpoint.is_down()
    }

    fn writer_memory(&self) -> usize {
        2 * self.part_size
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>> {
        let path = self.path(MARKER_NAME);
        let request = async {
            let found = self.store.get(&path).await?;
            if found.meta.size > MAX_MARKER_BYTES { Ok(Bytes::new()) } else { found.bytes().await }
        };
        unless_missing(self.runtime.block_on(self.endpoint.probe(request)).map(Vec::from))
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.runtime
            .block_on(self.endpoint.probe(self.store.put(&self.path(MARKER_NAME), marker.to_vec().into())))
            .map(drop)
    }

    fn create(&self, version: Version) -> io::Result<Box<dyn ShardWriter>> {
        Ok(Box::new(S3Writer::new(self.clone(), self.path(&shard_name(version)))))
    }

    fn read(&self, version: Version, ranges: Vec<Range<u64>>) -> Pending {
        let (spans, count) = (merge(&ranges, self.merge_gap), RequestCount::default());
        let task = self.runtime.spawn(self.clone().get_all(
            self.path(&shard_name(version)),
            spans.clone(),
            count.clone(),
        ));
        let runtime = self.runtime.clone();
        Box::new(move || {
            let bodies = runtime.block_on(task).unwrap_or_default();
            let bytes_read = bodies.iter().map(|body| body.len() as u64).sum();
            let mut fetched =
                Fetched { requests: count.0.load(Ordering::Relaxed), bytes_read, ..Fetched::default() };
            for range in ranges {
                let span = spans.partition_point(|span| span.start <= range.start) - 1;
                let from_start =
                    bodies.get(span).and_then(|body| body.get((range.start - spans[span].start) as usize..));
                let from_start = from_start.unwrap_or_default();
                fetched.push(&from_start[..from_start.len().min((range.end - range.start) as usize)]);
            }
            fetched
        })
    }

    fn size(&self, version: Version) -> io::Result<Option<u64>> {
        unless_missing(
            self.wait(0, self.store.head(&self.path(&shard_name(version)))).map(|object| object.size),
        )
    }

    fn delete(&self, version: Version) -> io::Result<()> {
        unless_missing(self.wait(0, self.store.delete(&self.path(&shard_name(version))))).map(drop)
    }

    fn list(&self, visit: &mut dyn FnMut(Version, u64)) -> io::Result<()> {
        let prefix = Some(format!("{}/", self.address.prefix)).filter(|prefix| prefix != "/");
        let mut page_token = None;
        loop {
            let options = PaginatedListOptions {
                page_token,
                delimiter: Some("/".into()),
                ..PaginatedListOptions::default()
            };
            let page = self.wait(1 << 20, self.store.list_paginated(prefix.as_deref(), options))?;
            for object in page.result.objects {
                if let Some(version) = object.location.filename().and_then(parse_shard_name) {
                    visit(version, object.size);
                }
            }
            page_token = page.page_token;
            if page_token.is_none() {
                return Ok(());
            }
        }
    }
}

/// The spans to request, ascending.
fn merge(ranges: &[Range<u64>], gap: u64) -> Vec<Range<u64>> {
    let mut spans = ranges.to_vec();
    spans.sort_unstable_by_key(|span| span.start);
    spans.dedup_by(|next, span| {
        let joins = next.start <= span.end + gap;
        if joins {
            span.end = span.end.max(next.end);
        }
        joins
    });
    spans
}
