//! The evaluator. A denial beats any allowance, and what nothing allows is refused.

use std::fmt;
use std::sync::Arc;

use super::Policy;
use super::Request;
use super::action::Action;
use super::statement::Statement;

/// All the policies that bear on a request.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rules<'a> {
    pub own: &'a [Arc<Policy>],
    /// Temporary keys may do only what this allows too.
    pub session: Option<&'a Policy>,
    pub bucket: Option<&'a Policy>,
    /// The rights of the user `public`.
    pub public: Option<&'a Policy>,
    /// Whether the public statements of those two are void.
    pub restricts_public: bool,
    /// The bucket's and the object's.
    pub acls: [Option<&'a Policy>; 2],
}

#[derive(Debug, Clone, Copy)]
pub enum Decision<'a> {
    Allowed(Ground<'a>),
    Denied(Ground<'a>),
    /// No statement allows it.
    Unmentioned,
    /// It is allowed, but not by the session's policy.
    OutsideSession,
}

/// The statement that has decided.
#[derive(Debug, Clone, Copy)]
pub struct Ground<'a>(&'a Policy, &'a Statement);

impl<'a> Rules<'a> {
    pub fn decide(&self, request: &Request) -> Decision<'a> {
        let mut allowance = None;
        for (policy, is_restricted) in self.policies() {
            for statement in &policy.statements {
                let is_moot =
                    statement.allows && (allowance.is_some() || is_restricted && statement.is_public);
                if !is_moot && statement.applies_to(request) {
                    if !statement.allows {
                        return Decision::Denied(Ground(policy, statement));
                    }
                    allowance = Some(Ground(policy, statement));
                }
            }
        }
        let narrowing = self.session.map(|session| Self { bucket: Some(session), ..Self::default() });
        match (allowance, narrowing.map(|rules| rules.decide(request))) {
            (_, Some(denial @ Decision::Denied(_))) => denial,
            (None, _) => Decision::Unmentioned,
            (Some(ground), None | Some(Decision::Allowed(_))) => Decision::Allowed(ground),
            (Some(_), Some(_)) => Decision::OutsideSession,
        }
    }

    /// Whether the decision on this action may turn on the object's tags.
    pub fn read_tags_for(&self, action: Action) -> bool {
        self.policies()
            .map(|(policy, _)| policy)
            .chain(self.session)
            .any(|policy| policy.tag_bound.has(action))
    }

    fn policies(&self) -> impl Iterator<Item = (&'a Policy, bool)> {
        let restricts_public = self.restricts_public;
        let shared =
            [self.bucket, self.public].into_iter().flatten().map(move |policy| (policy, restricts_public));
        let others = self.own.iter().map(|policy| &**policy).chain(self.acls.into_iter().flatten());
        others.map(|policy| (policy, false)).chain(shared)
    }
}

impl fmt::Display for Decision<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Allowed(Ground(policy, statement)) | Self::Denied(Ground(policy, statement)) => {
                let verb = if statement.allows { "allows" } else { "denies" };
                write!(formatter, "statement {} of {} {verb} it", statement.label, policy.source)
            }
            Self::Unmentioned => formatter.write_str("no statement allows it"),
            Self::OutsideSession => formatter.write_str("the session's policy does not allow it"),
        }
    }
}
