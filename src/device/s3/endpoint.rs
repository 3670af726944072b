//! What the devices on one S3 server share: a bound on requests, and its health.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use tokio::sync::Semaphore;

/// A transfer's time-out grows as if the link carried only this many bytes a second.
const SLOWEST_TRANSFER: f64 = 256.0 * 1024.0;

#[derive(Debug)]
pub(super) struct Endpoint {
    timeout: Duration,
    in_flight: Semaphore,
    is_down: AtomicBool,
}

impl Endpoint {
    pub fn new(timeout: Duration, concurrency: usize) -> Self {
        Self { timeout, in_flight: Semaphore::new(concurrency), is_down: AtomicBool::new(false) }
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    /// Makes a request that moves about `bytes`, unless the server is known to be down.
    pub async fn call<T>(
        &self,
        bytes: u64,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        let _turn = self.in_flight.acquire().await;
        if self.is_down() {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "its endpoint is not answering"));
        }
        self.attempt(bytes, request).await
    }

    /// Makes a small request whatever the server's state, and so finds out when it is back.
    pub async fn probe<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.attempt(0, request).await
    }

    async fn attempt<T>(
        &self,
        bytes: u64,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        let limit = self.timeout + Duration::from_secs_f64(bytes as f64 / SLOWEST_TRANSFER);
        let Ok(result) = tokio::time::timeout(limit, request).await else {
            self.is_down.store(true, Ordering::Relaxed);
            return Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {limit:.1?}")));
        };
        self.is_down.store(result.as_ref().is_err_and(is_transport_failure), Ordering::Relaxed);
        Ok(result?)
    }
}

fn is_transport_failure(error: &object_store::Error) -> bool {
    std::iter::successors(error.source(), |&error| error.source()).any(|error| error.is::<HttpError>())
}

/// Put in a request's extensions to count how often it is really sent, retries included.
#[derive(Debug, Clone, Default)]
pub(super) struct RequestCount(pub Arc<AtomicU64>);

/// Makes clients that keep the [`RequestCount`]s.
#[derive(Debug)]
pub(super) struct CountingConnector;

impl HttpConnector for CountingConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Counting(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct Counting(HttpClient);

#[async_trait::async_trait]
impl HttpService for Counting {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(RequestCount(count)) = request.extensions().get() {
            count.fetch_add(1, Ordering::Relaxed);
        }
        self.0.execute(request).await
    }
}
