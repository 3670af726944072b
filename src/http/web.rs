//! The web page and the API reference, embedded in the binary.

use axum::Router;

pub fn router<State: Clone + Send + Sync + 'static>() -> Router<State> {
    Router::new()
}
