//! One statement of a policy.

use super::Holder;
use super::Request;
use super::action::{Action, Actions};
use super::condition::Condition;
use super::context::Key;
use super::json::{Fields, Json};
use super::pattern::{Pattern, any_fits};
use super::principal::Principal;

const RESOURCE_START: &str = "arn:aws:s3:::";

#[derive(Debug)]
pub struct Statement {
    pub allows: bool,
    pub actions: Actions,
    /// Whether it allows something to anybody at all.
    pub is_public: bool,
    principals: Listed<Principal>,
    resources: Listed<Pattern>,
    conditions: Vec<Condition>,
    /// Its `Sid`, or else its number.
    pub label: String,
    /// Its resources as they were written.
    targets: Vec<String>,
}

/// These, or if it is negated all others.
#[derive(Debug)]
struct Listed<Item> {
    items: Vec<Item>,
    is_negated: bool,
}

impl Statement {
    pub fn parse(json: Json, number: usize, holder: Holder) -> Result<Self, String> {
        let mut fields = json.into_fields("a statement")?;
        let label = fields.take("Sid").map(|sid| sid.into_text("Sid")).transpose()?;
        let label = label.filter(|sid| !sid.is_empty()).map_or(number.to_string(), |sid| format!("{sid:?}"));
        let effect = fields.take("Effect");
        let (actions, resources) = (fields.take_either("Action")?, fields.take_either("Resource")?);
        let (principals, conditions) = (fields.take_either("Principal")?, fields.take("Condition"));
        fields.finish("it")?;

        let allows = match effect {
            Some(Json::Text(effect)) if effect == "Allow" || effect == "Deny" => effect == "Allow",
            _ => return Err("Effect must be Allow or Deny".into()),
        };
        let (names, is_negated) = actions.ok_or("it needs an Action or a NotAction")?;
        let actions = Actions::parse(&names.into_texts("Action")?, is_negated, allows)?;
        let (targets, is_negated) = match resources {
            Some((json, is_negated)) => (json.into_texts("Resource")?, is_negated),
            None if !actions.meets(Actions::beginning_with("s3:")) => (vec!["*".into()], false),
            None => return Err("it needs a Resource or a NotResource".into()),
        };
        let targets: Vec<String> = targets.iter().map(|text| target_in(text)).collect::<Result<_, _>>()?;
        let items = targets.iter().map(|target| resource(target, holder)).collect::<Result<_, _>>()?;
        let principals = principals_of(principals, allows, holder)?;
        let conditions = conditions.map_or(Ok(Vec::new()), |json| conditions_in(json, holder))?;
        let is_public = allows
            && principals.items.contains(&Principal::Anybody)
            && !conditions.iter().any(Condition::names_the_few);
        let resources = Listed { items, is_negated };
        Ok(Self { allows, actions, is_public, principals, resources, conditions, label, targets })
    }

    /// Whatever is in doubt counts against the request.
    pub fn applies_to(&self, request: &Request) -> bool {
        let Listed { items, is_negated } = &self.principals;
        self.actions.has(request.action)
            && items.iter().any(|principal| principal.includes(request.asker)) != *is_negated
            && self.covers(request)
            && self.conditions.iter().all(|condition| match &condition.key {
                key if key.is_among(request.deferred) => self.allows,
                // The objects under a prefix may have any tags.
                Key::ExistingTag(_) if request.is_prefix => !self.allows,
                _ => condition.holds(request, !self.allows),
            })
    }

    fn covers(&self, &Request { resource, is_prefix, asker, .. }: &Request) -> bool {
        let Listed { items, is_negated } = &self.resources;
        if !is_prefix {
            return any_fits(items, resource, asker)
                .map_or(*is_negated && !self.allows, |fits| fits != *is_negated);
        }
        // An allowance must reach every key, and a denial only one.
        let fits = |pattern: &Pattern| match self.allows == *is_negated {
            true => pattern.fits_any_under(resource, Some(asker)),
            false => pattern.fits_all_under(resource, Some(asker)),
        };
        items.iter().any(fits) != *is_negated
    }

    pub fn reads_tags(&self) -> bool {
        self.conditions.iter().any(|condition| matches!(condition.key, Key::ExistingTag(_)))
    }

    pub fn lets_strangers_change(&self) -> bool {
        self.allows
            && self.principals.items.contains(&Principal::Anybody)
            && self.actions.without(Actions::reading()) != Actions::NONE
    }

    /// What it allows, for a person who wants to know what is public.
    pub fn in_words(&self) -> String {
        use Action::*;
        let verbs = [
            ("read", &[GetObject, GetObjectVersion][..]),
            ("list", &[ListBucket, ListBucketVersions]),
            ("write", &[PutObject]),
            ("delete", &[DeleteObject, DeleteObjectVersion]),
        ];
        let verbs = verbs.iter().filter(|(_, all)| all.iter().any(|&action| self.actions.has(action)));
        let verbs = match Vec::from_iter(verbs.map(|(verb, _)| *verb)).join(", ") {
            verbs if !verbs.is_empty() => verbs,
            _ if self.lets_strangers_change() => "change settings of".into(),
            _ => "see details of".into(),
        };
        let exception = if self.resources.is_negated { " all but" } else { "" };
        let proviso = if self.conditions.is_empty() { "" } else { " on conditions" };
        format!("{verbs}{exception} {}{proviso}", self.targets.join(" and "))
    }
}

fn target_in(resource: &str) -> Result<String, String> {
    let target = resource.strip_prefix(RESOURCE_START).or((resource == "*").then_some(resource));
    let target = target.filter(|target| !target.is_empty() && !target.starts_with('/'));
    target.map(Into::into).ok_or_else(|| {
        format!("{resource:?} is no resource; write {RESOURCE_START}BUCKET or {RESOURCE_START}BUCKET/KEY")
    })
}

fn resource(target: &str, holder: Holder) -> Result<Pattern, String> {
    let pattern = Pattern::parse(target, true)?;
    match holder {
        Holder::Bucket(bucket)
            if pattern.fits(bucket, None) == Some(false)
                && !pattern.fits_any_under(&format!("{bucket}/"), None) =>
        {
            Err(format!("the resource {target:?} is not in the bucket {bucket}"))
        }
        _ => Ok(pattern),
    }
}

fn principals_of(
    given: Option<(Json, bool)>,
    allows: bool,
    holder: Holder,
) -> Result<Listed<Principal>, String> {
    match (given, holder) {
        (Some(_), Holder::Identity) => Err("only a bucket's policy names a Principal".into()),
        (None, Holder::Bucket(_)) => Err("in a bucket's policy it needs a Principal".into()),
        (Some((_, true)), _) if allows => Err("NotPrincipal goes only with Deny".into()),
        (Some((json, is_negated)), _) => Ok(Listed { items: Principal::parse_all(json)?, is_negated }),
        // It is about whoever holds the policy.
        (None, _) => Ok(Listed { items: Vec::new(), is_negated: true }),
    }
}

fn conditions_in(json: Json, holder: Holder) -> Result<Vec<Condition>, String> {
    let mut conditions = Vec::new();
    for (operator, tests) in json.into_fields("Condition")?.0 {
        let Fields(tests) = tests.into_fields(&operator)?;
        if tests.is_empty() {
            return Err(format!("{operator:?} tests no key"));
        }
        for (key, values) in tests {
            let condition = Condition::parse(&operator, &key, values.into_texts(&key)?)?;
            if condition.key.is_internal() && holder != Holder::Shorthand {
                return Err(format!("{key} is not for policies"));
            }
            conditions.push(condition);
        }
    }
    Ok(conditions)
}
