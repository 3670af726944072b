//! Keeping two movers off one blob. That only saves work, since the catalog lets just one of them commit.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use crate::catalog::BlobTable;
use crate::device::BlobName;
use crate::service::Result;

/// It is short and renewed often, so that a front end which has died holds up nobody for long.
const LEASE_SECONDS: i64 = 10;
const RENEWAL: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Leases {
    catalog: BlobTable,
    taken_here: Mutex<HashSet<BlobName>>,
}

struct Taken<'a>(&'a Leases, BlobName);

impl Leases {
    pub fn new(catalog: BlobTable) -> Self {
        Self { catalog, taken_here: Mutex::default() }
    }

    /// Does some work on a blob to its end, unless another mover is at work on it.
    pub async fn with<T>(&self, blob: BlobName, work: impl Future<Output = T>) -> Result<Option<T>> {
        if !self.taken_here.lock().insert(blob) {
            return Ok(None);
        }
        let _taken = Taken(self, blob);
        if !self.catalog.is_shared() {
            return Ok(Some(work.await));
        }
        if !self.catalog.lease_to_move(blob, LEASE_SECONDS).await? {
            return Ok(None);
        }
        let (done, mut is_done) = tokio::sync::oneshot::channel();
        let renewing = async {
            while timeout(RENEWAL, pin!(&mut is_done)).await.is_err() {
                _ = self.catalog.renew_lease_to_move(blob, LEASE_SECONDS).await;
            }
            _ = self.catalog.renew_lease_to_move(blob, 0).await;
        };
        let working = async {
            let outcome = work.await;
            _ = done.send(());
            outcome
        };
        Ok(Some(tokio::join!(working, renewing).0))
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.0.taken_here.lock().remove(&self.1);
    }
}
