//! Who may call what.

use std::net::SocketAddr;

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use url::Host;

use super::{App, Problem};
use crate::config::Token;
use crate::id::MessageId;

/// Who makes a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Admin,
    /// Whoever has the API token.
    Program,
    Anyone,
}

impl Caller {
    /// As the audit log has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Program => "api",
            Self::Anyone => "anonymous",
        }
    }
}

/// The routes besides the page's files that anyone may call, even under overload.
const OPEN_ROUTES: [&str; 4] = ["/healthz", "/readyz", "/metrics", "/openapi.json"];

/// Whether a route has opted out of access and admission. Every other route has both.
pub fn is_open(route: &str) -> bool {
    OPEN_ROUTES.contains(&route) || route == super::sign_in::ROUTE || super::web::serves(route)
}

/// Checks a request for a route that is not open.
pub fn check(app: &App, method: &Method, path: &str, headers: &HeaderMap) -> Result<Caller, Problem> {
    let offered = bearer_token(headers);
    let is = |token: &Token| offered.is_some_and(|offered| token.matches(offered));
    if is(&app.admin_token) || app.sign_in.session().is_some_and(is) {
        return Ok(Caller::Admin);
    }
    let cause = match (offered, headers.contains_key(AUTHORIZATION)) {
        (Some(_), _) => "the token is wrong",
        (None, true) => "the Authorization header does not say `Bearer <token>`",
        (None, false) => "no token was sent",
    };
    let unauthorized = |advice: &str| unauthorized(&format!("{cause}: {advice}"));
    match &app.service.config.api_token {
        _ if path.starts_with("/v1/admin") => Err(unauthorized(
            "this route needs `Authorization: Bearer <admin token>`; the token is TANNERY_ADMIN_TOKEN, or else in <data-dir>/admin-token",
        )),
        Some(token) if is(token) => Ok(Caller::Program),
        Some(_) => Err(unauthorized(
            "this server needs `Authorization: Bearer <token>`, with TANNERY_API_TOKEN or the admin token",
        )),
        None => {
            refuse_foreign_pages(&app.service.config.allowed_hosts, method, headers).map(|()| Caller::Anyone)
        }
    }
}

/// The id in the path of a route about one message.
pub fn message_in(path: &str) -> Option<String> {
    let rest = path.strip_prefix("/v1/messages/").or_else(|| path.strip_prefix("/v1/admin/messages/"))?;
    Some(percent_encoding::percent_decode_str(rest.split('/').next()?).decode_utf8_lossy().into_owned())
}

/// A port without a token must be no way round the keys, rights and locks of the S3 port.
pub async fn guard_buckets(app: &App, uri: &Uri) -> Result<(), Problem> {
    let mut parameters = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let name = match uri.path() {
        // Other listings leave buckets out, but here an empty one would be a wrong answer.
        "/v1/messages" => parameters.find(|(name, _)| name == "prefix").map(|(_, prefix)| prefix.into()),
        // Only an escaped slash can make an id that of an object.
        path => path.contains('%').then(|| message_in(path)).flatten(),
    };
    let is_in_bucket =
        name.and_then(|name| name.parse::<MessageId>().ok()).is_some_and(|id| id.as_object().is_some());
    if is_in_bucket && app.service.users.guards_buckets().await? {
        return Err(unauthorized(
            "buckets have S3 keys, users or locks, so on this port an id of the form bucket/key needs a token: set TANNERY_API_TOKEN, or send the admin token",
        ));
    }
    Ok(())
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

fn unauthorized(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail).with_header(WWW_AUTHENTICATE, "Bearer")
}

/// Without a token, any page in the user's browser can reach the server. Such a page either
/// shows a foreign origin, or has pointed a public name of its own at this address.
fn refuse_foreign_pages(
    allowed_hosts: &[String],
    method: &Method,
    headers: &HeaderMap,
) -> Result<(), Problem> {
    let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = header(HOST.as_str());
    if host.is_some_and(|host| !is_own_name(host, allowed_hosts)) {
        let detail = "without a token, this server does not answer to that host name; add it to allowed_hosts, or set TANNERY_API_TOKEN";
        return Err(Problem::new(StatusCode::FORBIDDEN, "host_not_allowed", detail));
    }
    let is_foreign = match header("sec-fetch-site") {
        Some(site) if !["same-origin", "none"].contains(&site) => true,
        _ => header(ORIGIN.as_str())
            .is_some_and(|origin| origin.split_once("://").map(|(_, authority)| authority) != host),
    };
    if is_foreign && !method.is_safe() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "cross_origin",
            "a page on another origin may not write here; use this server's own page",
        ));
    }
    Ok(())
}

fn is_own_name(authority: &str, allowed_hosts: &[String]) -> bool {
    // The usual case, which spares the costly rules for international names.
    if authority.parse::<SocketAddr>().is_ok() {
        return true;
    }
    match authority.parse::<Authority>().ok().and_then(|authority| Host::parse(authority.host()).ok()) {
        Some(Host::Domain(name)) => {
            !name.contains('.') || name.ends_with(".localhost") || allowed_hosts.contains(&name)
        }
        Some(Host::Ipv4(_) | Host::Ipv6(_)) => true,
        None => false,
    }
}
