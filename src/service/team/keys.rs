//! A user's keys: making them, taking an application's own, and rotating them.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::cipher::random;
use super::roll::{FormerKey, PUBLIC, Pages, User};
use super::users::{FormerKeyInfo, UserInfo, Users, check_name};
use crate::service::{Result, ServiceError};

/// Names that mean something else in the audit log.
const RESERVED: [&str; 6] = [PUBLIC, "owner", "admin", "api", "anonymous", "lifecycle"];

const MAX_FORMER_KEYS: usize = 4;
const MAX_OVERLAP_SECONDS: u64 = 366 * 24 * 3600;

/// Where one is left out, a random one is made.
#[derive(Clone, Default)]
pub struct GivenKeys {
    pub access_key: Option<String>,
    pub secret_key: Option<String>,
}

/// A user's keys. The secret is never shown again.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewKeys {
    pub name: String,
    pub access_key: String,
    /// It is empty if the request gave it.
    pub secret_key: String,
}

pub(super) fn seconds_since_1970() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub(super) fn in_rfc3339(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

pub(super) fn random_keys() -> (String, String) {
    (hex::encode_upper(random::<10>()), hex::encode(random::<20>()))
}

impl User {
    pub fn access_keys(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().chain(self.former_keys.iter().map(|former| &former.keys)).map(|keys| keys.0.as_str())
    }

    /// The secret and the serial of an access key that works now.
    pub fn key(&self, access_key: &str) -> Option<(&str, u64)> {
        let former = self.overlapping().map(|former| (&former.keys, former.serial));
        let mut all = self.keys.iter().map(|keys| (keys, self.serial)).chain(former);
        all.find(|(keys, _)| keys.0 == access_key).map(|(keys, serial)| (keys.1.as_str(), serial))
    }

    fn overlapping(&self) -> impl Iterator<Item = &FormerKey> {
        self.former_keys.iter().filter(|former| seconds_since_1970() < former.until)
    }

    pub fn former_key_infos(&self) -> Vec<FormerKeyInfo> {
        let info = |former: &FormerKey| FormerKeyInfo {
            access_key: former.keys.0.clone(),
            until: in_rfc3339(former.until),
        };
        self.overlapping().map(info).collect()
    }

    fn take_keys(&mut self, (access_key, secret_key): (String, String), is_shown: bool) -> NewKeys {
        (self.keys, self.serial) =
            (Some((access_key.clone(), secret_key.clone())), u64::from_le_bytes(random()));
        NewKeys {
            name: self.name.clone(),
            access_key,
            secret_key: if is_shown { secret_key } else { String::new() },
        }
    }
}

impl Users {
    pub async fn add(&self, name: &str, given: GivenKeys) -> Result<NewKeys> {
        check_name("user", name)?;
        let (name, is_shown, keys) = (name.to_owned(), given.secret_key.is_none(), self.checked(given)?);
        self.change(move |pages| {
            if RESERVED.contains(&name.as_str()) || pages.user(&name).is_some() {
                return Err(ServiceError::Conflict(format!("the name {name:?} is taken")));
            }
            check_unused(pages, &keys.0)?;
            let user = User { name: name.clone(), ..User::default() };
            Ok(pages.edit(&name).users.entry(name.clone()).or_insert(user).take_keys(keys.clone(), is_shown))
        })
        .await
    }

    /// The old keys work for the seconds of the overlap. Without one, all of the user's other keys end at once.
    pub async fn rotate(&self, name: &str, given: GivenKeys, overlap: u64) -> Result<NewKeys> {
        if name == PUBLIC {
            return Err(ServiceError::Invalid("the user public has no keys".into()));
        }
        if overlap > MAX_OVERLAP_SECONDS {
            return Err(ServiceError::Invalid("keys may overlap for a year at most".into()));
        }
        let (name, is_shown, keys) = (name.to_owned(), given.secret_key.is_none(), self.checked(given)?);
        self.change(move |pages| {
            let user = pages.edit_user(&name)?;
            let (serial, until) = (user.serial, seconds_since_1970() + overlap);
            let last = user.keys.take().map(|keys| FormerKey { keys, serial, until });
            user.former_keys = user.overlapping().cloned().chain(last).filter(|_| overlap > 0).collect();
            if user.former_keys.len() > MAX_FORMER_KEYS {
                return Err(ServiceError::Conflict(format!(
                    "{MAX_FORMER_KEYS} former keys still work; end them with `tannery users retire`"
                )));
            }
            check_unused(pages, &keys.0)?;
            Ok(pages.edit_user(&name)?.take_keys(keys.clone(), is_shown))
        })
        .await
    }

    /// Ends the keys that were rotated.
    pub async fn retire(&self, name: &str) -> Result<UserInfo> {
        self.change_user(name, |user| {
            user.former_keys.clear();
            Ok(())
        })
        .await
    }

    fn checked(&self, given: GivenKeys) -> Result<(String, String)> {
        let made = random_keys();
        let (access_key, secret_key) =
            (given.access_key.unwrap_or(made.0), given.secret_key.unwrap_or(made.1));
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"/,:".contains(&byte);
        if !(3..=128).contains(&access_key.len()) || !access_key.bytes().all(is_plain) {
            return Err(ServiceError::Invalid(
                "an access key has 3 to 128 characters of ASCII, without spaces, slashes, commas and colons"
                    .into(),
            ));
        }
        if !(8..=256).contains(&secret_key.len()) || secret_key.contains(char::is_control) {
            return Err(ServiceError::Invalid(
                "a secret key has 8 to 256 bytes, and no control characters".into(),
            ));
        }
        if self.config().s3_access_key.as_ref().is_some_and(|owners| owners.matches(&access_key)) {
            return Err(ServiceError::Conflict("that access key is the owner's".into()));
        }
        Ok((access_key, secret_key))
    }
}

fn check_unused(pages: &Pages, access_key: &str) -> Result<()> {
    match pages.users().find(|user| user.access_keys().any(|own| own == access_key)) {
        Some(user) => Err(ServiceError::Conflict(format!(
            "the user {} has that access key, and one access key has one secret at a time",
            user.name
        ))),
        None => Ok(()),
    }
}
