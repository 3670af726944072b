//! What the devices on one S3 server share: connections, a bound on requests, and its health.
//!
//! No single request can show that a server is gone. One that falls silent only starts a check: a
//! request that touches no object, on a new connection. The server is down if that gets no answer
//! either, and nothing else was heard from it meanwhile.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::environment::Environment;

/// A device may use this fraction of the requests to a shared server, so that one that hangs leaves
/// room for the others.
const SHARES: usize = 4;

#[derive(Debug)]
pub(super) struct Endpoint {
    url: String,
    pub timeout: Duration,
    pub in_flight: Semaphore,
    pub devices: AtomicUsize,
    concurrency: usize,
    pub pooled: reqwest::Client,
    /// Opens a new connection for each request.
    pub unpooled: reqwest::Client,
    last_sign_of_life: Mutex<Instant>,
    is_being_checked: AtomicBool,
    is_down: watch::Sender<bool>,
}

impl Endpoint {
    pub fn new(
        url: String,
        timeout: Duration,
        concurrency: usize,
        environment: &Environment,
    ) -> io::Result<Self> {
        Ok(Self {
            url,
            timeout,
            in_flight: Semaphore::new(concurrency),
            devices: AtomicUsize::new(0),
            concurrency,
            pooled: environment.client(concurrency)?,
            unpooled: environment.client(0)?,
            last_sign_of_life: Mutex::new(Instant::now()),
            is_being_checked: AtomicBool::new(false),
            is_down: watch::Sender::new(false),
        })
    }

    /// How many requests one device may have under way.
    pub fn share(&self) -> usize {
        self.concurrency.div_ceil(self.devices.load(Relaxed).clamp(1, SHARES))
    }

    pub fn is_down(&self) -> bool {
        *self.is_down.borrow()
    }

    /// Runs `work`, unless the server is down or goes down meanwhile.
    pub async fn unless_down<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let mut is_down = self.is_down.subscribe();
        tokio::select! {
            biased;
            _ = is_down.wait_for(|&is_down| is_down) => {
                Err(io::Error::new(io::ErrorKind::NotConnected, "its endpoint is not answering"))
            }
            result = work => result,
        }
    }

    pub fn note_sign_of_life(&self) {
        *self.last_sign_of_life.lock() = Instant::now();
    }

    pub fn note_answer(&self) {
        self.note_sign_of_life();
        self.is_down.send_if_modified(std::mem::take);
    }

    /// Starts a check, unless one runs or the server has shown life since `since`.
    pub fn check_if_quiet(self: &Arc<Self>, since: Instant) {
        if self.is_down()
            || *self.last_sign_of_life.lock() > since
            || self.is_being_checked.swap(true, Relaxed)
        {
            return;
        }
        let endpoint = self.clone();
        tokio::spawn(async move {
            let start = Instant::now();
            // The request is not signed, since a refusal is as good an answer as any.
            if endpoint.unpooled.head(&endpoint.url).timeout(endpoint.timeout).send().await.is_ok() {
                endpoint.note_answer();
            } else if *endpoint.last_sign_of_life.lock() <= start {
                endpoint.is_down.send_replace(true);
            }
            endpoint.is_being_checked.store(false, Relaxed);
        });
    }
}
