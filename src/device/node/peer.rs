//! Another node: the connections to it, and the heartbeat that says whether it is there.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, ClientConfig, ClientConnection};

use super::NodeAddress;
use super::link::Link;
use super::wire::{Answer, Request};

const BEAT: Duration = Duration::from_millis(400);

/// A node that owes a beat for this long is down. It allows for three retransmissions of a packet.
const SILENCE: Duration = Duration::from_secs(3);

/// Each idle connection costs the other node a thread.
const IDLE_LIFETIME: Duration = Duration::from_secs(30);

pub(super) struct Peer {
    address: NodeAddress,
    tls: Arc<ClientConfig>,
    state: Mutex<State>,
    /// Set once it is known whether the node is up.
    first_beat: OnceLock<()>,
}

struct State {
    /// Where it answers, or why it does not.
    reach: Result<SocketAddr, String>,
    /// With the time of their last use, the latest last.
    idle: Vec<(Link, Instant)>,
    sockets: Vec<Weak<TcpStream>>,
}

impl Peer {
    /// The heartbeat ends when the peer is dropped.
    pub fn watch(address: NodeAddress, tls: Arc<ClientConfig>) -> io::Result<Arc<Self>> {
        let state = State { reach: Err(String::new()), idle: Vec::new(), sockets: Vec::new() };
        let peer = Arc::new(Self { address, tls, state: Mutex::new(state), first_beat: OnceLock::new() });
        let (watched, mut link) = (Arc::downgrade(&peer), None);
        thread::Builder::new().name("heartbeat".into()).spawn(move || {
            while let Some(peer) = watched.upgrade() {
                link = peer.beat(link.take()).inspect_err(|error| peer.note_down(error)).ok();
                peer.first_beat.get_or_init(|| ());
                drop(peer);
                match &link {
                    // This returns at once if the node hangs up.
                    Some(link) => {
                        _ = link
                            .socket()
                            .set_read_timeout(Some(BEAT))
                            .and_then(|()| link.socket().peek(&mut [0]))
                    }
                    None => thread::sleep(BEAT),
                }
            }
        })?;
        Ok(peer)
    }

    pub fn is_down(&self) -> bool {
        self.first_beat.get().is_some() && self.state.lock().reach.is_err()
    }

    /// A connection for one caller, who gives it back only between two calls.
    pub fn lend(&self) -> io::Result<Link> {
        self.first_beat.wait();
        let mut state = self.state.lock();
        let place = state.reach.clone().map_err(|cause| self.absence(&cause))?;
        if let Some((link, _)) = state.idle.pop() {
            return Ok(link);
        }
        drop(state);
        let connect = || {
            let link = self.connect(place)?;
            link.socket().set_read_timeout(None).map(|()| link)
        };
        connect().map_err(|error| self.broken(&error))
    }

    pub fn give_back(&self, link: Link) {
        let mut state = self.state.lock();
        // One that was shut down meanwhile is no longer listed.
        if state.sockets.iter().any(|socket| std::ptr::eq(socket.as_ptr(), link.socket())) {
            state.idle.push((link, Instant::now()));
        }
    }

    /// A failure of the network as one that passes, so that it never counts against the data.
    pub fn broken(&self, error: &io::Error) -> io::Error {
        self.absence(&explain(error))
    }

    fn absence(&self, cause: &str) -> io::Error {
        io::Error::new(ErrorKind::NotConnected, format!("node {} {cause}", self.address))
    }

    fn connect(&self, place: SocketAddr) -> io::Result<Link> {
        let socket = Arc::new(TcpStream::connect_timeout(&place, SILENCE)?);
        socket.set_read_timeout(Some(SILENCE))?;
        self.state.lock().sockets.push(Arc::downgrade(&socket));
        let tls = ClientConnection::new(self.tls.clone(), ServerName::from(place.ip()))
            .map_err(io::Error::other)?;
        Link::new(tls.into(), socket)
    }

    fn beat(&self, link: Option<Link>) -> io::Result<Link> {
        let mut link = link.map_or_else(|| self.find(), Ok)?;
        link.socket().set_read_timeout(Some(SILENCE))?;
        link.send(&Request::Ping, &[])?;
        link.receive::<Answer>(&mut Vec::new())??;
        let (place, mut state) = (link.socket().peer_addr()?, self.state.lock());
        if std::mem::replace(&mut state.reach, Ok(place)).is_err() && self.first_beat.get().is_some() {
            tracing::info!(node = %self.address, "a node is up");
        }
        state.idle.retain(|(_, used)| used.elapsed() < IDLE_LIFETIME);
        state.sockets.retain(|socket| socket.strong_count() > 0);
        Ok(link)
    }

    /// The name is looked up anew each time, since a node may come back at another address.
    fn find(&self) -> io::Result<Link> {
        let mut outcome = Err(io::Error::other("its name has no address"));
        for place in self.address.to_string().to_socket_addrs()? {
            outcome = outcome.or_else(|_| self.connect(place));
        }
        outcome
    }

    /// Ends every call that is under way.
    fn note_down(&self, error: &io::Error) {
        let (cause, mut state) = (explain(error), self.state.lock());
        if std::mem::replace(&mut state.reach, Err(cause.clone())).is_ok() {
            tracing::warn!(node = %self.address, cause, "a node is down");
        }
        state.idle.clear();
        for socket in state.sockets.drain(..).filter_map(|socket| socket.upgrade()) {
            _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// What a node does, going by an error of the connection to it.
fn explain(error: &io::Error) -> String {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    match (error.kind(), error.get_ref().and_then(|cause| cause.downcast_ref())) {
        (_, Some(InvalidCertificate(_))) => "has another cluster_secret".into(),
        (_, Some(AlertReceived(AlertDescription::NoApplicationProtocol))) => {
            "runs a release that speaks another protocol".into()
        }
        (_, Some(cause)) => format!("does not speak as a node does: {cause}"),
        (ErrorKind::ConnectionRefused, _) => "is not running".into(),
        (ErrorKind::WouldBlock | ErrorKind::TimedOut, _) => "does not answer".into(),
        (ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe, _) => {
            "has hung up".into()
        }
        _ => format!("cannot be reached: {error}"),
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Peer({})", self.address)
    }
}
