//! The users of the S3 port, with their keys and rights.
//!
//! All of them are one fact, so a change is one compare-and-swap, and what it revokes cannot come back
//! in part. A signature can be checked only with the secret itself, so that fact is encrypted under a
//! key that follows from the owner's secret. That needs no sealing key, and leaves no secret in the catalog.
//!
//! The catalog cannot open it. So the transaction that deletes a bucket adds the bucket's name to the fact in the
//! clear, and the grants on those buckets are dropped when it is opened.

use std::collections::HashSet;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::rights::{Grant, Right};
use crate::catalog::{Catalog, Stamp};
use crate::catalog::{FactTable, NameTable};
use crate::config::Config;
use crate::config::Token;
use crate::service::names::gate::Gate;
use crate::service::{Result, ServiceError, blocking};

/// The user who stands for everybody, signed or not.
pub const PUBLIC: &str = "public";

/// Names that mean something else in the audit log.
const RESERVED: [&str; 5] = ["owner", "admin", "api", "anonymous", "lifecycle"];

const FACT: &str = FactTable::USERS;
const MAX_BYTES: usize = 1 << 20;
const ATTEMPTS: usize = 50;

/// With more deleted buckets beside them, the users are stored anew.
const MAX_DELETED_BUCKETS: usize = 64;

const LOCKED_OUT: &str = "the users were stored under another s3_secret_key, so none of them can sign in; start once with that key in s3_previous_secret_key, or drop them with `tannery users remove --all`";

#[derive(Debug)]
pub struct Users {
    config: Arc<Config>,
    facts: FactTable,
    names: NameTable,
    gate: Arc<Gate>,
    known: Mutex<Known>,
}

/// What was last read, which holds for as long as its stamp does.
#[derive(Debug, Default)]
struct Known {
    roll: Arc<Roll>,
    roll_stamp: Option<Stamp>,
    has_locks: Option<(bool, Stamp)>,
}

/// The users at one moment.
#[derive(Debug, Clone, Default)]
pub struct Roll {
    /// In the order of their names.
    users: Vec<User>,
    sequence: u64,
    sealed_under: SealedUnder,
    /// How many buckets have been deleted since it was stored.
    deleted_buckets: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum SealedUnder {
    #[default]
    Current,
    Previous,
    Another,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    keys: Option<(String, String)>,
    grants: Vec<Grant>,
}

/// A user of the S3 port.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UserInfo {
    pub name: String,
    /// Null for `public`, whose rights everybody has without signing.
    pub access_key: Option<String>,
    pub grants: Vec<Grant>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct UserList {
    pub users: Vec<UserInfo>,
}

/// A user's keys. The secret is never shown again.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewKeys {
    pub name: String,
    pub access_key: String,
    pub secret_key: String,
}

impl std::fmt::Debug for User {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(formatter)
    }
}

impl User {
    pub fn secret_key(&self) -> Option<&str> {
        self.keys.as_ref().map(|(_, secret)| secret.as_str())
    }

    pub fn may(&self, right: Right, bucket: &str, key: &str) -> bool {
        self.grants.iter().any(|grant| grant.gives(right, bucket, key))
    }

    pub fn has_any_right_in(&self, bucket: &str) -> bool {
        self.grants.iter().any(|grant| grant.bucket() == bucket)
    }

    fn info(&self) -> UserInfo {
        let access_key = self.keys.as_ref().map(|(access, _)| access.clone());
        UserInfo { name: self.name.clone(), access_key, grants: self.grants.clone() }
    }

    fn renew_keys(&mut self) -> NewKeys {
        let (access_key, secret_key) = (hex::encode_upper(random::<10>()), hex::encode(random::<20>()));
        self.keys = Some((access_key.clone(), secret_key.clone()));
        NewKeys { name: self.name.clone(), access_key, secret_key }
    }
}

impl Roll {
    pub fn with_access_key(&self, access_key: &str) -> Option<&User> {
        self.users.iter().find(|user| user.keys.as_ref().is_some_and(|(own, _)| own == access_key))
    }

    pub fn public(&self) -> Option<&User> {
        self.users.iter().find(|user| user.name == PUBLIC)
    }

    fn user(&mut self, name: &str) -> Result<&mut User> {
        if name == PUBLIC && self.public().is_none() {
            self.users.push(User { name: PUBLIC.into(), keys: None, grants: Vec::new() });
        }
        let found = self.users.iter_mut().find(|user| user.name == name);
        found.ok_or_else(|| {
            ServiceError::OutOfRange(format!("there is no user {name:?}; `tannery users` lists them"))
        })
    }

    /// Blocks.
    fn open(text: &str, sequence: u64, secrets: [Option<Token>; 2]) -> Self {
        let mut words = text.split(' ');
        let (text, deleted) = (words.next().unwrap_or_default(), HashSet::<&str>::from_iter(words));
        let open = |secret: &Token| {
            let mut bytes = BASE64_STANDARD.decode(text).ok()?;
            let (nonce, sealed) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
            let json = cipher(secret)
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), sealed)
                .ok()?;
            serde_json::from_slice(json).ok()
        };
        let mut tries = secrets.iter().zip([SealedUnder::Current, SealedUnder::Previous]);
        let opened = tries.find_map(|(secret, under)| Some((open(secret.as_ref()?)?, under)));
        let (users, sealed_under) = opened.unwrap_or((Vec::new(), SealedUnder::Another));
        let mut roll = Self { users, sequence, sealed_under, deleted_buckets: deleted.len() };
        roll.users.iter_mut().for_each(|user| user.grants.retain(|grant| !deleted.contains(grant.bucket())));
        roll.tidy();
        roll
    }

    fn tidy(&mut self) {
        self.users.retain(|user| user.keys.is_some() || !user.grants.is_empty());
        self.users.sort_by(|first, second| first.name.cmp(&second.name));
    }

    fn seal(&self, secret: &Token) -> Result<String> {
        let mut bytes = serde_json::to_vec(&self.users).expect("a user has only text");
        if bytes.len() > MAX_BYTES {
            return Err(ServiceError::TooLarge("the users and their rights may take 1 MiB in all".into()));
        }
        let nonce = random::<NONCE_LEN>();
        let sealed = cipher(secret).seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        );
        sealed.expect("a megabyte is within the cipher's limit");
        Ok(BASE64_STANDARD.encode([&nonce[..], &bytes].concat()))
    }
}

impl Users {
    pub(in crate::service) fn new(config: Arc<Config>, catalog: &Catalog, gate: Arc<Gate>) -> Self {
        Self {
            config,
            facts: FactTable::of(catalog),
            names: NameTable::of(catalog),
            gate,
            known: Mutex::default(),
        }
    }

    /// As they were last read, which gives no right.
    pub fn last_roll(&self) -> Arc<Roll> {
        self.known.lock().roll.clone()
    }

    /// As they are now, whichever front end has changed them.
    pub async fn roll(&self) -> Result<Arc<Roll>> {
        let (catalog, config) = (&self.facts, &self.config);
        let (mut roll, stamp) = {
            let known = self.known.lock();
            (known.roll.clone(), known.roll_stamp)
        };
        if stamp.is_some_and(|stamp| catalog.is_unchanged_since(stamp)) {
            return Ok(roll);
        }
        let stamp = catalog.stamp_of_store();
        if catalog.fact_sequence(FACT).await? != roll.sequence {
            let secrets = [config.s3_secret_key.clone(), config.s3_previous_secret_key.clone()];
            let fact = catalog.fact(FACT).await?;
            let open = move || fact.map(|fact| Roll::open(&fact.value, fact.sequence, secrets));
            roll = Arc::new(blocking(open).await?.unwrap_or_default());
        }
        let mut known = self.known.lock();
        (known.roll, known.roll_stamp) = (roll.clone(), stamp);
        Ok(roll)
    }

    /// Whether there are S3 keys, a user or a lock, so that not everybody may do everything with buckets.
    pub async fn guards_buckets(&self) -> Result<bool> {
        if self.config.s3_access_key.is_some() || self.config.s3_secret_key.is_some() {
            return Ok(true);
        }
        let (catalog, roll) = (&self.facts, self.roll().await?);
        if !roll.users.is_empty() || roll.sealed_under == SealedUnder::Another {
            return Ok(true);
        }
        let known = self.known.lock().has_locks;
        if let Some((has_locks, _)) = known.filter(|(_, stamp)| catalog.is_unchanged_since(*stamp)) {
            return Ok(has_locks);
        }
        let stamp = catalog.stamp_of_store();
        let has_locks = self.names.has_locks().await?;
        self.known.lock().has_locks = stamp.map(|stamp| (has_locks, stamp));
        Ok(has_locks)
    }

    /// What an operator should know of who can reach the buckets.
    pub(in crate::service) async fn warnings(&self) -> Result<Vec<String>> {
        let config = &self.config;
        if config.s3_secret_key.is_none() {
            return Ok(Vec::new());
        }
        let is_locked_out = self.roll().await?.sealed_under == SealedUnder::Another;
        Ok(Vec::from_iter(is_locked_out.then(|| LOCKED_OUT.into())))
    }

    /// Stores the users under the owner's secret, if they are under the one before.
    pub(in crate::service) async fn carry_over(&self) -> Result<()> {
        if self.config.s3_previous_secret_key.is_some()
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
        let mut roll = Roll::clone(&*self.roll().await?);
        self.check_usable(&roll)?;
        roll.user(PUBLIC)?;
        Ok(UserList { users: roll.users.iter().map(User::info).collect() })
    }

    pub async fn add(&self, name: &str) -> Result<NewKeys> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
        if name.len() > 64
            || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
            || !name.bytes().all(is_plain)
        {
            return Err(ServiceError::Invalid(
                "a user's name has up to 64 of the letters A to Z, digits and -_.@, and begins with a letter or a digit".into(),
            ));
        }
        self.change(|roll| {
            if name == PUBLIC || RESERVED.contains(&name) || roll.user(name).is_ok() {
                return Err(ServiceError::Conflict(format!("the name {name:?} is taken")));
            }
            let mut user = User { name: name.into(), keys: None, grants: Vec::new() };
            let keys = user.renew_keys();
            roll.users.push(user);
            Ok(keys)
        })
        .await
    }

    /// The old keys stop working at once.
    pub async fn rotate(&self, name: &str) -> Result<NewKeys> {
        if name == PUBLIC {
            return Err(ServiceError::Invalid("the user public has no keys".into()));
        }
        self.change(|roll| Ok(roll.user(name)?.renew_keys())).await
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        self.change(|roll| {
            roll.user(name)?;
            roll.users.retain(|user| user.name != name);
            Ok(())
        })
        .await
    }

    /// It works even if they cannot be read.
    pub async fn remove_all(&self) -> Result<()> {
        let sealed = Roll::default().seal(self.check_usable(&Roll::default())?)?;
        let is_set = self.gate.set_fact(FACT, sealed, self.roll().await?.sequence).await?;
        is_set.then_some(()).ok_or(ServiceError::Busy("changes to the users"))
    }

    pub async fn allow(&self, name: &str, grant: Grant) -> Result<UserInfo> {
        let grant = grant.checked().map_err(ServiceError::Invalid)?;
        if grant.is_empty() {
            return Err(ServiceError::Invalid("name a right: read, write, delete or configure".into()));
        }
        if name == PUBLIC && (grant.write || grant.delete || grant.configure) {
            return Err(ServiceError::Invalid("the public can be allowed to read, and nothing else".into()));
        }
        self.change(|roll| {
            let user = roll.user(name)?;
            match user.grants.iter_mut().find(|own| own.target == grant.target) {
                Some(own) => own.set(&grant, true),
                None => user.grants.push(grant.clone()),
            }
            Ok(user.info())
        })
        .await
    }

    /// Takes these rights, or else all, from every grant on the target or on a part of it.
    pub async fn revoke(&self, name: &str, grant: Grant) -> Result<UserInfo> {
        let mut named = grant.checked().map_err(ServiceError::Invalid)?;
        if named.is_empty() {
            named = Grant { target: named.target, read: true, write: true, delete: true, configure: true };
        }
        let (bucket, prefix) = named.target.split_once('/').unwrap_or((&named.target, ""));
        self.change(|roll| {
            let user = roll.user(name)?;
            let is_within = |own: &&mut Grant| own.bucket() == bucket && own.target.starts_with(&named.target);
            user.grants.iter_mut().filter(is_within).for_each(|own| own.set(&named, false));
            user.grants.retain(|own| !own.is_empty());
            let rights = [Right::Read, Right::Write, Right::Delete].into_iter().filter(|&right| named.gives(right, bucket, prefix));
            match user.grants.iter().find(|own| rights.clone().any(|right| own.gives(right, bucket, prefix))) {
                Some(wider) => Err(ServiceError::Conflict(format!(
                    "the right comes with the grant on {:?}, so nothing was changed; revoke that, and allow what should stay",
                    wider.target
                ))),
                None => Ok(user.info()),
            }
        })
        .await
    }

    async fn change<T>(&self, edit: impl Fn(&mut Roll) -> Result<T>) -> Result<T> {
        for _ in 0..ATTEMPTS {
            let mut roll = Roll::clone(&*self.roll().await?);
            let (secret, seen) = (self.check_usable(&roll)?.clone(), roll.sequence);
            let outcome = edit(&mut roll)?;
            roll.tidy();
            if self.gate.set_fact(FACT, blocking(move || roll.seal(&secret)).await??, seen).await? {
                return Ok(outcome);
            }
        }
        Err(ServiceError::Busy("changes to the users"))
    }

    /// Returns the owner's secret.
    fn check_usable(&self, roll: &Roll) -> Result<&Token> {
        match &self.config.s3_secret_key {
            None => Err(ServiceError::Conflict(
                "users belong to the S3 port, and this server has no keys for it; set s3_access_key and s3_secret_key".into(),
            )),
            Some(_) if roll.sealed_under == SealedUnder::Another => Err(ServiceError::Conflict(LOCKED_OUT.into())),
            Some(secret) => Ok(secret),
        }
    }
}

fn cipher(secret: &Token) -> LessSafeKey {
    let key = blake3::derive_key("Tannery users", secret.clone().reveal().as_bytes());
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).expect("the key has the cipher's length"))
}

fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    ring::rand::SecureRandom::fill(&SystemRandom::new(), &mut bytes)
        .expect("the system has a random generator");
    bytes
}
