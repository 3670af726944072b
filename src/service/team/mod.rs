//! What a team needs around its objects: buckets and their rules, users and their rights, and a log of who did what.
//!
//! `roll` is what is stored of the users, `caller` says who asks, and `permit` is the one place that asks the evaluator.

pub mod access;
pub mod audit_log;
pub mod buckets;
pub mod caller;
mod cipher;
mod delegation;
pub mod keys;
pub mod lifecycle;
pub mod need;
pub mod permit;
pub mod policies;
mod proofs;
pub mod provider;
pub mod rights;
pub mod roll;
pub mod session;
pub mod sharing;
pub mod supposition;
pub mod users;
