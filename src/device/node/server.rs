//! Admitting the other nodes to this one's disks.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::credentials::Credentials;
use super::link::Link;
use super::session::{Disks, Session};
use super::{DiskAddress, NodeAddress};
use crate::device::{Device, Directory};
use crate::host::Host;

/// Each has a thread. A stranger gets none, since the handshake comes first.
const MAX_SESSIONS: usize = 8192;
const MAX_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);

/// Accepting fails when descriptors run out, and retrying at once would spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

const TIDY_INTERVAL: Duration = Duration::from_secs(10);

/// It needs no catalog, and takes new connections until it is dropped.
#[derive(Debug)]
pub struct DiskServer {
    _tasks: JoinSet<()>,
}

impl DiskServer {
    /// Serves those of the disks that are the node's.
    pub async fn start(
        node: &NodeAddress,
        listed: impl IntoIterator<Item = DiskAddress>,
        secret: &str,
        host: Arc<dyn Host>,
    ) -> io::Result<Self> {
        let own = listed.into_iter().filter(|disk| disk.node == *node);
        let disks: Arc<Disks> =
            Arc::new(own.map(|disk| (disk.to_string(), Directory::new(disk.path, host.clone()))).collect());
        let acceptor = TlsAcceptor::from(Credentials::of(secret)?.for_server());
        let (listener, mut tasks) = (TcpListener::bind(&node.bindings()[..]).await?, JoinSet::new());
        for disk in disks.values().cloned() {
            tasks.spawn(tidy(disk));
        }
        tasks.spawn(accept(listener, acceptor, disks));
        Ok(Self { _tasks: tasks })
    }
}

async fn tidy(disk: Directory) {
    loop {
        sleep(TIDY_INTERVAL).await;
        let disk = disk.clone();
        _ = tokio::task::spawn_blocking(move || disk.tidy()).await;
    }
}

async fn accept(listener: TcpListener, acceptor: TlsAcceptor, disks: Arc<Disks>) {
    let [handshakes, sessions] =
        [MAX_HANDSHAKES, MAX_SESSIONS].map(|places| Arc::new(Semaphore::new(places)));
    while let Ok(turn) = handshakes.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let (acceptor, sessions, disks) = (acceptor.clone(), sessions.clone(), disks.clone());
        tokio::spawn(async move {
            let admitted = async {
                let link = handshake(&acceptor, stream).await?;
                serve(
                    Session::new(link, disks),
                    peer,
                    sessions.try_acquire_owned().map_err(io::Error::other)?,
                )
            };
            if let Err(error) = admitted.await {
                tracing::debug!(%peer, %error, "a connection to the node's port was not admitted");
            }
            drop(turn);
        });
    }
}

async fn handshake(acceptor: &TlsAcceptor, stream: TcpStream) -> io::Result<Link> {
    let (stream, tls) = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await??.into_inner();
    let socket = stream.into_std()?;
    socket.set_nonblocking(false)?;
    Link::new(tls.into(), Arc::new(socket))
}

fn serve(session: Session, peer: SocketAddr, place: OwnedSemaphorePermit) -> io::Result<()> {
    let run = move || {
        let (_place, Err(error)) = (place, session.run());
        tracing::trace!(%peer, %error, "a node's connection ended");
    };
    std::thread::Builder::new().name("node".into()).spawn(run).map(drop)
}
