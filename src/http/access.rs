//! Who may call what.

mod needs;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode};
use needs::Matter;
use url::Host;

use super::{App, Problem};
use crate::catalog::{Condition, Head, Which};
use crate::config::Token;
use crate::id::MessageId;
use crate::origin::Origin;
use crate::policy::Action;
use crate::service::{Body, Caller, Need, Permit, Proof, ServiceError};

/// What a request that has been let in may do. There is no permit where no policy bears on it.
#[derive(Debug, Clone, Default)]
pub struct Rights {
    pub permit: Option<Arc<Permit>>,
    /// Whether a listing leaves out all that lies in buckets.
    pub hides_buckets: bool,
    /// Why its transfer was broken off, if it was.
    lapse: Arc<OnceLock<ServiceError>>,
}

/// Who makes a request, as the audit log has it. An answer has one if that is who has signed in.
#[derive(Debug, Clone)]
pub struct CallerName(pub std::borrow::Cow<'static, str>);

impl Rights {
    pub async fn demand(&self, need: Need) -> Result<(), ServiceError> {
        let Some(permit) = &self.permit else { return Ok(()) };
        permit.demand(need).await
    }

    pub fn check_opened(&self, head: &Head, version: Option<Which>) -> Result<(), ServiceError> {
        self.permit.iter().try_for_each(|permit| permit.check_opened(head, version.unwrap_or_default()))
    }

    /// Whether it reads what is public.
    pub fn is_public(&self) -> bool {
        self.permit.as_ref().is_some_and(|permit| permit.caller().is_stranger())
    }

    pub fn guard(&self) -> Condition {
        self.permit.as_ref().map(|permit| permit.guard()).unwrap_or_default()
    }

    pub fn while_allowed(&self, bytes: Body, is_change: bool) -> Body {
        let (Some(permit), lapse) = (&self.permit, self.lapse.clone()) else { return bytes };
        permit.while_allowed(bytes, is_change, move |error| {
            std::io::Error::other(lapse.get_or_init(|| error).clone())
        })
    }

    /// A write knows only that its body broke off.
    pub fn explain(&self, error: ServiceError) -> ServiceError {
        self.lapse.get().cloned().unwrap_or(error)
    }
}

/// The routes besides the page's files that anyone may call, even under overload.
const OPEN_ROUTES: [&str; 4] = ["/healthz", "/readyz", "/metrics", "/openapi.json"];

/// Whether a route has opted out of access and admission. Every other route has both.
pub fn is_open(route: &str) -> bool {
    OPEN_ROUTES.contains(&route) || route == super::sign_in::ROUTE || super::web::serves(route)
}

/// What a request has shown, if its route is not open.
pub async fn identify(app: &App, head: &Parts) -> Result<Proof, Problem> {
    let (proof, api_token) = (proof_in(app, &head.headers).await?, &app.service.config.api_token);
    let cause = match (bearer_token(&head.headers), head.headers.contains_key(AUTHORIZATION)) {
        (Some(_), _) => "the token is wrong",
        (None, true) => "the Authorization header does not say `Bearer <token>`",
        (None, false) => "no token was sent",
    };
    let unauthorized = |advice: &str| unauthorized(&format!("{cause}: {advice}"));
    match proof {
        Proof::Nothing | Proof::ApiToken if head.uri.path().starts_with("/v1/admin") => Err(unauthorized(
            "this route needs `Authorization: Bearer <admin token>`; the token is TANNERY_ADMIN_TOKEN, or else in <data-dir>/admin-token",
        )),
        Proof::Nothing if api_token.is_some() => Err(unauthorized(
            "this server needs `Authorization: Bearer <token>`, with TANNERY_API_TOKEN or the admin token",
        )),
        Proof::Nothing => {
            refuse_foreign_pages(&app.service.config.allowed_hosts, &head.method, &head.headers)
                .map(|()| proof)
        }
        _ => Ok(proof),
    }
}

/// A token that is none of the settings' may be a user's keys.
async fn proof_in(app: &App, headers: &HeaderMap) -> Result<Proof, Problem> {
    let Some(offered) = bearer_token(headers) else { return Ok(Proof::Nothing) };
    let is = |token: &Token| token.matches(offered);
    if is(&app.admin_token) || app.sign_in.session().is_some_and(is) {
        return Ok(Proof::AdminToken);
    }
    match offered.split_once(':') {
        _ if app.service.config.api_token.as_ref().is_some_and(is) => Ok(Proof::ApiToken),
        Some((access_key, rest)) => proof_by_keys(app, access_key, rest).await,
        None => Ok(Proof::Nothing),
    }
}

pub async fn proof_by_keys(app: &App, access_key: &str, rest: &str) -> Result<Proof, Problem> {
    let service = &app.service;
    // Who was a user a moment ago does not queue with the strangers. The permit looks again.
    if let Ok(proof) = service.access.proof_by(&service.users.last_roll(), access_key, rest) {
        return Ok(proof);
    }
    let _turn = service.places.turn_to_look_up().await?;
    Ok(service.access.proof_by(&*service.users.roll().await?, access_key, rest)?)
}

pub fn permit_of(app: &App, head: &Parts, caller: Caller) -> Arc<Permit> {
    let origin = Origin::of(&head.headers, &head.extensions, &app.service.config).context(&head.headers);
    Arc::new(Permit::new(app.service.access.clone(), caller, origin))
}

/// Every request passes this before its route runs. It leaves the caller's name in the request.
pub async fn authorize(app: &App, head: &mut Parts, route: &str, proof: Proof) -> Result<Rights, Problem> {
    let (service, is_stranger) = (&app.service, matches!(proof, Proof::Nothing));
    let (is_admin, is_program) = (matches!(proof, Proof::AdminToken), matches!(proof, Proof::ApiToken));
    head.extensions.insert(CallerName(proof.name().into()));
    if is_admin {
        return Ok(Rights::default());
    }
    let is_listing = route == "/v1/messages" && head.method.is_safe();
    let needs = match needs::matter_of(head, route) {
        Matter::Common(_) if is_stranger => {
            return Ok(Rights {
                hides_buckets: is_listing && service.users.guards_buckets().await?,
                ..Rights::default()
            });
        }
        Matter::Common(_) if is_program && !is_listing => return Ok(Rights::default()),
        Matter::Common(_) if is_program || service.config.api_token.is_none() => Vec::new(),
        Matter::Common(need) => vec![need],
        Matter::InBucket(_) if is_stranger && !service.users.guards_buckets().await? => {
            return Ok(Rights::default());
        }
        Matter::InBucket(needs) | Matter::Administration(needs) => needs,
    };
    let caller = service.access.caller(proof).await?;
    head.extensions.insert(CallerName(caller.name().into_owned().into()));
    let permit = permit_of(app, head, caller);
    for need in needs {
        match permit.demand(need).await {
            // A port without a token must be no way round the keys, rights and locks of the S3 port.
            Err(ServiceError::Forbidden(_)) if is_stranger => {
                return Err(unauthorized(
                    "buckets have S3 keys, users or locks, so on this port an id of the form bucket/key needs a token unless it is public: set TANNERY_API_TOKEN, or send the admin token or a user's keys",
                ));
            }
            outcome => outcome?,
        }
    }
    Ok(Rights { permit: Some(permit), ..Rights::default() })
}

/// Anybody may scrape the metrics, but only some may learn the buckets' names from them.
pub async fn may_measure_buckets(app: &App, head: &Parts) -> Result<bool, Problem> {
    Ok(match proof_in(app, &head.headers).await? {
        Proof::AdminToken | Proof::ApiToken => true,
        Proof::Nothing => false,
        proof => {
            permit_of(app, head, app.service.access.caller(proof).await?)
                .may(&Need::on_store(Action::Prometheus))
                .await?
        }
    })
}

/// The id in the path of a route about one message.
pub fn message_in(path: &str) -> Option<String> {
    let rest = path.strip_prefix("/v1/messages/").or_else(|| path.strip_prefix("/v1/admin/messages/"))?;
    Some(percent_encoding::percent_decode_str(rest.split('/').next()?).decode_utf8_lossy().into_owned())
}

/// The same, if it is that of a bucket or an object.
pub fn object_in(path: &str) -> Option<MessageId> {
    // Only an escaped slash can make it one.
    let id = Some(path).filter(|path| path.contains('%')).and_then(message_in)?.parse::<MessageId>().ok()?;
    id.as_object().is_some().then_some(id)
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
