//! Who makes a request, on either port.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use super::roll::{Holdings, Roll};
use super::session::{Session, Subject, federated_name};
use crate::policy::{self, Asker, Policy, Standing};
use crate::service::{Result, ServiceError};

/// What a request has shown.
#[derive(Debug, Clone)]
pub enum Proof {
    Nothing,
    /// It may do everything, and no policy binds it.
    AdminToken,
    ApiToken,
    /// Those in the settings.
    OwnerKeys,
    Key {
        access_key: String,
        serial: u64,
    },
    Session(Arc<Session>),
}

/// Someone with the rights that they had at one moment.
#[derive(Debug, Clone)]
pub struct Caller {
    pub(super) proof: Proof,
    pub(super) holdings: Arc<Holdings>,
    /// The owner's keys and the tokens need none.
    roll: Option<Arc<Roll>>,
}

impl Proof {
    /// As far as it tells without the roll.
    pub fn name(&self) -> &'static str {
        match self {
            Self::AdminToken => "admin",
            Self::ApiToken => "api",
            _ => "anonymous",
        }
    }

    /// Whether it comes from the settings, and so cannot be taken away while the server runs.
    pub fn is_fixed(&self) -> bool {
        matches!(self, Self::AdminToken | Self::ApiToken | Self::OwnerKeys)
    }
}

impl Caller {
    pub fn new(proof: Proof, roll: Option<Arc<Roll>>) -> Result<Self> {
        static OWNER: LazyLock<Arc<Holdings>> = LazyLock::new(|| {
            let asker = Asker::new(Standing::Owner, Some("owner".into()));
            Holdings { asker, policies: vec![policy::of_owner()] }.into()
        });
        static STRANGER: LazyLock<Arc<Holdings>> = LazyLock::new(|| {
            Holdings { asker: Asker::new(Standing::Anonymous, None), policies: Vec::new() }.into()
        });
        let of_key = |access_key: &str, serial: u64| {
            let (roll, is_same) = (roll.as_ref()?, |(_, own): (&str, u64)| own == serial);
            let user = roll.holder_of(access_key).filter(|user| user.key(access_key).is_some_and(is_same))?;
            Some(roll.holdings_of(user))
        };
        let holdings = match &proof {
            Proof::Nothing => Some(STRANGER.clone()),
            Proof::AdminToken | Proof::ApiToken | Proof::OwnerKeys => Some(OWNER.clone()),
            Proof::Key { access_key, serial } => of_key(access_key, *serial),
            Proof::Session(session) => match &session.subject {
                Subject::Owner => Some(OWNER.clone()),
                Subject::Key { access_key, serial } => of_key(access_key, *serial),
                Subject::Federated { claims, policies, groups } => roll.as_ref().and_then(|roll| {
                    // One that is gone may have had denials.
                    let are_all_there = policies.iter().all(|name| roll.pages.policy(name).is_some())
                        && groups.iter().all(|name| roll.pages.group(name).is_some());
                    let name = claims.sub.as_ref().map(|subject| format!("oidc:{subject}"));
                    let asker = Asker {
                        standing: Standing::Federated,
                        name,
                        groups: groups.clone(),
                        claims: claims.clone(),
                    };
                    are_all_there.then(|| roll.holdings_by(asker, policies).into())
                }),
            },
        };
        Ok(Self { holdings: holdings.ok_or(ServiceError::UnknownKeys)?, proof, roll })
    }

    pub fn is_stranger(&self) -> bool {
        matches!(self.proof, Proof::Nothing)
    }

    /// As the audit log has it.
    pub fn name(&self) -> Cow<'_, str> {
        match (&self.proof, &self.holdings.asker) {
            (Proof::AdminToken | Proof::ApiToken, _) => self.proof.name().into(),
            (_, Asker { standing: Standing::Federated, claims, .. }) => federated_name(claims).into(),
            (_, asker) => asker.name.as_deref().unwrap_or(self.proof.name()).into(),
        }
    }

    pub(super) fn narrowing(&self) -> Option<&Policy> {
        if let Proof::Session(session) = &self.proof { session.narrowing.as_ref() } else { None }
    }

    pub(super) fn public_rights(&self) -> Option<&Policy> {
        self.roll.as_ref()?.public()
    }
}
