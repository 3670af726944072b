//! The flags that say where a store's settings are.

use std::path::PathBuf;

use crate::config::{Config, ConfigError};

/// Where the settings come from.
#[derive(Debug, Clone, clap::Args)]
pub struct ConfigArgs {
    /// A TOML file of settings; each can also be a TANNERY_* variable
    #[arg(long, value_name = "FILE", env = "TANNERY_CONFIG", global = true)]
    config: Option<PathBuf>,
    /// Holds the catalog, the admin token and the default devices [default: ./data]
    #[arg(long, value_name = "DIR", global = true)]
    data_dir: Option<PathBuf>,
}

impl ConfigArgs {
    pub fn load(&self) -> Result<Config, ConfigError> {
        let variable = |name: &str| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        let mut config = Config::load(self.config.as_deref(), variable)?;
        match self.data_dir.as_deref().map(|path| (path, path.to_str())) {
            Some((_, Some(text))) => config.set("data_dir", &[text.into()], "--data-dir".into())?,
            Some((path, None)) => config.data_dir = path.into(),
            None => {}
        }
        Ok(config)
    }
}
