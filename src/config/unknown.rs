//! `TANNERY_*` variables that are no setting. They draw only a warning, since orchestrators set
//! variables of their own for a service called tannery.

use super::SETTINGS;

/// Variables of the command line, the compose file and the tests.
const OTHERS: [&str; 6] = ["url", "token", "ca_certificate", "config", "port", "s3_port"];

/// What Kubernetes and Docker links add, and what the tests read.
const FOREIGN_PARTS: [&str; 6] = ["_service_host", "_service_port", "_tcp", "_udp", "_test_", "_simulation_"];

const MAX_TYPOS: usize = 3;

/// A warning for each variable of the process that looks like a setting and is none.
pub fn unknown_variables() -> Vec<String> {
    let known = || SETTINGS.iter().map(|(key, _)| *key).chain(OTHERS);
    let warning = |name: String| {
        let lower = name.to_lowercase();
        let key = lower.strip_prefix("tannery_")?;
        let is_known = known().any(|known| known == key) && name == name.to_uppercase();
        if is_known || FOREIGN_PARTS.iter().any(|part| lower.contains(part)) {
            return None;
        }
        let nearest = known().map(|known| (strsim::osa_distance(key, known), known)).min();
        Some(match nearest.filter(|(typos, _)| *typos <= MAX_TYPOS.min(key.len() / 3)) {
            Some((_, meant)) => format!(
                "{name} is not a setting, and is ignored; did you mean TANNERY_{}?",
                meant.to_uppercase()
            ),
            None => format!("{name} is not a setting, and is ignored"),
        })
    };
    std::env::vars_os()
        .filter_map(|(name, _)| warning(name.to_string_lossy().escape_debug().to_string()))
        .collect()
}
