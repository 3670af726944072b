//! Takes the place of `webpki-roots`, with no roots.
//!
//! `sqlx` adds a list of public roots to the file that `sslrootcert` names, and has no way to leave it out.
//! With `verify-ca`, which checks no name, anyone with a public certificate could then pose as the
//! catalog. Nothing else in Tannery uses this list.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
