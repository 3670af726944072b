//! Which certificates the command line accepts from a server.

use std::path::Path;

use anyhow::{Context, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{CertificateError, ClientConfig, RootCertStore};

use crate::tls::Verifier;

/// Accepts those that the file's certificates vouch for, and these themselves, as one that is self-signed needs.
pub fn in_authorities(file: &Path) -> anyhow::Result<ClientConfig> {
    let (certificates, mut roots) = (read(file)?, RootCertStore::empty());
    roots.add_parsable_certificates(certificates.iter().cloned());
    ensure!(!roots.is_empty(), "it has no usable certificate");
    Ok(settings(certificates, Some(roots)))
}

/// Accepts only the first certificate of the file, and the one that the server has kept if it could not use that.
/// Any name will do: a server's own seldom names 127.0.0.1.
pub fn in_own_certificate(file: &Path, in_use: &Path) -> anyhow::Result<ClientConfig> {
    let kept = std::fs::read(in_use).ok().map(CertificateDer::from);
    let known = Vec::from_iter(read(file).into_iter().flatten().take(1).chain(kept));
    ensure!(!known.is_empty(), "it cannot be read");
    Ok(settings(known, None))
}

fn read(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let bytes = std::fs::read(file)?;
    let text = encoding_rs::UTF_8.decode(&bytes).0;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.ok().context("it is damaged or cut short")?;
    ensure!(!certificates.is_empty(), "it has no certificate in PEM form");
    Ok(certificates)
}

fn settings(known: Vec<CertificateDer<'static>>, authorities: Option<RootCertStore>) -> ClientConfig {
    let verifier = Verifier::new(move |offer| match &authorities {
        _ if known.iter().any(|known| known[..] == offer.certificate[..]) => Ok(()),
        Some(roots) => offer.check_chain(roots).and_then(|()| offer.check_name()),
        None => Err(CertificateError::UnknownIssuer.into()),
    });
    verifier.for_client().with_no_client_auth()
}
