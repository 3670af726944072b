//! Where a catalog is.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use url::{Position, Url};

#[derive(Clone, PartialEq, Eq)]
pub enum CatalogAddress {
    Sqlite(PathBuf),
    /// One URL for each host, which differ in nothing else.
    Postgres(Vec<Url>),
}

impl FromStr for CatalogAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("postgres" | "postgresql", _)) => one_for_each_host(text).map(Self::Postgres),
            Some(("sqlite", path)) if !path.is_empty() => {
                Ok(Self::Sqlite(path.strip_prefix("//").unwrap_or(path).into()))
            }
            _ => Err("write sqlite:PATH or postgres://USER:PASSWORD@HOST/DATABASE".into()),
        }
    }
}

/// libpq takes a list in the place of the host, or in the parameters `host` and `port`.
fn one_for_each_host(text: &str) -> Result<Vec<Url>, String> {
    let parse = |text: &str| Url::parse(text).map_err(|error| format!("it is not a valid URL: {error}"));
    let authority = text.find("://").map_or(text.len(), |scheme| scheme + 3);
    let end = text[authority..].find(['/', '?', '#']).map_or(text.len(), |length| authority + length);
    let start = text[authority..end].rfind('@').map_or(authority, |user| authority + user + 1);
    let (before, hosts, after) = (&text[..start], &text[start..end], &text[end..]);
    if hosts.contains(',') {
        let with_host = |host: &str| match host.trim() {
            "" => Err("its list of hosts has an empty one".into()),
            host => parse(&format!("{before}{host}{after}")),
        };
        return hosts.split(',').map(with_host).collect();
    }
    let url = parse(text)?;
    let list = |name: &str| {
        let value = url.query_pairs().filter(|(key, _)| key == name).last();
        value.map_or(Vec::new(), |(_, value)| value.split(',').map(|item| item.trim().to_owned()).collect())
    };
    let (hosts, ports) = (list("host"), list("port"));
    if hosts.len() < 2 {
        return Ok(vec![url]);
    } else if ports.len() > 1 && ports.len() != hosts.len() {
        return Err(format!("it has {} ports for {} hosts", ports.len(), hosts.len()));
    }
    let with_host = |(number, host): (usize, &String)| {
        let (mut own, port) =
            (url.clone(), ports.get(number).or(ports.first()).filter(|port| !port.is_empty()));
        let others = url.query_pairs().filter(|(key, _)| key != "host" && key != "port");
        own.query_pairs_mut().clear().extend_pairs(others).append_pair("host", host);
        own.query_pairs_mut().extend_pairs(port.map(|port| ("port", port)));
        own
    };
    Ok(hosts.iter().enumerate().map(with_host).collect())
}

/// Without the password.
impl fmt::Display for CatalogAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(formatter, "{}", path.display()),
            Self::Postgres(urls) => {
                let hosts =
                    Vec::from_iter(urls.iter().map(|url| &url[Position::BeforeHost..Position::AfterPort]));
                write!(formatter, "postgres://{}{}", hosts.join(","), urls[0].path())
            }
        }
    }
}

impl fmt::Debug for CatalogAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[test]
fn hosts_are_listed_as_libpq_has_them() {
    let urls =
        |text: &str| one_for_each_host(text).map(|urls| Vec::from_iter(urls.iter().map(Url::to_string)));
    assert_eq!(urls("postgres://u:p,q@a/db?x=1,2").unwrap(), ["postgres://u:p,q@a/db?x=1,2"]);
    assert_eq!(
        urls("postgres://u:p,q@a:1, [::1]:2,c/db?x=1").unwrap(),
        ["a:1", "[::1]:2", "c"].map(|host| format!("postgres://u:p,q@{host}/db?x=1"))
    );
    assert_eq!(
        urls("postgres:///db?host=a,b&port=7").unwrap(),
        ["postgres:///db?host=a&port=7", "postgres:///db?host=b&port=7"]
    );
    assert!(urls("postgres://a,/db").is_err() && urls("postgres:///db?host=a,b,c&port=1,2").is_err());
    assert_eq!(
        "postgres://u:secret@a:1,b/db".parse::<CatalogAddress>().unwrap().to_string(),
        "postgres://a:1,b/db"
    );
}
