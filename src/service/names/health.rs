//! Describing and counting messages as they are now: what is on record, less the devices that are offline.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::message::Message;
use crate::attributes::{Acl, is_default};
use crate::blob::{Blob, Keys, protection, tolerance_of};
use crate::catalog::{Among, BlobProfile, Entry, Finding, NameTable, Summary, Tally, end_of_prefix};
use crate::code::CodeInfo;
use crate::device::Devices;
use crate::service::{Result, blocking};

/// What is known about a stored message.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MessageInfo {
    pub id: String,
    /// The message's size in bytes.
    pub size: u64,
    /// The size of all its shards, or if it is packed, its share of that.
    pub stored_bytes: u64,
    /// The message's BLAKE3 hash in hex, which is also its ETag. If it has `part_sizes`, this is the hash
    /// of the parts' hashes in hex, followed by a hyphen and their number.
    pub blake3: String,
    /// If it came in several parts through S3: the size of each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub part_sizes: Vec<u64>,
    /// True if it shares its codewords with other small messages.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub packed: bool,
    /// If its bucket keeps versions: the id of this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub version: Option<String>,
    /// If it is an object whose ACL is not private.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schema(required = false)]
    pub acl: Acl,
    /// In a listing, true if it is not its name's current version.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub old: bool,
    /// When it was written, in RFC 3339 form.
    pub created: String,
    pub symbol_size: usize,
    /// The number of symbols in the message. The last may be short.
    pub symbols: u64,
    /// Whether it is encrypted and authenticated under a key.
    pub sealed: bool,
    /// The ids of the keys that it takes to read it.
    #[serde(default)]
    pub keys: Vec<String>,
    /// Whether enough shards are at hand to read it, and its key, and nothing has found it destroyed.
    pub readable: bool,
    /// How many more devices may be lost, whichever they are.
    pub device_losses_tolerated: usize,
    /// Whether any shard is offline, missing, or known to be damaged.
    pub degraded: bool,
    /// The devices that are offline or lack their shard.
    pub missing_devices: Vec<usize>,
    pub codewords: usize,
    /// The code of the first codeword. The last few may have fewer vertices.
    pub code: CodeInfo,
    /// What that code costs and survives when no shard is lost, in plain words.
    #[serde(default)]
    pub protection: String,
    /// In the answer to a write: something that the writer should know.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub warning: Option<String>,
}

/// Messages in the order of their ids' bytes.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct MessagePage {
    pub messages: Vec<MessageInfo>,
    /// The `after` for the next page, or null on the last.
    pub next: Option<String>,
    /// Where old versions are listed: the `before` for the next page, which may go on with the same name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub before: Option<String>,
}

/// Which messages to list.
#[derive(Debug, Clone, Copy)]
pub struct Listing<'a> {
    pub prefix: &'a str,
    pub after: &'a str,
    /// The versions of the name `after` below this sequence are yet to be listed.
    pub before: Option<u64>,
    pub limit: usize,
    /// Whether to list old versions too, as a list of those in trouble always does.
    pub versions: bool,
    pub in_trouble: bool,
    /// Whether to leave out buckets and their objects.
    pub hides_buckets: bool,
}

/// Sums over all messages, old versions included.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Totals {
    pub messages: u64,
    /// Those with a shard that is offline, missing, or known to be damaged.
    pub degraded: u64,
    /// Those that cannot be read now.
    pub unreadable: u64,
    pub message_bytes: u64,
    pub stored_bytes: u64,
}

#[derive(Debug, Clone)]
pub struct Health {
    pub(in crate::service) catalog: NameTable,
    pub(in crate::service) devices: Devices,
    pub(in crate::service) keys: Arc<Keys>,
}

/// How a message fares, which is as the worst of its blobs does.
struct Fitness {
    missing_devices: BTreeSet<usize>,
    losses_tolerated: usize,
    is_degraded: bool,
    is_readable: bool,
}

impl Health {
    pub fn info(&self, message: &Message) -> MessageInfo {
        let first = &message.extents[0].blob;
        let summary = Summary {
            head: message.head.clone(),
            is_current: true,
            stored_bytes: message.extents.iter().map(|extent| extent.stored_bytes).sum(),
            codewords: message.codewords(),
            part_sizes: message
                .parts()
                .into_iter()
                .flat_map(|(_, parts)| parts)
                .map(|part| part.end - part.start)
                .collect(),
            kinds: message.extents.iter().map(|extent| extent.profile()).collect(),
            first_blob: first.manifest.clone(),
        };
        let tolerances = message.extents.iter().map(|extent| extent.blob.tolerance);
        let fitness = self.assess(summary.kinds.iter().zip(tolerances));
        Self::describe(summary, first, fitness)
    }

    /// That of a message that has just been written, with what its writer should know.
    pub async fn report(&self, entry: Entry) -> Result<MessageInfo> {
        let health = self.clone();
        let mut info = blocking(move || {
            Message::new(entry, Vec::new(), &health.keys).map(|message| health.info(&message))
        })
        .await??;
        let MessageInfo { degraded, missing_devices, device_losses_tolerated: spare, .. } = &info;
        let risk = if *spare == 0 { "no further device" } else { "only one more device" };
        info.warning = (*degraded && *spare <= 1).then(|| {
            format!("devices {missing_devices:?} have no shard of this message, so it can lose {risk} until they are back")
        });
        Ok(info)
    }

    /// Blocks, since a code may have to be built.
    fn info_of(&self, summary: Summary) -> Result<MessageInfo> {
        let first = Blob::new(summary.first_blob.clone(), &Keys::default())?;
        let fitness = self.fitness_of(&summary.kinds)?;
        Ok(Self::describe(summary, &first, fitness))
    }

    fn describe(summary: Summary, first: &Blob, fitness: Fitness) -> MessageInfo {
        let Summary { head, is_current, stored_bytes, codewords, part_sizes, kinds, .. } = summary;
        let symbol_size = head.symbol_size.unwrap_or(first.manifest.first_symbol_size());
        MessageInfo {
            id: head.id.as_str().to_owned(),
            size: head.size,
            packed: head.is_packed(),
            version: head.kept_id(),
            acl: head.attributes.acl,
            old: !is_current,
            stored_bytes,
            blake3: head.blake3,
            part_sizes: if part_sizes.len() > 1 { part_sizes } else { Vec::new() },
            created: humantime::format_rfc3339_seconds(
                SystemTime::UNIX_EPOCH + Duration::from_micros(head.created),
            )
            .to_string(),
            symbol_size,
            symbols: head.size.div_ceil(symbol_size as u64),
            sealed: kinds.iter().all(|kind| kind.key.is_some()),
            keys: BTreeSet::from_iter(kinds.iter().filter_map(|kind| Some(kind.key?.to_string())))
                .into_iter()
                .collect(),
            readable: fitness.is_readable,
            device_losses_tolerated: fitness.losses_tolerated,
            degraded: fitness.is_degraded,
            missing_devices: fitness.missing_devices.into_iter().collect(),
            codewords,
            code: first.layout.code().info(),
            protection: protection(first.layout.code(), first.manifest.devices.len()),
            warning: None,
        }
    }

    /// A page of all messages, or only of those that are degraded or unreadable.
    pub async fn list(&self, listing: Listing<'_>) -> Result<MessagePage> {
        let Listing { prefix, after, before, limit, versions, in_trouble, hides_buckets } = listing;
        let sources = match (in_trouble, versions) {
            (true, _) => self.profiles_in_trouble().await?,
            (false, true) => vec![Among::Current, Among::Old],
            (false, false) => vec![Among::Current],
        };
        let mut from =
            if after < prefix { (prefix.into(), u64::MAX) } else { (after.to_owned(), before.unwrap_or(0)) };
        let mut entries = Vec::new();
        while entries.len() <= limit {
            let mut page = self.merged(&sources, (&from.0, from.1), limit + 1).await?;
            page.retain(|entry| entry.head.id.as_str().starts_with(prefix));
            let Some(last) = page.last().map(|last| &last.head) else { break };
            let hidden = last.id.as_object().filter(|_| hides_buckets);
            from = match hidden.and_then(|(bucket, _)| end_of_prefix(&format!("{bucket}/"))) {
                Some(past_the_bucket) => (past_the_bucket, u64::MAX),
                None => (last.id.as_str().into(), last.sequence),
            };
            entries.extend(
                page.into_iter().filter(|entry| !hides_buckets || entry.head.id.as_object().is_none()),
            );
        }
        let (has_more, health) = (entries.len() > limit, self.clone());
        entries.truncate(limit);
        let last = entries.last().filter(|_| has_more).map(|last| &last.head);
        let next = last.map(|last| last.id.as_str().into());
        let before = last.filter(|_| versions || in_trouble).map(|last| last.sequence.to_string());
        let describe = move |summary| health.info_of(summary);
        let messages = blocking(|| entries.into_iter().map(describe).collect::<Result<Vec<_>>>()).await??;
        Ok(MessagePage { messages, next, before })
    }

    async fn profiles_in_trouble(&self) -> Result<Vec<Among>> {
        let mut tallies = self.tallies().await?;
        tallies
            .retain(|(tally, fitness)| tally.messages > 0 && (fitness.is_degraded || !fitness.is_readable));
        Ok(tallies.iter().map(|(tally, _)| Among::Profile(tally.profile)).collect())
    }

    async fn merged(&self, sources: &[Among], from: (&str, u64), limit: usize) -> Result<Vec<Summary>> {
        let mut entries: Vec<Summary> = Vec::new();
        for &among in sources {
            entries.extend(self.catalog.list(among, from, limit).await?);
            entries.sort_by(|first, second| {
                (&first.head.id, second.head.sequence).cmp(&(&second.head.id, first.head.sequence))
            });
            // A version comes twice if it went from one source to another meanwhile.
            entries.dedup_by_key(|entry| entry.head.version);
            entries.truncate(limit);
        }
        Ok(entries)
    }

    pub(in crate::service) async fn totals(&self) -> Result<Totals> {
        let (mut totals, mut blob_bytes) = (Totals::default(), 0);
        for (tally, fitness) in self.tallies().await? {
            totals.messages += tally.messages;
            totals.degraded += tally.messages * u64::from(fitness.is_degraded);
            totals.unreadable += tally.messages * u64::from(!fitness.is_readable);
            totals.message_bytes += tally.size;
            totals.stored_bytes += tally.stored_bytes;
            blob_bytes += tally.blob_bytes * u64::from(tally.kinds.iter().all(|kind| !kind.is_segment));
        }
        // Copies share their blobs, which must count only once.
        Ok(Totals { stored_bytes: totals.stored_bytes.min(blob_bytes), ..totals })
    }

    async fn tallies(&self) -> Result<Vec<(Tally, Fitness)>> {
        let (tallies, health) = (self.catalog.tallies().await?, self.clone());
        let assess = move |tally: Tally| health.fitness_of(&tally.kinds).map(|fitness| (tally, fitness));
        blocking(|| tallies.into_iter().map(assess).collect()).await?
    }

    /// Blocks, since a code may have to be built.
    fn fitness_of(&self, kinds: &[BlobProfile]) -> Result<Fitness> {
        let tolerance = |kind: &BlobProfile| tolerance_of(kind.inner, kind.graph, kind.devices.len());
        let tolerances = kinds.iter().map(tolerance).collect::<std::result::Result<Vec<_>, _>>()?;
        Ok(self.assess(kinds.iter().zip(tolerances)))
    }

    fn assess<'a>(&self, blobs: impl Iterator<Item = (&'a BlobProfile, usize)>) -> Fitness {
        let mut all = Fitness {
            missing_devices: BTreeSet::new(),
            losses_tolerated: usize::MAX,
            is_degraded: false,
            is_readable: true,
        };
        for (profile @ BlobProfile { devices, key, .. }, tolerance) in blobs {
            let finding = profile.damage().finding;
            let lost: Vec<usize> = profile.lost(&self.devices).iter().map(|shard| devices[shard]).collect();
            let spare = tolerance.checked_sub(lost.len()).filter(|_| finding != Finding::Destroyed);
            all.losses_tolerated = all.losses_tolerated.min(spare.unwrap_or(0));
            all.is_degraded |= !lost.is_empty() || finding != Finding::Sound;
            all.is_readable &= spare.is_some() && key.is_none_or(|key| self.keys.find(key).is_ok());
            all.missing_devices.extend(lost);
        }
        all
    }
}
