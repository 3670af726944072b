//! The OpenID Connect provider: finding its keys, checking its tokens, and signing people in through it.

mod token;

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use reqwest::{Client, RequestBuilder};
use ring::digest;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use token::{KeySet, SignedToken};
use tokio::sync::{Mutex, OnceCell};
use url::Url;

use super::cipher::random;
use super::keys::seconds_since_1970;
use crate::config::{Config, Token};
use crate::policy::Claims;
use crate::service::{Result, ServiceError, blocking};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// A key that the provider has withdrawn is believed for this long.
const KEY_LIFETIME: Duration = Duration::from_secs(300);

/// Anybody can send a token with an unknown key, so the provider is asked no more often than this.
const LEAST_PAUSE: Duration = Duration::from_secs(2);

pub struct Provider {
    issuer: String,
    client_id: Option<String>,
    client_secret: Option<Token>,
    claim: String,
    scopes: String,
    client: OnceCell<Client>,
    /// How the last attempt to fetch its description ended, and when.
    last: Mutex<Option<(Result<Arc<Description>>, Instant)>>,
}

struct Description {
    discovery: Discovery,
    keys: KeySet,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
    /// A provider for programs alone, as Kubernetes is, has neither.
    authorization_endpoint: Option<String>,
    token_endpoint: Option<String>,
}

/// Someone whom the provider vouches for.
pub struct Identity {
    pub claims: Claims,
    /// The values of the claim that names policies and groups.
    pub roles: Vec<String>,
}

/// Where to send a browser, and what it must keep until it is back.
#[derive(Serialize)]
pub struct Departure {
    url: String,
    state: String,
    verifier: String,
}

impl Provider {
    pub(super) fn of(config: &Config) -> Option<Self> {
        Some(Self {
            issuer: config.oidc_issuer.clone()?,
            client_id: config.oidc_client_id.clone(),
            client_secret: config.oidc_client_secret.clone(),
            claim: config.oidc_claim.clone(),
            scopes: config.oidc_scopes.clone(),
            client: OnceCell::new(),
            last: Mutex::default(),
        })
    }

    pub async fn identify(&self, token: &str) -> Result<Identity> {
        Ok(self.identity_in(&self.verify(token).await?))
    }

    /// The first half of the flow with an authorization code and PKCE. Nothing is kept here, so any front end can do the second.
    pub async fn depart(&self, way_back: &str) -> Result<Departure> {
        let [state, verifier] = [random::<32>(), random()].map(hex::encode);
        let description = self.description(KEY_LIFETIME).await?;
        let endpoint =
            description.discovery.authorization_endpoint.as_ref().and_then(|url| Url::parse(url).ok());
        let endpoint = endpoint.filter(|url| ["http", "https"].contains(&url.scheme()));
        let mut url = endpoint.ok_or_else(|| failed("it has no authorization_endpoint"))?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", self.client_id.as_deref().unwrap_or_default()),
            ("redirect_uri", way_back),
            ("scope", &self.scopes),
            ("state", &state),
            ("nonce", &nonce_of(&verifier)),
            ("code_challenge", &sha256(&verifier)),
            ("code_challenge_method", "S256"),
        ]);
        Ok(Departure { url: url.into(), state, verifier })
    }

    pub async fn arrive(&self, code: &str, verifier: &str, way_back: &str) -> Result<Identity> {
        let (description, client_id) =
            (self.description(KEY_LIFETIME).await?, self.client_id.as_deref().unwrap_or_default());
        let endpoint = description
            .discovery
            .token_endpoint
            .as_ref()
            .ok_or_else(|| failed("it has no token_endpoint"))?;
        let mut request =
            self.client().await?.post(endpoint).header("content-type", "application/x-www-form-urlencoded");
        let mut fields = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("redirect_uri", way_back),
        ];
        match self.client_secret.clone() {
            Some(secret) => {
                request = request.basic_auth(form_encoded(client_id), Some(form_encoded(&secret.reveal())))
            }
            None => fields.push(("client_id", client_id)),
        }
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let answer: Value = fetch(request.body(form)).await?;
        let Some(token) = answer["id_token"].as_str() else {
            return Err(unfit(&format!(
                "the provider has refused the code: {:.100}",
                answer["error"].to_string()
            )));
        };
        match self.verify(token).await? {
            claims if claims["nonce"] == nonce_of(verifier) => Ok(self.identity_in(&claims)),
            _ => Err(unfit("it belongs to another sign-in")),
        }
    }

    /// Returns the token's claims.
    async fn verify(&self, token: &str) -> Result<Value> {
        let token = SignedToken::parse(token).map_err(unfit)?;
        let mut description = self.description(KEY_LIFETIME).await?;
        if !token.is_signed_by(&description.keys) {
            description = self.description(LEAST_PAUSE).await?;
        }
        let (issuer, audience) = (&description.discovery.issuer, self.client_id.as_deref());
        token.into_claims(&description.keys, issuer, audience, seconds_since_1970()).map_err(unfit)
    }

    fn identity_in(&self, claims: &Value) -> Identity {
        let nested = || self.claim.split('.').fold(claims, |within, name| &within[name]);
        let roles = match claims.get(&self.claim).unwrap_or_else(nested) {
            Value::String(text) => text.split(',').map(|role| role.trim().into()).collect(),
            // Keycloak writes groups as paths.
            Value::Array(all) => {
                all.iter().filter_map(|role| Some(role.as_str()?.trim_start_matches('/').into())).collect()
            }
            _ => Vec::new(),
        };
        let text = |name: &str| claims[name].as_str().filter(|text| !text.is_empty()).map(String::from);
        let email = text("email")
            .filter(|_| claims["email_verified"] != false && claims["email_verified"] != "false");
        Identity {
            claims: Claims { sub: text("sub"), email, preferred_username: text("preferred_username") },
            roles,
        }
    }

    async fn description(&self, oldest: Duration) -> Result<Arc<Description>> {
        let mut last = self.last.lock().await;
        match &*last {
            Some((Ok(known), fetched)) if fetched.elapsed() < oldest => Ok(known.clone()),
            Some((Err(error), fetched)) if fetched.elapsed() < LEAST_PAUSE => Err(error.clone()),
            _ => last.insert((self.describe().await.map(Arc::new), Instant::now())).0.clone(),
        }
    }

    async fn describe(&self) -> Result<Description> {
        let client = self.client().await?;
        let discovery: Discovery =
            fetch(client.get(format!("{}/.well-known/openid-configuration", self.issuer))).await?;
        Ok(Description { keys: fetch(client.get(&discovery.jwks_uri)).await?, discovery })
    }

    async fn client(&self) -> Result<&Client> {
        crate::install_tls_provider();
        // It reads the machine's certificates.
        let build = || Client::builder().timeout(PATIENCE).build().map_err(failed);
        self.client.get_or_try_init(|| async { blocking(build).await? }).await
    }
}

async fn fetch<T: DeserializeOwned>(request: RequestBuilder) -> Result<T> {
    let unanswered = |error: reqwest::Error| failed(format!("{:#}", anyhow::Error::from(error)));
    let (mut response, mut body) = (request.send().await.map_err(unanswered)?, Vec::new());
    while let Some(chunk) =
        response.chunk().await.map_err(unanswered)?.filter(|_| body.len() < MAX_ANSWER_BYTES)
    {
        body.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&body).map_err(|_| {
        failed(format!("{} answered {}, and not with what was expected", response.url(), response.status()))
    })
}

fn sha256(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, text.as_bytes()))
}

fn nonce_of(verifier: &str) -> String {
    sha256(&format!("nonce {verifier}"))
}

fn form_encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

fn failed(cause: impl std::fmt::Display) -> ServiceError {
    ServiceError::Provider(cause.to_string())
}

fn unfit(cause: &str) -> ServiceError {
    ServiceError::BadIdentity(cause.into())
}
