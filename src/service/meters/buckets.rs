//! The S3 requests of each bucket.

use foldhash::HashMap;
use parking_lot::Mutex;

/// Buckets that are made and deleted between two scrapes must not fill the memory.
const MAX_BUCKETS: usize = 10_000;

#[derive(Debug, Clone)]
pub struct RequestCount {
    pub operation: String,
    pub status: u16,
    pub requests: u64,
}

#[derive(Debug, Default)]
pub struct BucketRequests(Mutex<HashMap<String, Vec<RequestCount>>>);

impl BucketRequests {
    pub fn count(&self, bucket: &str, operation: &str, status: u16) {
        let mut buckets = self.0.lock();
        if !buckets.contains_key(bucket) && buckets.len() < MAX_BUCKETS {
            buckets.insert(bucket.into(), Vec::new());
        }
        let Some(counts) = buckets.get_mut(bucket) else { return };
        match counts.iter_mut().find(|count| count.status == status && count.operation == operation) {
            Some(count) => count.requests += 1,
            None => counts.push(RequestCount { operation: operation.into(), status, requests: 1 }),
        }
    }

    /// It forgets the other buckets.
    pub fn of_those(&self, exists: impl Fn(&str) -> bool) -> HashMap<String, Vec<RequestCount>> {
        let mut buckets = self.0.lock();
        buckets.retain(|bucket, _| exists(bucket));
        buckets.clone()
    }
}
