//! What the status says of the server's TLS certificate.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use humantime::format_rfc3339_seconds;

use crate::config::Config;

/// A certificate is due this long before its end, or for the last quarter of a life that is short anyway.
const NOTICE: Duration = Duration::from_secs(14 * 24 * 3600);

/// The certificate in use.
#[derive(Debug, Clone)]
pub struct Certificate {
    pub validity: RangeInclusive<SystemTime>,
    /// Why the files now hold another that is not used.
    pub refused_renewal: Option<String>,
}

impl Certificate {
    /// Where the server keeps a copy of it, since the file that it came from may change.
    pub fn path_of_copy(config: &Config) -> PathBuf {
        config.data_dir.join("certificate-in-use.der")
    }

    /// What is wrong with its dates, or soon will be.
    pub(super) fn lapse(&self, now: SystemTime) -> Option<String> {
        let (&start, &end) = (self.validity.start(), self.validity.end());
        let notice = NOTICE.min(end.duration_since(start).unwrap_or_default() / 4);
        let (state, time) = match end.duration_since(now) {
            Err(_) => ("expired", end),
            Ok(_) if now < start => ("becomes valid only", start),
            Ok(left) if left < notice => ("expires", end),
            Ok(_) => return None,
        };
        Some(format!(
            "the TLS certificate {state} at {}; put another in tls_certificate",
            format_rfc3339_seconds(time)
        ))
    }

    pub(super) fn warnings(&self, now: SystemTime) -> impl Iterator<Item = String> {
        let kept = self
            .refused_renewal
            .as_ref()
            .map(|cause| format!("the former TLS certificate is still in use: {cause}"));
        self.lapse(now).into_iter().chain(kept)
    }
}
