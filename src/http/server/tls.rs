//! The server's certificate, kept up to date with its files, and the handshake.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{InconsistentKeys, ServerConfig};
use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::config::Config;
use crate::http::connection::Connection;
use crate::http::problem::CONTENT_TYPE_PROBLEM;
use crate::service::blocking;

/// The files are compared by their contents, since a renewal may swap a link or keep the times.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

const MAX_FILE_BYTES: u64 = 1 << 20;

const NOT_TLS: &str = r#"{"type":"about:blank","title":"Bad Request","status":400,"code":"invalid_request","detail":"this port speaks TLS; use https:// in place of http://"}"#;

#[derive(Debug)]
pub struct Tls {
    files: Files,
    /// What the first settings were made of.
    first_pair: blake3::Hash,
    current: Mutex<Arc<ServerConfig>>,
}

#[derive(Debug, Clone)]
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Tls {
    pub async fn of(config: &Config) -> anyhow::Result<Option<Arc<Self>>> {
        let (Some(certificate), Some(key)) = (config.tls_certificate.clone(), config.tls_key.clone()) else {
            return Ok(None);
        };
        crate::install_tls_provider();
        let files = Files { certificate, key };
        blocking(move || {
            let pair = files.read()?;
            let current = Mutex::new(files.parse(&pair)?);
            Ok(Some(Arc::new(Self { files, first_pair: digest(&pair), current })))
        })
        .await?
    }

    /// Takes up each new pair of files that works. Open connections keep the one that they began with.
    pub async fn follow_files(self: Arc<Self>) {
        let (mut loaded, mut complaint) = (self.first_pair, None);
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let tls = self.clone();
            let Ok(outcome) = blocking(move || tls.reload_unless(loaded)).await else { continue };
            match outcome.map_err(|error| format!("{error:#}")) {
                Ok(pair) => (loaded, complaint) = (pair, None),
                Err(cause) if complaint.as_ref() == Some(&cause) => {}
                Err(cause) => {
                    tracing::warn!(%cause, "keeping the former TLS certificate");
                    complaint = Some(cause);
                }
            }
        }
    }

    fn reload_unless(&self, loaded: blake3::Hash) -> anyhow::Result<blake3::Hash> {
        let pair = self.files.read()?;
        if digest(&pair) != loaded {
            let renewed = self.files.parse(&pair)?;
            *self.current.lock() = renewed;
            tracing::info!("loaded a new TLS certificate");
        }
        Ok(digest(&pair))
    }

    /// The caller limits how long this may take. A client that speaks plain HTTP is told so.
    pub async fn handshake(&self, mut connection: Connection) -> io::Result<TlsStream<Connection>> {
        if connection.first_byte().await?.is_ascii_alphabetic() {
            let length = NOT_TLS.len();
            let answer = format!(
                "HTTP/1.1 400 Bad Request\r\ncontent-type: {CONTENT_TYPE_PROBLEM}\r\n\
                 content-length: {length}\r\nconnection: close\r\n\r\n{NOT_TLS}"
            );
            connection.write_all(answer.as_bytes()).await?;
            connection.shutdown().await?;
            return Err(io::Error::other("the client spoke plain HTTP"));
        }
        let acceptor = TlsAcceptor::from(self.current.lock().clone());
        acceptor.accept(connection).await
    }
}

impl Files {
    fn read(&self) -> anyhow::Result<[String; 2]> {
        Ok([read_text("tls_certificate", &self.certificate)?, read_text("tls_key", &self.key)?])
    }

    /// The parser's own errors are left out, since they may quote a key.
    fn parse(&self, [certificates, key]: &[String; 2]) -> anyhow::Result<Arc<ServerConfig>> {
        let certificate_file = format!("tls_certificate {}", self.certificate.display());
        let key_file = format!("tls_key {}", self.key.display());
        let Ok(chain) =
            CertificateDer::pem_slice_iter(certificates.as_bytes()).collect::<Result<Vec<_>, _>>()
        else {
            bail!("{certificate_file} is damaged or cut short");
        };
        ensure!(
            !chain.is_empty(),
            "{certificate_file} has no certificate in PEM form, which starts with -----BEGIN CERTIFICATE-----"
        );
        ensure!(
            !key.contains("ENCRYPTED"),
            "{key_file} has a passphrase; write a copy without one with `openssl pkey`"
        );
        let Ok(key) = PrivateKeyDer::from_pem_slice(key.as_bytes()) else {
            bail!("{key_file} has no whole private key in PEM form");
        };
        let explain = |error| match error {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => anyhow!(
                "{key_file} is not the key of the first certificate in {certificate_file}; the server's own must come before its chain"
            ),
            rustls::Error::InvalidCertificate(cause) => {
                anyhow!("{certificate_file} does not start with a usable X.509 v3 certificate: {cause}")
            }
            _ => anyhow!("{key_file} is not a key for RSA with 2048 to 4096 bits, P-256, P-384 or Ed25519"),
        };
        let provider = CryptoProvider::get_default().context("TLS is not set up")?.clone();
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let mut settings = builder.with_no_client_auth().with_single_cert(chain, key).map_err(explain)?;
        settings.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Ok(Arc::new(settings))
    }
}

fn digest(pair: &[String; 2]) -> blake3::Hash {
    blake3::hash(pair.join("\0").as_bytes())
}

/// A byte-order mark decides the encoding, as some editors save one.
fn read_text(setting: &str, path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {setting} {}", path.display()))?;
    ensure!(
        length as u64 <= MAX_FILE_BYTES,
        "{setting} {} is over 1 MiB, so it is hardly PEM",
        path.display()
    );
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}
