//! What is checked of a request before an operation sees it, and while its body arrives.

pub mod acl;
mod caller;
mod chunked;
mod details;
mod exchange;
pub mod form;
mod gate;
mod host;
pub mod needs;
mod payload;
mod query;
mod signature;
mod stand_in;
pub mod sts;
mod unsupported;
mod visit;
mod xml;

pub use exchange::Exchange;
pub use gate::Gate;
pub use host::PATH_STYLE_HOST;
pub use payload::{Digests, Payload};
pub use query::ESCAPED;
pub use stand_in::{Routed, stand_in};
pub use visit::{VERSION_HEADER, Visit};

/// The header that has the body's SHA-256, or says how else the signature covers it.
const PAYLOAD_HASH: &str = "x-amz-content-sha256";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
