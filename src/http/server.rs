//! Starting the server, accepting connections, and draining them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower::ServiceExt;

use super::connection::Connection;
use super::sign_in::SignIn;
use crate::config::{Config, Token};
use crate::host::RealHost;
use crate::s3;
use crate::service::{Service, blocking};

/// Accepting fails when descriptors run out, and retrying at once would spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Server {
    native: Port,
    s3: Option<Port>,
    service: Arc<Service>,
    sign_in: Arc<SignIn>,
}

#[derive(Debug)]
struct Port {
    listener: TcpListener,
    router: Router,
}

impl Server {
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let listen = config.listen;
        if !listen.ip().to_canonical().is_loopback()
            && config.api_token.is_none()
            && !config.allow_unauthenticated
        {
            bail!(
                "anyone who can reach {listen} could read and delete messages; set TANNERY_API_TOKEN, or opt in with --allow-unauthenticated"
            );
        }
        let s3_settings = s3::Settings::of(&config)?;
        let (given_token, token_path) = (config.admin_token.clone(), config.admin_token_path());
        let service = Service::start(config, Arc::new(RealHost)).await?;
        let admin_token = match given_token {
            Some(token) => token,
            None => blocking(move || stored_token(&token_path)).await??,
        };
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("cannot listen on {listen}; choose another address with --listen"))?;
        let (sign_in, requests) =
            (Arc::<SignIn>::default(), Arc::new(Semaphore::new(service.config.max_requests)));
        let router = super::router(service.clone(), admin_token, sign_in.clone(), requests.clone());
        let native = Port { listener, router };
        let Some(settings) = s3_settings else { return Ok(Self { native, s3: None, service, sign_in }) };
        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}; choose another s3_listen", settings.listen))?;
        let door = s3::Door::new(service.clone(), settings, requests);
        let router = Router::new().fallback(super::observe::handle_s3).with_state((service.clone(), door));
        Ok(Self { native, s3: Some(Port { listener, router }), service, sign_in })
    }

    /// A link that signs the page in as the admin, once. A server that other machines can reach has none.
    pub fn sign_in_link(&self) -> Option<String> {
        let address = self.address().ok().filter(|address| address.ip().to_canonical().is_loopback())?;
        Some(format!("http://{address}/#sign-in={}", self.sign_in.invite()))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.native.listener.local_addr()
    }

    pub fn s3_address(&self) -> io::Result<Option<SocketAddr>> {
        self.s3.as_ref().map(|port| port.listener.local_addr()).transpose()
    }

    /// Serves until `stop`, then gives requests in progress the shutdown time-out to finish.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let Self { native, s3, service, .. } = self;
        let config = &service.config;
        let background = service.background.start();
        let (connections, places) =
            (GracefulShutdown::new(), Arc::new(Semaphore::new(config.max_connections)));
        let mut protocol = http1::Builder::new();
        protocol.timer(TokioTimer::new()).header_read_timeout(config.idle_timeout);
        let mut stop = pin!(stop);
        loop {
            let (stream, peer, router, place) = tokio::select! {
                accepted = accept(&native, s3.as_ref(), &places) => accepted,
                () = &mut stop => break,
            };
            let stream = TokioIo::new(Connection::new(stream, config.idle_timeout));
            let answer = service_fn(move |mut request: hyper::Request<_>| {
                request.extensions_mut().insert(ConnectInfo(peer));
                router.clone().oneshot(request)
            });
            let connection = connections.watch(protocol.serve_connection(stream, answer));
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(?error, "a connection ended early");
                }
                drop(place);
            });
        }
        drop((native, s3));
        tracing::info!(connections = connections.count(), "draining");
        if tokio::time::timeout(config.shutdown_timeout, connections.shutdown()).await.is_err() {
            tracing::warn!("shutdown_timeout passed; cutting off the remaining requests");
        }
        drop(background);
        service.background.stop().await;
    }
}

/// The next connection to either port. They share the places.
async fn accept(
    native: &Port,
    s3: Option<&Port>,
    places: &Arc<Semaphore>,
) -> (TcpStream, SocketAddr, Router, Option<OwnedSemaphorePermit>) {
    let place = places.clone().acquire_owned().await.ok();
    loop {
        let (accepted, port) = tokio::select! {
            accepted = native.listener.accept() => (accepted, native),
            Some(both) = async { Some((s3?.listener.accept().await, s3?)) } => both,
        };
        match accepted {
            Ok((stream, peer)) => {
                _ = stream.set_nodelay(true);
                return (stream, peer, port.router.clone(), place);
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
