//! Connecting to PostgreSQL with `sslmode` and `sslrootcert` as libpq has them.
//!
//! The driver takes `allow` for `disable`, never falls back, and verifies only in the `verify` modes. So
//! each of libpq's modes is turned into one or two attempts in modes that the driver gets right.

use std::io;
use std::path::{Path, PathBuf};

use sqlx::Error;
use url::Url;

const MODE: [&str; 2] = ["sslmode", "ssl-mode"];
const ROOTS: [&str; 3] = ["sslrootcert", "ssl-root-cert", "ssl-ca"];

/// What the driver understands besides those. It would log any other parameter with its value.
const PASSED_ON: &str = "application_name dbname host hostaddr options password port ssl-cert ssl-key sslcert \
    sslkey statement-cache-capacity user";

/// Those of libpq's that are safe to name in the log. Another name may be a piece of a password.
const KNOWN: &str = "channel_binding client_encoding connect_timeout gssencmode keepalives passfile require_auth \
    service ssl_min_protocol_version sslcrl sslcrldir sslnegotiation sslpassword sslsni target_session_attrs";

/// The URLs to try in turn. The next is only for when [`calls_for_another_attempt`].
pub fn attempts(url: &Url, variable: impl Fn(&str) -> Option<String>) -> Result<Vec<Url>, String> {
    let given = |names: &[&str]| {
        url.query_pairs()
            .filter(|(name, _)| names.contains(&&**name))
            .last()
            .map(|(_, value)| value.into_owned())
    };
    let is_set = |value: &String| !value.is_empty();
    let roots = given(&ROOTS).or_else(|| variable("PGSSLROOTCERT")).filter(is_set);
    let has_system_roots = roots.as_deref() == Some("system");
    let as_in_jdbc = given(&["ssl"]).filter(|value| value == "true").map(|_| "require".to_owned());
    let mode = given(&MODE).or(as_in_jdbc).or_else(|| variable("PGSSLMODE")).filter(is_set);
    let mode = mode.unwrap_or_else(|| if has_system_roots { "verify-full" } else { "prefer" }.into());
    let mode = mode.to_ascii_lowercase();
    if has_system_roots && mode != "verify-full" {
        return Err("sslrootcert=system needs sslmode=verify-full".into());
    }
    let host = given(&["host"]).or(url.host_str().map(Into::into)).or_else(|| variable("PGHOST"));
    let is_local = host.is_some_and(|host| ["/", "%2F", "%2f"].iter().any(|start| host.starts_with(start)));
    let plain = for_driver(url, "disable", None);
    if mode == "disable" || is_local {
        return Ok(vec![plain]);
    }

    let roots = find_roots(roots, variable("HOME").map(PathBuf::from).or_else(std::env::home_dir))?;
    let encrypted = |mode: &str| for_driver(url, mode, roots.as_ref().and_then(Roots::file));
    let verified_if_possible = encrypted(if roots.is_some() { "verify-ca" } else { "require" });
    match mode.as_str() {
        "allow" => Ok(vec![plain, verified_if_possible]),
        "prefer" => Ok(vec![verified_if_possible, plain]),
        "require" => Ok(vec![verified_if_possible]),
        "verify-ca" | "verify-full" if roots.is_some() => Ok(vec![encrypted(&mode)]),
        "verify-ca" | "verify-full" => Err(format!(
            "sslmode={mode} needs root certificates; name their file in sslrootcert, put them in \
             ~/.postgresql/root.crt, or trust the machine's with sslrootcert=system"
        )),
        _ => Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".into()),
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

pub fn warn_of_ignored_parameters(url: &Url) {
    let is_used =
        |name: &str| is_passed_on(name) || MODE.contains(&name) || ROOTS.contains(&name) || name == "ssl";
    for (name, _) in url.query_pairs().filter(|(name, _)| !is_used(name)) {
        let parameter = KNOWN.split(' ').find(|known| *known == name).unwrap_or("unknown");
        tracing::warn!(parameter, "ignoring a parameter of the catalog's URL that is not supported");
    }
}

enum Roots {
    File(PathBuf),
    /// The text of `PGSSLROOTCERT` itself, which the driver reads.
    InVariable,
}

impl Roots {
    fn file(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::InVariable => None,
        }
    }
}

fn find_roots(setting: Option<String>, home: Option<PathBuf>) -> Result<Option<Roots>, String> {
    let file = match setting.as_deref() {
        None => home.map(|home| home.join(".postgresql/root.crt")).filter(|file| file.exists()),
        Some("system") => {
            let file = openssl_probe::probe().cert_file;
            Some(file.ok_or("this machine has no file of root certificates; name one in SSL_CERT_FILE")?)
        }
        Some(text) if text.trim_start().starts_with("-----BEGIN") => return Ok(Some(Roots::InVariable)),
        // libpq would go on unverified in the weaker modes, so that a slip of the pen goes unnoticed.
        Some(file) => match std::fs::File::open(file) {
            Ok(_) => Some(file.into()),
            Err(error) => return Err(format!("cannot read the sslrootcert {file}: {error}")),
        },
    };
    Ok(file.map(Roots::File))
}

fn is_passed_on(name: &str) -> bool {
    name.starts_with("options[") || PASSED_ON.split(' ').any(|known| known == name)
}

fn for_driver(url: &Url, mode: &str, roots: Option<&Path>) -> Url {
    let mut rewritten = url.clone();
    rewritten
        .query_pairs_mut()
        .clear()
        .extend_pairs(url.query_pairs().filter(|(name, _)| is_passed_on(name)))
        .append_pair("sslmode", mode)
        .extend_pairs(roots.map(|file| ("sslrootcert", file.to_string_lossy())));
    rewritten
}
