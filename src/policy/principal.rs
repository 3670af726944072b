//! Who asks, and whom a bucket's statement is about.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::context::Name;
use super::json::Json;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Anonymous,
    /// The keys in the settings, or the API token.
    Owner,
    User,
    /// Someone whom the OpenID Connect provider vouches for.
    Federated,
}

/// What the provider has said of someone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub sub: Option<String>,
    pub email: Option<String>,
    pub preferred_username: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Asker {
    pub standing: Standing,
    /// That of someone federated has a colon, which no user's has.
    pub name: Option<String>,
    pub groups: BTreeSet<String>,
    pub claims: Claims,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Principal {
    Anybody,
    Owner,
    User(String),
    Group(String),
}

impl Asker {
    pub fn new(standing: Standing, name: Option<String>) -> Self {
        Self { standing, name, groups: BTreeSet::new(), claims: Claims::default() }
    }

    pub(super) fn value_of(&self, name: Name) -> Option<&str> {
        match name {
            Name::Username | Name::UserId => self.name.as_deref(),
            Name::PrincipalType => Some(match self.standing {
                Standing::Anonymous => "Anonymous",
                Standing::Owner => "Account",
                Standing::User => "User",
                Standing::Federated => "AssumedRole",
            }),
            Name::Subject => self.claims.sub.as_deref(),
            Name::Email => self.claims.email.as_deref(),
            Name::PreferredUsername => self.claims.preferred_username.as_deref(),
            _ => None,
        }
    }
}

impl Principal {
    pub fn parse_all(json: Json) -> Result<Vec<Self>, String> {
        if matches!(&json, Json::Text(text) if text == "*") {
            return Ok(vec![Self::Anybody]);
        }
        let mut kinds = json.into_fields("a principal other than \"*\"")?;
        let named = kinds.take("AWS");
        kinds.finish("a principal")?;
        named
            .ok_or("a principal needs the field AWS")?
            .into_texts("AWS")?
            .iter()
            .map(|text| Self::parse(text))
            .collect()
    }

    /// A store is one account, so the account in an ARN does not count.
    fn parse(text: &str) -> Result<Self, String> {
        let in_account = text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(':'));
        let is_name = |name: &str| !name.is_empty() && !name.contains(['*', '?', '/', '$']);
        match in_account.map(|(_, rest)| rest.split_once('/').unwrap_or((rest, ""))) {
            None if text == "*" => Ok(Self::Anybody),
            None if is_name(text) && !text.starts_with("arn:") => Ok(Self::User(text.into())),
            Some(("root", "")) => Ok(Self::Owner),
            Some(("user", name)) if is_name(name) => Ok(Self::User(name.into())),
            Some(("group", name)) if is_name(name) => Ok(Self::Group(name.into())),
            _ => Err(format!(
                "{text:?} is no principal; write *, a user's name, or arn:aws:iam::: and then user/NAME, group/NAME or root"
            )),
        }
    }

    pub fn includes(&self, asker: &Asker) -> bool {
        match self {
            Self::Anybody => true,
            Self::Owner => asker.standing == Standing::Owner,
            Self::User(name) => asker.name.as_ref() == Some(name),
            Self::Group(name) => asker.groups.contains(name),
        }
    }
}
