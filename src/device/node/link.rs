//! One encrypted connection between two nodes, which carries frames. All calls block.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustls::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::{SockRef, TcpKeepalive};

const MAX_HEAD_BYTES: usize = 32 << 20;

/// More than a shard has of the largest codeword.
pub(super) const MAX_BODY_BYTES: usize = 1 << 30;

/// What is encrypted, and what is taken from the socket, at a time. It stays in the processor's cache.
const PIECE_BYTES: usize = 128 << 10;

/// The system gives up on a connection that has been dead for about this long.
const DEAD_AFTER: Duration = Duration::from_secs(30);

static SENT: AtomicU64 = AtomicU64::new(0);

/// How many bytes this process has sent to other nodes, with those of TLS.
pub fn network_bytes() -> u64 {
    SENT.load(Ordering::Relaxed)
}

pub(super) struct Link {
    tls: Connection,
    socket: BufReader<Socket>,
}

/// Another thread may shut it down, to end a call.
struct Socket(Arc<TcpStream>);

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        uninterrupted(|| (&*self.0).read(buffer))
    }
}

impl Link {
    /// It finishes the handshake, if that is still to do.
    pub fn new(mut tls: Connection, socket: Arc<TcpStream>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let options = SockRef::from(&*socket);
        options.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(DEAD_AFTER / 2).with_interval(DEAD_AFTER / 6),
        )?;
        #[cfg(target_os = "linux")]
        options.set_tcp_user_timeout(Some(DEAD_AFTER))?;
        tls.set_buffer_limit(None);
        while tls.is_handshaking() {
            tls.complete_io(&mut &*socket)?;
        }
        Ok(Self { tls, socket: BufReader::with_capacity(PIECE_BYTES, Socket(socket)) })
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket.get_ref().0
    }

    /// The body is its parts, end to end.
    pub fn send(&mut self, head: &impl Serialize, body: &[&[u8]]) -> io::Result<()> {
        let mut start = vec![0; 8];
        serde_json::to_writer(&mut start, head)?;
        let lengths = [start.len() - 8, body.iter().map(|part| part.len()).sum()];
        check(lengths)?;
        start[..8].copy_from_slice(lengths.map(|length| (length as u32).to_le_bytes()).as_flattened());
        self.tls.writer().write_all(&start)?;
        for piece in body.iter().flat_map(|part| part.chunks(PIECE_BYTES)) {
            self.tls.writer().write_all(piece)?;
            if piece.len() == PIECE_BYTES {
                self.flush()?;
            }
        }
        self.flush()
    }

    /// The frame's body replaces what `body` held.
    pub fn receive<Head: DeserializeOwned>(&mut self, body: &mut Vec<u8>) -> io::Result<Head> {
        self.fill(body, 8)?;
        let lengths = [0, 1].map(|index| u32::from_le_bytes(body.as_chunks().0[index]) as usize);
        check(lengths)?;
        self.fill(body, lengths[0])?;
        let head = serde_json::from_slice(body)?;
        self.fill(body, lengths[1]).map(|()| head)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            let sent = uninterrupted(|| self.tls.write_tls(&mut &*self.socket.get_ref().0))?;
            SENT.fetch_add(sent as u64, Ordering::Relaxed);
        }
        Ok(())
    }

    fn fill(&mut self, buffer: &mut Vec<u8>, length: usize) -> io::Result<()> {
        buffer.clear();
        buffer.reserve_exact(length);
        while buffer.len() < length {
            let mut reader = self.tls.reader();
            match reader.fill_buf() {
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(plain) => {
                    let taken = plain.len().min(length - buffer.len());
                    buffer.extend_from_slice(&plain[..taken]);
                    reader.consume(taken);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.tls.read_tls(&mut self.socket)?;
                    self.tls
                        .process_new_packets()
                        .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn check([head, body]: [usize; 2]) -> io::Result<()> {
    match head <= MAX_HEAD_BYTES && body <= MAX_BODY_BYTES {
        true => Ok(()),
        false => Err(io::Error::new(ErrorKind::InvalidData, "a frame is too large")),
    }
}

fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
