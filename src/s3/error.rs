//! The service's errors as S3's. Clients retry a 500, a 503 and `RequestTimeout`, and give up on the rest.

use std::io;
use std::sync::Arc;

use axum::http::StatusCode;
use parking_lot::Mutex;
use s3s::{S3Error, S3ErrorCode};

use crate::service::ServiceError;

impl From<ServiceError> for S3Error {
    fn from(error: ServiceError) -> Self {
        use ServiceError::*;
        let code = match &error {
            Invalid(_) | OutOfRange(_) | InjectionDisabled => S3ErrorCode::InvalidRequest,
            NoSuchMessage(id) => match id.as_object() {
                Some((_, "")) => {
                    return Self::with_message(S3ErrorCode::NoSuchBucket, "there is no such bucket");
                }
                _ => return Self::with_message(S3ErrorCode::NoSuchKey, "there is no such key"),
            },
            NoSuchVersion => S3ErrorCode::NoSuchVersion,
            IsMarker => S3ErrorCode::MethodNotAllowed,
            Locked | Forbidden(_) => S3ErrorCode::AccessDenied,
            UnknownKeys => S3ErrorCode::InvalidAccessKeyId,
            ExpiredKeys => S3ErrorCode::ExpiredToken,
            BadIdentity(_) => {
                return custom(StatusCode::BAD_REQUEST, "InvalidIdentityToken", &error.to_string());
            }
            Provider(_) => {
                return custom(StatusCode::BAD_REQUEST, "IDPCommunicationError", &error.to_string());
            }
            OverQuota => return custom(StatusCode::FORBIDDEN, "QuotaExceeded", &error.to_string()),
            BucketState(_) => S3ErrorCode::InvalidBucketState,
            NoSuchUpload => S3ErrorCode::NoSuchUpload,
            NotEmpty(_) => S3ErrorCode::BucketNotEmpty,
            PartDestroyed(_) => S3ErrorCode::InvalidPart,
            PreconditionFailed => S3ErrorCode::PreconditionFailed,
            TooLarge(_) => S3ErrorCode::EntityTooLarge,
            Stalled(_) => S3ErrorCode::RequestTimeout,
            Interrupted(_) => S3ErrorCode::IncompleteBody,
            BadDigest(_) => S3ErrorCode::BadDigest,
            Conflict(_) | CatalogBehind { .. } => S3ErrorCode::OperationAborted,
            Busy(_) => S3ErrorCode::SlowDown,
            StorageFull(_) => {
                return custom(StatusCode::INSUFFICIENT_STORAGE, "InsufficientStorage", &error.to_string());
            }
            _ if error.is_passing() => S3ErrorCode::ServiceUnavailable,
            _ => S3ErrorCode::InternalError,
        };
        if matches!(error, Internal(_) | Catalog(_) | MissingKey(_)) {
            tracing::error!(%error, "a request failed");
        }
        Self::with_message(code, error.to_string())
    }
}

/// An error with a code that `s3s` may not know.
pub fn custom(status: StatusCode, code: &'static str, message: &str) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.to_owned());
    error.set_status_code(status);
    error
}

/// Why a body was turned down. The service learns only that it was, and the client gets this.
#[derive(Clone, Default)]
pub struct Refusal(Arc<Mutex<Option<S3Error>>>);

impl Refusal {
    pub fn note(&self, error: S3Error) -> io::Error {
        let summary = io::Error::other(error.code().as_str().to_owned());
        self.0.lock().get_or_insert(error);
        summary
    }

    pub fn explain(&self, error: ServiceError) -> S3Error {
        self.take().unwrap_or_else(|| error.into())
    }

    pub fn take(&self) -> Option<S3Error> {
        self.0.lock().take()
    }
}
