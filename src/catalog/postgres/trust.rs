//! Which certificates are accepted from PostgreSQL.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use sqlx::Error;

use super::{Mode, Pem, Target};
use crate::tls::Verifier;

impl Target {
    /// Reads files, and so blocks.
    pub(super) fn tls_settings(&self) -> sqlx::Result<ClientConfig> {
        let (roots, mode) = (self.roots.as_ref().map(read_roots).transpose()?, self.mode);
        let verifier = Verifier::new(move |offer| match &roots {
            // Only the modes that do not verify may be without them.
            None => Ok(()),
            Some(roots) if mode == Mode::VerifyFull => {
                offer.check_chain(roots).and_then(|()| offer.check_name())
            }
            Some(roots) => offer.check_chain(roots),
        });
        let builder = verifier.for_client();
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
