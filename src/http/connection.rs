//! A TCP connection that gives up on a client who stops reading, and hangs up politely.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// Closing with unread input resets the connection, and a client that is still sending would
/// lose the error that explains why. So input is discarded until it pauses, up to a limit.
const LINGER_PAUSE: Duration = Duration::from_millis(250);
const LINGER_LIMIT: Duration = Duration::from_secs(5);

pub struct Connection {
    stream: TcpStream,
    idle_timeout: Duration,
    /// Runs while a write is blocked.
    stalled: Option<Pin<Box<Sleep>>>,
    /// The pause's timer and the limit's, once the sending side is closed.
    lingering: Option<[Pin<Box<Sleep>>; 2]>,
}

impl Connection {
    pub fn new(stream: TcpStream, idle_timeout: Duration) -> Self {
        Self { stream, idle_timeout, stalled: None, lingering: None }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = &mut *self;
        if let Poll::Ready(written) = Pin::new(&mut this.stream).poll_write_vectored(context, slices) {
            this.stalled = None;
            return Poll::Ready(written);
        }
        ready!(this.stalled.get_or_insert_with(|| Box::pin(sleep(this.idle_timeout))).as_mut().poll(context));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading")))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = &mut *self;
        if this.lingering.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(context))?;
        }
        let timers = this
            .lingering
            .get_or_insert_with(|| [LINGER_PAUSE, LINGER_LIMIT].map(|time| Box::pin(sleep(time))));
        let mut discarded = [0; 16 << 10];
        while timers.iter_mut().all(|timer| timer.as_mut().poll(context).is_pending()) {
            let mut buffer = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut this.stream).poll_read(context, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
            timers[0].as_mut().reset(tokio::time::Instant::now() + LINGER_PAUSE);
        }
        Poll::Ready(Ok(()))
    }
}
