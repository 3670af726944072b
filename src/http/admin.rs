//! Routes for faults, repair and devices.

use axum::Json;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{JsonBody, NoParams, Params, Route};
use super::openapi::IdPath;
use super::versions::VersionOption;
use super::{Problem, State};
use crate::catalog::Which;
use crate::device::Simulation;
use crate::service::{
    AuditReport, Corrupted, Corruption, DeviceReport, EventList, FaultList, RepairReport, Replacement,
    TaskList,
};

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FaultOptions {
    /// Adds the `map` and the `devices` of this codeword.
    #[param(nullable = false)]
    codeword: Option<u64>,
    /// A version's id; by default, the current version.
    #[param(value_type = String, required = false)]
    version: Option<Which>,
}

#[derive(Debug, Default, Deserialize, IntoParams, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RepairOptions {
    /// Count the damage, and write nothing.
    #[param(required = false)]
    dry_run: bool,
    /// A version's id; by default, the current version.
    #[param(value_type = String, required = false)]
    #[schema(value_type = String, required = false)]
    version: Option<Which>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DeviceList {
    pub devices: Vec<DeviceReport>,
}

/// Inject faults
///
/// The faults are laid over what the devices return, below the checksum test. No shard changes.
/// They stay with their version until they are cleared or repaired, or a server starts without `fault_injection`.
#[utoipa::path(post, path = "/v1/admin/messages/{id}/corrupt", tag = "Faults and repair", params(IdPath, VersionOption), request_body = Corruption,
    responses((status = 200, description = "Injected", body = Corrupted)))]
pub async fn corrupt(
    app: State,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
    JsonBody(request): JsonBody<Corruption>,
) -> Result<Json<Corrupted>, Problem> {
    Ok(Json(app.service.injector.corrupt(&route.id()?, version.unwrap_or_default(), request).await?))
}

/// Show the injected faults
#[utoipa::path(get, path = "/v1/admin/messages/{id}/faults", tag = "Faults and repair", params(IdPath, FaultOptions),
    responses((status = 200, description = "The injections that stand", body = FaultList)))]
pub async fn faults(
    app: State,
    route: Route,
    Params(options): Params<FaultOptions>,
) -> Result<Json<FaultList>, Problem> {
    Ok(Json(
        app.service
            .injector
            .faults(&route.id()?, options.version.unwrap_or_default(), options.codeword)
            .await?,
    ))
}

/// Clear the injected faults
#[utoipa::path(delete, path = "/v1/admin/messages/{id}/faults", tag = "Faults and repair", params(IdPath, VersionOption),
    responses((status = 204, description = "Cleared")))]
pub async fn clear_faults(
    app: State,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
) -> Result<StatusCode, Problem> {
    app.service.injector.clear_faults(&route.id()?, version.unwrap_or_default()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Repair a message
///
/// Decodes every codeword and rewrites the damaged shards, for injected and real damage alike.
/// A codeword that is beyond recovery is left as it is, and fails the repair after the others have been healed.
#[utoipa::path(post, path = "/v1/admin/messages/{id}/repair", tag = "Faults and repair", params(IdPath, RepairOptions),
    request_body(content = inline(Option<RepairOptions>), description = "The options may be given here instead"),
    responses((status = 200, description = "What was, or would be, repaired", body = RepairReport)))]
pub async fn repair(
    app: State,
    route: Route,
    Params(query): Params<RepairOptions>,
    JsonBody(body): JsonBody<RepairOptions, true>,
) -> Result<Json<RepairReport>, Problem> {
    let version = query.version.or(body.version).unwrap_or_default();
    Ok(Json(app.service.checks.repair(route.id()?, version, query.dry_run || body.dry_run).await?))
}

/// Audit a message
///
/// Reads a small, unpredictable sample of every codeword, and says whether that shows the message to
/// be recoverable. It writes no shard.
#[utoipa::path(post, path = "/v1/admin/messages/{id}/audit", tag = "Faults and repair", params(IdPath, VersionOption),
    responses((status = 200, description = "The verdict", body = AuditReport)))]
pub async fn audit(
    app: State,
    route: Route,
    Params(VersionOption { version }): Params<VersionOption>,
) -> Result<Json<AuditReport>, Problem> {
    Ok(Json(app.service.checks.audit(&route.id()?, version.unwrap_or_default()).await?))
}

/// Show the progress of long tasks
///
/// It lists what this front end is doing, on request or in the background.
#[utoipa::path(get, path = "/v1/admin/tasks", tag = "Faults and repair",
    responses((status = 200, description = "The tasks", body = TaskList)))]
pub async fn tasks(app: State, _: Params<NoParams>) -> Json<TaskList> {
    Json(app.service.checks.tasks())
}

/// List the recent events
///
/// They are this front end's warnings and errors, and what it did about devices, healing and moves. No
/// request is among them, and a restart empties the list.
#[utoipa::path(get, path = "/v1/admin/events", tag = "Operations",
    responses((status = 200, description = "The events, newest first", body = EventList)))]
pub async fn events(_: Params<NoParams>) -> Json<EventList> {
    Json(EventList::recent())
}

/// List the devices
#[utoipa::path(get, path = "/v1/admin/devices", tag = "Devices",
    responses((status = 200, description = "State, use and error counts", body = DeviceList)))]
pub async fn devices(app: State, _: Params<NoParams>) -> Result<Json<DeviceList>, Problem> {
    Ok(Json(DeviceList { devices: app.service.devices.reports().await? }))
}

/// Simulate a device's state
///
/// The simulation is kept in the catalog until it is changed.
#[utoipa::path(put, path = "/v1/admin/devices/{device}", tag = "Devices",
    params(("device" = u64, Path, description = "Its number, from 0", example = 0)), request_body = Simulation,
    responses((status = 200, description = "The device", body = DeviceReport)))]
pub async fn simulate_device(
    app: State,
    route: Route,
    _: Params<NoParams>,
    JsonBody(simulation): JsonBody<Simulation>,
) -> Result<Json<DeviceReport>, Problem> {
    Ok(Json(app.service.devices.simulate(route.number("device")?, simulation).await?))
}

/// Replace a device
///
/// Takes the empty location into use as this device, ends any simulation of it, and rebuilds its
/// shards. The work goes on if the client leaves.
#[utoipa::path(post, path = "/v1/admin/devices/{device}/replace", tag = "Devices",
    params(("device" = u64, Path, description = "Its number, from 0", example = 0)),
    responses((status = 200, description = "Replaced", body = Replacement)))]
pub async fn replace_device(
    app: State,
    route: Route,
    _: Params<NoParams>,
) -> Result<Json<Replacement>, Problem> {
    Ok(Json(app.service.devices.replace(route.number("device")?).await?))
}
