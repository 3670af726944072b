//! The HTTP interface.

mod access;
mod admin;
mod buckets;
mod connection;
mod extract;
mod headers;
mod integrity;
mod log;
mod messages;
mod moves;
mod observe;
mod openapi;
mod operations;
mod policies;
mod problem;
mod server;
mod sign_in;
mod symbols;
mod unaccounted;
mod users;
mod versions;
mod web;

use std::sync::Arc;

pub use admin::DeviceList;
use axum::Router;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::from_fn_with_state;
pub use messages::WriteOptions;
pub use moves::MigrateOptions;
use problem::Problem;
pub use problem::ProblemBody;
pub use server::Server;
pub use users::{NewUser, Rotation};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
pub use versions::VersionOption;

use crate::config::Token;
use crate::service::Service;

/// What the handlers share.
#[derive(Debug)]
struct App {
    service: Arc<Service>,
    admin_token: Token,
    sign_in: Arc<sign_in::SignIn>,
    openapi: bytes::Bytes,
}

type State = axum::extract::State<Arc<App>>;

fn router(service: Arc<Service>, admin_token: Token, sign_in: Arc<sign_in::SignIn>) -> Router {
    let (router, description) = OpenApiRouter::new()
        .routes(routes!(messages::list, messages::create))
        .routes(routes!(messages::put, messages::get, messages::head, messages::delete))
        .routes(routes!(messages::info))
        .routes(routes!(versions::versions))
        .routes(routes!(messages::salvage))
        .routes(routes!(symbols::symbol))
        .routes(routes!(symbols::position))
        .routes(routes!(admin::corrupt))
        .routes(routes!(admin::faults, admin::clear_faults))
        .routes(routes!(admin::repair))
        .routes(routes!(admin::audit))
        .routes(routes!(admin::tasks))
        .routes(routes!(admin::events))
        .routes(routes!(admin::devices))
        .routes(routes!(admin::simulate_device))
        .routes(routes!(admin::replace_device))
        .routes(routes!(moves::drain))
        .routes(routes!(moves::add))
        .routes(routes!(moves::migrate))
        .routes(routes!(moves::compact))
        .routes(routes!(buckets::list_buckets))
        .routes(routes!(buckets::put_bucket, buckets::delete_bucket))
        .routes(routes!(users::list_users, users::add_user, users::remove_users))
        .routes(routes!(users::remove_user))
        .routes(routes!(users::rotate))
        .routes(routes!(users::retire))
        .routes(routes!(users::allow))
        .routes(routes!(users::revoke))
        .routes(routes!(policies::list_policies))
        .routes(routes!(policies::show_policy, policies::put_policy, policies::remove_policy))
        .routes(routes!(policies::attach))
        .routes(routes!(policies::detach))
        .routes(routes!(policies::check))
        .routes(routes!(policies::list_groups))
        .routes(routes!(policies::put_group, policies::remove_group))
        .routes(routes!(unaccounted::list_unaccounted, unaccounted::purge_all))
        .routes(routes!(unaccounted::purge))
        .routes(routes!(log::read_log))
        .routes(routes!(operations::status))
        .routes(routes!(operations::health))
        .routes(routes!(operations::ready))
        .routes(routes!(operations::metrics))
        .split_for_parts();
    let app = Arc::new(App { service, admin_token, sign_in, openapi: openapi::complete(description) });
    router
        .route("/openapi.json", axum::routing::get(openapi::serve))
        .route(sign_in::ROUTE, axum::routing::get(sign_in::ways).post(sign_in::answer))
        .merge(web::router())
        .fallback(async |uri: Uri| {
            Problem::new(
                StatusCode::NOT_FOUND,
                "no_such_route",
                format!("there is no route {:?}; see /docs. A / in an id is written %2F", uri.path()),
            )
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                format!("this route does not take {method}; see the Allow header"),
            )
        })
        .layer(from_fn_with_state(app.clone(), observe::handle))
        .with_state(app)
}
