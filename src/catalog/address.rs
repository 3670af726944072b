//! Where a catalog is.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use url::Url;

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
    /// As the database driver takes it.
    pub(super) fn url(&self) -> String {
        match self {
            Self::Sqlite(path) => {
                // With the dot, SQLite cannot take a relative path for a URI or for `:memory:`.
                let path = PathBuf::from(".").join(path);
                format!("sqlite:{}?mode=rwc", percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC))
            }
            Self::Postgres(url) => verifying(url, |name| std::env::var(name).ok()).into(),
        }
    }
}

/// For libpq, `sslmode=require` with a root certificate means `verify-ca`. The driver would verify nothing.
fn verifying(url: &Url, variable: impl Fn(&str) -> Option<String>) -> Url {
    let setting = |names: &[&str], fallback: &str| {
        let given = url.query_pairs().filter(|(name, _)| names.contains(&&**name)).last();
        given.map(|(_, value)| value.into_owned()).or_else(|| variable(fallback))
    };
    let is_required = setting(&["sslmode", "ssl-mode"], "PGSSLMODE")
        .is_some_and(|mode| mode.eq_ignore_ascii_case("require"));
    let mut url = url.clone();
    if is_required && setting(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT").is_some() {
        url.query_pairs_mut().append_pair("sslmode", "verify-ca");
    }
    url
}

#[cfg(test)]
mod tests {
    use sqlx::ConnectOptions;
    use sqlx::postgres::PgConnectOptions;

    use super::*;

    #[test]
    fn a_root_certificate_makes_require_verify() {
        let mode = |query: &str, certificate: Option<&str>| {
            let url = format!("postgres://user@localhost/db?{query}").parse().unwrap();
            let url =
                verifying(&url, |name| certificate.filter(|_| name == "PGSSLROOTCERT").map(String::from));
            format!("{:?}", PgConnectOptions::from_url(&url).unwrap().get_ssl_mode())
        };
        assert_eq!(mode("sslmode=require&sslrootcert=ca.pem", None), "VerifyCa");
        assert_eq!(mode("sslmode=require", Some("ca.pem")), "VerifyCa");
        assert_eq!(mode("sslmode=require", None), "Require");
        assert_eq!(mode("sslmode=verify-full&sslrootcert=ca.pem", None), "VerifyFull");
    }
}
