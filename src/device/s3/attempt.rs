//! One HTTP exchange with an S3 server, which ends when it has been silent for too long, or only trickles.
//!
//! `object_store` builds, signs and parses requests. It sends them through [`Transport`], which finds
//! the [`Attempt`] in a task-local variable, since most of its calls have no way to pass one along.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::Method;
use hyper::body::{Body, Frame, SizeHint};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
    HttpService,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::failure::{Refusal, disconnected};

/// A request's body is handed over in pieces of this size, each of which is progress.
const PIECE_BYTES: usize = 64 << 10;

/// Bytes that were handed over may still be in buffers along the way, where their progress cannot be
/// seen. Silence counts only once a link of this many bytes a second, shared by all uploads, would
/// have carried them.
const SLOWEST_LINK: f64 = 256.0 * 1024.0;
const MAX_BUFFERED_BYTES: f64 = (8 << 20) as f64;

/// The first bytes of a body fit in local buffers even if the server is gone.
const LOCALLY_BUFFERED_BYTES: usize = 512 << 10;

/// An exchange may take this many time-outs, and what its bytes need at this many a second.
const FREE_TIMEOUTS: u32 = 4;
const SLOWEST_EXCHANGE: f64 = 4096.0;

const MAX_REFUSAL_BYTES: usize = 16 << 10;

/// Requests with a large body under way. All servers count, since they may be behind one link.
static UPLOADS: AtomicUsize = AtomicUsize::new(0);

tokio::task_local! {
    static CURRENT: Arc<Attempt>;
}

/// What to expect of a request.
#[derive(Debug, Clone, Copy)]
pub(super) struct Expected {
    pub max_answer_bytes: u64,
    /// How long the server may work in silence, beyond the time-out.
    pub work: Duration,
    pub is_listing: bool,
}

impl Expected {
    pub const SMALL: Self = Self::bytes(64 << 10);

    pub const fn bytes(max_answer_bytes: u64) -> Self {
        Self { max_answer_bytes, work: Duration::ZERO, is_listing: false }
    }
}

pub(super) struct Attempt {
    endpoint: Arc<Endpoint>,
    expected: Expected,
    needs_new_connection: bool,
    progress: Mutex<Progress>,
    /// Kept here because `object_store` hides the causes of its errors.
    failure: Mutex<Option<io::Error>>,
}

struct Progress {
    latest: Instant,
    /// How many bytes may still be on their way to the server.
    buffered: f64,
    /// The bytes so far, in both directions.
    moved: usize,
}

impl Attempt {
    pub async fn run<T>(
        endpoint: &Arc<Endpoint>,
        expected: Expected,
        needs_new_connection: bool,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        let attempt = Arc::new(Self {
            endpoint: endpoint.clone(),
            expected,
            needs_new_connection,
            progress: Mutex::new(Progress { latest: Instant::now(), buffered: 0.0, moved: 0 }),
            failure: Mutex::new(None),
        });
        // Only the transport's verdict may say "not found", or that the failure will pass.
        let result = CURRENT.scope(attempt.clone(), request).await;
        result.map_err(|error| attempt.failure.lock().take().unwrap_or_else(|| io::Error::other(error)))
    }

    /// Returns once the exchange has been silent for too long, or has moved too little for its time.
    async fn silence(&self) -> io::Error {
        let (tick, limit) = (self.endpoint.timeout / 4, self.endpoint.timeout + self.expected.work);
        let (mut silent, mut taken) = (Duration::ZERO, Duration::ZERO);
        while silent < limit {
            // Counting ticks, not time, spares a request when this process is what stood still.
            let start = Instant::now();
            tokio::time::sleep(tick).await;
            let mut progress = self.progress.lock();
            taken += tick;
            if taken
                > limit * FREE_TIMEOUTS + Duration::from_secs_f64(progress.moved as f64 / SLOWEST_EXCHANGE)
            {
                let cause = format!("the S3 server moved only {} bytes in {taken:.1?}", progress.moved);
                return io::Error::new(io::ErrorKind::TimedOut, cause);
            }
            let has_moved = progress.latest > start + tick / 2;
            silent = if progress.latest > start || progress.buffered > 0.0 {
                Duration::ZERO
            } else {
                silent + tick
            };
            let carried = SLOWEST_LINK * tick.as_secs_f64() / UPLOADS.load(Relaxed).max(1) as f64;
            progress.buffered = (progress.buffered - carried).max(0.0);
            if !has_moved {
                self.endpoint.check_if_quiet(start);
            }
        }
        io::Error::new(io::ErrorKind::TimedOut, format!("the S3 server was silent for {limit:.1?}"))
    }

    fn note_answer(&self, bytes: usize) {
        let mut progress = self.progress.lock();
        *progress = Progress { latest: Instant::now(), buffered: 0.0, moved: progress.moved + bytes };
        self.endpoint.note_answer();
    }

    async fn exchange(self: &Arc<Self>, request: HttpRequest) -> io::Result<HttpResponse> {
        let (head, source) = request.into_parts();
        let is_post = head.method == Method::POST;
        let client = if self.needs_new_connection { &self.endpoint.unpooled } else { &self.endpoint.pooled };
        let mut request = client.request(head.method, head.uri.to_string()).headers(head.headers);
        let length = source.content_length();
        let _upload = (length > PIECE_BYTES).then(Upload::start);
        if length > 0 {
            let body = WatchedBody { source, piece: Bytes::new(), length, sent: 0, attempt: self.clone() };
            request = request.body(reqwest::Body::wrap(body));
        }
        let mut response = request.send().await.map_err(disconnected)?;
        self.note_answer(0);

        let status = response.status();
        let mut body = Vec::new();
        while let Some(piece) = response.chunk().await.map_err(disconnected)? {
            self.note_answer(piece.len());
            body.extend_from_slice(&piece);
            if !status.is_success() && body.len() > MAX_REFUSAL_BYTES {
                break;
            }
            if status.is_success() && body.len() as u64 > self.expected.max_answer_bytes {
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the S3 server sent too much"));
            }
        }
        // The completion of a multipart upload can fail after its status has been sent.
        if !status.is_success() || is_post && body.windows(7).any(|window| window == b"<Error>") {
            return Err(Refusal::new(status, &body).into());
        }
        if self.expected.is_listing {
            body = super::listing::without_foreign_keys(&body)?;
        }
        let mut answer = HttpResponse::new(body.into());
        *answer.status_mut() = status;
        *answer.headers_mut() = std::mem::take(response.headers_mut());
        Ok(answer)
    }
}

/// Counts in [`UPLOADS`] while it lives.
struct Upload;

impl Upload {
    fn start() -> Self {
        UPLOADS.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        UPLOADS.fetch_sub(1, Relaxed);
    }
}

/// A request's body, which reports each piece that the connection takes.
struct WatchedBody {
    source: HttpRequestBody,
    piece: Bytes,
    length: usize,
    sent: usize,
    attempt: Arc<Attempt>,
}

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        while self.piece.is_empty() {
            // The source is in memory, and cannot fail.
            let Some(Ok(frame)) = ready!(Pin::new(&mut self.source).poll_frame(context)) else {
                return Poll::Ready(None);
            };
            self.piece = frame.into_data().unwrap_or_default();
        }
        let length = self.piece.len().min(PIECE_BYTES);
        self.sent += length;
        if self.sent > LOCALLY_BUFFERED_BYTES {
            self.attempt.endpoint.note_sign_of_life();
        }
        let piece = self.piece.split_to(length);
        let mut progress = self.attempt.progress.lock();
        progress.latest = Instant::now();
        progress.moved += length;
        progress.buffered = MAX_BUFFERED_BYTES.min(progress.buffered + length as f64);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact((self.length - self.sent) as u64)
    }
}

#[derive(Debug)]
pub(super) struct Transport;

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Self))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let attempt =
            CURRENT.try_with(Arc::clone).map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
        let result = tokio::select! {
            biased;
            result = attempt.exchange(request) => result,
            error = attempt.silence() => Err(error),
        };
        result.map_err(|error| {
            let summary = HttpError::new(HttpErrorKind::Unknown, io::Error::from(error.kind()));
            *attempt.failure.lock() = Some(error);
            summary
        })
    }
}
