//! A request's bytes, and everything that they must match before they are stored.

use std::io;
use std::sync::Arc;

use axum::body::{BodyDataStream, HttpBody};
use axum::http::StatusCode;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use md5_many::Md5State;
use parking_lot::Mutex;
use ring::digest;
use s3s::{S3Result, s3_error};

use super::chunked::{Decoder, Framing, SignedChunks};
use super::{Exchange, PAYLOAD_HASH, UNSIGNED_PAYLOAD};
use crate::blob::Metadata;
use crate::s3::checksum::{self, Algorithm, Hasher};
use crate::s3::error::{Refusal, custom};
use crate::s3::metadata::ETAG;
use crate::service::{Body, Inspector, ServiceError};

const DECODED_LENGTH: &str = "x-amz-decoded-content-length";

pub struct Payload {
    pub size: Option<u64>,
    pub body: Body,
    pub digests: Digests,
}

/// Hashes the bytes, checks what was claimed of them, and adds the ETag and the checksum to the metadata.
pub struct Digests {
    metadata: Metadata,
    /// Unless it is lent.
    md5: Option<Md5State>,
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

/// How the bytes are framed.
enum Coding {
    Plain,
    Chunks,
    SignedChunks,
}

impl Coding {
    fn of(exchange: &Exchange, hash: &str, is_empty: bool) -> S3Result<Self> {
        let codings = exchange.header("content-encoding").unwrap_or_default();
        let names_chunks = codings.split(',').any(|coding| coding.trim().eq_ignore_ascii_case("aws-chunked"));
        let has_decoded_length = exchange.headers.contains_key(DECODED_LENGTH);
        match hash {
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                Ok(Self::SignedChunks)
            }
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Ok(Self::Chunks),
            UNSIGNED_PAYLOAD if names_chunks && !is_empty => Ok(Self::Chunks),
            UNSIGNED_PAYLOAD => Ok(Self::Plain),
            _ if hash.len() != 64 || !hash.bytes().all(|digit| digit.is_ascii_hexdigit()) => {
                Err(s3_error!(InvalidArgument, "{PAYLOAD_HASH} is neither a SHA-256 nor a known word"))
            }
            _ if names_chunks && has_decoded_length => Err(s3_error!(
                InvalidRequest,
                "aws-chunked needs a {PAYLOAD_HASH} that begins with STREAMING"
            )),
            _ => Ok(Self::Plain),
        }
    }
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
        let body = exchange.body.lock().take();
        let body = body.ok_or_else(|| s3_error!(InvalidRequest, "the request names two operations"))?;
        let hash = exchange.header(PAYLOAD_HASH).unwrap_or_else(|| UNSIGNED_PAYLOAD.into());
        let is_signed = match Coding::of(exchange, &hash, body.is_end_stream())? {
            Coding::SignedChunks => true,
            Coding::Chunks => false,
            Coding::Plain => {
                if hash != UNSIGNED_PAYLOAD {
                    digests.signed = Signed::Whole(Box::new(digest::Context::new(&digest::SHA256)), hash);
                }
                let size = body.size_hint().exact();
                let exchange = exchange.clone();
                let body = body.into_data_stream().map_err(move |error| {
                    let _admitted = &exchange;
                    io::Error::other(error)
                });
                return Ok(Self { size, body: Box::pin(body), digests });
            }
        };
        if is_signed {
            let chain = exchange.chain.clone();
            let chain = chain.ok_or_else(|| s3_error!(InvalidRequest, "signed chunks need Signature V4"))?;
            digests.signed = Signed::InChunks(Box::new(SignedChunks::new(chain, digests.framing.clone())));
        }
        let size = exchange.header(DECODED_LENGTH).and_then(|size| size.parse().ok());
        let size = size.ok_or_else(|| s3_error!(MissingContentLength, "chunks need {DECODED_LENGTH}"))?;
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
            md5: Some(Md5State::new()),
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
                    let message = "the body does not match its x-amz-content-sha256; nothing was stored";
                    return Err(custom(StatusCode::BAD_REQUEST, "XAmzContentSHA256Mismatch", message));
                }
            }
        }
        let mismatch =
            |field: &str| s3_error!(BadDigest, "the body does not match its {field}; nothing was stored");
        let md5 = self.md5.expect("it has been returned").finalize();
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
        self.md5.iter_mut().for_each(|md5| md5.update(bytes));
        if let Some((_, hasher)) = &mut self.checksum {
            hasher.update(bytes);
        }
        match &mut self.signed {
            Signed::Not => {}
            Signed::Whole(hasher, _) => hasher.update(bytes),
            Signed::InChunks(chunks) => chunks.update(bytes),
        }
    }

    fn lend_md5(&mut self) -> Option<Md5State> {
        self.md5.take()
    }

    fn return_md5(&mut self, md5: Md5State) {
        self.md5 = Some(md5);
    }

    fn finish(self: Box<Self>) -> Result<Metadata, ServiceError> {
        let refusal = self.refusal.clone();
        self.verify().map_err(|error| ServiceError::BadDigest(refusal.note(error).to_string()))
    }
}
