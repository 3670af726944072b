//! Temporary keys. Nothing is stored of them: their token carries all that there is to know, encrypted.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::policy::{Claims, Holder, Policy};

pub(super) const SOURCE: &str = "the session's policy";

/// Amazon's limit. The token must fit in a header and in a URL.
const MAX_POLICY_BYTES: usize = 2 << 10;
/// The provider is not asked again, so this is how long someone whom it has removed can go on.
pub const MAX_FEDERATED_SECONDS: u64 = 12 * 3600;

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub(super) access_key: String,
    pub(super) secret_key: String,
    /// Seconds since 1970.
    pub(super) expires: u64,
    pub(super) subject: Subject,
    pub(super) policy: Option<String>,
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
    pub(super) seconds: u64,
    pub(super) policy: Option<String>,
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
