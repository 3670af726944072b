//! What a PostgreSQL URL and libpq's variables ask for, with `sslmode` and `sslrootcert` as libpq has them.

mod dump;
mod members;
mod relay;
mod trust;

use std::io;
use std::path::PathBuf;
use std::str::FromStr;

pub use members::{Member, MemberRole, Members};
use sqlx::Error;
use sqlx::postgres::PgConnectOptions;
use url::Url;

const MODE: [&str; 2] = ["sslmode", "ssl-mode"];
const ROOTS: [&str; 3] = ["sslrootcert", "ssl-root-cert", "ssl-ca"];
const CERTIFICATE: [&str; 2] = ["sslcert", "ssl-cert"];
const KEY: [&str; 2] = ["sslkey", "ssl-key"];

/// What the driver understands besides those. It would log any other parameter with its value.
const PASSED_ON: &str =
    "application_name dbname host hostaddr options password port statement-cache-capacity user";

/// Those of libpq's that are safe to name in the log. Another name may be a piece of a password.
const KNOWN: &str = "channel_binding client_encoding connect_timeout gssencmode keepalives passfile require_auth \
    service ssl_min_protocol_version sslcrl sslcrldir sslnegotiation sslpassword sslsni";

/// A database, and how to reach it.
pub struct Target {
    /// For the driver, which speaks no TLS.
    pub plain_url: Url,
    /// A name, an address, or the folder of a socket.
    host: String,
    /// Where to connect, if not to the host.
    address: Option<String>,
    port: u16,
    mode: Mode,
    roots: Option<Pem>,
    /// The client's certificate and key.
    identity: Option<[Pem; 2]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    const ALL: [Self; 6] =
        [Self::Disable, Self::Allow, Self::Prefer, Self::Require, Self::VerifyCa, Self::VerifyFull];

    fn name(self) -> &'static str {
        match self {
            Self::Disable => "disable",
            Self::Allow => "allow",
            Self::Prefer => "prefer",
            Self::Require => "require",
            Self::VerifyCa => "verify-ca",
            Self::VerifyFull => "verify-full",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Plain,
    Encrypted,
}

/// Certificates or a key. A file is read for each connection, so that a renewal needs no restart.
enum Pem {
    File(PathBuf),
    Text(String),
}

impl Pem {
    fn new(setting: String) -> Self {
        if setting.trim_start().starts_with("-----BEGIN") {
            Self::Text(setting)
        } else {
            Self::File(setting.into())
        }
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        match self {
            Self::File(path) => std::fs::read(path).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
            }),
            Self::Text(text) => Ok(text.trim_start().into()),
        }
    }
}

impl Target {
    pub fn new(url: &Url) -> Result<Self, String> {
        let setting = |names: &[&str], name: &str| {
            parameter(url, names).or_else(|| variable(name)).filter(|value| !value.is_empty())
        };
        let roots = setting(&ROOTS, "PGSSLROOTCERT");
        let mode = find_mode(url, roots.as_deref() == Some("system"))?;
        let mut plain_url = url.clone();
        plain_url
            .query_pairs_mut()
            .clear()
            .extend_pairs(url.query_pairs().filter(|(name, _)| is_passed_on(name)))
            .append_pair("sslmode", "disable");
        let options = PgConnectOptions::from_str(plain_url.as_str()).map_err(|error| error.to_string())?;
        let host = match options.get_socket() {
            Some(folder) => folder.to_string_lossy().into_owned(),
            None => options.get_host().trim_matches(['[', ']']).to_owned(),
        };
        let mode = if host.starts_with('/') { Mode::Disable } else { mode };
        let (address, port) = (setting(&["hostaddr"], "PGHOSTADDR"), options.get_port());
        let plain = Self { plain_url, host, address, port, mode, roots: None, identity: None };
        if mode == Mode::Disable {
            return Ok(plain);
        }

        let roots = find_roots(roots)?;
        if roots.is_none() && matches!(mode, Mode::VerifyCa | Mode::VerifyFull) {
            return Err(format!(
                "sslmode={} needs root certificates; name their file in sslrootcert, put them in \
                 ~/.postgresql/root.crt, or trust the machine's with sslrootcert=system",
                mode.name()
            ));
        }
        let identity = match (setting(&CERTIFICATE, "PGSSLCERT"), setting(&KEY, "PGSSLKEY")) {
            (Some(certificate), Some(key)) => Some([certificate, key].map(Pem::new)),
            (None, None) => None,
            _ => return Err("sslcert and sslkey must be given together".into()),
        };
        Ok(Self { roots, identity, ..plain })
    }

    /// The link to try first, and the one for when that [`calls_for_another_attempt`].
    pub fn links(&self) -> (Link, Option<Link>) {
        match self.mode {
            Mode::Disable => (Link::Plain, None),
            Mode::Allow => (Link::Plain, Some(Link::Encrypted)),
            Mode::Prefer => (Link::Encrypted, Some(Link::Plain)),
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (Link::Encrypted, None),
        }
    }
}

/// Whether the handshake failed, or the server turned down a connection of this kind.
pub fn calls_for_another_attempt(error: &Error) -> bool {
    match error {
        Error::Tls(_) => true,
        Error::Io(error) => error.kind() == io::ErrorKind::InvalidData,
        Error::Database(error) => error.code().is_some_and(|code| code.starts_with("28")),
        _ => false,
    }
}

fn parameter(url: &Url, names: &[&str]) -> Option<String> {
    url.query_pairs().filter(|(name, _)| names.contains(&&**name)).last().map(|(_, value)| value.into_owned())
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn find_mode(url: &Url, has_system_roots: bool) -> Result<Mode, String> {
    let as_in_jdbc = parameter(url, &["ssl"]).filter(|value| value == "true").map(|_| "require".to_owned());
    let name = parameter(url, &MODE).or(as_in_jdbc).or_else(|| variable("PGSSLMODE"));
    let mode = match name.filter(|name| !name.is_empty()) {
        Some(name) => Mode::ALL
            .into_iter()
            .find(|mode| mode.name().eq_ignore_ascii_case(&name))
            .ok_or("sslmode must be disable, allow, prefer, require, verify-ca or verify-full")?,
        None if has_system_roots => Mode::VerifyFull,
        None => Mode::Prefer,
    };
    if has_system_roots && mode != Mode::VerifyFull {
        return Err("sslrootcert=system needs sslmode=verify-full".into());
    }
    Ok(mode)
}

fn find_roots(setting: Option<String>) -> Result<Option<Pem>, String> {
    let roots = match setting {
        None => {
            let file = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
            return Ok(file.filter(|file| file.exists()).map(Pem::File));
        }
        Some(name) if name == "system" => Pem::File(
            openssl_probe::probe()
                .cert_file
                .ok_or("this machine has no file of root certificates; name one in SSL_CERT_FILE")?,
        ),
        Some(setting) => Pem::new(setting),
    };
    // libpq would go on unverified in the weaker modes, so that a slip of the pen goes unnoticed.
    roots.read().map_err(|error| format!("sslrootcert: {error}"))?;
    Ok(Some(roots))
}

fn warn_of_ignored_parameters(url: &Url) {
    let own = [&MODE[..], &ROOTS, &CERTIFICATE, &KEY, &["ssl", "target_session_attrs"]].concat();
    for (name, _) in url.query_pairs().filter(|(name, _)| !is_passed_on(name) && !own.contains(&&**name)) {
        let parameter = KNOWN.split(' ').find(|known| *known == name).unwrap_or("unknown");
        tracing::warn!(parameter, "ignoring a parameter of the catalog's URL that is not supported");
    }
}

fn is_passed_on(name: &str) -> bool {
    name.starts_with("options[") || PASSED_ON.split(' ').any(|known| known == name)
}
