//! Making one connection to a catalog.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use sqlx::any::AnyConnectOptions;
use sqlx::{AnyConnection, ConnectOptions};

use super::postgres::{Link, Members, Target, calls_for_another_attempt};
use super::{CatalogAddress, Result};

#[derive(Clone)]
pub(super) enum Dialer {
    /// With the driver's URL.
    Sqlite(String),
    Postgres(Arc<Members>),
}

impl Dialer {
    pub fn new(address: &CatalogAddress) -> Result<Self> {
        Ok(match address {
            CatalogAddress::Sqlite(path) => {
                // With the dot, SQLite cannot take a relative path for a URI or for `:memory:`.
                let path = PathBuf::from(".").join(path);
                let path = percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
                Self::Sqlite(format!("sqlite:{path}?mode=rwc"))
            }
            CatalogAddress::Postgres(urls) => Self::Postgres(Members::follow(urls)?),
        })
    }

    pub async fn dial(&self) -> sqlx::Result<AnyConnection> {
        match self {
            Self::Sqlite(url) => connect_to(url).await,
            Self::Postgres(members) => members.primary().await.target.dial().await,
        }
    }

    /// Waits until there is a primary that can be believed. A connection from an earlier term leads to a former one.
    pub async fn term(&self) -> u64 {
        match self {
            Self::Sqlite(_) => 0,
            Self::Postgres(members) => members.primary().await.term,
        }
    }
}

impl Target {
    pub(super) async fn dial(self: &Arc<Self>) -> sqlx::Result<AnyConnection> {
        let (link, other) = self.links();
        let first = connect_over(link, self).await;
        let (Err(refusal), Some(other)) = (&first, other) else { return first };
        if !calls_for_another_attempt(refusal) {
            return first;
        }
        // That the server has no TLS is the less telling of two failures.
        match connect_over(other, self).await {
            Err(_) if !matches!(refusal, sqlx::Error::Tls(_)) => first,
            second => second,
        }
    }
}

/// Without the URL, which may hold a password.
impl std::fmt::Debug for Dialer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Dialer").finish_non_exhaustive()
    }
}

async fn connect_over(link: Link, target: &Arc<Target>) -> sqlx::Result<AnyConnection> {
    match link {
        Link::Plain => connect_to(target.plain_url.as_str()).await,
        // Boxed, since a handshake's state would swell every future that may have to connect.
        Link::Encrypted => Box::pin(target.connect_encrypted()).await,
    }
}

pub(super) async fn connect_to(url: &str) -> sqlx::Result<AnyConnection> {
    sqlx::any::install_default_drivers();
    AnyConnectOptions::from_str(url)?.disable_statement_logging().connect().await
}
