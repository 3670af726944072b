//! The four rights, which are a short way of writing statements.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::id::MessageId;
use crate::policy::{Policy, escape, fits};

const READ: &str = "GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes GetObjectTagging \
    GetObjectVersionTagging GetObjectAcl GetObjectVersionAcl GetObjectRetention GetObjectLegalHold";
const WRITE: &str = "PutObject AbortMultipartUpload ListMultipartUploadParts PutObjectRetention PutObjectTagging \
    PutObjectVersionTagging DeleteObjectTagging DeleteObjectVersionTagging";
const DELETE: &str = "DeleteObject DeleteObjectVersion";

/// Any right gives these, since clients ask for them before they do anything else.
const ACQUAINTANCE: &str =
    "HeadBucket GetBucketLocation GetBucketVersioning GetBucketObjectLockConfiguration";
const CONFIGURE: &str = "CreateBucket DeleteBucket PutBucketVersioning PutBucketObjectLockConfiguration \
    GetLifecycleConfiguration PutLifecycleConfiguration GetBucketCors PutBucketCors GetBucketTagging PutBucketTagging \
    GetEncryptionConfiguration PutEncryptionConfiguration GetBucketPolicy GetBucketPolicyStatus GetBucketAcl \
    GetBucketPublicAccessBlock GetBucketOwnershipControls GetBucketWebsite DeleteBucketWebsite \
    GetReplicationConfiguration PutReplicationConfiguration GetBucketNotification GetBucketLogging \
    GetAccelerateConfiguration GetBucketRequestPayment";

/// With any of these a user could come by the other rights, so they take all four on the whole bucket.
const SHARE: &str = "PutBucketPolicy DeleteBucketPolicy PutBucketAcl PutObjectAcl PutObjectVersionAcl \
    PutBucketPublicAccessBlock PutBucketOwnershipControls";

const MAX_WILDCARDS: usize = 4;

/// Rights on a bucket, or on the keys in it that begin with a prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// A bucket, or a bucket and the beginning of some of its keys; a * in the bucket stands for any text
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

    pub fn prefix(&self) -> &str {
        self.parts().1
    }

    fn parts(&self) -> (&str, &str) {
        self.target.split_once('/').unwrap_or((&self.target, ""))
    }

    fn rights(&self) -> [bool; 4] {
        [self.read, self.write, self.delete, self.configure]
    }

    /// Whether the other's target lies within this one's.
    pub(super) fn covers(&self, other: &Self) -> bool {
        fits(self.bucket(), other.bucket()) && other.prefix().starts_with(self.prefix())
    }

    /// Nobody configures a prefix.
    pub(super) fn shares_a_right_with(&self, other: &Self) -> bool {
        let count = if other.prefix().is_empty() { 4 } else { 3 };
        self.rights().into_iter().zip(other.rights()).take(count).any(|(own, others)| own && others)
    }

    pub fn is_empty(&self) -> bool {
        !(self.read || self.write || self.delete || self.configure)
    }

    /// The same with its target in the one form that is stored.
    pub(super) fn checked(mut self) -> Result<Self, String> {
        let (bucket, prefix) = self.parts();
        let example = if bucket.len() < 4 { bucket.replace('*', "aaa") } else { bucket.replace('*', "a") };
        let id = format!("{example}/{prefix}").parse::<MessageId>().ok();
        if id.is_none_or(|id| id.as_object().is_none()) || bucket.matches('*').count() > MAX_WILDCARDS {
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

pub(super) fn policy_of(user: &str, grants: &[Grant]) -> Policy {
    let whole_buckets = |right: usize| {
        let giving = grants.iter().filter(|grant| grant.rights()[right] && grant.prefix().is_empty());
        Vec::from_iter(giving.map(Grant::bucket))
    };
    let [readable, writable, deletable, configurable] = [0, 1, 2, 3].map(whole_buckets);
    let mut statements = Vec::from_iter(grants.iter().flat_map(|grant| statements_of(grant, &configurable)));
    if [&readable, &writable, &deletable, &configurable].iter().all(|buckets| !buckets.is_empty()) {
        // These operators mean the same for a key that has one value, and a statement may have each only once.
        let conditions = json!({
            "StringLike": {"tannery:bucket": readable},
            "StringLikeIfExists": {"tannery:bucket": writable},
            "ForAnyValue:StringLike": {"tannery:bucket": deletable},
            "ForAllValues:StringLike": {"tannery:bucket": configurable},
        });
        statements.push(allowing("all four", SHARE, "*", conditions));
    }
    Policy::written_out(statements.into(), format!("the rights of {user}"))
}

/// What is public is so only in its current version.
pub(super) fn public_policy(grants: &[Grant]) -> Option<Policy> {
    let statement = |grant: &Grant| {
        let mut statement = on_objects(grant, "GetObject", json!({}));
        statement["Principal"] = "*".into();
        statement
    };
    let statements = Vec::from_iter(grants.iter().filter(|grant| grant.read).map(statement));
    (!statements.is_empty()).then(|| Policy::written_out(statements.into(), "the rights of public".into()))
}

fn statements_of(grant: &Grant, configurable: &[&str]) -> Vec<Value> {
    let &Grant { read, write, delete, configure, .. } = grant;
    let given =
        |all: &[(bool, &str)]| Vec::from_iter(all.iter().filter(|pair| pair.0).map(|pair| pair.1)).join(" ");
    let on_bucket = |actions: &str, conditions| allowing(&grant.target, actions, grant.bucket(), conditions);
    let stays_private = || json!({"StringNotLike": {"s3:x-amz-acl": ["public-*", "authenticated-*"]}});
    let on_keys =
        given(&[(read, READ), (write, WRITE), (delete, DELETE), (configure, "BypassGovernanceRetention")]);
    let mut statements = vec![
        on_objects(grant, &on_keys, json!({})),
        on_bucket(&given(&[(true, ACQUAINTANCE), (configure, CONFIGURE)]), json!({})),
    ];
    if read || write {
        let listings =
            given(&[(read, "ListBucket ListBucketVersions"), (true, "ListBucketMultipartUploads")]);
        statements
            .push(on_bucket(&listings, json!({"StringLike": {"s3:prefix": escape(grant.prefix()) + "*"}})));
    }
    if write {
        let keeps_hold = json!({"StringNotEquals": {"s3:object-lock-legal-hold": "OFF"}});
        statements.push(on_objects(grant, "PutObjectLegalHold", keeps_hold));
        statements.push(on_objects(grant, "PutObjectAcl PutObjectVersionAcl", stays_private()));
    }
    if write && !configurable.is_empty() {
        let is_configurable = json!({"ForAnyValue:StringLike": {"tannery:bucket": configurable}});
        statements.push(on_objects(grant, "PutObjectLegalHold", is_configurable));
    }
    statements.extend(configure.then(|| on_bucket("PutBucketAcl", stays_private())));
    statements
}

fn on_objects(grant: &Grant, actions: &str, mut conditions: Value) -> Value {
    let (bucket, keys) = (grant.bucket(), escape(grant.prefix()) + "*");
    // In a resource, the bucket's star would reach into the key.
    if bucket.contains('*') {
        conditions["StringLike"] = json!({"tannery:bucket": bucket, "tannery:key": keys});
    }
    allowing(&grant.target, actions, &format!("{bucket}/{keys}"), conditions)
}

fn allowing(label: &str, actions: &str, target: &str, conditions: Value) -> Value {
    let actions = Vec::from_iter(actions.split_whitespace().map(|action| format!("s3:{action}")));
    let resource = format!("arn:aws:s3:::{target}");
    json!({"Sid": label, "Effect": "Allow", "Action": actions, "Resource": resource, "Condition": conditions})
}
