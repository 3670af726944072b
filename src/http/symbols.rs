//! Routes that read one symbol locally.

use axum::Json;
use axum::http::header::{ACCEPT, CACHE_CONTROL};
use axum::http::{HeaderMap, HeaderName};
use axum::response::{IntoResponse, Response};

use super::extract::{Params, Route};
use super::messages::INERT_BYTES;
use super::openapi::{Binary, IdPath};
use super::{Problem, State};
use crate::service::{Address, ReadOptions, ServiceError, SymbolRead};

pub const QUERIES: HeaderName = HeaderName::from_static("tannery-queries");
const CODEWORD_LENGTH: HeaderName = HeaderName::from_static("tannery-codeword-length");

/// Read a symbol of the message
///
/// Symbol `index` is bytes `index * symbol_size` onward; the last may be short. With
/// `Accept: application/octet-stream` the body is the symbol itself. A refusal is 503 `undecodable`.
#[utoipa::path(get, path = "/v1/messages/{id}/symbols/{index}", tag = "Local reads",
    params(IdPath, ("index" = u64, Path, description = "From 0", example = 0), ReadOptions),
    responses((status = 200, description = "The symbol",
        content((SymbolRead = "application/json"), (inline(Binary) = "application/octet-stream")),
        headers(("Tannery-Queries" = u64), ("Tannery-Codeword-Length" = u64)))))]
pub async fn symbol(
    app: State,
    route: Route,
    Params(options): Params<ReadOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let address = Address::Symbol(route.number("index")?);
    respond(app.service.read_symbol(&route.id()?, address, options).await?, &headers).await
}

/// Correct any position of a codeword
///
/// The same as reading a symbol, for parity too. The value is always a whole symbol.
#[utoipa::path(get, path = "/v1/messages/{id}/codewords/{codeword}/positions/{position}", tag = "Local reads",
    params(IdPath, ("codeword" = u64, Path, description = "From 0", example = 0),
        ("position" = u64, Path, description = "Left vertex times degree, plus label", example = 0), ReadOptions),
    responses((status = 200, description = "The symbol",
        content((SymbolRead = "application/json"), (inline(Binary) = "application/octet-stream")),
        headers(("Tannery-Queries" = u64), ("Tannery-Codeword-Length" = u64)))))]
pub async fn position(
    app: State,
    route: Route,
    Params(options): Params<ReadOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let address =
        Address::Position { codeword: route.number("codeword")?, position: route.number("position")? };
    respond(app.service.read_symbol(&route.id()?, address, options).await?, &headers).await
}

async fn respond(read: SymbolRead, request: &HeaderMap) -> Result<Response, Problem> {
    let headers =
        ([(QUERIES, read.queries), (CODEWORD_LENGTH, read.codeword_length)], [(CACHE_CONTROL, "no-store")]);
    Ok(if quality(request, "application/octet-stream") > quality(request, "application/json") {
        (headers, INERT_BYTES, read.bytes).into_response()
    } else if read.trace.is_some() {
        // A trace can run to megabytes.
        tokio::task::spawn_blocking(move || (headers, Json(read)).into_response())
            .await
            .map_err(ServiceError::from)?
    } else {
        (headers, Json(read)).into_response()
    })
}

/// The weight that `Accept` gives a media type by name, in thousandths.
fn quality(request: &HeaderMap, media_type: &str) -> u16 {
    let entries = request
        .get_all(ACCEPT)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    let weight = |entry: &str| {
        let mut parts = entry.split(';').map(str::trim);
        parts.next().filter(|name| name.eq_ignore_ascii_case(media_type))?;
        Some(
            parts
                .find_map(|part| part.strip_prefix("q=")?.parse().ok())
                .map_or(1000, |weight: f32| (weight * 1e3) as u16),
        )
    };
    entries.filter_map(weight).max().unwrap_or(0)
}
