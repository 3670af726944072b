//! The S3 interface. The object `key` in `bucket` is the message `bucket/key`, and the bucket is
//! the empty message `bucket/`.
//!
//! The `s3s` crate routes a request, and reads and writes the XML.
//! It never sees an object's bytes, because it would buffer a chunk whole and hash on the async threads.

mod answer;
mod checksum;
mod conditions;
mod cors;
mod door;
mod error;
mod metadata;
mod minio;
mod names;
mod operations;
mod request;
mod retouch;

use std::net::SocketAddr;

use anyhow::bail;
pub use door::Door;

use crate::config::Config;

/// The name under which everything is owned, whichever user wrote it.
const OWNER: &str = "tannery";

#[derive(Debug, Clone)]
pub struct Settings {
    pub listen: SocketAddr,
}

impl Settings {
    /// There are none if S3 is not to be served.
    pub fn of(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(listen) = config.s3_listen else { return Ok(None) };
        if config.s3_access_key.is_none() || config.s3_secret_key.is_none() {
            bail!(
                "S3 is never served without keys; set both TANNERY_S3_ACCESS_KEY and TANNERY_S3_SECRET_KEY, or unset s3_listen"
            );
        }
        Ok(Some(Self { listen }))
    }
}
