//! Reading ranges of an object.
//!
//! Every range is a request of its own, unless it lies within `merge_gap` bytes of another.
//! `get_ranges` is not used: it merges ranges a mebibyte apart, and so would fetch whole shards.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};

use super::S3Device;
use super::attempt::Expected;
use super::failure::is_past_the_end;
use crate::device::{Fetched, is_passing, unless_missing};

/// Each device has at most this many requests of one batch under way.
const BATCH_CONCURRENCY: usize = 16;

impl S3Device {
    pub(super) async fn fetch(self, path: Path, ranges: Vec<Range<u64>>) -> Fetched {
        let spans = merge(&ranges, self.merge_gap);
        let (requests, is_hopeless) = (AtomicU64::new(0), AtomicBool::new(false));
        let get = async |number: usize| {
            if is_hopeless.load(Relaxed) {
                return (number, Ok(Bytes::new()));
            }
            let result = self.get(&path, &spans[number], &requests).await;
            // The ranges that have not started would only wait as long, to fail in the same way.
            if result
                .as_ref()
                .is_err_and(|error| is_passing(error) || error.kind() == io::ErrorKind::NotFound)
            {
                is_hopeless.store(true, Relaxed);
            }
            (number, result)
        };
        let concurrency = BATCH_CONCURRENCY.min(self.caller.endpoint.share());
        let results: Vec<_> =
            stream::iter(0..spans.len()).map(get).buffer_unordered(concurrency).collect().await;

        let mut fetched = Fetched { requests: requests.load(Relaxed), ..Fetched::default() };
        let mut bodies = vec![Bytes::new(); spans.len()];
        for (number, result) in results {
            match result {
                Ok(body) => bodies[number] = body,
                Err(error) if fetched.failure.is_none() || is_passing(&error) => {
                    fetched.failure = Some(error)
                }
                Err(_) => {}
            }
        }
        fetched.bytes_read = bodies.iter().map(|body| body.len() as u64).sum();
        for range in ranges {
            let span = spans.partition_point(|span| span.start <= range.start) - 1;
            let from_start =
                bodies[span].get((range.start - spans[span].start) as usize..).unwrap_or_default();
            fetched.push(&from_start[..from_start.len().min((range.end - range.start) as usize)]);
        }
        fetched
    }

    async fn get(&self, path: &Path, span: &Range<u64>, requests: &AtomicU64) -> io::Result<Bytes> {
        if span.is_empty() {
            return Ok(Bytes::new());
        }
        let request = || {
            requests.fetch_add(1, Relaxed);
            self.store.get_range(path, span.clone())
        };
        match self.caller.call(Expected::bytes(span.end - span.start), request).await {
            Err(error) if is_past_the_end(&error) => Ok(Bytes::new()),
            result => result,
        }
    }

    /// Asks for one byte, since the answer to a HEAD has no body to say what it did not find.
    pub(super) async fn object_size(&self, path: &Path) -> io::Result<Option<u64>> {
        let request = || self.store.get_opts(path, GetOptions::new().with_range(Some(0..1)));
        match self.caller.call(Expected::SMALL, request).await {
            Err(error) if is_past_the_end(&error) => Ok(Some(0)),
            result => unless_missing(result.map(|found| found.meta.size)),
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
