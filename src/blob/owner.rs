//! Whose bytes a blob holds.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::id::MessageId;

/// A manifest has it in its field `id`, where the others are texts that no message may have.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Owner {
    Message(MessageId),
    /// The members of a pack.
    Members,
    /// The journals of format 4.
    Journal,
    Log,
}

impl Owner {
    pub fn message(&self) -> Option<&MessageId> {
        if let Self::Message(id) = self { Some(id) } else { None }
    }
}

impl From<Owner> for String {
    fn from(owner: Owner) -> Self {
        match &owner {
            Owner::Message(id) => id.as_str(),
            Owner::Members => ".",
            Owner::Journal => "..",
            Owner::Log => "",
        }
        .into()
    }
}

impl TryFrom<String> for Owner {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Ok(match &*text {
            "." => Self::Members,
            ".." => Self::Journal,
            "" => Self::Log,
            _ => Self::Message(text.try_into()?),
        })
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(id) => id.fmt(formatter),
            Self::Members => formatter.write_str("(a pack)"),
            Self::Journal => formatter.write_str("(a journal)"),
            Self::Log => formatter.write_str("(a segment of the log)"),
        }
    }
}
