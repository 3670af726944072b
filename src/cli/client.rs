//! The client side of the HTTP API.

mod trust;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use rustls::ClientConfig;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use url::{Host, Url};

use super::exit::{Exit, Failure};
use super::settings::ConfigArgs;
use crate::config::{Config, Token};
use crate::http::ProblemBody;
use crate::service::Certificate;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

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
    /// A PEM file of the authorities to trust for https, or the server's own certificate [default: the
    /// machine's, or the local settings' tls_certificate for the server that they describe]
    #[arg(long, value_name = "FILE", env = "TANNERY_CA_CERTIFICATE", global = true)]
    ca_certificate: Option<std::ffi::OsString>,
    #[command(flatten)]
    source: ConfigArgs,
}

fn parse_url(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let url = Url::parse(&match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => format!("http://127.0.0.1:{port}"),
        Err(_) if text.contains("://") => text.to_owned(),
        Err(_) => format!("http://{text}"),
    });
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
        let given = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let given = given.map(|token| token.trim_start_matches("Bearer ").to_owned());
        if given.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(Failure::new(
                Exit::Denied,
                "the token is wrong: a token is printable ASCII without spaces",
            )
            .into());
        }
        let mut own_url = local_url(config.listen)?;
        if config.tls_certificate.is_some() {
            own_url = Url::parse(&format!(
                "https://{}:{}",
                own_url.host_str().unwrap_or_default(),
                config.listen.port()
            ))?;
        }
        let url = self.url.clone().unwrap_or(own_url);
        let trust = self.trust(&config, &url)?;
        // The file's token is never offered to another machine.
        let stored = std::fs::read_to_string(config.admin_token_path()).ok().filter(|_| is_loopback(&url));
        let admin = given
            .clone()
            .or(config.admin_token.map(Token::reveal))
            .or(stored.map(|token| token.trim().to_owned()));
        let api = given.or(config.api_token.map(Token::reveal)).or(admin.clone());
        Client::trusting(trust, url, api, admin)
    }

    fn trust(&self, config: &Config, url: &Url) -> anyhow::Result<Trust> {
        if url.scheme() != "https" {
            return Ok(Trust::Machine);
        }
        if let Some(file) = self.ca_certificate.as_ref().filter(|file| !file.is_empty()).map(PathBuf::from) {
            let unusable =
                Failure::new(Exit::Usage, format!("cannot use the CA certificate {}", file.display()));
            return trust::in_authorities(&file).map(Trust::Given).map_err(|error| unusable.because(error));
        }
        let is_own = self.url.is_none()
            || is_loopback(url) && url.port_or_known_default() == Some(config.listen.port());
        Ok(match &config.tls_certificate {
            Some(file) if is_own => {
                Trust::OwnServer(trust::in_own_certificate(file, &Certificate::path_of_copy(config)).ok())
            }
            _ => Trust::Machine,
        })
    }
}

enum Trust {
    /// The machine's authorities.
    Machine,
    Given(ClientConfig),
    /// The certificate that the local settings name, if it can be read.
    OwnServer(Option<ClientConfig>),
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

fn builder_for(url: &Url, trust: &Trust) -> reqwest::ClientBuilder {
    let mut builder = reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT);
    if is_loopback(url) {
        builder = builder.no_proxy();
    }
    match trust {
        Trust::Given(tls) | Trust::OwnServer(Some(tls)) => builder.tls_backend_preconfigured(tls.clone()),
        _ if url.scheme() == "http" => builder.tls_certs_only([]),
        _ => builder,
    }
}

pub struct Client {
    http: reqwest::blocking::Client,
    /// Made at the first upload.
    uploader: OnceLock<(tokio::runtime::Runtime, reqwest::Client)>,
    pub url: Url,
    trust: Trust,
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
        Self::trusting(Trust::Machine, url, api_token, admin_token)
    }

    fn trusting(
        trust: Trust,
        url: Url,
        api_token: Option<String>,
        admin_token: Option<String>,
    ) -> anyhow::Result<Self> {
        crate::install_tls_provider();
        let builder = builder_for(&url, &trust);
        let http = reqwest::blocking::ClientBuilder::from(builder).timeout(None).build()?;
        Ok(Self { http, uploader: OnceLock::new(), url, trust, api_token, admin_token })
    }

    /// Each of `segments` is percent-encoded.
    pub fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        // The URL's own way of adding segments drops tabs and line ends, and so would name another message.
        let encoded = segments.iter().map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED)));
        url.set_path(&format!("{}{}", self.url.path().trim_end_matches('/'), String::from_iter(encoded)));
        let request = self.http.request(method, url);
        match if segments.get(1) == Some(&"admin") { &self.admin_token } else { &self.api_token } {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Turns an error status into an error with the server's own words.
    pub fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let (mut request, mut http) = (request.build()?, self.http.clone());
        // A server that has kept its certificate, because the files now hold a bad one, is alive. Failing
        // its check would have it restarted on those files. So the check tells no secret, and verifies nothing.
        if matches!(self.trust, Trust::OwnServer(_)) && request.url().path() == "/healthz" {
            request.headers_mut().remove(AUTHORIZATION);
            let unverified =
                builder_for(&self.url, &Trust::Machine).no_proxy().tls_danger_accept_invalid_certs(true);
            http = reqwest::blocking::ClientBuilder::from(unverified).build()?;
        }
        let has_token = request.headers().contains_key(AUTHORIZATION);
        let response = http.execute(request).map_err(|error| self.unanswered(error))?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(self.refusal(status, &response.text().unwrap_or_default(), has_token)),
        }
    }

    pub fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<Reply<T>> {
        self.parse(self.send(request)?.text().map_err(|error| self.unanswered(error))?)
    }

    /// Like [`Self::call`], with a body that arrives in pieces. The blocking client would miss a refusal
    /// that comes before the body's end, and report only that it could not send the rest.
    pub fn upload<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
        mut pieces: mpsc::Receiver<io::Result<Bytes>>,
    ) -> anyhow::Result<Reply<T>> {
        let (runtime, http) = match self.uploader.get() {
            Some(uploader) => uploader,
            None => {
                // A thread of its own notices when the server closes a connection between two uploads.
                let runtime =
                    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
                let http = builder_for(&self.url, &self.trust).build()?;
                self.uploader.get_or_init(|| (runtime, http))
            }
        };
        let head = request.build()?;
        let body = reqwest::Body::wrap_stream(futures_util::stream::poll_fn(move |context| {
            pieces.poll_recv(context)
        }));
        let request = http.request(head.method().clone(), head.url().clone()).headers(head.headers().clone());
        let exchange = async {
            let response = request.body(body).send().await?;
            Ok((response.status(), response.text().await?))
        };
        match runtime.block_on(exchange).map_err(|error| self.unanswered(error))? {
            (status, json) if status.is_success() => self.parse(json),
            (status, text) => Err(self.refusal(status, &text, head.headers().contains_key(AUTHORIZATION))),
        }
    }

    fn parse<T: DeserializeOwned>(&self, json: String) -> anyhow::Result<Reply<T>> {
        let body = serde_json::from_str(&json)
            .with_context(|| format!("{} did not answer as Tannery would", self.url))?;
        Ok(Reply { body, json })
    }

    fn unanswered(&self, error: reqwest::Error) -> anyhow::Error {
        let mut causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let is_own_body = causes.any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_user));
        let (exit, message) = match error.is_connect() {
            true if is_about_tls(&error) => (
                Exit::Unavailable,
                format!(
                    "no TLS connection to {}; see that it speaks TLS under this name, and give its authority with --ca-certificate",
                    self.url
                ),
            ),
            true => (
                Exit::Unavailable,
                format!("cannot reach {}; start `tannery serve`, or give --url", self.url),
            ),
            false if is_own_body => (Exit::Failed, "nothing was stored".into()),
            false => (Exit::Unavailable, format!("{} did not finish its answer", self.url)),
        };
        Failure::new(exit, message).because(error)
    }

    fn refusal(&self, status: StatusCode, text: &str, has_token: bool) -> anyhow::Error {
        let Ok(problem) = serde_json::from_str::<ProblemBody>(text) else {
            return anyhow::anyhow!("{} answered {status}, and not as Tannery would", self.url);
        };
        if status != StatusCode::UNAUTHORIZED {
            return Failure::from(problem).into();
        }
        let needed = if problem.detail.contains("TANNERY_API_TOKEN") {
            "the API token or the admin token"
        } else {
            "the admin token"
        };
        let message = match has_token {
            true => format!(
                "the token is wrong: this needs {needed}; check --token, TANNERY_TOKEN and --data-dir"
            ),
            false => format!(
                "no token was given, and this needs {needed}; give --token, or the server's --data-dir"
            ),
        };
        Failure::new(Exit::Denied, message).into()
    }
}

/// An `io::Error` does not give what it wraps as its source, so that is unwrapped by hand.
fn is_about_tls(error: &(dyn std::error::Error + 'static)) -> bool {
    let wrapped = error.downcast_ref().and_then(io::Error::get_ref).map(|wrapped| wrapped as _);
    error.is::<rustls::Error>() || wrapped.or(error.source()).is_some_and(is_about_tls)
}
