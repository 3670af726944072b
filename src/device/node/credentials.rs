//! TLS between nodes. All of them derive one key pair from the cluster's secret, and each end accepts only that key.

use std::io;
use std::sync::Arc;

use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, CipherSuite, ClientConfig, ServerConfig};

use crate::tls::{Verifier, provider};

/// It changes with the protocol, so that nodes which would misunderstand each other do not connect.
const PROTOCOL: &[u8] = b"tannery/1";

const KEY_CONTEXT: &str = "tannery 2027-01 the key of a cluster's nodes";

/// What precedes the seed of an Ed25519 key in PKCS #8, by RFC 8410.
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub(super) struct Credentials(Arc<CertifiedKey>);

impl Credentials {
    pub fn of(secret: &str) -> io::Result<Self> {
        let seed = blake3::derive_key(KEY_CONTEXT, secret.as_bytes());
        let private = PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], &seed].concat());
        let key = provider().key_provider.load_private_key(private.into()).map_err(io::Error::other)?;
        let public = key.public_key().ok_or_else(|| io::Error::other("the key has no public half"))?.to_vec();
        Ok(Self(Arc::new(CertifiedKey::new(vec![public.into()], key))))
    }

    pub fn for_client(&self) -> Arc<ClientConfig> {
        let own = AlwaysResolvesClientRawPublicKeys::new(self.0.clone());
        let mut settings = self.verifier().for_client().with_client_cert_resolver(Arc::new(own));
        settings.alpn_protocols = vec![PROTOCOL.into()];
        settings.resumption = Resumption::disabled();
        Arc::new(settings)
    }

    pub fn for_server(&self) -> Arc<ServerConfig> {
        let mut quickest_first = Arc::unwrap_or_clone(provider());
        quickest_first
            .cipher_suites
            .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
        let mut settings = ServerConfig::builder_with_provider(quickest_first.into())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider has it")
            .with_client_cert_verifier(Arc::new(self.verifier()))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.0.clone())));
        settings.alpn_protocols = vec![PROTOCOL.into()];
        settings.send_tls13_tickets = 0;
        settings.ignore_client_order = true;
        Arc::new(settings)
    }

    fn verifier(&self) -> Verifier {
        let own = self.0.cert[0].clone();
        let verifier = Verifier::new(move |offer| match offer.certificate[..] == own[..] {
            true => Ok(()),
            false => Err(CertificateError::UnknownIssuer.into()),
        });
        verifier.of_bare_keys()
    }
}
