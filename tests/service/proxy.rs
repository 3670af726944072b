//! A loopback proxy that misbehaves on demand, to put before an S3 server or PostgreSQL.
//!
//! The state of the link applies to any protocol. [`Proxy::intercept`] picks out HTTP requests.

#![allow(dead_code, reason = "each test suite that includes this uses a part of it")]

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

/// What happens to all traffic, in both directions.
#[derive(Debug, Clone, Copy, Default)]
pub enum Link {
    #[default]
    Open,
    /// Each piece is held for this long.
    Delayed(Duration),
    /// All connections share this many bytes a second.
    Throttled(u64),
    /// Connections are accepted, and whatever is sent is lost.
    Blackhole,
    /// Connections are closed as soon as they are used.
    Closed,
}

/// What happens to one HTTP request.
#[derive(Debug, Clone)]
pub enum Fault {
    /// The proxy itself answers, with this status and body.
    Answer(u16, String),
    Delay(Duration),
    /// The server never sees the request, and the client hears nothing.
    Swallow,
    /// The server acts on the request, but the connection closes in place of the answer.
    LoseAnswer,
}

impl Fault {
    pub fn s3_error(status: u16, code: &str) -> Self {
        Self::Answer(status, format!("<?xml version=\"1.0\"?><Error><Code>{code}</Code></Error>"))
    }
}

struct Rule {
    words: Vec<String>,
    remaining: usize,
    fault: Fault,
}

#[derive(Default)]
struct State {
    link: Link,
    rules: Vec<Rule>,
    heads: Vec<String>,
    connections: usize,
    /// Connections numbered below this have been dropped silently.
    forgotten: usize,
    /// When a throttled link has carried all that it was given.
    busy_until: Option<Instant>,
    has_ended: bool,
}

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.lock().has_ended) {
                _ = Connection::start(client, target, state.clone());
            }
        });
        proxy
    }

    /// A proxy before the server of a `postgres://` or `http://` URL, or before the endpoint of an
    /// `s3://` URL, and that URL changed to lead through it.
    pub fn before(url: &str) -> (Self, String) {
        let mut url: Url = url.parse().unwrap();
        let endpoint = url.query_pairs().find(|(name, _)| name == "endpoint");
        let server = endpoint.map_or(url.clone(), |(_, endpoint)| endpoint.parse().unwrap());
        let proxy = Self::to(server.socket_addrs(|| Some(5432)).unwrap()[0]);
        if url.scheme() == "s3" {
            url.set_query(Some(&format!("endpoint=http://{}", proxy.address)));
        } else {
            url.set_ip_host(proxy.address.ip()).unwrap();
            url.set_port(Some(proxy.address.port())).unwrap();
        }
        (proxy, url.into())
    }

    pub fn set(&self, link: Link) {
        self.state.lock().link = link;
    }

    /// Loses all further traffic of the connections that are open now, as a firewall does when it
    /// forgets them. New connections work.
    pub fn drop_connections_silently(&self) {
        let mut state = self.state.lock();
        state.forgotten = state.connections;
    }

    /// Applies a fault to the next `times` requests whose head has all of these words.
    pub fn intercept(&self, words: &str, times: usize, fault: Fault) {
        let words = words.split_whitespace().map(String::from).collect();
        self.state.lock().rules.push(Rule { words, remaining: times, fault });
    }

    /// Opens the link and ends all interceptions.
    pub fn mend(&self) {
        let mut state = self.state.lock();
        state.link = Link::Open;
        state.rules.clear();
    }

    /// How many requests so far had all of these words in their head, intercepted or not.
    pub fn seen(&self, words: &str) -> usize {
        let has_all = |head: &&String| words.split_whitespace().all(|word| head.contains(word));
        self.state.lock().heads.iter().filter(has_all).count()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().has_ended = true;
        // Wakes the thread that accepts.
        _ = TcpStream::connect(self.address);
    }
}

struct Connection {
    number: usize,
    client: TcpStream,
    server: TcpStream,
    loses_answer: Mutex<bool>,
    state: Arc<Mutex<State>>,
}

impl Connection {
    fn start(client: TcpStream, target: SocketAddr, state: Arc<Mutex<State>>) -> io::Result<()> {
        let server = TcpStream::connect(target)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let number = state.lock().connections;
        state.lock().connections += 1;
        let connection = Arc::new(Self { number, client, server, loses_answer: false.into(), state });
        for relay in [Self::relay_requests, Self::relay_answers] {
            let connection = connection.clone();
            thread::spawn(move || {
                _ = relay(&connection);
                _ = connection.client.shutdown(Shutdown::Both);
                _ = connection.server.shutdown(Shutdown::Both);
            });
        }
        Ok(())
    }

    fn relay_requests(&self) -> io::Result<()> {
        loop {
            let piece = receive(&self.client)?;
            match self.fault_for(&piece) {
                None => {}
                Some(Fault::Delay(time)) => thread::sleep(time),
                Some(Fault::LoseAnswer) => *self.loses_answer.lock() = true,
                Some(Fault::Swallow) => return self.discard_requests(),
                Some(Fault::Answer(status, body)) => {
                    let head = format!("HTTP/1.1 {status} Canned\r\nContent-Length: {}", body.len());
                    (&self.client)
                        .write_all(format!("{head}\r\nConnection: close\r\n\r\n{body}").as_bytes())?;
                    return self.discard_requests();
                }
            }
            self.carry(&piece, &self.server)?;
        }
    }

    fn relay_answers(&self) -> io::Result<()> {
        loop {
            let piece = receive(&self.server)?;
            if *self.loses_answer.lock() {
                return Ok(());
            }
            self.carry(&piece, &self.client)?;
        }
    }

    fn discard_requests(&self) -> io::Result<()> {
        io::copy(&mut &self.client, &mut io::sink()).map(drop)
    }

    /// Clients send a head in one write and wait for the answer, so a head starts a piece.
    fn fault_for(&self, piece: &[u8]) -> Option<Fault> {
        let text = String::from_utf8_lossy(&piece[..piece.len().min(4096)]);
        let (head, _) = text.split_once("\r\n\r\n")?;
        head.lines().next().filter(|line| line.ends_with(" HTTP/1.1"))?;
        let mut state = self.state.lock();
        state.heads.push(head.to_owned());
        let applies =
            |rule: &&mut Rule| rule.remaining > 0 && rule.words.iter().all(|word| head.contains(word));
        let rule = state.rules.iter_mut().find(applies)?;
        rule.remaining -= 1;
        Some(rule.fault.clone())
    }

    fn carry(&self, piece: &[u8], mut to: &TcpStream) -> io::Result<()> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let arrival = match state.link {
            _ if self.number < state.forgotten => return Ok(()),
            Link::Blackhole => return Ok(()),
            Link::Closed => return Err(io::ErrorKind::ConnectionReset.into()),
            Link::Open => now,
            Link::Delayed(time) => now + time,
            Link::Throttled(rate) => {
                let start = state.busy_until.map_or(now, |busy_until| busy_until.max(now));
                *state.busy_until.insert(start + Duration::from_secs_f64(piece.len() as f64 / rate as f64))
            }
        };
        drop(state);
        thread::sleep(arrival - now);
        to.write_all(piece)
    }
}

fn receive(mut from: &TcpStream) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; 16 << 10];
    match from.read(&mut piece)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        length => {
            piece.truncate(length);
            Ok(piece)
        }
    }
}
