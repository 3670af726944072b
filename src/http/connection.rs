//! A TCP connection that gives up on a client who stops reading, and hangs up politely.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

/// Closing with unread input resets the connection, and a client that is still sending would
/// lose the error that explains why. So input is discarded until it pauses, up to a limit.
const LINGER_PAUSE: Duration = Duration::from_millis(250);
const LINGER_LIMIT: Duration = Duration::from_secs(5);

/// By default the kernel queues megabytes for a client, and asks for more only when a third of them
/// has gone, so a slow client would look like one that has stopped.
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// A client that limits its rate may take megabytes at once and then sleep: curl does, for 100 seconds.
/// So what a client takes earns it the time to consume that at this many bytes a second, up to a
/// number of idle time-outs.
const SLOWEST_CLIENT: f64 = 8192.0;
const MAX_EARNED_TIMEOUTS: u32 = 7;

/// This much fits in the buffers at both ends even if the client reads nothing, so it earns nothing.
const BUFFERED_BYTES: u64 = 384 << 10;

pub struct Connection {
    stream: TcpStream,
    idle_timeout: Duration,
    sent: u64,
    /// Until when the client may be busy with what it has taken.
    busy_until: Instant,
    /// Runs while a write is blocked.
    stalled: Option<Pin<Box<Sleep>>>,
    /// The pause's timer and the limit's, once the sending side is closed.
    lingering: Option<[Pin<Box<Sleep>>; 2]>,
}

impl Connection {
    pub fn new(stream: TcpStream, idle_timeout: Duration) -> Self {
        _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        Self { stream, idle_timeout, sent: 0, busy_until: Instant::now(), stalled: None, lingering: None }
    }

    /// Waits for the first byte, and leaves it to be read.
    pub async fn first_byte(&self) -> io::Result<u8> {
        let mut byte = [0];
        match self.stream.peek(&mut byte).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(byte[0]),
        }
    }

    fn note_sent(&mut self, bytes: u64) {
        self.stalled = None;
        self.sent += bytes;
        let taken = bytes.min(self.sent.saturating_sub(BUFFERED_BYTES));
        let (now, earned) = (Instant::now(), Duration::from_secs_f64(taken as f64 / SLOWEST_CLIENT));
        self.busy_until =
            (self.busy_until.max(now) + earned).min(now + self.idle_timeout * MAX_EARNED_TIMEOUTS);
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
            this.note_sent(*written.as_ref().unwrap_or(&0) as u64);
            return Poll::Ready(written);
        }
        let deadline = this.busy_until.max(Instant::now()) + this.idle_timeout;
        ready!(this.stalled.get_or_insert_with(|| Box::pin(sleep_until(deadline))).as_mut().poll(context));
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
            timers[0].as_mut().reset(Instant::now() + LINGER_PAUSE);
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
    const DOWNLOAD_BYTES: usize = 64 << 20;

    /// Starts a download, and returns the client's end and the server's result.
    async fn download() -> (TcpStream, tokio::task::JoinHandle<io::Result<()>>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut server = Connection::new(listener.accept().await.unwrap().0, IDLE_TIMEOUT);
        (client, tokio::spawn(async move { server.write_all(&vec![0; DOWNLOAD_BYTES]).await }))
    }

    #[tokio::test]
    async fn a_client_may_sleep_off_a_burst() {
        let (mut client, sending) = download().await;
        client.read_exact(&mut vec![0; 2 << 20]).await.unwrap();
        sleep(2 * IDLE_TIMEOUT).await;
        tokio::io::copy(&mut client, &mut tokio::io::sink()).await.unwrap();
        sending.await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_client_may_read_slowly() {
        let (mut client, sending) = download().await;
        for _ in 0..60 {
            client.read_exact(&mut [0; 16 << 10]).await.unwrap();
            sleep(IDLE_TIMEOUT / 20).await;
        }
        tokio::io::copy(&mut client, &mut tokio::io::sink()).await.unwrap();
        sending.await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_client_that_stops_is_cut_off_whatever_it_took() {
        let stop_after = async |bytes: usize| {
            let (mut client, sending) = download().await;
            client.read_exact(&mut vec![0; bytes]).await.unwrap();
            assert_eq!(sending.await.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
        };
        tokio::join!(stop_after(0), stop_after(8 << 20));
    }
}
