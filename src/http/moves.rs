//! The routes that move data between codes, keys and devices.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use super::State;
use super::extract::{NoParams, Params, Route};
use super::problem::Problem;
use crate::service::{Added, CompactReport, MoveReport};

#[derive(Debug, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct MigrateOptions {
    /// Only say how much would be read, written and freed
    #[param(required = false)]
    #[arg(long)]
    pub dry_run: bool,
    /// Also move what a write chose explicitly: its parity, its code, or to stay unsealed
    #[param(required = false)]
    #[arg(long)]
    pub all: bool,
}

/// Make every blob as the settings want it
///
/// That is in their code, on all their devices, and under the newest key. It answers when that is done,
/// and the work goes on if the client leaves or the server restarts.
#[utoipa::path(post, path = "/v1/admin/migrate", tag = "Devices", params(MigrateOptions),
    responses((status = 200, description = "What was moved, and what could not be", body = MoveReport)))]
pub async fn migrate(
    app: State,
    Params(options): Params<MigrateOptions>,
) -> Result<Json<MoveReport>, Problem> {
    Ok(Json(app.service.mover.migrate(options.all, options.dry_run).await?))
}

/// Compact the packs now
///
/// It merges small packs, packs the small objects of earlier releases, and purges the bytes of every packed
/// object that has been deleted or replaced. It answers when that is done.
#[utoipa::path(post, path = "/v1/admin/compact", tag = "Devices",
    responses((status = 200, description = "What was written and freed", body = CompactReport)))]
pub async fn compact(app: State, _: Params<NoParams>) -> Result<Json<CompactReport>, Problem> {
    Ok(Json(app.service.mover.compact().await?))
}

/// Move everything off some devices
///
/// If the answer has no failures, they may be unplugged. It is refused with 409 if the other
/// devices cannot keep the tolerance.
#[utoipa::path(post, path = "/v1/admin/devices/{device}/drain", tag = "Devices",
    params(("device" = String, Path, pattern = "^[0-9]+(,[0-9]+)*$", description = "Its number, from 0, or several with commas between", example = "0")),
    responses((status = 200, description = "What was moved, and what could not be", body = MoveReport)))]
pub async fn drain(app: State, route: Route, _: Params<NoParams>) -> Result<Json<MoveReport>, Problem> {
    let devices = route.text("device").split(',').map(str::parse).collect::<Result<Vec<u64>, _>>();
    let devices = devices
        .map_err(|_| Problem::invalid("device must be a whole number, or several with commas between"))?;
    Ok(Json(app.service.mover.drain(&devices).await?))
}

/// Take new devices into use
///
/// Those are the locations in `devices` that are empty, and on which the catalog expects no shard.
#[utoipa::path(post, path = "/v1/admin/new-devices", tag = "Devices",
    responses((status = 200, description = "The devices that were added", body = Added)))]
pub async fn add(app: State, _: Params<NoParams>) -> Result<Json<Added>, Problem> {
    Ok(Json(app.service.devices.add().await?))
}
