//! The web page and the API reference, embedded in the binary.

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};
use axum::routing::get;

/// The pages hold tokens and show users' text, so they may run only their own files, talk only to
/// this server, and never turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const PAGE: &str = "text/html; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const IMAGE: &str = "image/svg+xml";

struct Asset {
    path: &'static str,
    content_type: &'static str,
    body: &'static str,
}

/// A file of `web/`, served under `/assets`.
macro_rules! asset {
    ($content_type:expr, $name:literal) => {
        Asset {
            path: concat!("/assets/", $name),
            content_type: $content_type,
            body: include_str!(concat!("web/", $name)),
        }
    };
}

const ASSETS: &[Asset] = &[
    Asset { path: "/", content_type: PAGE, body: include_str!("web/index.html") },
    Asset { path: "/docs", content_type: PAGE, body: include_str!("web/docs.html") },
    asset!(IMAGE, "favicon.svg"),
    asset!(STYLE, "base.css"),
    asset!(STYLE, "docs.css"),
    asset!(STYLE, "figures.css"),
    asset!(STYLE, "page.css"),
    asset!(SCRIPT, "actions.js"),
    asset!(SCRIPT, "api.js"),
    asset!(SCRIPT, "audit.js"),
    asset!(SCRIPT, "batch.js"),
    asset!(SCRIPT, "codeword.js"),
    asset!(SCRIPT, "devices.js"),
    asset!(SCRIPT, "dialogs.js"),
    asset!(SCRIPT, "docs.js"),
    asset!(SCRIPT, "dom.js"),
    asset!(SCRIPT, "faults.js"),
    asset!(SCRIPT, "format.js"),
    asset!(SCRIPT, "guide.js"),
    asset!(SCRIPT, "main.js"),
    asset!(SCRIPT, "marks.js"),
    asset!(SCRIPT, "messages.js"),
    asset!(SCRIPT, "paint.js"),
    asset!(SCRIPT, "picture.js"),
    asset!(SCRIPT, "plot.js"),
    asset!(SCRIPT, "read.js"),
    asset!(SCRIPT, "result.js"),
    asset!(SCRIPT, "sample.js"),
    asset!(SCRIPT, "schema.js"),
    asset!(SCRIPT, "state.js"),
    asset!(SCRIPT, "status.js"),
    asset!(SCRIPT, "totals.js"),
    asset!(SCRIPT, "health.js"),
    asset!(SCRIPT, "tiling.js"),
    asset!(SCRIPT, "tree.js"),
    asset!(SCRIPT, "trials.js"),
    asset!(SCRIPT, "upload.js"),
    asset!(SCRIPT, "verified.js"),
];

pub fn serves(route: &str) -> bool {
    ASSETS.iter().any(|asset| asset.path == route)
}

pub fn router<State: Clone + Send + Sync + 'static>() -> Router<State> {
    let mut router = Router::new();
    for &Asset { path, content_type, body } in ASSETS {
        let headers = [
            (CONTENT_TYPE, content_type),
            // The names carry no version, so a cached module could meet a newer page.
            (CACHE_CONTROL, "no-cache"),
            (CONTENT_SECURITY_POLICY, POLICY),
            (REFERRER_POLICY, "no-referrer"),
        ];
        router = router.route(path, get(move || std::future::ready((headers.clone(), body))));
    }
    router
}
