//! What is checked of a request before an operation sees it, and while its body arrives.

mod chunked;
mod exchange;
mod gate;
mod payload;
mod signature;
mod unsupported;

pub use exchange::Exchange;
pub use gate::{Gate, MAX_DOCUMENT_BYTES};
pub use payload::{Digests, Payload};
