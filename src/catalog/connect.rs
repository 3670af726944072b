//! Opening a catalog and bringing its schema up to date.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{AnyConnection, ConnectOptions, Connection, Executor};
use url::Url;

use super::migrations::{self, migrator};
use super::{Catalog, Result};

/// How long a query waits for a connection, which covers a quick restart of PostgreSQL.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(15);

const SQLITE_SETUP: &str =
    "PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL";

/// A front end that dies in mid-transaction must not hold its row locks for ever.
const POSTGRES_SETUP: &str = "SET statement_timeout = '30s'; SET idle_in_transaction_session_timeout = '30s'; SET client_min_messages = warning";

#[derive(Clone, PartialEq, Eq)]
pub enum CatalogAddress {
    Sqlite(PathBuf),
    Postgres(Url),
}

impl FromStr for CatalogAddress {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Url::parse(text)
                .map(Self::Postgres)
                .map_err(|error| format!("it is not a valid URL: {error}")),
            Some(("sqlite", path)) if !path.is_empty() => {
                Ok(Self::Sqlite(path.strip_prefix("//").unwrap_or(path).into()))
            }
            _ => Err("write sqlite:PATH or postgres://USER:PASSWORD@HOST/DATABASE".into()),
        }
    }
}

/// Without the password.
impl fmt::Display for CatalogAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(formatter, "{}", path.display()),
            Self::Postgres(url) => {
                write!(formatter, "postgres://{}", &url[url::Position::BeforeHost..url::Position::AfterPath])
            }
        }
    }
}

impl fmt::Debug for CatalogAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl Catalog {
    pub async fn open(address: &CatalogAddress) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (url, setup, migrator) = match address {
            CatalogAddress::Sqlite(path) => {
                // With the dot, SQLite cannot take a relative path for a URI or for `:memory:`.
                let path = PathBuf::from(".").join(path);
                let url = format!(
                    "sqlite:{}?mode=rwc",
                    percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC)
                );
                (url, SQLITE_SETUP, migrator(migrations::SQLITE))
            }
            CatalogAddress::Postgres(url) => {
                (url.to_string(), POSTGRES_SETUP, migrator(migrations::POSTGRES))
            }
        };
        let is_shared = matches!(address, CatalogAddress::Postgres(_));
        let options = AnyConnectOptions::from_str(&url)?.disable_statement_logging();

        // A pool would hide the cause of a failed connection behind its time-out.
        let mut first = AnyConnection::connect_with(&options).await?;
        first.execute(setup).await?;
        migrator.run(&mut first).await?;
        first.close().await?;

        let pool = |connections: u32| {
            AnyPoolOptions::new()
                .max_connections(connections)
                .acquire_timeout(ACQUIRE_TIMEOUT)
                .test_before_acquire(is_shared)
                .idle_timeout(None)
                .max_lifetime(None)
                .after_connect(move |connection, _| {
                    Box::pin(async move { connection.execute(setup).await.map(drop) })
                })
                .connect_with(options.clone())
        };
        let writers = pool(if is_shared { 8 } else { 1 }).await?;
        Ok(Self { readers: pool(if is_shared { 8 } else { 4 }).await?, writers, is_shared })
    }
}
