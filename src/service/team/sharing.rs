//! Changing who may use a bucket by its own policy and ACLs, and saying what is public.

use super::buckets::Buckets;
use super::roll::PUBLIC;
use crate::attributes::{Acl, Sharing};
use crate::catalog::Head;
use crate::id::MessageId;
use crate::service::Result;

/// What of a bucket is open to those who were not named, in words.
#[derive(Debug, Default)]
pub struct Exposure {
    /// By the bucket's policy, its ACL and the rights of `public`.
    pub of_bucket: Vec<String>,
    /// Whether objects may have ACLs of their own that count.
    pub has_object_acls: bool,
}

impl Buckets {
    pub async fn share(
        &self,
        id: MessageId,
        edit: impl Fn(&mut Sharing) + Send + Sync + 'static,
    ) -> Result<()> {
        self.configure(id, move |settings| edit(&mut settings.sharing)).await.map(drop)
    }

    pub async fn exposure(&self, bucket: &Head) -> Result<Exposure> {
        let (rules, roll) = (self.access.rules_in(bucket).await?, self.access.users.roll().await?);
        let name = bucket.id.as_str().trim_end_matches('/');
        let grants = roll.pages.user(PUBLIC).into_iter().flat_map(|public| &public.grants);
        let granted = grants
            .filter(|grant| grant.bucket() == name)
            .map(|grant| format!("read {name}/{}*", grant.prefix()));
        let stated = rules.policy.iter().flat_map(|policy| policy.public_parts());
        let mut of_bucket = Vec::from_iter(granted.chain(stated).filter(|_| !rules.restricts_public));
        of_bucket.extend(match rules.acl {
            Acl::Private => None,
            Acl::PublicRead => Some(format!("list {name}")),
            Acl::PublicReadWrite => Some(format!("list, write, delete {name}/*")),
            Acl::AuthenticatedRead => Some(format!("list {name} with any user's keys")),
        });
        Ok(Exposure { of_bucket, has_object_acls: rules.heeds_object_acls })
    }
}
