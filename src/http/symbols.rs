//! Routes that read one symbol locally.

use axum::http::header::{ACCEPT, CACHE_CONTROL};
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};

use super::access::Rights;
use super::extract::{Params, Route};
use super::headers::{INERT_BYTES, QUERIES};
use super::openapi::{Binary, IdPath};
use super::{Problem, State};
use crate::catalog::Head;
use crate::conditions::{Conditions, Validators};
use crate::service::{Address, ReadOptions, SymbolRead, blocking};

const CODEWORD_LENGTH: HeaderName = HeaderName::from_static("tannery-codeword-length");
const VERIFIED: HeaderName = HeaderName::from_static("tannery-verified");
const LOCAL: HeaderName = HeaderName::from_static("tannery-local");

/// Read a symbol of the message
///
/// Symbol `index` is bytes `index * symbol_size` onward; the last may be short. With
/// `Accept: application/octet-stream` the body is the symbol itself. A refusal is 503 `undecodable`.
#[utoipa::path(get, path = "/v1/messages/{id}/symbols/{index}", tag = "Local reads",
    params(IdPath, ("index" = u64, Path, description = "From 0", example = 0), ReadOptions),
    responses((status = 200, description = "The symbol",
        content((SymbolRead = "application/json"), (inline(Binary) = "application/octet-stream")),
        headers(("Tannery-Queries" = u64), ("Tannery-Codeword-Length" = u64), ("Tannery-Verified" = bool), ("Tannery-Local" = bool)))))]
pub async fn symbol(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(options): Params<ReadOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let address = Address::Symbol(route.number("index")?);
    read(&app, &route, address, options, &headers, &rights).await
}

/// Correct any position of a codeword
///
/// The same as reading a symbol, for parity too. The value is always a whole symbol.
#[utoipa::path(get, path = "/v1/messages/{id}/codewords/{codeword}/positions/{position}", tag = "Local reads",
    params(IdPath, ("codeword" = u64, Path, description = "From 0", example = 0),
        ("position" = u64, Path, description = "Left vertex times degree, plus label", example = 0), ReadOptions),
    responses((status = 200, description = "The symbol",
        content((SymbolRead = "application/json"), (inline(Binary) = "application/octet-stream")),
        headers(("Tannery-Queries" = u64), ("Tannery-Codeword-Length" = u64), ("Tannery-Verified" = bool), ("Tannery-Local" = bool)))))]
pub async fn position(
    app: State,
    Extension(rights): Extension<Rights>,
    route: Route,
    Params(options): Params<ReadOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let address =
        Address::Position { codeword: route.number("codeword")?, position: route.number("position")? };
    read(&app, &route, address, options, &headers, &rights).await
}

async fn read(
    app: &State,
    route: &Route,
    address: Address,
    options: ReadOptions,
    request: &HeaderMap,
    rights: &Rights,
) -> Result<Response, Problem> {
    let is_as_expected = |head: &Head| {
        rights.check_opened(head, options.version).is_ok()
            && Conditions::new(request).is_as_expected(Some(Validators::native(head)))
    };
    let read = app.service.local_reads.read(&route.id()?, address, options, is_as_expected).await?;
    let truth = |is_so: bool| HeaderValue::from_static(if is_so { "true" } else { "false" });
    let headers = [
        (QUERIES, read.queries.into()),
        (CODEWORD_LENGTH, read.codeword_length.into()),
        (VERIFIED, truth(read.verified)),
        (LOCAL, truth(read.local)),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ];
    Ok(if quality(request, "application/octet-stream") > quality(request, "application/json") {
        let mut response = Response::new(read.bytes.into());
        // With room for those that every answer gets.
        *response.headers_mut() = HeaderMap::with_capacity(14);
        response.headers_mut().extend(headers.into_iter().chain(INERT_BYTES));
        response
    } else if read.trace.is_some() {
        // A trace can run to megabytes.
        blocking(move || (headers, Json(read.spelt_out())).into_response()).await?
    } else {
        (headers, Json(read.spelt_out())).into_response()
    })
}

/// The weight, in thousandths, of the most specific entry of `Accept` that covers a media type; and
/// how specific that is, which decides between equal weights.
fn quality(request: &HeaderMap, media_type: &str) -> (u16, usize) {
    let entries = request
        .get_all(ACCEPT)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    let weight = |entry: &str| {
        let mut parts = entry.split(';').map(str::trim);
        let name = parts.next()?;
        let specificity =
            ["*/*", "application/*", media_type].iter().position(|range| range.eq_ignore_ascii_case(name))?;
        let weight = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('=')?.parse().ok());
        Some((weight.map_or(1000, |weight: f32| (weight * 1e3) as u16), specificity))
    };
    let best = entries.filter_map(weight).max_by_key(|&(weight, specificity)| (specificity, weight));
    best.filter(|&(weight, _)| weight > 0).unwrap_or((0, 0))
}
