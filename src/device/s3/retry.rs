//! A device's calls: waiting for a turn, and trying again after a failure that may pass.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::attempt::{Attempt, Expected};
use super::endpoint::Endpoint;
use crate::device::is_passing;

/// Pauses are random up to a ceiling that doubles each time, which is Amazon's "full jitter".
const FIRST_CEILING: Duration = Duration::from_millis(100);
const LAST_CEILING: Duration = Duration::from_secs(2);

/// A call is given up when it has been failing for this many time-outs.
const TIMEOUTS_OF_RETRYING: u32 = 2;

/// A connection or two may be stale. More failures than that put the server in doubt.
const INNOCENT_DISCONNECTIONS: u32 = 2;

#[derive(Debug)]
pub(super) struct Caller {
    pub endpoint: Arc<Endpoint>,
    /// Made at first use, when all the endpoint's devices are known.
    share: OnceLock<Semaphore>,
    /// Set when retrying did not help. Calls then get one attempt, until one of them succeeds.
    is_failing: AtomicBool,
}

impl Caller {
    pub fn new(endpoint: Arc<Endpoint>) -> Self {
        endpoint.devices.fetch_add(1, Relaxed);
        Self { endpoint, share: OnceLock::new(), is_failing: AtomicBool::new(false) }
    }

    /// Makes a request in its turn. It fails at once if the server is down, or goes down.
    pub async fn call<T, F>(&self, expected: Expected, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let call = async {
            let _share = self.share.get_or_init(|| Semaphore::new(self.endpoint.share())).acquire().await;
            self.retry(expected, Some(&self.endpoint.in_flight), request).await
        };
        self.endpoint.unless_down(call).await
    }

    /// Makes a small request out of turn and whatever the server's state, and so finds out when it is back.
    pub async fn probe<T, F>(&self, expected: Expected, request: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        if self.endpoint.is_down() {
            return Attempt::run(&self.endpoint, expected, true, request()).await;
        }
        self.endpoint.unless_down(self.retry(expected, None, request)).await
    }

    async fn retry<T, F>(
        &self,
        expected: Expected,
        turns: Option<&Semaphore>,
        request: impl Fn() -> F,
    ) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let (mut ceiling, mut first_failure, mut silences, mut disconnections) = (FIRST_CEILING, None, 0, 0);
        loop {
            let turn = match turns {
                Some(turns) => turns.acquire().await.ok(),
                None => None,
            };
            // Whatever ended one pooled connection may have ended them all.
            let needs_new_connection = silences + disconnections > 0 || self.is_failing.load(Relaxed);
            let start = Instant::now();
            let error = match Attempt::run(&self.endpoint, expected, needs_new_connection, request()).await {
                Err(error) if is_passing(&error) => error,
                result => {
                    self.is_failing.store(false, Relaxed);
                    return result;
                }
            };
            drop(turn);
            silences +=
                u32::from(error.kind() == ErrorKind::TimedOut && start.elapsed() >= self.endpoint.timeout);
            disconnections += u32::from(error.kind() == ErrorKind::NotConnected);
            let is_failing = self.is_failing.load(Relaxed);
            if disconnections > if is_failing { 0 } else { INNOCENT_DISCONNECTIONS } {
                self.endpoint.check_if_quiet(start);
            }
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            if is_failing || silences > 1 || failing_for >= self.endpoint.timeout * TIMEOUTS_OF_RETRYING {
                self.is_failing.store(true, Relaxed);
                return Err(error);
            }
            tracing::debug!(%error, "trying an S3 request again");
            tokio::time::sleep(ceiling.mul_f64(rand::random())).await;
            ceiling = LAST_CEILING.min(2 * ceiling);
        }
    }
}
