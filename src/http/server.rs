//! Starting the server, accepting connections, and draining them.

mod tls;

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use tls::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tower::ServiceExt;

use super::connection::Connection;
use super::sign_in::SignIn;
use crate::config::{Config, ConfigError, Token};
use crate::device::DiskServer;
use crate::host::RealHost;
use crate::s3;
use crate::service::{Lobby, Seat, Service, blocking};

/// Accepting fails when descriptors run out, and retrying at once would spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Or `idle_timeout`, if that is shorter.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Anyone can make every connection hold this much. S3 itself takes 8 KiB of headers.
const MAX_HEAD_BYTES: usize = 32 << 10;

trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

#[derive(Debug)]
pub struct Server {
    tls: Option<Arc<Tls>>,
    native: Port,
    s3: Option<Port>,
    service: Arc<Service>,
    sign_in: Arc<SignIn>,
    disks: Option<DiskServer>,
}

#[derive(Debug)]
struct Port {
    listener: TcpListener,
    router: Router,
}

impl Server {
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let listen = config.listen;
        config.check_ports()?;
        let s3_settings = s3::Settings::of(&config).map_err(ConfigError::unusable)?;
        let tls = Tls::of(&config).await.map_err(ConfigError::unusable)?;
        let (given_token, token_path) = (config.admin_token.clone(), config.admin_token_path());
        let (service, disks) = Service::start_with_others(config, Arc::new(RealHost)).await?;
        if let Some(tls) = &tls {
            tls.announce(&service).await;
        }
        let admin_token = match given_token {
            Some(token) => token,
            None => blocking(move || stored_token(&token_path)).await??,
        };
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("cannot listen on {listen}; choose another address with --listen"))?;
        let sign_in = Arc::<SignIn>::default();
        let router = super::router(service.clone(), admin_token, sign_in.clone());
        let native = Port { listener, router };
        let Some(settings) = s3_settings else {
            return Ok(Self { tls, native, s3: None, service, sign_in, disks });
        };
        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}; choose another s3_listen", settings.listen))?;
        let door = s3::Door::new(service.clone());
        let router = Router::new().fallback(super::observe::handle_s3).with_state((service.clone(), door));
        Ok(Self { tls, native, s3: Some(Port { listener, router }), service, sign_in, disks })
    }

    /// A link that signs the page in as the admin, once. A server that other machines can reach has none.
    pub fn sign_in_link(&self) -> Option<String> {
        let address = self.address().ok().filter(|address| address.ip().to_canonical().is_loopback())?;
        Some(format!("{}://{address}/#sign-in={}", self.scheme(), self.sign_in.invite()))
    }

    /// It is the same for both ports.
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.native.listener.local_addr()
    }

    pub fn s3_address(&self) -> io::Result<Option<SocketAddr>> {
        self.s3.as_ref().map(|port| port.listener.local_addr()).transpose()
    }

    /// Serves until `stop`, then gives requests in progress the shutdown time-out to finish.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let Self { tls, native, s3, service, disks: _disks, .. } = self;
        let config = &service.config;
        let mut background = service.background.start();
        if let Some(tls) = &tls {
            background.spawn(tls.clone().follow_files(service.clone()));
        }
        // Dropping the sender ends the handshakes, which have no request to finish.
        let (accepting, handshake_timeout) =
            (watch::Sender::new(()), config.idle_timeout.min(HANDSHAKE_TIMEOUT));
        let (connections, lobby) = (GracefulShutdown::new(), Lobby::new(config.max_connections));
        let mut protocol = http1::Builder::new();
        protocol
            .timer(TokioTimer::new())
            .header_read_timeout(config.idle_timeout)
            .max_header_size(MAX_HEAD_BYTES);
        let mut stop = pin!(stop);
        loop {
            let (stream, peer, router, seat) = tokio::select! {
                accepted = accept(&native, s3.as_ref(), &lobby) => accepted,
                () = &mut stop => break,
            };
            let (connection, guest) = (Connection::new(stream, config.idle_timeout), seat.guest.clone());
            let answer = service_fn(move |mut request: hyper::Request<_>| {
                // A proxy sends many people's requests on one connection.
                guest.doubt();
                request.extensions_mut().insert(guest.clone());
                request.extensions_mut().insert(ConnectInfo(peer));
                router.clone().oneshot(request)
            });
            let (tls, protocol, watcher) = (tls.clone(), protocol.clone(), connections.watcher());
            let accepting = accepting.subscribe();
            let serve = async move {
                let stream = match secure(connection, tls, handshake_timeout, accepting).await {
                    Ok(stream) => TokioIo::new(stream),
                    Err(error) => return tracing::debug!(%peer, %error, "a TLS handshake failed"),
                };
                if let Err(error) = watcher.watch(protocol.serve_connection(stream, answer)).await {
                    tracing::debug!(?error, "a connection ended early");
                }
            };
            tokio::spawn(async move {
                tokio::select! {
                    () = serve => {}
                    () = seat.guest.dismissal() => tracing::debug!(%peer, "a stranger's connection made room"),
                }
                drop(seat);
            });
        }
        drop((native, s3, accepting));
        tracing::info!(connections = connections.count(), "draining");
        if tokio::time::timeout(config.shutdown_timeout, connections.shutdown()).await.is_err() {
            tracing::warn!("shutdown_timeout passed; cutting off the remaining requests");
        }
        service.background.flush_log().await;
        drop(background);
        service.background.stop().await;
    }
}

/// The connection inside TLS, if that is on.
async fn secure(
    connection: Connection,
    tls: Option<Arc<Tls>>,
    timeout: Duration,
    mut accepting: watch::Receiver<()>,
) -> io::Result<Box<dyn Transport>> {
    let Some(tls) = tls else { return Ok(Box::new(connection)) };
    tokio::select! {
        stream = tokio::time::timeout(timeout, Box::pin(tls.handshake(connection))) => Ok(Box::new(stream??)),
        _ = accepting.changed() => Err(io::Error::other("the server is stopping")),
    }
}

/// The next connection to either port. They share the places.
async fn accept(native: &Port, s3: Option<&Port>, lobby: &Lobby) -> (TcpStream, SocketAddr, Router, Seat) {
    loop {
        let (accepted, port) = tokio::select! {
            accepted = native.listener.accept() => (accepted, native),
            Some(both) = async { Some((s3?.listener.accept().await, s3?)) } => both,
        };
        match accepted {
            Ok((stream, peer)) => {
                _ = stream.set_nodelay(true);
                return (stream, peer, port.router.clone(), lobby.seat().await);
            }
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        tokio::time::sleep(ACCEPT_RETRY).await;
    }
}

/// The token in the file, which is made if there is none.
fn stored_token(path: &Path) -> anyhow::Result<Token> {
    let load = || match fs::read_to_string(path) {
        Ok(secret) if !secret.trim().is_empty() => Ok(Token::new(secret.trim())),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => {
            let (secret, directory) =
                (hex::encode(rand::random::<[u8; 24]>()), path.parent().unwrap_or(path));
            // A temporary file has mode 0600 from the start.
            let mut file = tempfile::NamedTempFile::new_in(directory)?;
            writeln!(file, "{secret}")?;
            file.as_file().sync_all()?;
            file.persist(path)?;
            File::open(directory)?.sync_all()?;
            Ok(Token::new(&secret))
        }
    };
    load().with_context(|| format!("cannot use the admin token in {}", path.display()))
}
