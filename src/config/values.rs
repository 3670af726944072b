//! Parsers for the kinds of setting.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

use super::typed::{expand_path, looks_like_several, parse_whole_number};
use super::{DeviceAddress, DeviceList, LogFormat, Token};
use crate::catalog::CatalogAddress;
use crate::code::InstructionSet;
use crate::device::{MAX_DEVICES, NodeAddress};

type Parsed<T> = Result<T, String>;

const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

fn single(items: &[String]) -> Parsed<&str> {
    match items {
        [item] if item.is_empty() => Err("it is empty".into()),
        [item] => Ok(item),
        _ => Err("it takes one value, not a list or a table".into()),
    }
}

pub fn switch(items: &[String]) -> Parsed<bool> {
    match single(items)?.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        other => Err(format!("{other:?} is neither true nor false")),
    }
}

pub fn count(limits: RangeInclusive<usize>) -> impl Fn(&[String]) -> Parsed<usize> {
    move |items| {
        let text = single(items)?;
        let count = parse_whole_number(text).ok().and_then(|count| count.try_into().ok());
        let count = count.filter(|count| limits.contains(count));
        count.ok_or_else(|| {
            format!("{text:?} is not a whole number from {} to {}", limits.start(), limits.end())
        })
    }
}

pub fn size(limits: RangeInclusive<u64>) -> impl Fn(&[String]) -> Parsed<u64> {
    move |items| {
        let text = single(items)?;
        if text.contains(',') && parse_whole_number(text).is_err() {
            return Err(format!(
                "the comma in {text:?} could group digits or start decimals; write 1024 or 1.5"
            ));
        }
        let size = parse_whole_number(text).ok().or(text.parse().ok().map(|ByteSize(size)| size));
        let size = size.filter(|size| limits.contains(size));
        let (least, most) = (ByteSize(*limits.start()), ByteSize(*limits.end()));
        size.ok_or_else(|| format!("{text:?} is not a size from {least} to {most}, such as \"64 MiB\""))
    }
}

/// A bare number counts seconds.
pub fn duration(items: &[String]) -> Parsed<Duration> {
    let text = single(items)?;
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration =
        seconds.or_else(|| humantime::parse_duration(text).ok()).filter(|duration| *duration <= MAX_DURATION);
    duration
        .ok_or_else(|| format!("{text:?} is not a duration of up to ten years, such as \"30s\" or \"7d\""))
}

pub fn positive_duration(items: &[String]) -> Parsed<Duration> {
    Some(duration(items)?)
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "it must be longer than zero".into())
}

/// A port alone, as `8080` or `:8080`, stays on loopback: opening the server to others takes saying so.
pub fn socket_address(items: &[String]) -> Parsed<SocketAddr> {
    let text = single(items)?;
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let address = match bare.rsplit_once(':').unwrap_or(("", bare)) {
        ("", port) => port.parse().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into()),
        ("*", port) => port.parse().ok().map(|port| (Ipv4Addr::UNSPECIFIED, port).into()),
        _ => bare.to_socket_addrs().ok().and_then(|addresses| addresses.min()),
    };
    address.ok_or_else(|| format!("{text:?} is not an address with a port, such as \"127.0.0.1:8080\""))
}

pub fn optional_socket_address(items: &[String]) -> Parsed<Option<SocketAddr>> {
    socket_address(items).map(Some)
}

pub fn domain(items: &[String]) -> Parsed<Option<String>> {
    match url::Host::parse(single(items)?) {
        Ok(url::Host::Domain(name)) if !name.starts_with(['.', '*']) => Ok(Some(name)),
        _ => Err("it takes a host name without a scheme or a port, such as \"s3.example.com\"".into()),
    }
}

pub fn text(items: &[String]) -> Parsed<String> {
    single(items).map(Into::into)
}

/// It may be given as the address of its description, as MinIO has it.
pub fn issuer(items: &[String]) -> Parsed<Option<String>> {
    let text = single(items)?.trim_end_matches("/.well-known/openid-configuration").trim_end_matches('/');
    match url::Url::parse(text) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) && url.password().is_none() => {
            Ok(Some(text.into()))
        }
        _ => Err("it takes a URL such as \"https://id.example.com/realms/team\"".into()),
    }
}

pub fn networks(items: &[String]) -> Parsed<Vec<ipnet::IpNet>> {
    items.iter().map(|item| crate::policy::network(item)).collect()
}

pub fn access_key(items: &[String]) -> Parsed<Option<Token>> {
    if single(items)?.contains(['/', ',']) {
        return Err("an access key cannot have a slash or a comma, which divide a signature's fields".into());
    }
    token(items)
}

pub fn path(items: &[String]) -> Parsed<PathBuf> {
    expand_path(single(items)?, |name| match name {
        "HOME" => std::env::home_dir()?.into_os_string().into_string().ok(),
        _ => std::env::var(name).ok(),
    })
}

pub fn optional_path(items: &[String]) -> Parsed<Option<PathBuf>> {
    path(items).map(Some)
}

pub fn devices(items: &[String]) -> Parsed<DeviceList> {
    if matches!(items, [item] if item.parse::<f64>().is_ok()) {
        return count(1..=MAX_DEVICES)(items).map(DeviceList::Count);
    }
    if !(1..=MAX_DEVICES).contains(&items.len()) {
        return Err(format!("it takes a count, or a list of 1 to {MAX_DEVICES} directories and URLs"));
    }
    let mut addresses = Vec::new();
    for (number, item) in items.iter().enumerate() {
        let lumped = || {
            format!(
                "device {number} looks like several, or like a pattern; give a count, or list each device, as in [\"d0\", \"d1\"] or in a variable d0,d1. If it is one directory, create it first"
            )
        };
        let address = match item.split_once("://") {
            Some((_, rest)) if rest.contains("s3://") => return Err(lumped()),
            Some(("s3", _)) => item.parse().map(DeviceAddress::S3),
            Some(("tannery", _)) => item.parse().map(DeviceAddress::Disk),
            Some((scheme, _)) => {
                Err(format!("{scheme}:// is not supported; give a directory, or a tannery:// or s3:// URL"))
            }
            None => path(&items[number..=number]).map(DeviceAddress::Directory),
        };
        let address = address.map_err(|cause| format!("device {number}: {cause}"))?;
        let may_be_several = items.len() == 1 || item.contains(['*', '{']);
        if matches!(&address, DeviceAddress::Directory(path) if may_be_several && looks_like_several(path)) {
            return Err(lumped());
        }
        if let Some(twin) = addresses.iter().position(|earlier| *earlier == address) {
            return Err(format!("devices {twin} and {number} are the same place"));
        }
        addresses.push(address);
    }
    Ok(DeviceList::Listed(addresses))
}

pub fn node(items: &[String]) -> Parsed<Option<NodeAddress>> {
    single(items)?.parse().map(Some)
}

/// Whoever reaches a node's port sees a public key that is derived from it, and can try guesses at leisure.
pub fn cluster_secret(items: &[String]) -> Parsed<Option<Token>> {
    const SHORTEST: usize = 32;
    if single(items)?.len() < SHORTEST {
        return Err(format!(
            "it needs at least {SHORTEST} random characters; make it with `openssl rand -hex 24`"
        ));
    }
    token(items)
}

pub fn catalog(items: &[String]) -> Parsed<Option<CatalogAddress>> {
    match single(items)?.parse()? {
        CatalogAddress::Sqlite(file) => {
            Ok(Some(CatalogAddress::Sqlite(path(&[file.to_string_lossy().into()])?)))
        }
        address => Ok(Some(address)),
    }
}

pub fn token(items: &[String]) -> Parsed<Option<Token>> {
    let secret = single(items)?;
    if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("a token must be printable ASCII without spaces, to fit in a header".into());
    }
    if is_placeholder(secret) {
        return Err("this is a placeholder, or has quotes or a variable left in it; make a token with `openssl rand -hex 24`".into());
    }
    Ok(Some(Token::new(secret)))
}

/// Whether a secret was copied from a sample, or not filled in, so that anybody could guess it.
fn is_placeholder(secret: &str) -> bool {
    const WRAPPERS: [(&str, &str); 6] =
        [("<", ">"), ("${", "}"), ("$(", ")"), ("{{", "}}"), ("\"", "\""), ("'", "'")];
    const WORDS: [&str; 7] = ["", "changeme", "replaceme", "todo", "xxx", "yourtoken", "yourtokenhere"];
    let letters: String = secret.chars().filter(char::is_ascii_alphanumeric).collect();
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    WORDS.contains(&letters.to_lowercase().as_str())
        || WRAPPERS.iter().any(|(start, end)| secret.starts_with(start) && secret.ends_with(end))
        || secret.strip_prefix('$').is_some_and(is_name)
}

pub fn zones(items: &[String]) -> Parsed<Vec<String>> {
    let is_name = |item: &str| (1..=64).contains(&item.len()) && !item.chars().any(char::is_control);
    let zone = |item: &String| {
        is_name(item).then(|| item.clone()).ok_or_else(|| format!("{item:?} is not a zone's name"))
    };
    items.iter().map(zone).collect()
}

pub fn hosts(items: &[String]) -> Parsed<Vec<String>> {
    let host = |item: &String| match url::Host::parse(item) {
        Ok(host) => Ok(host.to_string()),
        Err(_) => Err(format!("{item:?} is not a host name; leave out the scheme and the port")),
    };
    items.iter().map(host).collect()
}

pub fn instruction_set(items: &[String]) -> Parsed<Option<InstructionSet>> {
    let name = single(items)?.to_lowercase().replace(['-', '_'], "");
    match name.parse::<InstructionSet>() {
        _ if name == "auto" => Ok(None),
        Ok(set) if set.is_available() => Ok(Some(set)),
        Ok(set) => Err(format!("this processor does not have {set}")),
        Err(_) => Err(format!("{name:?} is none of auto, avx512, avx2 and portable")),
    }
}

pub fn log_filter(items: &[String]) -> Parsed<String> {
    let text = single(items)?;
    // A bare word that is no level would be taken for a module, and silence the log.
    let is_directive = |part: &str| {
        part.rsplit('=')
            .next()
            .is_some_and(|level| level.trim().parse::<tracing::level_filters::LevelFilter>().is_ok())
    };
    if !text.split(',').all(is_directive) || text.parse::<tracing_subscriber::filter::Targets>().is_err() {
        return Err(format!(
            "{text:?} is not a level (error, warn, info, debug) or a filter such as \"warn,tannery=debug\""
        ));
    }
    Ok(text.to_owned())
}

pub fn log_format(items: &[String]) -> Parsed<LogFormat> {
    match single(items)?.to_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        other => Err(format!("{other:?} is neither \"text\" nor \"json\"")),
    }
}
