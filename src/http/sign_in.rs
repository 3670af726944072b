//! Signing the page in with a link that works once.
//!
//! The link's code is in its fragment, which a browser sends nowhere, and the page trades it for a
//! session. So the admin token itself reaches no log, history or answer.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use parking_lot::Mutex;
use serde::Deserialize;

use super::{Problem, State};
use crate::config::Token;

pub const ROUTE: &str = "/sign-in";

/// A link that nobody used stays in the terminal's scrollback, so it lapses.
const LINK_LIFETIME: Duration = Duration::from_secs(3600);

/// Anyone may send it.
const MAX_OFFER_BYTES: usize = 1 << 10;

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
struct Offer {
    code: String,
}

pub async fn redeem(app: State, request: Request) -> Result<impl IntoResponse, Problem> {
    let patience = app.service.config.idle_timeout;
    let body =
        tokio::time::timeout(patience, axum::body::to_bytes(request.into_body(), MAX_OFFER_BYTES)).await;
    let offer = body.ok().and_then(|body| serde_json::from_slice::<Offer>(&body.ok()?).ok());
    let offer =
        offer.ok_or_else(|| Problem::invalid("the body must be a short JSON object with the link's code"))?;
    let detail = "a sign-in link works only once, and for an hour; restart the server for a new one, or enter the admin token when the page asks";
    let session = app
        .sign_in
        .redeem(&offer.code)
        .ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "link_expired", detail))?;
    Ok(([(CACHE_CONTROL, "no-store")], Json(serde_json::json!({ "session": session.reveal() }))))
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
