//! What travels with a request through `s3s`, which gets a stand-in for the body.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use axum::body::Body;
use axum::extract::Request;
use axum::http::{Extensions, HeaderMap, HeaderName, HeaderValue};
use bytes::Bytes;
use futures_util::Stream;
use parking_lot::Mutex;
use s3s::stream::{ByteStream, DynByteStream, RemainingLength};
use s3s::{HttpRequest, S3Result, StdError, s3_error};
use tokio::sync::OwnedSemaphorePermit;

use super::signature::Signature;
use crate::config::Token;
use crate::s3::metadata;

pub struct Exchange {
    /// With those that a presigned URL carries in its query.
    pub headers: HeaderMap,
    pub query: Vec<(String, String)>,
    /// The path as it was sent.
    pub location: String,
    /// Known once the signature has been checked.
    pub operation: OnceLock<String>,
    pub(super) signature: Signature,
    /// Its place under `max_requests`, and the key that has signed it. A transfer keeps the
    /// exchange until its last byte.
    pub(super) admission: OnceLock<(OwnedSemaphorePermit, Token)>,
    pub(super) body: Mutex<Body>,
    /// A body that is XML, once it has been read and checked.
    pub(super) document: Mutex<Option<Bytes>>,
}

/// Gives `s3s` the document, if there is one.
struct StandIn(Arc<Exchange>);

impl Exchange {
    /// Refuses what `s3s` would accept and should not, and otherwise returns the request for it.
    pub fn begin(request: Request) -> S3Result<(Arc<Self>, HttpRequest)> {
        let (mut head, body) = request.into_parts();
        let query: Vec<_> =
            form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        let signature = Signature::of(&head, &query)?;
        let mut headers = head.headers.clone();
        // Some SDKs presign the checksum of an empty body, whatever will be sent.
        for (name, value) in
            query.iter().filter(|(name, _)| name.starts_with("x-amz-") && !metadata::is_checksum(name))
        {
            let field = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            let (name, value) = field.ok_or_else(|| {
                s3_error!(InvalidArgument, "the parameter {name:?} is not fit for a header")
            })?;
            if !headers.contains_key(&name) {
                headers
                    .try_insert(name, value)
                    .map_err(|_| s3_error!(InvalidArgument, "there are too many parameters"))?;
            }
        }
        let (operation, admission, document) = Default::default();
        let exchange = Arc::new(Self {
            headers,
            query,
            location: head.uri.path().into(),
            operation,
            signature,
            admission,
            body: Mutex::new(body),
            document,
        });
        head.extensions.insert(exchange.clone());
        let stand_in: DynByteStream = Box::pin(StandIn(exchange.clone()));
        Ok((exchange, HttpRequest::from_parts(head, stand_in.into())))
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get::<Arc<Self>>().expect("every request comes through the door").clone()
    }

    /// All values of a header, as one list.
    pub fn header(&self, name: &str) -> Option<String> {
        let values: Vec<_> = self
            .headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect();
        (!values.is_empty()).then(|| values.join(","))
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }
}

impl Stream for StandIn {
    type Item = Result<Bytes, StdError>;

    fn poll_next(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Poll::Ready(self.0.document.lock().take().map(Ok))
    }
}

impl ByteStream for StandIn {
    fn remaining_length(&self) -> RemainingLength {
        RemainingLength::new_exact(self.0.document.lock().as_ref().map_or(0, Bytes::len))
    }
}
