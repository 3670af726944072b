//! Whether a request names its bucket in its host or in its path.

use std::net::IpAddr;

use axum::http::header::HOST;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use s3s::{S3Result, s3_error};

use crate::conditions::joined;
use crate::origin::Origin;
use crate::s3::names::bucket_id;
use crate::service::{Service, ServiceError};

/// The entry of a bucket's metadata that has a host which begins with its name, and yet is in path style.
pub const PATH_STYLE_HOST: &str = "path-style-host";

/// The limit of DNS. What stands before each dot may be looked up as a bucket.
const MAX_NAME_BYTES: usize = 255;

/// In lower case, and without the port. It is empty if the client gave an address.
pub struct Host(String);

/// A request's URL as its client has it, without the query.
pub fn url_of(head: &Parts, service: &Service) -> String {
    let is_secure = Origin::of(&head.headers, &head.extensions, &service.config).is_secure;
    let host = joined(&head.headers, HOST).unwrap_or_default();
    format!("{}://{host}{}", if is_secure { "https" } else { "http" }, head.uri.path())
}

impl Host {
    pub fn of(head: &Parts) -> S3Result<Self> {
        let mut hosts = head.headers.get_all(HOST).iter();
        let authority = match (hosts.next(), hosts.next()) {
            (Some(host), None) => Authority::try_from(host.as_bytes()).ok(),
            _ => None,
        };
        let authority = authority.filter(|authority| authority.host().len() <= MAX_NAME_BYTES);
        let authority = authority.ok_or_else(|| s3_error!(InvalidRequest, "one valid Host is needed"))?;
        let name = authority.host().trim_end_matches('.');
        let is_address = name.starts_with('[') || name.parse::<IpAddr>().is_ok();
        Ok(Self(if is_address { String::new() } else { name.to_ascii_lowercase() }))
    }

    /// The bucket of `BUCKET.DOMAIN`.
    pub fn bucket_under(&self, domain: Option<&str>) -> S3Result<Option<&str>> {
        let bucket = domain.and_then(|domain| self.0.strip_suffix(domain)?.strip_suffix('.'));
        bucket.map(|bucket| bucket_id(bucket).map(|_| bucket)).transpose()
    }

    /// The host's name, if it could be mistaken for a virtual host of this bucket.
    pub fn resembling(&self, bucket: &str) -> Option<&str> {
        self.fronts().any(|front| front == bucket).then_some(&self.0)
    }

    /// Without `s3_domain`, `box.example.com/a/b` is the key `b` in `a` to one client, and the key `a/b` in
    /// `box` to another. If there is a bucket `box`, we do not guess, unless the path names it too, or it
    /// was made through this very host.
    pub async fn check_unambiguous(&self, service: &Service, path: &str) -> S3Result<()> {
        if service.config.s3_domain.is_some() {
            return Ok(());
        }
        for front in self.fronts().filter(|front| path.split('/').nth(1) != Some(front)) {
            let Ok(id) = bucket_id(front) else { continue };
            let bucket = match service.index.find(&id).await {
                Err(ServiceError::NoSuchMessage(_)) => continue,
                found => found?,
            };
            if bucket.head.metadata.get(PATH_STYLE_HOST) != Some(&self.0) {
                let host = &self.0;
                let domain = &host[front.len() + 1..];
                return Err(s3_error!(
                    InvalidRequest,
                    "the host begins with the name of the bucket {front}, and the server has no s3_domain; \
                     set that to {domain} if buckets are hosts, or to {host} if they are in the path"
                ));
            }
        }
        Ok(())
    }

    /// What stands before each dot.
    fn fronts(&self) -> impl Iterator<Item = &str> {
        self.0.match_indices('.').map(|(dot, _)| &self.0[..dot])
    }
}
