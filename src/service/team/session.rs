//! Temporary keys. Nothing is stored of them: their token carries all that there is to know, encrypted.

use std::collections::BTreeSet;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::access::Access;
use super::caller::{Caller, Proof};
use super::cipher::Cipher;
use super::keys::{in_rfc3339, random_keys, seconds_since_1970};
use super::provider::Identity;
use crate::policy::{Claims, Holder, Policy};
use crate::service::{Result, ServiceError};

const PURPOSE: &str = "Tannery sessions";
const SOURCE: &str = "the session's policy";

/// Amazon's limit. The token must fit in a header and in a URL.
const MAX_POLICY_BYTES: usize = 2 << 10;
const MAX_TOKEN_BYTES: usize = 12 << 10;

const MAX_SECONDS: u64 = 7 * 24 * 3600;

/// The provider is not asked again, so this is how long someone whom it has removed can go on.
pub const MAX_FEDERATED_SECONDS: u64 = 12 * 3600;

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub(super) access_key: String,
    pub(super) secret_key: String,
    /// Seconds since 1970.
    expires: u64,
    pub(super) subject: Subject,
    policy: Option<String>,
    #[serde(skip)]
    pub(super) narrowing: Option<Policy>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Subject {
    Owner,
    Key { access_key: String, serial: u64 },
    Federated { claims: Claims, policies: BTreeSet<String>, groups: BTreeSet<String> },
}

/// What is asked of new temporary keys.
pub struct SessionTerms {
    seconds: u64,
    policy: Option<String>,
}

pub struct TemporaryKeys {
    pub access_key: String,
    pub secret_key: String,
    pub token: String,
    /// In RFC 3339 form.
    pub expires: String,
    /// Whose they are, as the audit log has it.
    pub name: String,
}

impl Access {
    /// They end with the keys that asked for them. So temporary keys get no others, which would outlast them.
    pub fn delegate(&self, caller: &Caller, terms: SessionTerms) -> Result<TemporaryKeys> {
        let subject = match &caller.proof {
            Proof::OwnerKeys => Subject::Owner,
            Proof::Key { access_key, serial } => {
                Subject::Key { access_key: access_key.clone(), serial: *serial }
            }
            _ => return Err(ServiceError::Forbidden("only lasting keys can ask for temporary ones".into())),
        };
        self.issue(subject, caller.name().into(), terms, MAX_SECONDS)
    }

    /// Each role that the provider names stands for the policy and the group of that name.
    pub async fn federate(&self, identity: Identity, terms: SessionTerms) -> Result<TemporaryKeys> {
        let (roll, Identity { claims, roles }) = (self.users.roll().await?, identity);
        let policies =
            BTreeSet::from_iter(roles.iter().filter(|role| roll.pages.policy(role).is_some()).cloned());
        let groups = BTreeSet::from_iter(roles.into_iter().filter(|role| roll.pages.group(role).is_some()));
        if policies.is_empty() && groups.is_empty() {
            return Err(ServiceError::Forbidden(format!(
                "the provider's claim {:?} names no policy or group of this store",
                self.users.config().oidc_claim
            )));
        }
        let name = federated_name(&claims);
        self.issue(Subject::Federated { claims, policies, groups }, name, terms, MAX_FEDERATED_SECONDS)
    }

    fn issue(
        &self,
        subject: Subject,
        name: String,
        terms: SessionTerms,
        longest: u64,
    ) -> Result<TemporaryKeys> {
        if !(1..=longest).contains(&terms.seconds) {
            return Err(ServiceError::Invalid(format!(
                "these temporary keys may last 1 to {longest} seconds"
            )));
        }
        let ((access_key, secret_key), expires) = (random_keys(), seconds_since_1970() + terms.seconds);
        let session =
            Session { access_key, secret_key, expires, subject, policy: terms.policy, narrowing: None };
        let token = BASE64_URL_SAFE_NO_PAD.encode(self.cipher()?.seal(&session));
        if token.len() > MAX_TOKEN_BYTES {
            return Err(ServiceError::TooLarge(
                "the provider's claims are too long for a session's token".into(),
            ));
        }
        let Session { access_key, secret_key, .. } = session;
        Ok(TemporaryKeys { access_key, secret_key, token, expires: in_rfc3339(expires), name })
    }

    /// That of this token and access key, if it has not expired.
    pub(super) fn session(&self, access_key: &str, token: &str) -> Result<Arc<Session>> {
        let cached = self.sessions.lock().get(token).cloned();
        let session = match cached {
            Some(session) => session,
            None => {
                let session = Arc::new(self.open_token(token).ok_or(ServiceError::UnknownKeys)?);
                self.sessions.lock().insert(token.into(), session.clone());
                session
            }
        };
        let has_provider = self.users.config().oidc_issuer.is_some();
        match session.subject {
            _ if session.access_key != access_key => Err(ServiceError::UnknownKeys),
            Subject::Federated { .. } if !has_provider => Err(ServiceError::UnknownKeys),
            _ if session.expires <= seconds_since_1970() => Err(ServiceError::ExpiredKeys),
            _ => Ok(session),
        }
    }

    fn open_token(&self, token: &str) -> Option<Session> {
        let session: Session = self.cipher().ok()?.open(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?)?;
        let narrowing =
            session.policy.as_ref().map(|text| Policy::stored(text, Holder::Identity, SOURCE.into()));
        Some(Session { narrowing, ..session })
    }

    fn cipher(&self) -> Result<Cipher> {
        Ok(Cipher::new(PURPOSE, self.users.check_usable(&Default::default())?))
    }
}

impl SessionTerms {
    /// The error says what is wrong with the policy.
    pub fn new(seconds: u64, policy: Option<String>) -> std::result::Result<Self, String> {
        match &policy {
            Some(text) if text.len() > MAX_POLICY_BYTES => {
                return Err(format!("it may have {MAX_POLICY_BYTES} bytes"));
            }
            Some(text) => _ = Policy::parse(text, Holder::Identity, SOURCE.into())?,
            None => {}
        }
        Ok(Self { seconds, policy })
    }
}

/// For people to read. People can often choose these claims themselves, so no right goes by it.
pub(super) fn federated_name(Claims { sub, email, preferred_username }: &Claims) -> String {
    let subject = sub.as_deref().unwrap_or_default();
    match email.as_deref().or(preferred_username.as_deref()).filter(|known_as| *known_as != subject) {
        Some(known_as) => format!("oidc:{subject} ({known_as})"),
        None => format!("oidc:{subject}"),
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Session")
    }
}
