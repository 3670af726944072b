//! The users, groups and named policies at one moment, and how they are stored.
//!
//! They lie in pages by the hashes of their names, and each page is a fact. So a change writes, and every front end
//! reads again, only what it touches. One more fact, the head, is swapped in the same transaction. A signature can be
//! checked only with the secret itself, so all of them are encrypted.
//!
//! The catalog cannot open them. So the transaction that deletes a bucket adds the bucket's name to the head in the
//! clear, and the grants on those buckets are dropped when the roll is opened.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use foldhash::HashMap;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cipher::Cipher;
use super::rights::{self, Grant};
use crate::attributes::is_default;
use crate::catalog::{Fact, FactTable};
use crate::config::Token;
use crate::policy::{self, Asker, Holder, Policy, Standing};
use crate::service::{Result, ServiceError};

/// The user who stands for everybody, signed or not.
pub const PUBLIC: &str = "public";

const PURPOSE: &str = "Tannery users";
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Roll {
    pub(super) pages: Pages,
    /// By their numbers. A page that differs from this is written with the next change.
    stored: BTreeMap<u8, StoredPage>,
    pub(super) sequence: u64,
    pub(super) sealed_under: SealedUnder,
    /// How many buckets have been deleted since it was stored.
    pub(super) deleted_buckets: usize,
    /// The user of each access key.
    key_holders: HashMap<String, String>,
    /// Those of the users who have asked for something.
    holdings: RwLock<HashMap<String, Arc<Holdings>>>,
    public: Option<Policy>,
}

#[derive(Clone, Default)]
pub(super) struct Pages(BTreeMap<u8, Arc<Page>>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Page {
    pub users: BTreeMap<String, User>,
    /// The policies of each. Its members name it themselves.
    pub groups: BTreeMap<String, BTreeSet<String>>,
    pub policies: BTreeMap<String, NamedPolicy>,
}

#[derive(Clone)]
struct StoredPage {
    page: Arc<Page>,
    sequence: u64,
    bytes: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum SealedUnder {
    #[default]
    Current,
    Previous,
    Another,
}

/// Keys that were rotated, and still work for a while.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FormerKey {
    pub keys: (String, String),
    pub serial: u64,
    /// Seconds since 1970.
    pub until: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct User {
    pub name: String,
    /// The access key and the secret.
    pub keys: Option<(String, String)>,
    /// It tells these keys from the same ones that were given before or will be given again.
    pub serial: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub former_keys: Vec<FormerKey>,
    pub grants: Vec<Grant>,
    #[serde(skip_serializing_if = "is_default")]
    pub groups: BTreeSet<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub policies: BTreeSet<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct NamedPolicy {
    pub text: String,
    #[serde(skip)]
    pub meaning: OnceLock<Arc<Policy>>,
}

/// Who someone is to the evaluator, and the policies that they hold.
#[derive(Debug)]
pub(super) struct Holdings {
    pub asker: Asker,
    pub policies: Vec<Arc<Policy>>,
}

impl Pages {
    /// The one in which this name lies.
    pub fn of(&self, name: &str) -> Option<&Page> {
        self.0.get(&number_of(name)).map(|page| &**page)
    }

    pub fn edit(&mut self, name: &str) -> &mut Page {
        Arc::make_mut(self.0.entry(number_of(name)).or_default())
    }

    pub fn all(&self) -> impl Iterator<Item = &Page> {
        self.0.values().map(|page| &**page)
    }

    pub fn users(&self) -> impl Iterator<Item = &User> {
        self.all().flat_map(|page| page.users.values())
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        self.of(name)?.users.get(name)
    }

    pub fn edit_user(&mut self, name: &str) -> Result<&mut User> {
        let users = &mut self.edit(name).users;
        if name == PUBLIC {
            users.entry(name.into()).or_insert_with(|| User { name: name.into(), ..User::default() });
        }
        users.get_mut(name).ok_or_else(|| no_such("user", name, "users"))
    }

    /// Touches only the pages of those that are meant.
    pub fn edit_users(&mut self, is_meant: impl Fn(&User) -> bool, mut edit: impl FnMut(&mut User)) {
        for page in self.0.values_mut().filter(|page| page.users.values().any(&is_meant)) {
            Arc::make_mut(page).users.values_mut().filter(|user| is_meant(user)).for_each(&mut edit);
        }
    }

    pub fn group(&self, name: &str) -> Option<&BTreeSet<String>> {
        self.of(name)?.groups.get(name)
    }

    /// Its text and its meaning.
    pub fn policy(&self, name: &str) -> Option<(&str, &Arc<Policy>)> {
        let added = self.of(name).and_then(|page| page.policies.get(name));
        let built_in = || policy::built_in(name).map(|(text, meaning)| (text.as_str(), meaning));
        added.map(|policy| (policy.text.as_str(), policy.meaning(name))).or_else(built_in)
    }
}

impl NamedPolicy {
    fn meaning(&self, name: &str) -> &Arc<Policy> {
        self.meaning
            .get_or_init(|| Policy::stored(&self.text, Holder::Identity, format!("the policy {name}")).into())
    }
}

impl Roll {
    pub(super) fn holder_of(&self, access_key: &str) -> Option<&User> {
        self.pages.user(self.key_holders.get(access_key)?)
    }

    /// The rights of the user `public`.
    pub(super) fn public(&self) -> Option<&Policy> {
        self.public.as_ref()
    }

    pub(super) fn holdings_of(&self, user: &User) -> Arc<Holdings> {
        if let Some(known) = self.holdings.read().get(&user.name) {
            return known.clone();
        }
        let asker =
            Asker { groups: user.groups.clone(), ..Asker::new(Standing::User, Some(user.name.clone())) };
        let mut holdings = self.holdings_by(asker, &user.policies);
        if !user.grants.is_empty() {
            holdings.policies.insert(0, rights::policy_of(&user.name, &user.grants).into());
        }
        self.holdings.write().entry(user.name.clone()).or_insert(holdings.into()).clone()
    }

    /// With these policies, and those of the asker's groups.
    pub(super) fn holdings_by(&self, asker: Asker, policies: &BTreeSet<String>) -> Holdings {
        let of_groups = asker.groups.iter().filter_map(|group| self.pages.group(group)).flatten();
        let names = BTreeSet::from_iter(policies.iter().chain(of_groups));
        let policies =
            names.into_iter().filter_map(|name| Some(self.pages.policy(name)?.1.clone())).collect();
        Holdings { asker, policies }
    }

    /// The roll that these facts state. A page that has not changed since this roll needs no value. There is no
    /// roll if another one lacks it, as after the catalog was restored. Blocks.
    pub(super) fn followed_by(&self, facts: &[Fact], secrets: &[Option<Token>; 2]) -> Option<Self> {
        let Some(head) = facts.iter().find(|fact| fact.key == FactTable::USERS) else {
            return Some(Self::default());
        };
        let mut words = head.value.split(' ');
        let (text, deleted) = (words.next().unwrap_or_default(), HashSet::<&str>::from_iter(words));
        let locked_out =
            || Self { sequence: head.sequence, sealed_under: SealedUnder::Another, ..Self::default() };
        let opened =
            secrets.iter().zip([SealedUnder::Current, SealedUnder::Previous]).find_map(|(secret, under)| {
                let cipher = Cipher::new(PURPOSE, secret.as_ref()?);
                // Before there were pages, the head had all the users.
                Some((open::<Vec<User>>(&cipher, text)?, cipher, under))
            });
        let Some((unpaged, cipher, sealed_under)) = opened else { return Some(locked_out()) };

        let mut stored = BTreeMap::new();
        for (number, fact) in facts.iter().filter_map(|fact| Some((number_in(&fact.key)?, fact))) {
            let page = match self.stored.get(&number).filter(|known| known.sequence == fact.sequence) {
                Some(known) => known.clone(),
                None if fact.value.is_empty() => return None,
                None => {
                    let Some(page) = open::<Page>(&cipher, &fact.value) else { return Some(locked_out()) };
                    page.policies.iter().for_each(|(name, policy)| _ = policy.meaning(name));
                    StoredPage { page: page.into(), sequence: fact.sequence, bytes: fact.value.len() }
                }
            };
            stored.insert(number, page);
        }
        let mut pages = Pages(stored.iter().map(|(&number, known)| (number, known.page.clone())).collect());
        for user in unpaged {
            pages.edit(&user.name.clone()).users.insert(user.name.clone(), user);
        }
        let has_ended = |grant: &Grant| deleted.contains(grant.bucket());
        pages.edit_users(
            |user| user.grants.iter().any(has_ended),
            |user| user.grants.retain(|own| !has_ended(own)),
        );
        let key_holders =
            pages.users().flat_map(|user| user.access_keys().map(|key| (key.into(), user.name.clone())));
        Some(Self {
            key_holders: key_holders.collect(),
            public: pages.user(PUBLIC).and_then(|public| rights::public_policy(&public.grants)),
            holdings: RwLock::default(),
            deleted_buckets: deleted.len(),
            sequence: head.sequence,
            pages,
            stored,
            sealed_under,
        })
    }

    /// The keys and values of the facts that turn this roll into one with these pages, the head first. Blocks.
    pub(super) fn facts_for(&self, pages: &Pages, secret: &Token) -> Result<Vec<(String, String)>> {
        let cipher = Cipher::new(PURPOSE, secret);
        let (mut facts, mut bytes) = (vec![(FactTable::USERS.into(), seal(&cipher, &[(); 0]))], 0);
        for (number, page) in &pages.0 {
            match self.stored.get(number).filter(|_| self.sealed_under == SealedUnder::Current) {
                Some(known) if Arc::ptr_eq(&known.page, page) => bytes += known.bytes,
                _ => {
                    let value = seal(&cipher, &**page);
                    bytes += value.len();
                    facts.push((format!("{}/{number:02x}", FactTable::USERS), value));
                }
            }
        }
        if bytes > MAX_BYTES.max(self.stored.values().map(|known| known.bytes).sum()) {
            return Err(ServiceError::TooLarge(
                "the users, groups and policies may take 64 MiB in all".into(),
            ));
        }
        Ok(facts)
    }

    /// Those that empty every page, whether or not it can be read.
    pub(super) fn facts_of_nobody(secret: &Token) -> Result<Vec<(String, String)>> {
        Self::default()
            .facts_for(&Pages((0..=u8::MAX).map(|number| (number, Arc::default())).collect()), secret)
    }
}

impl std::fmt::Debug for Roll {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Roll {}", self.sequence)
    }
}

pub(super) fn no_such(kind: &str, name: &str, command: &str) -> ServiceError {
    ServiceError::OutOfRange(format!("there is no {kind} {name:?}; `tannery {command}` lists them"))
}

/// It is part of the stored format.
fn number_of(name: &str) -> u8 {
    xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u8
}

fn number_in(key: &str) -> Option<u8> {
    u8::from_str_radix(key.split_once('/')?.1, 16).ok()
}

fn seal(cipher: &Cipher, value: &impl Serialize) -> String {
    BASE64_STANDARD.encode(cipher.seal(value))
}

fn open<T: DeserializeOwned>(cipher: &Cipher, text: &str) -> Option<T> {
    cipher.open(BASE64_STANDARD.decode(text).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn facts(sequence: u64, values: Vec<(String, String)>) -> Vec<Fact> {
        values.into_iter().map(|(key, value)| Fact { key, sequence, value }).collect()
    }

    #[test]
    fn the_users_of_the_last_release_move_into_pages_without_their_ended_grants() {
        let (secret, user) = (
            Token::new("secret"),
            serde_json::json!({"name": "ann", "keys": ["A", "S"], "grants": [{"target": "gone"}, {"target": "kept"}]}),
        );
        let head = seal(&Cipher::new("Tannery users", &secret), &[user]) + " gone";
        let secrets = [Some(secret.clone()), None];
        let old = Roll::default().followed_by(&facts(1, vec![("users".into(), head)]), &secrets).unwrap();
        let mut written = facts(2, old.facts_for(&old.pages, &secret).unwrap());
        let new = Roll::default().followed_by(&written, &secrets).unwrap();
        assert_eq!(Vec::from_iter(new.holder_of("A").unwrap().grants.iter().map(Grant::bucket)), ["kept"]);
        assert_eq!(new.facts_for(&new.pages, &secret).unwrap().len(), 1, "only the head is written again");

        written[1].value.clear();
        assert!(new.followed_by(&written, &secrets).unwrap().holder_of("A").is_some());
        written[1].sequence = 1;
        assert!(new.followed_by(&written, &secrets).is_none(), "a page that went back must be read anew");
    }
}
