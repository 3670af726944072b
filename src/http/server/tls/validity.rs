//! When a certificate is valid.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, Error, RootCertStore};

/// The last second of the year 9999, which is as late as X.509 goes.
const END_OF_TIME: u64 = 253_402_300_799;

/// While both the server's own certificate and its issuer's are. Clients find other ways round any further up.
pub fn of_chain(chain: &[CertificateDer<'_>]) -> RangeInclusive<SystemTime> {
    let (mut start, mut end) = (0, END_OF_TIME);
    for certificate in chain.iter().take(2) {
        // A verifier checks the dates first, and names the one that fails. That spares a second parser of X.509.
        for moment in [0, END_OF_TIME] {
            match complaint_at(certificate, moment) {
                Some(CertificateError::NotValidYetContext { not_before, .. }) => {
                    start = start.max(not_before.as_secs())
                }
                Some(CertificateError::ExpiredContext { not_after, .. }) => {
                    end = end.min(not_after.as_secs())
                }
                // It ends before it begins.
                Some(CertificateError::Expired) => end = 0,
                _ => {}
            }
        }
    }
    let time = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    time(start)..=time(end)
}

fn complaint_at(certificate: &CertificateDer<'_>, seconds: u64) -> Option<CertificateError> {
    let (certificate, moment) = (
        ParsedCertificate::try_from(certificate).ok()?,
        UnixTime::since_unix_epoch(Duration::from_secs(seconds)),
    );
    match verify_server_cert_signed_by_trust_anchor(&certificate, &RootCertStore::empty(), &[], moment, &[]) {
        Err(Error::InvalidCertificate(complaint)) => Some(complaint),
        _ => None,
    }
}
