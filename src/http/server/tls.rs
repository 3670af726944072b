//! The server's certificate, kept up to date with its files, and the handshake.

mod validity;

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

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
use crate::service::{Certificate, Service, blocking};

/// The files are compared by their contents, since a renewal may swap a link or keep the times.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

const MAX_FILE_BYTES: u64 = 1 << 20;

const NOT_TLS: &str = r#"{"type":"about:blank","title":"Bad Request","status":400,"code":"invalid_request","detail":"this port speaks TLS; use https:// in place of http://"}"#;

#[derive(Debug)]
pub struct Tls {
    files: Files,
    current: Mutex<Arc<Pair>>,
}

/// A certificate and its key, ready for use.
#[derive(Debug)]
struct Pair {
    settings: Arc<ServerConfig>,
    /// Of the two files.
    digest: blake3::Hash,
    certificate: CertificateDer<'static>,
    validity: RangeInclusive<SystemTime>,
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
            let current = Mutex::new(Arc::new(files.parse(&files.read()?)?));
            Ok(Some(Arc::new(Self { files, current })))
        })
        .await?
    }

    /// Tells the status, and the commands on this machine, which certificate is in use.
    pub async fn announce(&self, service: &Service) {
        self.tell_status(service, None);
        let (pair, path) = (self.current.lock().clone(), Certificate::path_of_copy(&service.config));
        if let Ok(Err(error)) = blocking(move || publish(&pair.certificate, &path)).await {
            tracing::warn!(%error, "cannot note the TLS certificate in the data directory");
        }
    }

    fn tell_status(&self, service: &Service, refused_renewal: Option<String>) {
        let validity = self.current.lock().validity.clone();
        service.monitor.note_certificate(Certificate { validity, refused_renewal });
    }

    /// Takes up each new pair of files that works. Open connections keep the one that they began with.
    pub async fn follow_files(self: Arc<Self>, service: Arc<Service>) {
        let mut complaint = None;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let tls = self.clone();
            let Ok(outcome) = blocking(move || tls.reload()).await else { continue };
            let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
            if matches!(outcome, Ok(true)) {
                self.announce(&service).await;
            } else if cause != complaint {
                cause.iter().for_each(|cause| tracing::warn!(%cause, "keeping the former TLS certificate"));
                self.tell_status(&service, cause.clone());
            }
            complaint = cause;
        }
    }

    /// Returns whether it has taken up another pair.
    fn reload(&self) -> anyhow::Result<bool> {
        let (texts, current, now) = (self.files.read()?, self.current.lock().clone(), SystemTime::now());
        if digest(&texts) == current.digest {
            return Ok(false);
        }
        let renewed = self.files.parse(&texts)?;
        let [start, end] = [renewed.validity.start(), renewed.validity.end()]
            .map(|&time| humantime::format_rfc3339_seconds(time));
        ensure!(
            renewed.validity.contains(&now) || !current.validity.contains(&now),
            "tls_certificate {} {}; it is valid from {start} to {end}",
            self.files.certificate.display(),
            if now > *renewed.validity.end() { "has expired" } else { "is not valid yet" }
        );
        *self.current.lock() = Arc::new(renewed);
        tracing::info!(valid_until = %end, "loaded a new TLS certificate");
        Ok(true)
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
        let acceptor = TlsAcceptor::from(self.current.lock().settings.clone());
        acceptor.accept(connection).await
    }
}

impl Files {
    fn read(&self) -> anyhow::Result<[String; 2]> {
        Ok([read_text("tls_certificate", &self.certificate)?, read_text("tls_key", &self.key)?])
    }

    /// The parser's own errors are left out, since they may quote a key.
    fn parse(&self, texts: &[String; 2]) -> anyhow::Result<Pair> {
        let [certificates, key] = texts;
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
        let (certificate, validity) = (chain[0].clone(), validity::of_chain(&chain));
        let mut settings = builder.with_no_client_auth().with_single_cert(chain, key).map_err(explain)?;
        settings.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Ok(Pair { settings: Arc::new(settings), digest: digest(texts), certificate, validity })
    }
}

fn publish(certificate: &CertificateDer<'_>, path: &Path) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(certificate)?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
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
