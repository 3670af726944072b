//! Why a request failed. Each message names the cause, and the remedy where there is one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::MissingKey;
use crate::catalog::{CatalogError, Denial};
use crate::code::{CodeError, Refusal};
use crate::id::MessageId;

#[derive(Debug, Clone, thiserror::Error)]
pub enum ServiceError {
    #[error("{0}")]
    Invalid(String),
    #[error("there is no message {0}")]
    NoSuchMessage(MessageId),
    #[error("the message has no such version")]
    NoSuchVersion,
    #[error("that version is a delete marker, which has no contents")]
    IsMarker,
    #[error("the version is locked by a retention period or a legal hold")]
    Locked,
    #[error(
        "the bucket would exceed its quota; delete objects, old versions or unfinished uploads, or raise the quota"
    )]
    OverQuota,
    #[error("{0}")]
    BucketState(&'static str),
    #[error("the change may or may not have been made, because {0}; try again")]
    Unsettled(&'static str),
    #[error("{reason}")]
    CatalogBehind { reason: String, lacks_key: bool },
    #[error("there is no such upload; it may have been completed or aborted, or have expired")]
    NoSuchUpload,
    #[error("{0}")]
    OutOfRange(String),
    #[error("the message does not meet the request's conditions; fetch its current ETag and try again")]
    PreconditionFailed,
    #[error("the bucket {0} still has objects or old versions; delete them first")]
    NotEmpty(MessageId),
    #[error("part {0} is damaged beyond recovery, so nothing was changed; upload it again")]
    PartDestroyed(u32),
    #[error("{0}")]
    TooLarge(String),
    #[error("the client sent nothing for {0:?}, which is the idle_timeout; nothing was stored")]
    Stalled(std::time::Duration),
    #[error("the upload broke off, and nothing was stored: {0}")]
    Interrupted(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("this server does not know these keys")]
    UnknownKeys,
    #[error("the temporary keys have expired; ask for new ones")]
    ExpiredKeys,
    #[error("the identity token is not accepted: {0}")]
    BadIdentity(String),
    #[error("the OpenID Connect provider cannot be used: {0}")]
    Provider(String),
    #[error("fault injection is switched off; set fault_injection = true to allow it")]
    InjectionDisabled,
    #[error("{0}")]
    Conflict(String),
    #[error("the server is at its limit of {0}; try again shortly")]
    Busy(&'static str),
    #[error("the decoder refused after {queries} queries: {refusal}; {}", advice(.away))]
    Undecodable { refusal: Refusal, queries: usize, seed: u64, away: Vec<usize> },
    #[error(
        "codeword {codeword} cannot be read while {} offline, slow or failing; nothing is known to be lost, so try again, or bring the offline devices back",
        named(.away)
    )]
    DevicesAway { codeword: usize, queries: usize, away: Vec<usize> },
    #[error(
        "codeword {codeword} is damaged beyond recovery; clear any injected faults, or else restore the message from a backup"
    )]
    Destroyed { codeword: usize, queries: usize },
    #[error("the message cannot be opened: {0}")]
    MissingKey(#[from] MissingKey),
    #[error("{0}; nothing was stored")]
    BadDigest(String),
    #[error("{0}")]
    DevicesUnavailable(String),
    #[error("{0}")]
    StorageFull(String),
    #[error("the catalog failed: {0}{advice}", advice = if .0.is_damage() { "" } else { "; try again" })]
    Catalog(CatalogError),
    #[error("an internal task failed: {0}")]
    Internal(Arc<tokio::task::JoinError>),
}

/// Why a read could not be answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The local decoder was not sure. The whole codeword may well decode.
    Refused,
    /// It may succeed once the named devices answer again.
    DevicesAway,
    /// Every device answered, and too little is left.
    Destroyed,
}

fn advice(away: &[usize]) -> String {
    match away {
        [] => "try another seed, a higher max_queries, or fallback=true".into(),
        _ => format!("{} offline, slow or failing, so try again, or use fallback=true", named(away)),
    }
}

fn named(devices: &[usize]) -> String {
    match devices {
        [device] => format!("device {device} is"),
        _ => format!("devices {} are", devices.iter().map(usize::to_string).collect::<Vec<_>>().join(", ")),
    }
}

impl ServiceError {
    /// Whether the same request may well succeed a little later.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Undecodable { away, .. } => !away.is_empty(),
            Self::Catalog(error) => !error.is_damage(),
            Self::Busy(_) | Self::Unsettled(_) | Self::DevicesAway { .. } | Self::DevicesUnavailable(_) => {
                true
            }
            _ => false,
        }
    }

    pub(super) fn denied(denial: Denial, id: &MessageId) -> Self {
        match denial {
            Denial::ConditionFailed => Self::PreconditionFailed,
            Denial::TooLate => Self::stalled_upload(),
            Denial::Overtaken => Self::Unsettled("a survey of the devices overtook it"),
            Denial::NoBucket => Self::NoSuchMessage(id.bucket().unwrap_or_else(|| id.clone())),
            Denial::NotEmpty => Self::NotEmpty(id.clone()),
            Denial::NoVersion => Self::NoSuchVersion,
            Denial::IsMarker => Self::IsMarker,
            Denial::Locked => Self::Locked,
            Denial::OverQuota => Self::OverQuota,
            Denial::BucketState(reason) => Self::BucketState(reason),
        }
    }

    pub(super) fn catalog_full() -> Self {
        Self::StorageFull("the catalog's disk is full; delete messages or free space".into())
    }

    pub(super) fn too_large(limit: u64) -> Self {
        let size = bytesize::ByteSize(limit);
        Self::TooLarge(format!(
            "the message is larger than max_message_size, which is {size} ({limit} bytes)"
        ))
    }

    pub(super) fn stalled_upload() -> Self {
        Self::Busy("time for an upload that stalls")
    }

    /// For an index that is not below `count`.
    pub(super) fn past_the_end(what: &str, index: u64, count: u64) -> Self {
        Self::OutOfRange(match count {
            0 => format!("there is no {what} {index}: the message is empty"),
            _ => format!("there is no {what} {index}: the valid range is 0 to {}", count - 1),
        })
    }

    /// The index, if it is below `count`.
    pub(super) fn check_index(what: &str, index: u64, count: usize) -> Result<usize, Self> {
        let valid = usize::try_from(index).ok().filter(|&index| index < count);
        valid.ok_or_else(|| Self::past_the_end(what, index, count as u64))
    }
}

impl From<tokio::task::JoinError> for ServiceError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Internal(Arc::new(error))
    }
}

impl From<CodeError> for ServiceError {
    fn from(error: CodeError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<CatalogError> for ServiceError {
    fn from(error: CatalogError) -> Self {
        match error {
            error if error.is_full() => Self::catalog_full(),
            error => Self::Catalog(error),
        }
    }
}
