//! Storage on locally correctable expander codes.
//!
//! Tannery implements *Local Correctability of Expander Codes* by Hemenway, Ostrovsky and Wootters.
//! [`code`] holds the codes, encoders and decoders. The storage service built on them is the
//! `tannery` binary, and its interface is HTTP. With `default-features = false` the service and its
//! dependencies are left out.

#[cfg(feature = "service")]
mod attributes;
#[cfg(feature = "service")]
mod blob;
#[cfg(feature = "service")]
mod catalog;
#[cfg(feature = "service")]
#[doc(hidden)]
pub mod cli;
pub mod code;
#[cfg(feature = "service")]
mod conditions;
#[cfg(feature = "service")]
mod config;
#[cfg(feature = "service")]
mod device;
#[cfg(all(test, feature = "service"))]
mod fuzz;
#[cfg(feature = "service")]
mod host;
#[cfg(feature = "service")]
mod http;
#[cfg(feature = "service")]
mod id;
#[cfg(feature = "service")]
mod lab;
#[cfg(feature = "service")]
mod name;
#[cfg(feature = "service")]
mod origin;
#[cfg(feature = "service")]
mod policy;
#[cfg(feature = "service")]
mod s3;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "service")]
mod tls;

/// Must precede the making of any HTTP client. Later calls change nothing.
#[cfg(feature = "service")]
#[allow(
    deprecated,
    reason = "it lacks only post-quantum key exchange, and the alternative is a long C build"
)]
fn install_tls_provider() {
    _ = rustls::crypto::ring::default_provider().install_default();
}

/// The value of a variable that names an outside service for tests. If it is unset, says what is
/// skipped, past the test runner's capture of output.
#[cfg(all(test, feature = "service"))]
fn test_service(variable: &str, skipped: &str) -> Option<String> {
    let value = std::env::var(variable).ok();
    if value.is_none() {
        let notice = format!("skipped: {skipped}, because {variable} is not set\n");
        std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
    }
    value
}
