//! Amazon's policy language: reading a policy, and deciding a request by several. It does no I/O.
//!
//! Whatever is not understood is refused when a policy is read, since passing over it could widen a right.

mod action;
mod condition;
mod context;
mod decide;
mod json;
mod pattern;
mod principal;
mod request;
mod shorthand;
mod statement;
#[cfg(test)]
mod tests;

pub use action::Action;
use action::Actions;
pub use condition::network;
pub use context::{Context, Deferred, Name, Value, parse_time};
pub use decide::{Decision, Rules};
use json::Json;
pub use pattern::{escape, fits};
pub use principal::{Asker, Claims, Standing};
pub use request::Request;
pub use shorthand::{BUILT_IN, built_in, of_bucket_acl, of_object_acl, of_owner};
use statement::Statement;

/// S3's limit on a bucket's policy.
pub const MAX_BYTES: usize = 20 << 10;

/// A named policy is read once for all its users, and so may be longer.
pub const MAX_NAMED_BYTES: usize = 128 << 10;

/// What a policy is attached to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holder<'a> {
    /// A user, a group or a session. Its statements name no principal.
    Identity,
    Bucket(&'a str),
    /// A right or an ACL, written out. It may use the keys that begin with `tannery:`.
    Shorthand,
}

#[derive(Debug)]
pub struct Policy {
    /// Where it comes from, in words.
    source: String,
    statements: Vec<Statement>,
    /// The actions whose decision may turn on an object's tags.
    tag_bound: Actions,
}

impl Policy {
    pub fn parse(text: &str, holder: Holder, source: String) -> Result<Self, String> {
        let mut document = Json::parse(text)?.into_fields("a policy")?;
        let version = document.take("Version").map(|version| version.into_text("Version")).transpose()?;
        if version.is_some_and(|version| !["2012-10-17", "2008-10-17"].contains(&version.as_str())) {
            return Err("Version must be 2012-10-17".into());
        }
        // MinIO writes the second.
        _ = (document.take("Id"), document.take("ID"));
        let listed = document.take("Statement").map(Json::into_list).unwrap_or_default();
        document.finish("a policy")?;
        if listed.is_empty() {
            return Err("a policy needs at least one Statement".into());
        }
        let parse = |(number, json)| {
            Statement::parse(json, number, holder).map_err(|cause| format!("statement {number}: {cause}"))
        };
        let statements: Vec<Statement> = (1..).zip(listed).map(parse).collect::<Result<_, _>>()?;
        let tag_bound = statements.iter().filter(|statement| statement.reads_tags());
        let tag_bound = tag_bound.fold(Actions::NONE, |all, statement| all.with(statement.actions));
        Ok(Self { source, statements, tag_bound })
    }

    /// One that was accepted once. If a later release wrote it and this one cannot read it, it denies everything.
    pub fn stored(text: &str, holder: Holder, source: String) -> Self {
        Self::parse(text, holder, source.clone()).unwrap_or_else(|cause| {
            let denial = serde_json::json!([{"Effect": "Deny", "Action": "*", "Resource": "*"}]);
            Self::written_out(denial, format!("{source}, which cannot be read ({cause})"))
        })
    }

    /// Of statements that this program has made.
    pub fn written_out(statements: serde_json::Value, source: String) -> Self {
        let text = serde_json::json!({ "Statement": statements }).to_string();
        Self::parse(&text, Holder::Shorthand, source).unwrap_or_else(|cause| {
            tracing::error!(cause, "a right could not be written out, and gives nothing");
            Self { source: cause, statements: Vec::new(), tag_bound: Actions::NONE }
        })
    }

    /// What it lets anybody do, such as `read site/*`.
    pub fn public_parts(&self) -> Vec<String> {
        self.statements.iter().filter(|statement| statement.is_public).map(Statement::in_words).collect()
    }

    /// Whether it could let someone without keys change anything.
    pub fn lets_strangers_change(&self) -> bool {
        self.statements.iter().any(Statement::lets_strangers_change)
    }
}
