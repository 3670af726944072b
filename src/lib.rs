//! Storage on locally correctable expander codes.
//!
//! Tannery implements *Local Correctability of Expander Codes* by Hemenway, Ostrovsky and Wootters.
//! [`code`] holds the codes, encoders and decoders.

#[doc(hidden)]
pub mod cli;
pub mod code;
