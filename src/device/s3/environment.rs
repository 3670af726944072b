//! How a device's URL and the `AWS_*` variables combine. What the URL says always wins.

use std::io;
use std::time::Duration;

use object_store::ClientConfigKey;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use super::S3Address;

/// The `AWS_*` variables that are set and mean something.
#[derive(Clone)]
pub(super) struct Environment(Vec<(Key, String)>);

impl Environment {
    pub fn of_process() -> Self {
        let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        Self::new(std::env::vars_os().filter_map(as_text))
    }

    pub fn new(variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let is_set = |(name, value): &(String, String)| name.starts_with("AWS_") && !value.trim().is_empty();
        let parse = |(name, value): (String, String)| Some((name.to_lowercase().parse().ok()?, value));
        Self(variables.into_iter().filter(is_set).filter_map(parse).collect())
    }

    /// The settings of a device's store, and the URL of its server.
    pub fn configure(&self, address: &S3Address) -> io::Result<(AmazonS3Builder, String)> {
        let mut builder = AmazonS3Builder::new().with_bucket_name(&address.bucket).with_allow_http(true);
        for (key, value) in &self.0 {
            // A URL with keys is another account's, which shares only the way there.
            let is_about_the_way = matches!(
                key,
                Key::Region | Key::DefaultRegion | Key::Endpoint | Key::S3Endpoint | Key::Client(_)
            );
            if *key != Key::Bucket && (is_about_the_way || address.keys.is_none()) {
                builder = builder.with_config(*key, value);
            }
        }
        if let Some((key, secret)) = &address.keys {
            builder = builder.with_access_key_id(key).with_secret_access_key(secret);
        }
        if let Some(url) = &address.endpoint {
            builder = builder.with_config(Key::S3Endpoint, url);
        }
        if let Some(region) = &address.region {
            builder = builder.with_region(region);
        }
        let value = |key| builder.get_config_value(&key);
        if value(Key::AccessKeyId).is_none() && !address.is_ambient {
            return Err(io::Error::other(format!(
                "{address} has no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add credentials=ambient to use an instance role"
            )));
        }
        let server = value(Key::S3Endpoint).or_else(|| value(Key::Endpoint)).unwrap_or_else(|| {
            format!("https://s3.{}.amazonaws.com", value(Key::Region).as_deref().unwrap_or("us-east-1"))
        });
        if !url::Url::parse(&server).is_ok_and(|url| ["http", "https"].contains(&url.scheme())) {
            return Err(io::Error::other(format!(
                "{address} has no usable endpoint; check its region, and that AWS_ENDPOINT_URL_S3 and AWS_ENDPOINT_URL start with http:// or https://"
            )));
        }
        Ok((builder, server.trim_end_matches('/').to_owned()))
    }

    fn client_setting(&self, key: ClientConfigKey) -> Option<&str> {
        self.0.iter().find(|(known, _)| *known == Key::Client(key)).map(|(_, value)| value.trim())
    }

    /// An HTTP client that keeps up to `idle_connections` open to each server.
    pub fn client(&self, idle_connections: usize) -> io::Result<reqwest::Client> {
        crate::install_tls_provider();
        // The causes are left out, since a proxy's URL may hold a password.
        let invalid = |variable: &str| io::Error::other(format!("{variable} is not valid"));
        let is_on = |key| {
            let value = self.client_setting(key).unwrap_or_default().to_lowercase();
            ["1", "true", "on", "yes", "y"].contains(&value.as_str())
        };
        let default_agent = concat!("tannery/", env!("CARGO_PKG_VERSION"));
        let mut builder = reqwest::Client::builder()
            .user_agent(self.client_setting(ClientConfigKey::UserAgent).unwrap_or(default_agent))
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(idle_connections)
            // Amazon closes a connection after 20 idle seconds.
            .pool_idle_timeout(Duration::from_secs(15))
            .tls_danger_accept_invalid_certs(is_on(ClientConfigKey::AllowInvalidCertificates));
        if let Some(url) = self.client_setting(ClientConfigKey::ProxyUrl) {
            let excluded = self.client_setting(ClientConfigKey::ProxyExcludes);
            let proxy = reqwest::Proxy::all(url).map_err(|_| invalid("AWS_PROXY_URL"))?;
            builder = builder.proxy(proxy.no_proxy(excluded.and_then(reqwest::NoProxy::from_string)));
        }
        let pem = self.client_setting(ClientConfigKey::ProxyCaCertificate).unwrap_or_default();
        let certificates = reqwest::Certificate::from_pem_bundle(pem.as_bytes())
            .ok()
            .filter(|certificates| certificates.is_empty() == pem.is_empty())
            .ok_or_else(|| invalid("the PEM text in AWS_PROXY_CA_CERTIFICATE"))?;
        builder = match is_on(ClientConfigKey::NoSystemCertificates) {
            true => builder.tls_certs_only(certificates),
            false => builder.tls_certs_merge(certificates),
        };
        builder.build().map_err(io::Error::other)
    }
}

/// Without the values, some of which are secret.
impl std::fmt::Debug for Environment {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.0.iter().map(|(key, _)| key)).finish()
    }
}
