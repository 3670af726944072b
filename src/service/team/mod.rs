//! What a team needs around its objects: buckets and their rules, users and their rights, and a log of who did what.

pub mod audit_log;
pub mod buckets;
pub mod lifecycle;
pub mod rights;
pub mod users;
