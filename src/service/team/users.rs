//! Reading the roll as it is now, and changing it. A change is one compare-and-swap, so what it revokes cannot come
//! back in part.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::rights::Grant;
use super::roll::{PUBLIC, Pages, Roll, SealedUnder, User};
use crate::catalog::{FactTable, Stamp};
use crate::config::{Config, Token};
use crate::id::MessageId;
use crate::service::names::gate::Gate;
use crate::service::names::index::Index;
use crate::service::{Result, ServiceError, blocking};

const ATTEMPTS: usize = 50;

/// With more deleted buckets beside them, the users are stored anew.
const MAX_DELETED_BUCKETS: usize = 64;

const LOCKED_OUT: &str = "the users were stored under another s3_secret_key, so none of them can sign in; start once with that key in s3_previous_secret_key, or drop them with `tannery users remove --all`";

#[derive(Debug)]
pub struct Users {
    config: Arc<Config>,
    facts: FactTable,
    pub(super) index: Arc<Index>,
    gate: Arc<Gate>,
    known: Mutex<Known>,
    /// Requests that see a change together open it once.
    opening: tokio::sync::Mutex<()>,
    /// Changes on one front end take turns, and so do not make each other begin again.
    changing: tokio::sync::Mutex<()>,
}

/// What was last read, which holds for as long as its stamp does.
#[derive(Debug, Default)]
struct Known {
    roll: Arc<Roll>,
    roll_stamp: Option<Stamp>,
    has_locks: Option<(bool, Stamp)>,
}

/// An access key that was rotated, and still works.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FormerKeyInfo {
    pub access_key: String,
    /// In RFC 3339 form.
    pub until: String,
}

/// A user of the S3 port.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UserInfo {
    pub name: String,
    /// Null for `public`, whose rights everybody has without signing.
    pub access_key: Option<String>,
    pub former_keys: Vec<FormerKeyInfo>,
    pub grants: Vec<Grant>,
    pub groups: Vec<String>,
    /// Those that are attached to the user, and not only to a group.
    pub policies: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UserList {
    pub users: Vec<UserInfo>,
}

impl User {
    fn info(&self) -> UserInfo {
        UserInfo {
            name: self.name.clone(),
            access_key: self.keys.as_ref().map(|(access_key, _)| access_key.clone()),
            former_keys: self.former_key_infos(),
            grants: self.grants.clone(),
            groups: self.groups.iter().cloned().collect(),
            policies: self.policies.iter().cloned().collect(),
        }
    }
}

impl Users {
    pub(in crate::service) fn new(config: Arc<Config>, index: Arc<Index>, gate: Arc<Gate>) -> Self {
        let (known, opening, changing) = Default::default();
        Self { config, facts: FactTable::of(&index.names), index, gate, known, opening, changing }
    }

    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    /// As they were last read, which gives no right.
    pub fn last_roll(&self) -> Arc<Roll> {
        self.known.lock().roll.clone()
    }

    /// As they are now, whichever front end has changed them.
    pub async fn roll(&self) -> Result<Arc<Roll>> {
        let catalog = &self.facts;
        let (mut roll, stamp) = {
            let known = self.known.lock();
            (known.roll.clone(), known.roll_stamp)
        };
        if stamp.is_some_and(|stamp| catalog.is_unchanged_since(stamp)) {
            return Ok(roll);
        }
        let stamp = catalog.stamp_of_store();
        let sequence = catalog.fact_sequence(FactTable::USERS).await?;
        if sequence != roll.sequence {
            roll = Box::pin(self.open(sequence)).await?;
        }
        let mut known = self.known.lock();
        if Arc::ptr_eq(&known.roll, &roll) {
            known.roll_stamp = stamp;
        }
        Ok(roll)
    }

    /// The roll of this sequence, or a later one.
    async fn open(&self, sequence: u64) -> Result<Arc<Roll>> {
        let (_turn, config) = (self.opening.lock().await, self.config());
        let mut base = self.last_roll();
        if base.sequence == sequence {
            return Ok(base);
        }
        // The second attempt reads every page.
        for _ in 0..2 {
            let facts = self.facts.facts_of_users(base.sequence).await?;
            let secrets = [config.s3_secret_key.clone(), config.s3_previous_secret_key.clone()];
            let known = std::mem::take(&mut base);
            if let Some(roll) = blocking(move || known.followed_by(&facts, &secrets).map(Arc::new)).await? {
                let mut known = self.known.lock();
                (known.roll, known.roll_stamp) = (roll.clone(), None);
                return Ok(roll);
            }
        }
        Err(ServiceError::Conflict(
            "a page of the users is empty; drop them with `tannery users remove --all`".into(),
        ))
    }

    /// Whether there are S3 keys, a user or a lock, so that not everybody may do everything with buckets.
    pub async fn guards_buckets(&self) -> Result<bool> {
        if self.config().s3_access_key.is_some() || self.config().s3_secret_key.is_some() {
            return Ok(true);
        }
        let catalog = &self.facts;
        // Without the keys, any users that there are cannot be read.
        if self.roll().await?.sequence != 0 {
            return Ok(true);
        }
        let known = self.known.lock().has_locks;
        if let Some((has_locks, _)) = known.filter(|(_, stamp)| catalog.is_unchanged_since(*stamp)) {
            return Ok(has_locks);
        }
        let stamp = catalog.stamp_of_store();
        let has_locks = self.index.names.has_locks().await?;
        self.known.lock().has_locks = stamp.map(|stamp| (has_locks, stamp));
        Ok(has_locks)
    }

    /// What an operator should know of who can reach the buckets.
    pub(in crate::service) async fn warnings(&self) -> Result<Vec<String>> {
        if self.config().s3_secret_key.is_none() {
            return Ok(Vec::new());
        }
        let is_locked_out = self.roll().await?.sealed_under == SealedUnder::Another;
        Ok(Vec::from_iter(is_locked_out.then(|| LOCKED_OUT.into())))
    }

    /// Stores the users under the owner's secret, if they are under the one before.
    pub(in crate::service) async fn carry_over(&self) -> Result<()> {
        if self.config().s3_previous_secret_key.is_some()
            && self.roll().await?.sealed_under == SealedUnder::Previous
        {
            self.change(|_| Ok(())).await?;
            tracing::warn!(
                "the users are now stored under the new s3_secret_key, so s3_previous_secret_key can go"
            );
        }
        Ok(())
    }

    /// Keeps the list of deleted buckets short.
    pub(super) async fn forget_deleted_buckets(&self) -> Result<()> {
        let roll = self.roll().await?;
        if roll.deleted_buckets > MAX_DELETED_BUCKETS && self.check_usable(&roll).is_ok() {
            self.change(|_| Ok(())).await?;
        }
        Ok(())
    }

    pub async fn list(&self) -> Result<UserList> {
        self.view(|pages| {
            let public =
                pages.user(PUBLIC).cloned().unwrap_or(User { name: PUBLIC.into(), ..User::default() });
            let others = pages.users().filter(|user| user.name != PUBLIC);
            let mut users = Vec::from_iter(others.chain([&public]).map(User::info));
            users.sort_by(|first, second| first.name.cmp(&second.name));
            Ok(UserList { users })
        })
        .await
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.change(move |pages| {
            pages.edit_user(&name)?;
            pages.edit(&name).users.remove(&name);
            Ok(())
        })
        .await
    }

    /// If they cannot be read, the groups and the named policies go with them.
    pub async fn remove_all(&self) -> Result<()> {
        let roll = self.roll().await?;
        if roll.sealed_under != SealedUnder::Another {
            return self
                .change(|pages| {
                    let names = Vec::from_iter(pages.users().map(|user| user.name.clone()));
                    names.iter().for_each(|name| _ = pages.edit(name).users.remove(name));
                    Ok(())
                })
                .await;
        }
        let facts = Roll::facts_of_nobody(self.check_usable(&Roll::default())?)?;
        let is_set = self.gate.set_facts(facts, roll.sequence).await?;
        is_set.then_some(()).ok_or(ServiceError::Busy("changes to the users"))
    }

    pub async fn allow(&self, name: &str, grant: Grant) -> Result<UserInfo> {
        let grant = grant.checked().map_err(ServiceError::Invalid)?;
        if grant.is_empty() {
            return Err(ServiceError::Invalid("name a right: read, write, delete or configure".into()));
        }
        if name == PUBLIC {
            self.check_publishable(&grant).await?;
        }
        self.change_user(name, move |user| {
            match user.grants.iter_mut().find(|own| own.target == grant.target) {
                Some(own) => own.set(&grant, true),
                None => user.grants.push(grant.clone()),
            }
            Ok(())
        })
        .await
    }

    async fn check_publishable(&self, grant: &Grant) -> Result<()> {
        let refuse = |reason: &str| Err(ServiceError::Invalid(reason.into()));
        if grant.write || grant.delete || grant.configure {
            return refuse("the public can be allowed to read, and nothing else; more takes a bucket policy");
        }
        let id =
            format!("{}/key", grant.bucket()).parse::<MessageId>().ok().filter(|id| id.as_object().is_some());
        let Some(id) = id else { return refuse("the public is allowed one bucket at a time, without a *") };
        match self.index.bucket_of(&id).await? {
            Some(bucket) if bucket.head.attributes.settings().sharing.blocked().block_public_policy => {
                Err(ServiceError::Conflict("the bucket's public access block forbids that".into()))
            }
            _ => Ok(()),
        }
    }

    /// Takes these rights, or else all, from every grant on the target or on a part of it.
    pub async fn revoke(&self, name: &str, grant: Grant) -> Result<UserInfo> {
        let mut named = grant.checked().map_err(ServiceError::Invalid)?;
        if named.is_empty() {
            named = Grant { target: named.target, read: true, write: true, delete: true, configure: true };
        }
        self.change_user(name, move |user| {
            user.grants.iter_mut().filter(|own| named.covers(own)).for_each(|own| own.set(&named, false));
            user.grants.retain(|own| !own.is_empty());
            match user.grants.iter().find(|own| own.covers(&named) && own.shares_a_right_with(&named)) {
                Some(wider) => Err(ServiceError::Conflict(format!(
                    "the right comes with the grant on {:?}, so nothing was changed; revoke that, and allow what should stay",
                    wider.target
                ))),
                None => Ok(()),
            }
        })
        .await
    }

    pub(super) async fn view<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Pages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let roll = self.roll().await?;
        self.check_usable(&roll)?;
        blocking(move || read(&roll.pages)).await?
    }

    pub(super) async fn change_user(
        &self,
        name: &str,
        edit: impl Fn(&mut User) -> Result<()> + Send + Sync + 'static,
    ) -> Result<UserInfo> {
        let name = name.to_owned();
        self.change(move |pages| pages.edit_user(&name).and_then(|user| edit(user).map(|()| user.info())))
            .await
    }

    pub(super) async fn change<T: Send + 'static>(
        &self,
        edit: impl Fn(&mut Pages) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let turn = tokio::time::timeout(self.config().queue_timeout, self.changing.lock()).await;
        let (_turn, edit) = (turn.map_err(|_| ServiceError::Busy("changes to the users"))?, Arc::new(edit));
        for _ in 0..ATTEMPTS {
            let roll = self.roll().await?;
            let (secret, seen, edit) = (self.check_usable(&roll)?.clone(), roll.sequence, edit.clone());
            let attempt = move || -> Result<_> {
                let mut pages = roll.pages.clone();
                Ok((edit(&mut pages)?, roll.facts_for(&pages, &secret)?))
            };
            let (outcome, facts) = blocking(attempt).await??;
            if self.gate.set_facts(facts, seen).await? {
                return Ok(outcome);
            }
        }
        Err(ServiceError::Busy("changes to the users"))
    }

    /// Returns the owner's secret.
    pub(super) fn check_usable(&self, roll: &Roll) -> Result<&Token> {
        match &self.config().s3_secret_key {
            None => Err(ServiceError::Conflict(
                "users belong to the S3 port, and this server has no keys for it; set s3_access_key and s3_secret_key".into(),
            )),
            Some(_) if roll.sealed_under == SealedUnder::Another => Err(ServiceError::Conflict(LOCKED_OUT.into())),
            Some(secret) => Ok(secret),
        }
    }
}

pub(super) fn check_name(kind: &str, name: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    if name.len() > 64
        || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.bytes().all(is_plain)
    {
        return Err(ServiceError::Invalid(format!(
            "a {kind}'s name has up to 64 of the letters A to Z, digits and -_.@, and begins with a letter or a digit"
        )));
    }
    Ok(())
}
