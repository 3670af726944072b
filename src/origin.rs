//! Where a request comes from, on either port. A trusted proxy says so for its clients.

use std::net::{IpAddr, SocketAddr};

use axum::extract::ConnectInfo;
use axum::http::header::{REFERER, USER_AGENT};
use axum::http::{Extensions, HeaderMap};

use crate::conditions::joined;
use crate::config::Config;
use crate::policy::{Context, Name, Value};

pub struct Origin {
    /// There is none if a proxy has named something else than an address.
    address: Option<IpAddr>,
    pub is_secure: bool,
}

impl Origin {
    pub fn of(headers: &HeaderMap, extensions: &Extensions, config: &Config) -> Self {
        let is_trusted = |address: Option<IpAddr>| {
            address.is_some_and(|address| {
                config.trusted_proxies.iter().any(|network| network.contains(&address))
            })
        };
        let mut address = extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip().to_canonical());
        let mut is_secure = config.tls_certificate.is_some();
        if is_trusted(address) {
            if let Some(schemes) = joined(headers, "x-forwarded-proto") {
                is_secure = schemes.split(',').all(|scheme| scheme.trim().eq_ignore_ascii_case("https"));
            }
            // Each proxy adds its peer at the end. What stands before the first that is not trusted, a client may have written.
            for hop in
                joined(headers, "x-forwarded-for").iter().flat_map(|hops| hops.rsplit(',')).map(str::trim)
            {
                if is_trusted(address) {
                    let with_port = || hop.parse::<SocketAddr>().ok().map(|peer| peer.ip());
                    address = hop.parse::<IpAddr>().ok().or_else(with_port).map(|hop| hop.to_canonical());
                }
            }
        }
        Self { address, is_secure }
    }

    /// As conditions see it.
    pub fn context(&self, headers: &HeaderMap) -> Context {
        let mut context = Context::default();
        context.set(Name::SecureTransport, self.is_secure);
        self.address.into_iter().for_each(|address| context.set(Name::SourceIp, Value::Address(address)));
        for (name, header) in [(Name::Referer, REFERER), (Name::UserAgent, USER_AGENT)] {
            if let Some(value) = headers.get(header) {
                context.set(name, &*String::from_utf8_lossy(value.as_bytes()));
            }
        }
        context
    }
}
