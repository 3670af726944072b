//! Judging the other end of a TLS connection, where the usual authorities are not the judges.

use std::fmt;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

pub fn provider() -> Arc<CryptoProvider> {
    crate::install_tls_provider();
    CryptoProvider::get_default().expect("it has just been installed").clone()
}

/// What the other end presents.
pub struct Offer<'a> {
    pub certificate: &'a CertificateDer<'a>,
    pub chain: &'a [CertificateDer<'a>],
    /// The name by which a server was called. A client has none.
    pub name: Option<&'a ServerName<'a>>,
    pub now: UnixTime,
}

type Check = dyn Fn(Offer<'_>) -> Result<(), Error> + Send + Sync;

/// Accepts whoever passes a check, and proves to have the key that was offered.
pub struct Verifier {
    check: Box<Check>,
    /// Whether a bare public key takes the certificate's place, as in RFC 7250.
    takes_bare_keys: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(check: impl Fn(Offer<'_>) -> Result<(), Error> + Send + Sync + 'static) -> Self {
        let algorithms = provider().signature_verification_algorithms;
        Self { check: Box::new(check), takes_bare_keys: false, algorithms }
    }

    pub fn of_bare_keys(self) -> Self {
        Self { takes_bare_keys: true, ..self }
    }

    /// The settings of a client that judges servers so.
    pub fn for_client(self) -> ConfigBuilder<ClientConfig, WantsClientCert> {
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        builder.expect("the provider has them").dangerous().with_custom_certificate_verifier(Arc::new(self))
    }
}

/// The part that is the same for servers and clients, though rustls has it in two traits.
macro_rules! proof_of_possession {
    () => {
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
            use rustls::crypto::{verify_tls13_signature, verify_tls13_signature_with_raw_key};
            if self.takes_bare_keys {
                let key = certificate.as_ref().into();
                verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
            } else {
                verify_tls13_signature(message, certificate, signature, &self.algorithms)
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }

        fn requires_raw_public_keys(&self) -> bool {
            self.takes_bare_keys
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        (self.check)(Offer { certificate, chain, name: Some(name), now })?;
        Ok(ServerCertVerified::assertion())
    }

    proof_of_possession!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        (self.check)(Offer { certificate, chain, name: None, now })?;
        Ok(ClientCertVerified::assertion())
    }

    proof_of_possession!();
}

impl fmt::Debug for Verifier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Verifier")
    }
}

impl Offer<'_> {
    /// Fails unless one of the roots vouches for the certificate.
    pub fn check_chain(&self, roots: &rustls::RootCertStore) -> Result<(), Error> {
        let (offered, algorithms) =
            (self.certificate.try_into()?, provider().signature_verification_algorithms);
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &offered,
            roots,
            self.chain,
            self.now,
            algorithms.all,
        )
    }

    /// Fails unless the certificate is for the name that was called.
    pub fn check_name(&self) -> Result<(), Error> {
        let name = self.name.ok_or(Error::UnsupportedNameType)?;
        rustls::client::verify_server_name(&self.certificate.try_into()?, name)
    }
}
