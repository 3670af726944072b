//! Bytes on their way to a client.

use bytes::Bytes;

use crate::service::limits::budget::Reservation;

/// Bytes that count against the buffer memory until they are sent.
pub(super) struct Reserved(pub Bytes, #[expect(dead_code, reason = "it is only held")] pub Reservation);

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
