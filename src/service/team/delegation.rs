//! Issuing temporary keys, and opening their tokens.

use super::access::Access;
use super::caller::{Caller, Proof};
use super::cipher::Cipher;
use super::keys::{in_rfc3339, random_keys, seconds_since_1970};
use super::provider::Identity;
use super::session::{
    MAX_FEDERATED_SECONDS, SOURCE, Session, SessionTerms, Subject, TemporaryKeys, federated_name,
};
use crate::policy::{Holder, Policy};
use crate::service::{Result, ServiceError};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use std::collections::BTreeSet;
use std::sync::Arc;

const PURPOSE: &str = "Tannery sessions";

const MAX_TOKEN_BYTES: usize = 12 << 10;

const MAX_SECONDS: u64 = 7 * 24 * 3600;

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
