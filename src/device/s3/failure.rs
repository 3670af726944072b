//! What a failed request means to the rest of the service, which goes by the [`ErrorKind`].

use std::error::Error;
use std::io::{self, ErrorKind};

use hyper::StatusCode;

/// An answer other than success. Only its status and code are kept, since the rest of the body may
/// quote the access key.
#[derive(Debug, thiserror::Error)]
#[error("the S3 server answered {status} ({})", code.as_deref().unwrap_or("without an S3 error code"))]
pub(super) struct Refusal {
    status: StatusCode,
    code: Option<String>,
}

impl Refusal {
    pub fn new(status: StatusCode, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|(_, rest)| Some(rest.split_once("</Code>")?.0.trim()));
        let is_plain = |code: &&str| code.len() <= 64 && code.bytes().all(|byte| byte.is_ascii_graphic());
        Self { status, code: code.filter(is_plain).map(String::from) }
    }

    fn kind(&self) -> ErrorKind {
        match (self.status.as_u16(), self.code.as_deref().unwrap_or_default()) {
            // Servers report a quota as 400, 403 or 507, each under a name of its own.
            (_, code) if code.contains("Quota") || code.contains("StorageFull") => ErrorKind::StorageFull,
            (507, _) => ErrorKind::StorageFull,
            (404, "NoSuchKey") => ErrorKind::NotFound,
            (408 | 504, _) | (_, "RequestTimeout") => ErrorKind::TimedOut,
            (501, _) => ErrorKind::Unsupported,
            (429 | 500.., _) | (_, "SlowDown" | "InternalError" | "OperationAborted") => {
                ErrorKind::ResourceBusy
            }
            (401 | 403, _) => ErrorKind::PermissionDenied,
            _ => ErrorKind::Other,
        }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.kind(), refusal)
    }
}

fn refusal(error: &io::Error) -> Option<&Refusal> {
    error.get_ref()?.downcast_ref()
}

/// Whether the object exists, but ends before the range starts.
pub(super) fn is_past_the_end(error: &io::Error) -> bool {
    refusal(error).is_some_and(|refusal| refusal.status == StatusCode::RANGE_NOT_SATISFIABLE)
}

pub(super) fn is_no_such_upload(error: &io::Error) -> bool {
    refusal(error).is_some_and(|refusal| refusal.code.as_deref() == Some("NoSuchUpload"))
}

/// A connection that could not be made, or broke.
pub(super) fn disconnected(error: reqwest::Error) -> io::Error {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    io::Error::new(ErrorKind::NotConnected, format!("the connection to the S3 server failed: {cause}"))
}
