//! A request's bytes, and everything that they must match before they are stored.

use std::io;
use std::sync::Arc;

use axum::body::{BodyDataStream, HttpBody};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use ring::digest;
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};

use super::Exchange;
use super::chunked::{Decoder, Framing, SignedChunks};
use crate::blob::Metadata;
use crate::s3::checksum::{self, Algorithm, Hasher};
use crate::s3::error::Refusal;
use crate::s3::metadata::ETAG;
use crate::service::{Body, Inspector, ServiceError};

pub struct Payload {
    pub size: Option<u64>,
    pub body: Body,
    pub digests: Digests,
}

/// Hashes the bytes, checks what was claimed of them, and adds the ETag and the checksum to the metadata.
pub struct Digests {
    metadata: Metadata,
    md5: Md5,
    claimed_md5: Option<[u8; 16]>,
    checksum: Option<(Algorithm, Hasher)>,
    claim: Option<Claim>,
    signed: Signed,
    framing: Arc<Mutex<Framing>>,
    refusal: Refusal,
}

/// Where the client states the checksum.
enum Claim {
    Header(String),
    Trailer,
}

/// How the request's signature covers the bytes.
enum Signed {
    Not,
    Whole(Box<digest::Context>, String),
    InChunks(Box<SignedChunks>),
}

impl Payload {
    /// Takes the request's body. Without `has_checksums`, its checksum headers are about something else.
    pub fn of(exchange: &Arc<Exchange>, mut digests: Digests, has_checksums: bool) -> S3Result<Self> {
        if let Some(text) = exchange.header("content-md5") {
            let md5 = BASE64_STANDARD.decode(text).ok().and_then(|md5| md5.try_into().ok());
            digests.claimed_md5 =
                Some(md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 must be 16 bytes in base64"))?);
        }
        if has_checksums {
            digests.expect_checksum(exchange)?;
        }
        let body = std::mem::take(&mut *exchange.body.lock());
        let hash = exchange.header("x-amz-content-sha256").unwrap_or_else(|| "UNSIGNED-PAYLOAD".into());
        let Some(streaming) = hash.strip_prefix("STREAMING-") else {
            if hash != "UNSIGNED-PAYLOAD" {
                digests.signed = Signed::Whole(Box::new(digest::Context::new(&digest::SHA256)), hash);
            }
            let (size, exchange) = (body.size_hint().exact(), exchange.clone());
            let body = body.into_data_stream().map_err(move |error| {
                let _admitted = &exchange;
                io::Error::other(error)
            });
            return Ok(Self { size, body: Box::pin(body), digests });
        };
        let is_signed = streaming != "UNSIGNED-PAYLOAD-TRAILER";
        if is_signed {
            let (_, secret_key) = exchange.admission.get().expect("only an admitted request's body is read");
            let chain = exchange
                .signature
                .chain(&secret_key.clone().reveal(), &exchange.header("x-amz-date").unwrap_or_default());
            digests.signed = Signed::InChunks(Box::new(SignedChunks::new(chain, digests.framing.clone())));
        }
        let size = exchange.header("x-amz-decoded-content-length").and_then(|size| size.parse().ok());
        let size =
            size.ok_or_else(|| s3_error!(MissingContentLength, "chunks need x-amz-decoded-content-length"))?;
        let decoder = Decoder::new(is_signed, digests.framing.clone());
        let body = decoded(body.into_data_stream(), decoder, digests.refusal.clone(), exchange.clone());
        Ok(Self { size: Some(size), body, digests })
    }
}

/// Gives an item for every frame, so that the idle time-out measures the client.
fn decoded(frames: BodyDataStream, decoder: Decoder, refusal: Refusal, admitted: Arc<Exchange>) -> Body {
    let start = (frames, Bytes::new(), decoder, refusal, admitted);
    Box::pin(stream::try_unfold(start, async |mut state| {
        let (frames, input, decoder, refusal, _) = &mut state;
        if input.is_empty() {
            match frames.next().await {
                Some(frame) => *input = frame.map_err(io::Error::other)?,
                None => return decoder.finish().map(|()| None).map_err(|error| refusal.note(error)),
            }
        }
        let bytes = decoder.decode(input).map_err(|error| refusal.note(error))?;
        Ok(Some((bytes, state)))
    }))
}

impl Digests {
    /// With an `algorithm`, that checksum is made whether or not the client states it.
    pub fn new(metadata: Metadata, algorithm: Option<Algorithm>, refusal: &Refusal) -> Self {
        Self {
            metadata,
            md5: Md5::new(),
            claimed_md5: None,
            checksum: algorithm.map(|algorithm| (algorithm, algorithm.hasher())),
            claim: None,
            signed: Signed::Not,
            framing: Arc::default(),
            refusal: refusal.clone(),
        }
    }

    fn expect_checksum(&mut self, exchange: &Exchange) -> S3Result<()> {
        let trailers = exchange.header("x-amz-trailer").unwrap_or_default().to_lowercase();
        let in_trailers = trailers.split(',').map(|name| (name.trim(), Claim::Trailer));
        let names = exchange
            .headers
            .keys()
            .map(|name| name.as_str())
            .filter(|name| name.starts_with(checksum::PREFIX));
        let in_headers = names.filter_map(|name| Some((name, Claim::Header(exchange.header(name)?))));
        for (name, claim) in in_headers.chain(in_trailers) {
            let Some(algorithm) = checksum::carried_by(name)? else { continue };
            if self.claim.replace(claim).is_some() {
                return Err(s3_error!(InvalidRequest, "a request may state only one x-amz-checksum"));
            }
            let (wanted, _) = self.checksum.get_or_insert_with(|| (algorithm, algorithm.hasher()));
            if *wanted != algorithm {
                return Err(s3_error!(
                    InvalidRequest,
                    "the upload's checksum is {}, not {}",
                    wanted.name(),
                    algorithm.name()
                ));
            }
        }
        Ok(())
    }

    fn verify(mut self) -> S3Result<Metadata> {
        match self.signed {
            Signed::Not => {}
            Signed::InChunks(chunks) => chunks.finish()?,
            Signed::Whole(hasher, claimed) => {
                if !hex::encode(hasher.finish()).eq_ignore_ascii_case(&claimed) {
                    let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
                    let mut error = S3Error::with_message(
                        code,
                        "the body does not match its x-amz-content-sha256; nothing was stored",
                    );
                    error.set_status_code(axum::http::StatusCode::BAD_REQUEST);
                    return Err(error);
                }
            }
        }
        let mismatch =
            |field: &str| s3_error!(BadDigest, "the body does not match its {field}; nothing was stored");
        let md5: [u8; 16] = self.md5.finalize().into();
        if self.claimed_md5.is_some_and(|claimed| claimed != md5) {
            return Err(mismatch("Content-MD5"));
        }
        self.metadata.insert(ETAG.into(), hex::encode(md5));
        let mut trailers = std::mem::take(&mut self.framing.lock().trailers);
        if let Some((algorithm, hasher)) = self.checksum {
            let (field, found) = (algorithm.field(), hasher.finish());
            let missing =
                || s3_error!(IncompleteBody, "the trailer {field} did not come; nothing was stored");
            let claimed = match self.claim {
                Some(Claim::Header(claimed)) => Some(claimed),
                Some(Claim::Trailer) => Some(trailers.remove(&field).ok_or_else(missing)?),
                None => None,
            };
            if claimed.is_some_and(|claimed| claimed != found) {
                return Err(mismatch(&field));
            }
            self.metadata.insert(field, found);
        }
        match trailers.keys().find(|name| name.starts_with(checksum::PREFIX)) {
            Some(name) => Err(s3_error!(
                InvalidRequest,
                "the trailer {name:?} cannot be checked unless x-amz-trailer announces it"
            )),
            None => Ok(self.metadata),
        }
    }
}

impl Inspector for Digests {
    fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some((_, hasher)) = &mut self.checksum {
            hasher.update(bytes);
        }
        match &mut self.signed {
            Signed::Not => {}
            Signed::Whole(hasher, _) => hasher.update(bytes),
            Signed::InChunks(chunks) => chunks.update(bytes),
        }
    }

    fn finish(self: Box<Self>) -> Result<Metadata, ServiceError> {
        let refusal = self.refusal.clone();
        self.verify().map_err(|error| ServiceError::BadDigest(refusal.note(error).to_string()))
    }
}
