//! Where a catalog is.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use url::Url;

use super::postgres;

#[derive(Clone, PartialEq, Eq)]
pub enum CatalogAddress {
    Sqlite(PathBuf),
    Postgres(Url),
}

impl FromStr for CatalogAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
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

impl CatalogAddress {
    /// As the database driver takes it, in each way in which it is to be tried.
    pub(super) fn attempts(&self) -> Result<Vec<String>, String> {
        match self {
            Self::Sqlite(path) => {
                // With the dot, SQLite cannot take a relative path for a URI or for `:memory:`.
                let path = PathBuf::from(".").join(path);
                Ok(vec![format!(
                    "sqlite:{}?mode=rwc",
                    percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC)
                )])
            }
            Self::Postgres(url) => {
                postgres::warn_of_ignored_parameters(url);
                let urls = postgres::attempts(url, |name| std::env::var(name).ok())?;
                Ok(urls.into_iter().map(String::from).collect())
            }
        }
    }
}
