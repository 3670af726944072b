//! Making sure that an upload's body is complete, and is what the client meant to send.

use std::io;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE, TRAILER, TRANSFER_ENCODING};
use axum::http::{HeaderMap, StatusCode, Version};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::{Stream, stream};
use md5::Digest;
use parking_lot::Mutex;
use ring::digest;

use super::Problem;
use crate::blob::Metadata;
use crate::conditions::joined;
use crate::service::{Inspector, ServiceError};

/// Those of RFC 1864, RFC 9530 and RFC 3230.
const DIGEST_FIELDS: [&str; 4] = ["Content-MD5", "Content-Digest", "Repr-Digest", "Digest"];

const ALGORITHMS: [&str; 4] = ["md5", "sha", "sha-256", "sha-512"];

/// Refuses a request whose body cannot be told from a part of one, or is not the bytes themselves.
pub fn check_framing(version: Version, headers: &HeaderMap) -> Result<(), Problem> {
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Problem::invalid("a message is written whole; send it without Content-Range"));
    }
    if version < Version::HTTP_11 && !headers.contains_key(CONTENT_LENGTH) {
        let detail =
            "an HTTP/1.0 upload needs Content-Length, or its end cannot be told from a broken connection";
        return Err(Problem::new(StatusCode::LENGTH_REQUIRED, "length_required", detail));
    }
    match joined(headers, TRANSFER_ENCODING) {
        Some(codings) if !codings.trim().eq_ignore_ascii_case("chunked") => {
            Err(Problem::invalid(format!("Transfer-Encoding is {codings:?}, but only chunked is decoded")))
        }
        _ => Ok(()),
    }
}

/// What a client says the body's digest is.
struct Claim {
    field: &'static str,
    algorithm: &'static str,
    digest: Vec<u8>,
}

enum Hasher {
    Md5(md5::Md5),
    Sha(digest::Context),
}

/// Checks a body against the digests in its headers and trailers.
pub struct Digests {
    claims: Vec<Claim>,
    hashers: Vec<(&'static str, Hasher)>,
    trailers: Arc<Mutex<HeaderMap>>,
}

impl Digests {
    /// The body's bytes, and what checks them.
    pub fn watch(
        headers: &HeaderMap,
        mut body: Body,
    ) -> Result<(impl Stream<Item = io::Result<Bytes>> + use<>, Self), ServiceError> {
        let (claims, trailers) = (claims(headers)?, Arc::<Mutex<HeaderMap>>::default());
        // A trailer can name any algorithm, and comes when the bytes are gone.
        let announced = joined(headers, TRAILER).unwrap_or_default();
        let awaits_trailer = announced
            .split(',')
            .any(|name| DIGEST_FIELDS.iter().any(|field| field.eq_ignore_ascii_case(name.trim())));
        let needed = ALGORITHMS
            .into_iter()
            .filter(|name| awaits_trailer || claims.iter().any(|claim| claim.algorithm == *name));
        let (hashers, received) = (needed.map(|name| (name, Hasher::new(name))).collect(), trailers.clone());
        let bytes = stream::poll_fn(move |context| {
            std::pin::Pin::new(&mut body).poll_frame(context).map_err(io::Error::other).map_ok(|frame| {
                frame.into_data().unwrap_or_else(|frame| {
                    received.lock().extend(frame.into_trailers().into_iter().flatten());
                    Bytes::new()
                })
            })
        });
        Ok((bytes, Self { claims, hashers, trailers }))
    }
}

impl Inspector for Digests {
    fn update(&mut self, bytes: &[u8]) {
        for (_, hasher) in &mut self.hashers {
            match hasher {
                Hasher::Md5(hasher) => hasher.update(bytes),
                Hasher::Sha(hasher) => hasher.update(bytes),
            }
        }
    }

    fn finish(self: Box<Self>) -> Result<Metadata, ServiceError> {
        let found: Vec<_> = self.hashers.into_iter().map(|(name, hasher)| (name, hasher.finish())).collect();
        for Claim { field, algorithm, digest } in
            self.claims.into_iter().chain(claims(&self.trailers.lock())?)
        {
            let problem = match found.iter().find(|(name, _)| *name == algorithm) {
                Some((_, found)) if *found == digest => continue,
                Some((_, found)) => format!(
                    "the body does not match its {field}: its {algorithm} is {}",
                    BASE64_STANDARD.encode(found)
                ),
                None => {
                    format!("the trailer {field} cannot be checked unless the Trailer header announces it")
                }
            };
            return Err(ServiceError::BadDigest(problem));
        }
        Ok(Metadata::new())
    }
}

impl Hasher {
    fn new(algorithm: &str) -> Self {
        Self::Sha(digest::Context::new(match algorithm {
            "md5" => return Self::Md5(md5::Md5::new()),
            "sha" => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            "sha-256" => &digest::SHA256,
            _ => &digest::SHA512,
        }))
    }

    fn finish(self) -> Vec<u8> {
        match self {
            Self::Md5(hasher) => hasher.finalize().to_vec(),
            Self::Sha(hasher) => hasher.finish().as_ref().to_vec(),
        }
    }
}

/// A field may list algorithms that are not known here, but not only such.
fn claims(headers: &HeaderMap) -> Result<Vec<Claim>, ServiceError> {
    let mut all = Vec::new();
    for field in DIGEST_FIELDS {
        let Some(list) = joined(headers, field) else { continue };
        let (before, invalid) =
            (all.len(), |cause: &str| ServiceError::BadDigest(format!("{field} {cause}")));
        for member in list.split(',') {
            let named = if field == "Content-MD5" { Some(("md5", member)) } else { member.split_once('=') };
            let (name, value) = named.ok_or_else(|| invalid("must have the form sha-256=:BASE64:"))?;
            let Some(algorithm) =
                ALGORITHMS.into_iter().find(|known| known.eq_ignore_ascii_case(name.trim()))
            else {
                continue;
            };
            let digits = value.split(';').next().unwrap_or(value).trim().trim_matches(':');
            let digest = BASE64_STANDARD
                .decode(digits)
                .ok()
                .filter(|digest| digest.len() == Hasher::new(algorithm).finish().len());
            all.push(Claim {
                field,
                algorithm,
                digest: digest
                    .ok_or_else(|| invalid(&format!("is not a whole {algorithm} digest in base64")))?,
            });
        }
        if all.len() == before {
            return Err(invalid("has no digest that can be checked; use sha-256, sha-512 or md5"));
        }
    }
    Ok(all)
}
