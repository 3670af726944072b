//! What is wrong with a device, and what its operator should do.

use crate::device::{DeviceHealth, DeviceState, Duty, SimulatedState, Simulation};

/// A real fault and a simulated one are told apart, and a device can have both.
pub(super) fn device_advice(number: usize, health: &DeviceHealth) -> Vec<String> {
    if health.duty == Duty::Drained || health.state() == DeviceState::Online {
        return Vec::new();
    }
    let is_simulated = health.simulation != Simulation::default();
    // A simulation makes writes fail and reads late, so only an absence is certainly real beside one.
    let real = (health.absence.is_some() || !is_simulated).then(|| real_fault(number, health));
    real.into_iter().chain(is_simulated.then(|| simulated_fault(number, health.simulation))).collect()
}

fn real_fault(number: usize, health: &DeviceHealth) -> String {
    let (location, problem) = (&health.location, health.problem().unwrap_or_default());
    let replace = format!("put an empty disk in its place and run `tannery devices replace {number}`");
    let fault = match health.state() {
        DeviceState::Offline if health.duty == Duty::New => format!("new: {problem}"),
        DeviceState::Offline if problem.contains("`tannery devices ") => format!("offline: {problem}"),
        DeviceState::Offline => format!("offline: {problem}; bring it back, or {replace}"),
        DeviceState::Full => format!("full: {problem}; delete messages, or free space on it"),
        DeviceState::ReadOnly => {
            format!("read-only: {problem}; check its mount and permissions, or {replace}")
        }
        DeviceState::Failing => format!("failing: {problem}; check the system's log, or {replace}"),
        DeviceState::Lying => {
            format!("lying: {location} returned wrong bytes under valid checksums; {replace}")
        }
        DeviceState::Slow | DeviceState::Online => {
            format!("slow: {location} answers much later than the others; check its load, or {replace}")
        }
    };
    format!("device {number} is {fault}")
}

fn simulated_fault(number: usize, simulation: Simulation) -> String {
    let state = match simulation.state {
        SimulatedState::Offline => "offline",
        SimulatedState::Full => "full",
        SimulatedState::Lying => "lying",
        SimulatedState::Online if simulation.error_rate > 0.0 => "failing",
        SimulatedState::Online => "slow",
    };
    format!("device {number} is simulated as {state}; `tannery devices set {number} online` ends that")
}
