//! Who makes a request, and the right that each operation needs.

use std::sync::{Arc, OnceLock};

use axum::http::request::Parts;
use s3s::{S3Error, S3Result, s3_error};

use super::query::Query;
use crate::s3::Settings;
use crate::service::{Guest, Right, Roll, Service, User, Users};

#[derive(Debug, Clone)]
pub enum Caller {
    /// Whoever has the keys in the settings, and may do everything.
    Owner,
    User {
        roll: Arc<Roll>,
        access_key: Arc<str>,
    },
    Anonymous(Arc<Roll>),
}

/// The secrets that a signature may have been made with.
pub struct Keyring<'a> {
    owner: &'a Settings,
    roll: Option<Arc<Roll>>,
    /// The access key that the request names.
    asked: OnceLock<String>,
}

/// What an operation needs.
enum Need {
    /// Any keys. The operation leaves out what they have no right on.
    Keys,
    /// Any right in the bucket. Clients ask for these before they do anything else.
    Acquaintance,
    OnKey(Right),
    /// The same, or the public's right to read it, unless a version is named.
    ReadOrPublic,
    /// One of these on every key that the listing could show.
    OnPrefix(&'static [Right]),
    Configure,
}

fn need_of(operation: &str) -> Need {
    use Right::*;
    match operation {
        "ListBuckets" => Need::Keys,
        // The last two go on to ask for more.
        "HeadBucket"
        | "GetBucketLocation"
        | "GetBucketVersioning"
        | "GetObjectLockConfiguration"
        | "CreateBucket"
        | "DeleteObjects" => Need::Acquaintance,
        "GetObject" | "HeadObject" => Need::ReadOrPublic,
        "GetObjectAttributes"
        | "GetObjectTagging"
        | "GetObjectAcl"
        | "GetObjectRetention"
        | "GetObjectLegalHold" => Need::OnKey(Read),
        "PutObject"
        | "CopyObject"
        | "CreateMultipartUpload"
        | "UploadPart"
        | "UploadPartCopy"
        | "ListParts"
        | "CompleteMultipartUpload"
        | "AbortMultipartUpload"
        | "PutObjectTagging"
        | "DeleteObjectTagging"
        | "PutObjectAcl"
        | "PutObjectRetention"
        | "PutObjectLegalHold" => Need::OnKey(Write),
        "DeleteObject" => Need::OnKey(Delete),
        "ListObjects" | "ListObjectsV2" | "ListObjectVersions" => Need::OnPrefix(&[Read]),
        "ListMultipartUploads" => Need::OnPrefix(&[Read, Write]),
        _ => Need::Configure,
    }
}

impl<'a> Keyring<'a> {
    pub fn of_owner(owner: &'a Settings) -> Self {
        Self { owner, roll: None, asked: OnceLock::new() }
    }

    pub fn secret_key(&self, access_key: &str) -> S3Result<String> {
        self.asked.get_or_init(|| access_key.into());
        if self.owner.access_key.matches(access_key) {
            return Ok(self.owner.secret_key.clone().reveal());
        }
        let secret = self.roll.as_ref().and_then(|roll| roll.with_access_key(access_key)?.secret_key());
        secret.map(Into::into).ok_or_else(unknown_key)
    }
}

fn unknown_key() -> S3Error {
    s3_error!(InvalidAccessKeyId, "this server does not know the access key")
}

impl Caller {
    /// A request is anonymous if `verify` passes it without asking for a secret. The owner's needs no catalog.
    pub async fn identify<T>(
        head: &Parts,
        service: &Service,
        owner: &Settings,
        verify: impl Fn(&Keyring) -> S3Result<T>,
    ) -> S3Result<(Self, T)> {
        let last = service.users.last_roll();
        let mut keys = Keyring { roll: Some(last.clone()), ..Keyring::of_owner(owner) };
        let outcome = verify(&keys);
        let identified = match keys.asked.take() {
            Some(access_key) if owner.access_key.matches(&access_key) => (Self::Owner, outcome?),
            Some(access_key) => {
                // Who was a user a moment ago does not queue with the strangers.
                let _turn =
                    if outcome.is_ok() { None } else { Some(service.places.turn_to_look_up().await?) };
                let roll = service.users.roll().await?;
                keys.roll = Some(roll.clone());
                let outcome = if Arc::ptr_eq(&roll, &last) { outcome } else { verify(&keys) };
                (Self::User { roll, access_key: access_key.into() }, outcome?)
            }
            None => {
                let (unsigned, _turn) = (outcome?, service.places.turn_to_look_up().await?);
                return Ok((Self::Anonymous(service.users.roll().await?), unsigned));
            }
        };
        head.extensions.get().into_iter().for_each(Guest::recognise);
        Ok(identified)
    }

    /// The same caller with the rights that hold now, unless its keys are gone.
    pub async fn renewed(self, users: &Users) -> S3Result<Self> {
        Ok(match self {
            Self::Owner => Self::Owner,
            Self::Anonymous(_) => Self::Anonymous(users.roll().await?),
            Self::User { access_key, .. } => {
                let roll = users.roll().await?;
                roll.with_access_key(&access_key).ok_or_else(unknown_key)?;
                Self::User { roll, access_key }
            }
        })
    }

    pub fn is_stranger(&self) -> bool {
        matches!(self, Self::Anonymous(_))
    }

    /// As the audit log has it.
    pub fn name(&self) -> &str {
        match self {
            Self::Owner => "owner",
            _ => self.user().map_or("anonymous", |user| &user.name),
        }
    }

    fn user(&self) -> Option<&User> {
        let Self::User { roll, access_key } = self else { return None };
        roll.with_access_key(access_key)
    }

    pub fn knows(&self, bucket: &str) -> bool {
        matches!(self, Self::Owner) || self.user().is_some_and(|user| user.has_any_right_in(bucket))
    }

    pub fn may(&self, right: Right, bucket: &str, key: &str) -> bool {
        matches!(self, Self::Owner) || self.user().is_some_and(|user| user.may(right, bucket, key))
    }

    pub fn require(&self, right: Right, bucket: &str, key: &str) -> S3Result<()> {
        let verb = match right {
            Right::Read => "read this key",
            Right::Write => "write this key",
            Right::Delete => "delete this key",
            Right::Configure => "configure this bucket",
        };
        self.allow_if(self.may(right, bucket, key), verb)
    }

    /// What is public is so only in its current version.
    pub fn require_reading(&self, bucket: &str, key: &str, names_version: bool) -> S3Result<()> {
        let (Self::User { roll, .. } | Self::Anonymous(roll)) = self else { return Ok(()) };
        let is_public =
            !names_version && roll.public().is_some_and(|public| public.may(Right::Read, bucket, key));
        if is_public { Ok(()) } else { self.require(Right::Read, bucket, key) }
    }

    /// Every request passes this before its operation runs.
    pub fn check(&self, operation: &str, bucket: &str, key: &str, query: &Query) -> S3Result<()> {
        if self.is_stranger() && query.iter().any(|(name, _)| name.starts_with("response-")) {
            return Err(s3_error!(InvalidRequest, "only a signed request may choose the answer's headers"));
        }
        match need_of(operation) {
            Need::Keys => self.allow_if(!self.is_stranger(), "list the buckets"),
            Need::Acquaintance => self.allow_if(self.knows(bucket), "use this bucket"),
            Need::OnKey(right) => self.require(right, bucket, key),
            Need::ReadOrPublic => self.require_reading(bucket, key, query.get("versionId").is_some()),
            Need::OnPrefix(rights) => {
                let may_list = |prefix: &str| rights.iter().any(|&right| self.may(right, bucket, prefix));
                // Whichever of several the listing goes by.
                let mut prefixes =
                    query.iter().filter(|(name, _)| *name == "prefix").map(|(_, prefix)| prefix);
                let is_allowed = may_list(query.get("prefix").unwrap_or_default()) && prefixes.all(may_list);
                self.allow_if(is_allowed, "list the keys with this prefix")
            }
            Need::Configure => self.require(Right::Configure, bucket, ""),
        }
    }

    fn allow_if(&self, is_allowed: bool, action: &str) -> S3Result<()> {
        match self {
            _ if is_allowed => Ok(()),
            Self::Anonymous(_) => {
                Err(s3_error!(AccessDenied, "the request is not signed, and this is not public"))
            }
            _ => Err(s3_error!(AccessDenied, "the user {} may not {action}", self.name())),
        }
    }
}
