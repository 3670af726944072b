//! What a bucket or an object says itself of who may use it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sharing {
    /// As it was sent.
    pub policy: Option<String>,
    pub acl: Acl,
    /// It is set before the first object gets an ACL that is not private. Until then, none is looked for.
    pub has_object_acls: bool,
    pub block: Option<PublicAccessBlock>,
    pub ownership: Option<Ownership>,
}

/// A canned ACL. There is one owner, so those that differ only in what the bucket's owner gets are all private.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Acl {
    #[default]
    Private,
    PublicRead,
    PublicReadWrite,
    AuthenticatedRead,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PublicAccessBlock {
    /// Refuses new ACLs that are not private.
    pub block_public_acls: bool,
    /// Voids those that there are.
    pub ignore_public_acls: bool,
    /// Refuses new public statements, and new rights for `public`.
    pub block_public_policy: bool,
    /// Voids those that there are.
    pub restrict_public_buckets: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    /// It switches ACLs off. The others change nothing.
    BucketOwnerEnforced,
    BucketOwnerPreferred,
    ObjectWriter,
}

impl Sharing {
    pub fn blocked(&self) -> PublicAccessBlock {
        self.block.unwrap_or_default()
    }

    pub fn has_acls(&self) -> bool {
        self.ownership != Some(Ownership::BucketOwnerEnforced)
    }

    pub fn heeds_acls(&self) -> bool {
        self.has_acls() && !self.blocked().ignore_public_acls
    }
}
