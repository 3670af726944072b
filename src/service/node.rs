//! Starting as one node of a cluster, whichever of the others are up.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use super::Service;
use crate::config::{Config, ConfigError};
use crate::device::DiskServer;
use crate::host::Host;

const RETRY: Duration = Duration::from_secs(1);

impl Service {
    /// A node serves its disks at once, since the others may need them to make or rebuild the store. It then waits
    /// for whatever it lacks. A store on one machine has nobody to wait for.
    pub async fn start_with_others(
        config: Config,
        host: Arc<dyn Host>,
    ) -> anyhow::Result<(Arc<Self>, Option<DiskServer>)> {
        config.check_store()?;
        let disks = serve_disks(&config, host.clone()).await?;
        let mut last_cause = String::new();
        loop {
            let error = match Self::start(config.clone(), host.clone()).await {
                Ok(service) => {
                    // The others must know of it before it reads anything. Its worker will tell them if this fails.
                    _ = service.background.0.presence.report().await;
                    return Ok((service, disks));
                }
                Err(error) if config.disks().is_empty() || error.is::<ConfigError>() => return Err(error),
                Err(error) => error,
            };
            let cause = format!("{error:#}");
            if cause != last_cause {
                tracing::warn!(cause, "waiting for the rest of the cluster");
                last_cause = cause;
            }
            // Nodes that have got in each other's way should not do so again.
            tokio::time::sleep(RETRY.mul_f64(0.5 + rand::random::<f64>())).await;
        }
    }
}

async fn serve_disks(config: &Config, host: Arc<dyn Host>) -> anyhow::Result<Option<DiskServer>> {
    let (Some(node), Some(secret)) = (&config.node, config.cluster_secret.clone()) else { return Ok(None) };
    let server = DiskServer::start(node, config.disks(), &secret.reveal(), host).await;
    let server = server.with_context(|| {
        format!("cannot listen as the node {node}; is that this machine, and is the port free?")
    })?;
    tracing::info!("serving disks to the other nodes as {node}");
    Ok(Some(server))
}
