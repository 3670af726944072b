//! Named policies and groups, and who has them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::roll::{NamedPolicy, PUBLIC, Pages, User, no_such};
use super::users::{Users, check_name};
use crate::policy::{self, Holder, Policy};
use crate::service::{Result, ServiceError, blocking};

/// A named policy, and who has it.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct PolicyInfo {
    pub name: String,
    pub built_in: bool,
    pub users: Vec<String>,
    pub groups: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct PolicyList {
    pub policies: Vec<PolicyInfo>,
}

/// The JSON of a policy, as text.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PolicyText {
    pub document: String,
}

/// Those to whom a policy is attached, or from whom it is detached.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[group(required = true, multiple = true)]
pub struct Attachment {
    /// A user; it may be given several times
    #[arg(long = "user", value_name = "USER")]
    pub users: Vec<String>,
    /// A group; it may be given several times
    #[arg(long = "group", value_name = "GROUP")]
    pub groups: Vec<String>,
}

/// Users who share policies.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct GroupInfo {
    pub name: String,
    pub users: Vec<String>,
    pub policies: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct GroupList {
    pub groups: Vec<GroupInfo>,
}

/// The users who join a group, and those who leave it.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupChange {
    pub add: Vec<String>,
    pub remove: Vec<String>,
}

impl Users {
    pub async fn policies(&self) -> Result<PolicyList> {
        self.view(|pages| Ok(PolicyList { policies: policy_infos(pages).into_values().collect() })).await
    }

    pub async fn policy(&self, name: &str) -> Result<PolicyText> {
        let name = name.to_owned();
        self.view(move |pages| {
            Ok(PolicyText { document: pages.policy(&name).ok_or_else(|| no_policy(&name))?.0.into() })
        })
        .await
    }

    /// One of the same name is replaced, for all who have it.
    pub async fn add_policy(&self, name: &str, text: String) -> Result<PolicyInfo> {
        check_name("policy", name)?;
        if text.len() > policy::MAX_NAMED_BYTES {
            return Err(ServiceError::TooLarge(format!(
                "a policy may have {} bytes",
                policy::MAX_NAMED_BYTES
            )));
        }
        let checked =
            blocking(move || Policy::parse(&text, Holder::Identity, String::new()).map(|_| text)).await?;
        let text =
            checked.map_err(|cause| ServiceError::Invalid(format!("the policy is not valid: {cause}")))?;
        let name = name.to_owned();
        self.change(move |pages| {
            let policy = NamedPolicy { text: text.clone(), ..NamedPolicy::default() };
            pages.edit(&name).policies.insert(name.clone(), policy);
            policy_info(pages, &name)
        })
        .await
    }

    /// It must not be attached, since the end of a denial is a right that nobody has given.
    pub async fn remove_policy(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.change(move |pages| {
            let PolicyInfo { built_in, users, groups, .. } = policy_info(pages, &name)?;
            let refuse = |reason: String| Err(ServiceError::Conflict(format!("the policy {name} {reason}")));
            match users.iter().chain(&groups).next() {
                _ if built_in => return refuse("is built in".into()),
                Some(first) => return refuse(format!("is attached, to {first} for one; detach it first")),
                None => pages.edit(&name).policies.remove(&name),
            };
            Ok(())
        })
        .await
    }

    pub async fn set_attached(&self, name: &str, whom: Attachment, is_attached: bool) -> Result<PolicyInfo> {
        if whom.users.is_empty() && whom.groups.is_empty() {
            return Err(ServiceError::Invalid("name a user or a group".into()));
        }
        let name = name.to_owned();
        self.change(move |pages| {
            pages.policy(&name).ok_or_else(|| no_policy(&name))?;
            let set = |policies: &mut BTreeSet<String>, holder: &str| match is_attached {
                true => Ok(_ = policies.insert(name.clone())),
                false if policies.remove(&name) => Ok(()),
                // It may come through a group, and then it must not seem to be gone.
                false => Err(ServiceError::Conflict(format!(
                    "the policy {name} is not attached to {holder} itself"
                ))),
            };
            for user in &whom.users {
                set(&mut signing_user(pages, user)?.policies, user)?;
            }
            for group in &whom.groups {
                set(pages.edit(group).groups.get_mut(group).ok_or_else(|| no_group(group))?, group)?;
            }
            policy_info(pages, &name)
        })
        .await
    }

    pub async fn groups(&self) -> Result<GroupList> {
        self.view(|pages| Ok(GroupList { groups: group_infos(pages).into_values().collect() })).await
    }

    /// Makes it if there is none, unless users are to leave it.
    pub async fn change_group(&self, name: &str, change: GroupChange) -> Result<GroupInfo> {
        check_name("group", name)?;
        let name = name.to_owned();
        self.change(move |pages| {
            if change.remove.is_empty() {
                pages.edit(&name).groups.entry(name.clone()).or_default();
            }
            for user in &change.add {
                signing_user(pages, user)?.groups.insert(name.clone());
            }
            for user in &change.remove {
                pages.edit_user(user)?.groups.remove(&name);
            }
            group_infos(pages).remove(name.as_str()).ok_or_else(|| no_group(&name))
        })
        .await
    }

    pub async fn remove_group(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.change(move |pages| {
            pages.edit(&name).groups.remove(&name).ok_or_else(|| no_group(&name))?;
            pages.edit_users(|user| user.groups.contains(&name), |user| _ = user.groups.remove(&name));
            Ok(())
        })
        .await
    }
}

fn signing_user<'a>(pages: &'a mut Pages, name: &str) -> Result<&'a mut User> {
    match name {
        PUBLIC => Err(ServiceError::Invalid(
            "the public gets its rights from `users allow` and from buckets' policies".into(),
        )),
        _ => pages.edit_user(name),
    }
}

fn policy_info(pages: &Pages, name: &str) -> Result<PolicyInfo> {
    policy_infos(pages).remove(name).ok_or_else(|| no_policy(name))
}

fn policy_infos(pages: &Pages) -> BTreeMap<&str, PolicyInfo> {
    let added = pages.all().flat_map(|page| page.policies.keys()).map(|name| (name.as_str(), false));
    let mut all = BTreeMap::new();
    for (name, built_in) in policy::BUILT_IN.map(|name| (name, true)).into_iter().chain(added) {
        all.insert(name, PolicyInfo { name: name.into(), built_in, ..PolicyInfo::default() });
    }
    for user in pages.users() {
        for name in &user.policies {
            all.entry(name).and_modify(|info| info.users.push(user.name.clone()));
        }
    }
    for (group, names) in pages.all().flat_map(|page| &page.groups) {
        for name in names {
            all.entry(name).and_modify(|info| info.groups.push(group.clone()));
        }
    }
    all.values_mut().flat_map(|info| [&mut info.users, &mut info.groups]).for_each(|names| names.sort());
    all
}

fn group_infos(pages: &Pages) -> BTreeMap<&str, GroupInfo> {
    let mut all = BTreeMap::new();
    for (name, policies) in pages.all().flat_map(|page| &page.groups) {
        let policies = policies.iter().cloned().collect();
        all.insert(name.as_str(), GroupInfo { name: name.clone(), users: Vec::new(), policies });
    }
    for user in pages.users() {
        for name in &user.groups {
            all.entry(name).and_modify(|info| info.users.push(user.name.clone()));
        }
    }
    all.values_mut().for_each(|info| info.users.sort());
    all
}

fn no_policy(name: &str) -> ServiceError {
    no_such("policy", name, "policies")
}

fn no_group(name: &str) -> ServiceError {
    no_such("group", name, "groups")
}
