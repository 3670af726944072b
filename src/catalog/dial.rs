//! Making one connection to a catalog.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use sqlx::any::AnyConnectOptions;
use sqlx::{AnyConnection, ConnectOptions};

use super::postgres::{Link, Target, calls_for_another_attempt};
use super::{CatalogAddress, CatalogError, Result};

#[derive(Clone)]
pub(super) enum Dialer {
    /// With the driver's URL.
    Sqlite(String),
    Postgres(Arc<Target>),
}

impl Dialer {
    pub fn new(address: &CatalogAddress) -> Result<Self> {
        sqlx::any::install_default_drivers();
        Ok(match address {
            CatalogAddress::Sqlite(path) => {
                // With the dot, SQLite cannot take a relative path for a URI or for `:memory:`.
                let path = PathBuf::from(".").join(path);
                let path = percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
                Self::Sqlite(format!("sqlite:{path}?mode=rwc"))
            }
            CatalogAddress::Postgres(url) => {
                Self::Postgres(Arc::new(Target::new(url).map_err(CatalogError::Unfit)?))
            }
        })
    }

    pub async fn dial(&self) -> sqlx::Result<AnyConnection> {
        let target = match self {
            Self::Sqlite(url) => return connect_to(url).await,
            Self::Postgres(target) => target,
        };
        let (link, other) = target.links();
        let first = connect_over(link, target).await;
        let (Err(refusal), Some(other)) = (&first, other) else { return first };
        if !calls_for_another_attempt(refusal) {
            return first;
        }
        // That the server has no TLS is the less telling of two failures.
        match connect_over(other, target).await {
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
    AnyConnectOptions::from_str(url)?.disable_statement_logging().connect().await
}
