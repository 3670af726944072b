//! The client side of the HTTP API.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use reqwest::Method;
use reqwest::blocking::{RequestBuilder, Response};
use serde::de::DeserializeOwned;
use url::{Host, Url};

use super::exit::{Exit, Failure};
use super::serve::ConfigArgs;
use crate::config::Token;
use crate::http::ProblemBody;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Server")]
pub struct Connection {
    /// The server [default: where the local settings listen, or http://127.0.0.1:8080]
    #[arg(long, env = "TANNERY_URL", value_parser = parse_url, global = true)]
    url: Option<Url>,
    /// The bearer token [default: TANNERY_ADMIN_TOKEN, TANNERY_API_TOKEN, or for a server on this
    /// machine <data-dir>/admin-token]
    #[arg(long, env = "TANNERY_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    #[command(flatten)]
    source: ConfigArgs,
}

fn parse_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") });
    let url = url.map_err(|error| error.to_string())?;
    if ["http", "https"].contains(&url.scheme()) {
        Ok(url)
    } else {
        Err("it must start with http:// or https://".into())
    }
}

impl Connection {
    pub fn client(&self) -> anyhow::Result<Client> {
        let config = self.source.load()?;
        let url = self.url.clone().map_or_else(|| local_url(config.listen), Ok)?;
        // The file's token is never offered to another machine.
        let stored = std::fs::read_to_string(config.admin_token_path()).ok().filter(|_| is_loopback(&url));
        let admin = self
            .token
            .clone()
            .or(config.admin_token.map(Token::reveal))
            .or(stored.map(|token| token.trim().to_owned()));
        let api = self.token.clone().or(config.api_token.map(Token::reveal)).or(admin.clone());
        Client::new(url, api, admin)
    }
}

pub fn local_url(mut listen: SocketAddr) -> Result<Url, url::ParseError> {
    if listen.ip().is_unspecified() {
        listen.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Url::parse(&format!("http://{listen}"))
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

#[derive(Debug)]
pub struct Client {
    http: reqwest::blocking::Client,
    pub url: Url,
    api_token: Option<String>,
    admin_token: Option<String>,
}

/// An answer, and its JSON as the server sent it.
#[derive(Debug)]
pub struct Reply<T> {
    pub body: T,
    pub json: String,
}

impl Client {
    pub fn new(url: Url, api_token: Option<String>, admin_token: Option<String>) -> anyhow::Result<Self> {
        crate::install_tls_provider();
        let mut builder = reqwest::blocking::Client::builder().timeout(None).connect_timeout(CONNECT_TIMEOUT);
        if is_loopback(&url) {
            builder = builder.no_proxy();
        }
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { http: builder.build()?, url, api_token, admin_token })
    }

    /// Each of `segments` is percent-encoded.
    pub fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        let request = self.http.request(method, url);
        match if segments.get(1) == Some(&"admin") { &self.admin_token } else { &self.api_token } {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Turns an error status into an error with the server's own words.
    pub fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = request.send().map_err(|error| match error.is_connect() {
            true => Failure::new(
                Exit::Unavailable,
                format!("cannot reach {}; start `tannery serve`, or give --url", self.url),
            )
            .because(error),
            false => anyhow::Error::new(error.without_url()),
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: ProblemBody = response
            .json()
            .map_err(|_| anyhow::anyhow!("{} answered {status}, and not as Tannery would", self.url))?;
        Err(Failure::from(problem).into())
    }

    pub fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<Reply<T>> {
        let json = self.send(request)?.text()?;
        Ok(Reply {
            body: serde_json::from_str(&json)
                .with_context(|| format!("{} did not answer as Tannery would", self.url))?,
            json,
        })
    }
}
