//! Which certificates the command line accepts from a server.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// Accepts those that the file's certificates vouch for, and these themselves, as one that is self-signed needs.
pub fn in_authorities(file: &Path) -> anyhow::Result<ClientConfig> {
    let (certificates, mut roots) = (read(file)?, RootCertStore::empty());
    roots.add_parsable_certificates(certificates.iter().cloned());
    let authorities = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()?).build();
    settings(certificates, Some(authorities.context("it has no usable certificate")?))
}

/// Accepts only the first certificate of the file, and the one that the server has kept if it could not use that.
/// Any name will do: a server's own seldom names 127.0.0.1.
pub fn in_own_certificate(file: &Path, in_use: &Path) -> anyhow::Result<ClientConfig> {
    let kept = std::fs::read(in_use).ok().map(CertificateDer::from);
    let known = Vec::from_iter(read(file).into_iter().flatten().take(1).chain(kept));
    ensure!(!known.is_empty(), "it cannot be read");
    settings(known, None)
}

fn read(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let bytes = std::fs::read(file)?;
    let text = encoding_rs::UTF_8.decode(&bytes).0;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.ok().context("it is damaged or cut short")?;
    ensure!(!certificates.is_empty(), "it has no certificate in PEM form");
    Ok(certificates)
}

fn settings(
    known: Vec<CertificateDer<'static>>,
    authorities: Option<Arc<WebPkiServerVerifier>>,
) -> anyhow::Result<ClientConfig> {
    let provider = provider()?;
    let verifier = Verifier { known, authorities, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

fn provider() -> anyhow::Result<Arc<CryptoProvider>> {
    crate::install_tls_provider();
    CryptoProvider::get_default().cloned().context("TLS is not set up")
}

#[derive(Debug)]
struct Verifier {
    known: Vec<CertificateDer<'static>>,
    authorities: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        offered: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match &self.authorities {
            _ if self.known.iter().any(|known| known[..] == offered[..]) => {
                Ok(ServerCertVerified::assertion())
            }
            Some(authorities) => authorities.verify_server_cert(offered, chain, name, ocsp, now),
            None => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
