//! The names that users give to messages.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The user's name for a message. It is data only, and never becomes part of a path.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct MessageId(String);

impl MessageId {
    /// There is none if no bucket may have that name.
    pub fn of_bucket(name: &str) -> Option<Self> {
        format!("{name}/").parse::<Self>().ok().filter(|id| id.as_object() == Some((name, "")))
    }

    pub const MAX_BYTES: usize = 1024;

    /// The longest key of an S3 object.
    pub const MAX_KEY_BYTES: usize = 1024;

    /// Fails for an id that only an S3 client may give to a new message.
    pub fn check_plain(&self) -> Result<(), String> {
        let id = &self.0;
        if id.is_empty() || id.len() > Self::MAX_BYTES {
            return Err(format!("an id has 1 to {} bytes, but this one has {}", Self::MAX_BYTES, id.len()));
        }
        if id.chars().any(char::is_control) {
            return Err("an id may not contain control characters".into());
        }
        if id == "." || id == ".." {
            return Err(format!(
                "{id:?} cannot be an id, because clients remove it from URLs; choose another"
            ));
        }
        Ok(())
    }

    /// The bucket and the key, if it has the form of an S3 object's id. A bucket's own has an empty key.
    pub fn as_object(&self) -> Option<(&str, &str)> {
        // Neither XML nor PostgreSQL can carry a NUL.
        self.0.split_once('/').filter(|(bucket, key)| {
            is_bucket_name(bucket) && key.len() <= Self::MAX_KEY_BYTES && !key.contains('\0')
        })
    }

    /// The id of its bucket, if it has the form of an object's.
    pub fn bucket(&self) -> Option<Self> {
        self.as_object().filter(|(_, key)| !key.is_empty()).map(|(bucket, _)| Self(format!("{bucket}/")))
    }

    /// The least text that sorts after it.
    pub fn successor(&self) -> String {
        format!("{}\u{1}", self.0)
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self.as_object(), Some((_, "")))
    }

    pub fn random() -> Self {
        Self(format!("{:020x}", rand::random::<u128>() >> 48))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// S3's rules. Which ids are valid depends on them, so they must not change with a dependency.
fn is_bucket_name(name: &str) -> bool {
    let is_plain = |character: char| character.is_ascii_lowercase() || character.is_ascii_digit();
    (3..=63).contains(&name.len())
        && name.chars().all(|character| is_plain(character) || ".-".contains(character))
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && !name.contains("..")
        && !name.starts_with("xn--")
        && name.parse::<Ipv4Addr>().is_err()
}

impl TryFrom<String> for MessageId {
    type Error = String;

    fn try_from(id: String) -> Result<Self, String> {
        let id = Self(id);
        if id.as_object().is_none() {
            id.check_plain()?;
        }
        Ok(id)
    }
}

impl FromStr for MessageId {
    type Err = String;

    fn from_str(id: &str) -> Result<Self, String> {
        id.to_owned().try_into()
    }
}

/// Quoted and escaped, so that it is safe in logs and unambiguous in errors.
impl fmt::Display for MessageId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}", self.0)
    }
}
