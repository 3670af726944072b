//! What a user may do.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::id::MessageId;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Read,
    Write,
    Delete,
    Configure,
}

/// Rights on a bucket, or on the keys in it that begin with a prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// A bucket, or a bucket and the beginning of some of its keys
    #[arg(value_name = "BUCKET[/PREFIX]")]
    #[schema(example = "backups/alpha/")]
    pub target: String,
    /// Get and list objects, their versions and their tags
    #[serde(default)]
    #[arg(long)]
    pub read: bool,
    /// Put and replace objects, and give them tags and locks
    #[serde(default)]
    #[arg(long)]
    pub write: bool,
    /// Delete objects and versions that are not locked
    #[serde(default)]
    #[arg(long)]
    pub delete: bool,
    /// Make, configure and delete the bucket, bypass governance, and lift legal holds
    #[serde(default)]
    #[arg(long)]
    pub configure: bool,
}

impl Grant {
    pub fn bucket(&self) -> &str {
        self.parts().0
    }

    fn parts(&self) -> (&str, &str) {
        self.target.split_once('/').unwrap_or((&self.target, ""))
    }

    /// Whether it gives a right on this key, and so on every key that begins with it.
    pub fn gives(&self, right: Right, bucket: &str, key: &str) -> bool {
        let has_right = match right {
            Right::Read => self.read,
            Right::Write => self.write,
            Right::Delete => self.delete,
            Right::Configure => self.configure,
        };
        let (own, prefix) = self.parts();
        has_right && own == bucket && key.starts_with(prefix)
    }

    pub fn is_empty(&self) -> bool {
        !(self.read || self.write || self.delete || self.configure)
    }

    /// The same with its target in the one form that is stored.
    pub(super) fn checked(mut self) -> Result<Self, String> {
        let (bucket, prefix) = self.parts();
        let id = format!("{bucket}/{prefix}").parse::<MessageId>().ok();
        if id.is_none_or(|id| id.as_object().is_none()) {
            return Err(format!("{:?} is neither a bucket's name nor BUCKET/PREFIX", self.target));
        }
        if prefix.ends_with('*') {
            return Err("a prefix needs no *, since it stands for every key that begins with it".into());
        }
        match prefix {
            "" => self.target = bucket.into(),
            _ if self.configure => return Err("the right to configure is given on a whole bucket".into()),
            _ => {}
        }
        Ok(self)
    }

    /// Sets or clears the rights that `named` has.
    pub(super) fn set(&mut self, named: &Self, to: bool) {
        let own = [&mut self.read, &mut self.write, &mut self.delete, &mut self.configure];
        for (right, is_named) in own.into_iter().zip([named.read, named.write, named.delete, named.configure])
        {
            *right = if is_named { to } else { *right };
        }
    }
}
