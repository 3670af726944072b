//! Which certificates are accepted from PostgreSQL.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use sqlx::Error;

use super::{Mode, Pem, Target};

impl Target {
    /// Reads files, and so blocks.
    pub(super) fn tls_settings(&self) -> sqlx::Result<ClientConfig> {
        crate::install_tls_provider();
        let provider = CryptoProvider::get_default().expect("it has just been installed").clone();
        let verifier = Verifier {
            roots: self.roots.as_ref().map(read_roots).transpose()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Tls(error.into()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some([certificate, key]) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        // The parser's own error may quote the key.
        let key = PrivateKeyDer::from_pem_slice(&key.read()?)
            .map_err(|_| Error::Configuration("sslkey has no private key in PEM form".into()))?;
        builder
            .with_client_auth_cert(read_certificates(certificate, "sslcert")?, key)
            .map_err(|error| Error::Tls(error.into()))
    }
}

fn read_certificates(pem: &Pem, parameter: &str) -> sqlx::Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&pem.read()?).collect();
    certificates.map_err(|_| Error::Tls(format!("{parameter} is damaged or cut short").into()))
}

fn read_roots(pem: &Pem) -> sqlx::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_certificates(pem, "sslrootcert")?);
    match roots.is_empty() {
        true => Err(Error::Tls("sslrootcert has no usable certificate in PEM form".into())),
        false => Ok(roots),
    }
}

#[derive(Debug)]
struct Verifier {
    /// Only the modes that do not verify may be without them, and then accept any certificate.
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        offered: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let offered = ParsedCertificate::try_from(offered)?;
            verify_server_cert_signed_by_trust_anchor(&offered, roots, chain, now, self.algorithms.all)?;
            if self.checks_name {
                verify_server_name(&offered, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
