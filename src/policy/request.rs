//! What the evaluator is asked.

use super::action::Action;
use super::context::{Context, Deferred};
use super::principal::Asker;
use crate::attributes::Tags;

#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    pub asker: &'a Asker,
    pub action: Action,
    /// `BUCKET` or `BUCKET/KEY`. It is empty for an action on the whole store.
    pub resource: &'a str,
    /// Whether the resource stands for every key that begins with it.
    pub is_prefix: bool,
    /// How the request came.
    pub origin: &'a Context,
    /// What it asks for.
    pub details: &'a Context,
    pub deferred: Deferred,
    /// Those of the object, if there is one.
    pub tags: Option<&'a Tags>,
    /// Milliseconds since 1970.
    pub now: i64,
}
