//! What can be allowed or denied.

use std::fmt;
use std::str::FromStr;

use super::pattern::Pattern;

macro_rules! actions {
    ($($service:literal: $($action:ident)*;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Action { $($($action,)*)* }

        const NAMED: &[(Action, &str)] =
            &[$($((Action::$action, concat!($service, ":", stringify!($action))),)*)*];
    };
}

// Those on objects come first.
actions! {
    "s3": GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes GetObjectTagging
        GetObjectVersionTagging GetObjectAcl GetObjectVersionAcl GetObjectRetention GetObjectLegalHold
        PutObject PutObjectTagging PutObjectVersionTagging DeleteObjectTagging DeleteObjectVersionTagging
        PutObjectAcl PutObjectVersionAcl PutObjectRetention PutObjectLegalHold BypassGovernanceRetention
        DeleteObject DeleteObjectVersion AbortMultipartUpload ListMultipartUploadParts
        ListAllMyBuckets CreateBucket DeleteBucket HeadBucket GetBucketLocation
        ListBucket ListBucketVersions ListBucketMultipartUploads
        GetBucketVersioning PutBucketVersioning GetBucketObjectLockConfiguration PutBucketObjectLockConfiguration
        GetLifecycleConfiguration PutLifecycleConfiguration GetBucketCors PutBucketCors
        GetBucketTagging PutBucketTagging GetEncryptionConfiguration PutEncryptionConfiguration
        GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus GetBucketAcl PutBucketAcl
        GetBucketPublicAccessBlock PutBucketPublicAccessBlock GetBucketOwnershipControls PutBucketOwnershipControls
        GetBucketWebsite DeleteBucketWebsite GetReplicationConfiguration PutReplicationConfiguration
        GetBucketNotification GetBucketLogging GetAccelerateConfiguration GetBucketRequestPayment;
    "sts": AssumeRole;
    "admin": ServerInfo Prometheus Heal ManageMessages ManageStore ManageUsers;
}

/// Policies that are brought along name these. They belong to operations that nobody can call here.
const IDLE: &str = "s3:ListenBucketNotification s3:ListenNotification s3:PutBucketNotification s3:RestoreObject \
    s3:PutBucketWebsite s3:PutBucketLogging s3:PutAccelerateConfiguration s3:PutBucketRequestPayment \
    s3:ForceDeleteBucket s3:GetObjectTorrent s3:GetObjectVersionTorrent s3:GetObjectVersionForReplication \
    s3:ReplicateObject s3:ReplicateDelete s3:ReplicateTags s3:ResetBucketReplicationState s3:PutObjectFanOut \
    s3:GetAnalyticsConfiguration s3:PutAnalyticsConfiguration s3:GetInventoryConfiguration \
    s3:PutInventoryConfiguration s3:GetMetricsConfiguration s3:PutMetricsConfiguration \
    s3:GetIntelligentTieringConfiguration s3:PutIntelligentTieringConfiguration \
    s3:ObjectOwnerOverrideToBucketOwner kms:Decrypt kms:Encrypt kms:GenerateDataKey kms:DescribeKey";

/// Each action on a current version, and the same on one that is named.
const ON_VERSIONS: [(Action, Action); 9] = {
    use Action::*;
    [
        (GetObject, GetObjectVersion),
        (GetObjectAttributes, GetObjectVersionAttributes),
        (GetObjectTagging, GetObjectVersionTagging),
        (GetObjectAcl, GetObjectVersionAcl),
        (PutObjectTagging, PutObjectVersionTagging),
        (DeleteObjectTagging, DeleteObjectVersionTagging),
        (PutObjectAcl, PutObjectVersionAcl),
        (DeleteObject, DeleteObjectVersion),
        (ListBucket, ListBucketVersions),
    ]
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Actions(u128);

impl Action {
    pub fn name(self) -> &'static str {
        NAMED[self as usize].1
    }

    pub fn is_on_objects(self) -> bool {
        (self as usize) < Self::ListAllMyBuckets as usize
    }

    /// Whether it is one of S3's that change nothing.
    pub fn is_reading(self) -> bool {
        ["s3:Get", "s3:List", "s3:Head"].iter().any(|start| self.name().starts_with(start))
    }

    /// The action that it becomes if a version is named.
    pub fn on_version(self, is_named: bool) -> Self {
        ON_VERSIONS.iter().find(|(plain, _)| is_named && *plain == self).map_or(self, |pair| pair.1)
    }
}

impl fmt::Display for Action {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// The service's name may be left out.
impl FromStr for Action {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_meant = |name: &str| {
            name.eq_ignore_ascii_case(text)
                || name.split(':').skip(1).any(|bare| bare.eq_ignore_ascii_case(text))
        };
        let found = NAMED.iter().find(|(_, name)| is_meant(name));
        found.map(|(action, _)| *action).ok_or_else(|| unknown(text))
    }
}

fn unknown(text: &str) -> String {
    let likeness = |name: &&str| strsim::levenshtein(&name.to_lowercase(), &text.to_lowercase());
    let nearest = NAMED.iter().map(|(_, name)| *name).filter(|_| text.len() < 64).min_by_key(likeness);
    let hint = nearest.map(|name| format!("; the nearest is {name}")).unwrap_or_default();
    format!("{text:?} is no action that Tannery knows{hint}")
}

impl Actions {
    pub const NONE: Self = Self(0);

    pub fn beginning_with(start: &str) -> Self {
        Self::named(|name| name.starts_with(start))
    }

    fn named(is_meant: impl Fn(&str) -> bool) -> Self {
        NAMED.iter().filter(|(_, name)| is_meant(name)).fold(Self::NONE, |all, (action, _)| all.and(*action))
    }

    /// Those that an `Action` or a `NotAction` stands for.
    pub fn parse(patterns: &[String], is_negated: bool, allows: bool) -> Result<Self, String> {
        let (mut named, mut outright) = (Self::NONE, Self::NONE);
        for text in patterns {
            let lower = text.to_ascii_lowercase();
            let pattern = Pattern::parse(&lower, true)?;
            let is_meant = |name: &str| match lower.contains(['*', '?']) {
                true => pattern.fits(&name.to_ascii_lowercase(), None) == Some(true),
                false => name.eq_ignore_ascii_case(text),
            };
            let meant = Self::named(is_meant);
            if meant == Self::NONE && !IDLE.split(' ').any(is_meant) {
                return Err(unknown(text));
            }
            named = named.with(meant);
            outright = outright.with(if lower.starts_with("admin:") { meant } else { Self::NONE });
        }
        if named.has(Action::ListBucket) {
            named = named.and(Action::HeadBucket);
        }
        // Whoever is kept from an object must not reach it by its version's id.
        if allows == is_negated {
            let versions = ON_VERSIONS.iter().filter(|(plain, _)| named.has(*plain));
            named = versions.fold(named, |all, (_, version)| all.and(*version));
        }
        let meant = if is_negated { Self::named(|_| true).without(named) } else { named };
        // Nobody becomes an admin by a `*` or a `NotAction`.
        Ok(match allows {
            true => meant.without(Self::beginning_with("admin:").without(outright)),
            false => meant,
        })
    }

    pub fn has(self, action: Action) -> bool {
        self.0 >> action as u32 & 1 == 1
    }

    fn and(self, action: Action) -> Self {
        Self(self.0 | 1 << action as u32)
    }

    pub fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn meets(self, others: Self) -> bool {
        self.0 & others.0 != 0
    }

    pub fn reading() -> Self {
        NAMED
            .iter()
            .filter(|(action, _)| action.is_reading())
            .fold(Self::NONE, |all, (action, _)| all.and(*action))
    }
}

const _: () = assert!(NAMED.len() <= u128::BITS as usize);
