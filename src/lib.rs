//! Storage on locally correctable expander codes.
//!
//! Tannery implements *Local Correctability of Expander Codes* by Hemenway, Ostrovsky and Wootters.
//! [`code`] holds the codes, encoders and decoders. The storage service built on them is the
//! `tannery` binary, and its interface is HTTP.

mod catalog;
#[doc(hidden)]
pub mod cli;
pub mod code;
mod config;
mod http;
mod service;
mod store;

/// Must precede the making of any HTTP client. Later calls change nothing.
#[allow(deprecated, reason = "it lacks only post-quantum key exchange, and the alternative is a long C build")]
fn install_tls_provider() {
    _ = rustls::crypto::ring::default_provider().install_default();
}
