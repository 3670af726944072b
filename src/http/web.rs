//! The console and the API reference, embedded in the binary.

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

/// A part of the console, which ends in the dialogs that both share.
macro_rules! console {
    ($path:literal, $name:literal) => {
        Asset {
            path: $path,
            content_type: PAGE,
            body: concat!(include_str!(concat!("web/", $name)), include_str!("web/overlays.html")),
        }
    };
}

const ASSETS: &[Asset] = &[
    console!("/", "index.html"),
    console!("/lab", "lab.html"),
    Asset { path: "/docs", content_type: PAGE, body: include_str!("web/docs.html") },
    asset!(IMAGE, "favicon.svg"),
    asset!(STYLE, "base.css"),
    asset!(STYLE, "controls.css"),
    asset!(STYLE, "docs.css"),
    asset!(STYLE, "lab/figures.css"),
    asset!(STYLE, "lab/page.css"),
    asset!(STYLE, "store/page.css"),
    asset!(SCRIPT, "actions.js"),
    asset!(SCRIPT, "api.js"),
    asset!(SCRIPT, "dialogs.js"),
    asset!(SCRIPT, "docs.js"),
    asset!(SCRIPT, "dom.js"),
    asset!(SCRIPT, "download.js"),
    asset!(SCRIPT, "format.js"),
    asset!(SCRIPT, "lab.js"),
    asset!(SCRIPT, "schema.js"),
    asset!(SCRIPT, "state.js"),
    asset!(SCRIPT, "store.js"),
    asset!(SCRIPT, "lab/audit.js"),
    asset!(SCRIPT, "lab/batch.js"),
    asset!(SCRIPT, "lab/codeword.js"),
    asset!(SCRIPT, "lab/consent.js"),
    asset!(SCRIPT, "lab/devices.js"),
    asset!(SCRIPT, "lab/faults.js"),
    asset!(SCRIPT, "lab/guide.js"),
    asset!(SCRIPT, "lab/health.js"),
    asset!(SCRIPT, "lab/marks.js"),
    asset!(SCRIPT, "lab/messages.js"),
    asset!(SCRIPT, "lab/paint.js"),
    asset!(SCRIPT, "lab/picture.js"),
    asset!(SCRIPT, "lab/plot.js"),
    asset!(SCRIPT, "lab/read.js"),
    asset!(SCRIPT, "lab/result.js"),
    asset!(SCRIPT, "lab/sample.js"),
    asset!(SCRIPT, "lab/status.js"),
    asset!(SCRIPT, "lab/tiling.js"),
    asset!(SCRIPT, "lab/totals.js"),
    asset!(SCRIPT, "lab/tree.js"),
    asset!(SCRIPT, "lab/trials.js"),
    asset!(SCRIPT, "lab/upload.js"),
    asset!(SCRIPT, "lab/verified.js"),
    asset!(SCRIPT, "store/buckets.js"),
    asset!(SCRIPT, "store/cluster.js"),
    asset!(SCRIPT, "store/devices.js"),
    asset!(SCRIPT, "store/events.js"),
    asset!(SCRIPT, "store/form.js"),
    asset!(SCRIPT, "store/health.js"),
    asset!(SCRIPT, "store/objects.js"),
    asset!(SCRIPT, "store/overview.js"),
    asset!(SCRIPT, "store/place.js"),
    asset!(SCRIPT, "store/table.js"),
    asset!(SCRIPT, "store/upload.js"),
    asset!(SCRIPT, "store/users.js"),
    asset!(SCRIPT, "store/versions.js"),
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
