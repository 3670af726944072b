//! Signing the page in: with a link that works once, with a user's keys, or through the OpenID Connect provider.
//!
//! The link's code is in its fragment, which a browser sends nowhere, and the page trades it for a
//! session. So the admin token itself reaches no log, history or answer. The other ways give temporary keys.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::{CallerName, permit_of, proof_by_keys};
use super::{App, Problem, State};
use crate::config::Token;
use crate::policy::Action;
use crate::service::{MAX_FEDERATED_SECONDS, Need, SessionTerms, TemporaryKeys};

pub const ROUTE: &str = "/sign-in";

/// A link that nobody used stays in the terminal's scrollback, so it lapses.
const LINK_LIFETIME: Duration = Duration::from_secs(3600);

/// Anyone may send it.
const MAX_OFFER_BYTES: usize = 8 << 10;

#[derive(Debug, Default)]
pub struct SignIn {
    /// The code, and when it was made.
    invitation: Mutex<Option<(Token, Instant)>>,
    /// Stands for the admin token until the process ends.
    session: OnceLock<Token>,
}

fn secret() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}

impl SignIn {
    /// Returns the code of a new link.
    pub fn invite(&self) -> String {
        let code = secret();
        *self.invitation.lock() = Some((Token::new(&code), Instant::now()));
        code
    }

    pub fn session(&self) -> Option<&Token> {
        self.session.get()
    }

    fn redeem(&self, offered: &str) -> Option<Token> {
        let (_, made) = self.invitation.lock().take_if(|(code, _)| code.matches(offered))?;
        (made.elapsed() < LINK_LIFETIME).then(|| self.session.get_or_init(|| Token::new(&secret())).clone())
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Offer {
    /// Back from the provider.
    Arrival {
        code: String,
        verifier: String,
        way_back: String,
    },
    Link {
        code: String,
    },
    Keys {
        access_key: String,
        secret_key: String,
    },
    Departure {
        way_back: String,
    },
}

/// Which ways there are besides the admin token.
pub async fn ways(app: State) -> Json<Value> {
    let has_users = app.service.config.s3_secret_key.is_some();
    Json(json!({ "keys": has_users, "provider": has_users && app.service.access.provider.is_some() }))
}

pub async fn answer(app: State, request: Request) -> Result<impl IntoResponse, Problem> {
    let ((head, body), service) = (request.into_parts(), &app.service);
    let body =
        tokio::time::timeout(service.config.idle_timeout, axum::body::to_bytes(body, MAX_OFFER_BYTES)).await;
    let offer = body.ok().and_then(|body| serde_json::from_slice::<Offer>(&body.ok()?).ok());
    let offer = offer.ok_or_else(|| {
        Problem::invalid("the body must be a short JSON object with the link's code, or with keys")
    })?;
    let provider =
        || service.access.provider.as_ref().ok_or_else(|| Problem::invalid("this server has no oidc_issuer"));
    let terms = SessionTerms::new(MAX_FEDERATED_SECONDS, None).map_err(Problem::invalid)?;
    let waits_for_provider = matches!(offer, Offer::Departure { .. } | Offer::Arrival { .. });
    let _place = waits_for_provider.then(|| service.places.take(true)).transpose()?;
    let response = match offer {
        Offer::Link { code } => {
            let detail = "a sign-in link works only once, and for an hour; restart the server for a new one, or enter the admin token when the page asks";
            let session = app.sign_in.redeem(&code);
            let session =
                session.ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "link_expired", detail))?;
            Json(json!({ "session": session.reveal() })).into_response()
        }
        Offer::Keys { access_key, secret_key } => {
            let caller = service.access.caller(proof_by_keys(&app, &access_key, &secret_key).await?).await?;
            let permit = permit_of(&app, &head, caller);
            permit.demand(Need::on_store(Action::AssumeRole).unless_denied()).await?;
            welcome(&app, &head, service.access.delegate(&permit.caller(), terms)?).await?
        }
        Offer::Departure { way_back } => Json(provider()?.depart(&way_back).await?).into_response(),
        Offer::Arrival { code, verifier, way_back } => {
            let identity = provider()?.arrive(&code, &verifier, &way_back).await?;
            welcome(&app, &head, service.access.federate(identity, terms).await?).await?
        }
    };
    Ok(([(CACHE_CONTROL, "no-store")], response))
}

/// With the admin's actions that the user has, so that the page offers no others.
async fn welcome(app: &App, head: &Parts, keys: TemporaryKeys) -> Result<Response, Problem> {
    let TemporaryKeys { access_key, secret_key, token, name, .. } = keys;
    let proof = proof_by_keys(app, &access_key, &format!("{secret_key}:{token}")).await?;
    let (permit, mut actions) = (permit_of(app, head, app.service.access.caller(proof).await?), Vec::new());
    for action in
        [Action::ServerInfo, Action::Heal, Action::ManageMessages, Action::ManageStore, Action::ManageUsers]
    {
        actions.extend(permit.may(&Need::on_store(action)).await?.then(|| action.name()));
    }
    let answer =
        json!({ "session": format!("{access_key}:{secret_key}:{token}"), "name": name, "actions": actions });
    Ok((Extension(CallerName(name.into())), Json(answer)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_code_gives_a_session_and_only_once() {
        let sign_in = SignIn::default();
        assert_eq!(sign_in.redeem(""), None);
        let code = sign_in.invite();
        assert_eq!((sign_in.redeem("other"), sign_in.session()), (None, None));
        assert_eq!(Some(&sign_in.redeem(&code).unwrap()), sign_in.session());
        assert_eq!(sign_in.redeem(&code), None);
    }
}
