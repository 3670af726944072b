//! Injecting, showing and clearing simulated faults.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::CodewordReader;
use crate::blob::faults::{Amount, FaultKind, Injection, Mask, Pattern};
use crate::catalog::{Damage, FaultTable, Finding, Head, Which};
use crate::code::{CodeError, attack};
use crate::id::MessageId;
use crate::service::limits::capacity::Capacity;
use crate::service::names::index::Index;
use crate::service::names::message::{Address, Extent, Message};
use crate::service::{Result, ServiceError, blocking, fresh_seed, uncancellable};

/// Every query is tested against each injection, and each read loads them all.
const MAX_INJECTIONS: usize = 256;
const MAX_LISTED_POSITIONS: usize = 1 << 18;

/// Faults to add. `uniform` and `burst` need one of `rate`, `count` and `positions`;
/// `neighborhood`, `forged` and `crafted` need `target`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(example = json!({"rate": 0.05}))]
pub struct Corruption {
    /// The share of each codeword to hit: exactly round(rate · N) positions.
    #[schema(minimum = 0, maximum = 1)]
    pub rate: Option<f64>,
    /// How many positions of each codeword to hit.
    pub count: Option<usize>,
    /// Which positions of each codeword to hit.
    pub positions: Option<Vec<usize>>,
    /// Hit only this codeword.
    pub codeword: Option<u64>,
    pub kind: FaultKind,
    pub mask: Mask,
    pub pattern: Pattern,
    /// The index of the symbol to attack.
    pub target: Option<u64>,
    /// Replays an injection.
    #[schema(format = "uint64")]
    pub seed: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Corrupted {
    /// How many positions this injection hit.
    pub corrupted: u64,
    #[schema(format = "uint64")]
    pub seed: u64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct FaultList {
    /// The positions hit by all injections. One that is hit twice counts twice.
    pub corrupted: u64,
    /// Oldest first.
    pub faults: Vec<Injection>,
    /// With `codeword`: in base64, a byte for each position. 0 is intact, 1 silent, 2 bitrot, 3 erased.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub map: Option<String>,
    /// With `codeword`: in base64, a byte for each position, which is the number of the device that holds it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub devices: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Injector {
    pub(in crate::service) table: FaultTable,
    pub(in crate::service) is_enabled: bool,
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) capacity: Arc<Capacity>,
}

impl Injector {
    pub async fn corrupt(&self, id: &MessageId, which: Which, request: Corruption) -> Result<Corrupted> {
        if !self.is_enabled {
            return Err(ServiceError::InjectionDisabled);
        }
        let message = self.index.find_version(id, which).await?;
        let (message, injection, corrupted) = blocking(move || {
            let injection = resolve(&message, request)?;
            let corrupted = positions_hit(&message, &injection);
            Ok::<_, ServiceError>((message, injection, corrupted))
        })
        .await??;
        let seed = injection.seed;
        let add = move |faults: &mut Vec<Injection>| {
            faults.push(injection.clone());
            faults.len() <= MAX_INJECTIONS
                && faults.iter().map(Injection::listed_positions).sum::<usize>() <= MAX_LISTED_POSITIONS
        };
        if !self.change_faults(&message.head, add).await? {
            return Err(ServiceError::Conflict(format!(
                "the message was replaced meanwhile, or would pass the limit of {MAX_INJECTIONS} injections or {MAX_LISTED_POSITIONS} listed positions; clear its faults or repair it"
            )));
        }
        Ok(Corrupted { corrupted, seed })
    }

    pub async fn faults(&self, id: &MessageId, which: Which, codeword: Option<u64>) -> Result<FaultList> {
        let message = self.index.open_version(id, which).await?;
        let located = codeword.map(|codeword| message.codeword(codeword)).transpose()?;
        let mapped = located
            .map(|(extent, span)| Ok::<_, ServiceError>((message.source(extent)?, span)))
            .transpose()?;
        let worker = self.capacity.heavy_work().await?;
        blocking(move || {
            let _turn = worker;
            let devices = mapped.as_ref().map(|(source, span)| {
                let shard = |position| span.placement.place(span.code.slot(position)).shard;
                let device = |position| source.blob.manifest.devices[shard(position)] as u8;
                BASE64_STANDARD.encode((0..span.code.length()).map(device).collect::<Vec<u8>>())
            });
            let map = mapped.map(|(source, span)| {
                let mut reader = CodewordReader::new(&source, &span, 0);
                let kind =
                    |position| reader.injected(span.code.slot(position)).map_or(0, |kind| kind as u8 + 1);
                BASE64_STANDARD.encode((0..span.code.length()).map(kind).collect::<Vec<u8>>())
            });
            let corrupted = message.faults.iter().map(|injection| positions_hit(&message, injection)).sum();
            FaultList { corrupted, faults: message.faults.to_vec(), map, devices }
        })
        .await
    }

    /// A server that takes no faults shows none either.
    pub(in crate::service) async fn clear_all_if_disabled(&self) -> Result<()> {
        while !self.is_enabled
            && let page @ [_, ..] = &self.table.faulty_versions().await?[..]
        {
            for (id, version) in page {
                match self.clear_faults(id, Which::Exactly(*version)).await {
                    Ok(()) => tracing::info!(%id, "cleared injected faults, since fault_injection is off"),
                    Err(ServiceError::NoSuchVersion) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    pub async fn clear_faults(&self, id: &MessageId, which: Which) -> Result<()> {
        let message = self.index.find_version(id, which).await?;
        if self.change_faults(&message.head, |faults| !std::mem::take(faults).is_empty()).await? {
            // The faults may be all that destroyed it. If not, the next read finds out.
            let is_destroyed = |extent: &&Extent| extent.damage.finding == Finding::Destroyed;
            for extent in message.extents.iter().filter(is_destroyed).filter(|_| !message.head.is_packed()) {
                let revive = |damage| Damage { finding: Finding::Sound, ..damage };
                self.index.blobs.note_damage(extent.name(), revive).await?;
            }
        }
        Ok(())
    }

    /// Clears the faults that a repair has seen. Those injected since it began stay.
    pub(super) async fn clear_seen(&self, message: &Message) -> Result<()> {
        if message.faults.is_empty() {
            return Ok(());
        }
        let seen = message.faults.clone();
        let clear = move |faults: &mut Vec<Injection>| {
            let count = faults.iter().zip(&*seen).take_while(|(current, seen)| current == seen).count();
            faults.drain(..count).len() > 0
        };
        self.change_faults(&message.head, clear).await.map(drop)
    }

    /// Changes the faults of a version, if it still exists and `edit` returns true.
    async fn change_faults(
        &self,
        head: &Head,
        edit: impl Fn(&mut Vec<Injection>) -> bool + Send + Sync + 'static,
    ) -> Result<bool> {
        let (table, head) = (self.table.clone(), head.clone());
        uncancellable(async move { Ok(table.change_faults(&head, &edit).await?) }).await
    }
}

fn positions_hit(message: &Message, injection: &Injection) -> u64 {
    let hit = message.spans().filter(|(number, _)| injection.applies_to(*number));
    hit.map(|(_, span)| injection.amount.count(&span) as u64).sum()
}

fn resolve(message: &Message, request: Corruption) -> Result<Injection> {
    let invalid = |detail: &str| Err(ServiceError::Invalid(detail.into()));
    let Corruption { rate, count, positions, codeword, kind, mut mask, pattern, target, seed } = request;
    let seed = seed.unwrap_or_else(fresh_seed);
    let mut codeword = codeword
        .map(|codeword| ServiceError::check_index("codeword", codeword, message.codewords()))
        .transpose()?;
    let hit = message.spans().filter(|(number, _)| codeword.is_none_or(|only| only == *number));
    let length = hit.map(|(_, span)| span.code.length()).min().expect("every message has a codeword");
    let is_aimed = pattern.is_aimed();
    let mut amount = match (rate, count, positions, target) {
        (None, None, None, Some(target)) if is_aimed => {
            let target = message.locate(Address::Symbol(target))?.0.swap_remove(0);
            if codeword.replace(target.codeword).is_some_and(|given| given != target.codeword) {
                return invalid(&format!(
                    "the target lies in codeword {}; leave codeword out",
                    target.codeword
                ));
            }
            let (code, position) = (target.span.code.tanner(), target.position);
            mask = if pattern == Pattern::Neighborhood { mask } else { Mask::Same };
            Amount::Positions(match pattern {
                Pattern::Forged => attack::forged(code, position, seed)?,
                Pattern::Crafted => attack::crafted(code, position, usize::MAX, seed)?,
                _ => attack::neighborhood(code, position),
            })
        }
        _ if is_aimed => {
            return invalid(
                "this pattern needs target, the index of a symbol, and takes no rate, count or positions",
            );
        }
        (.., Some(_)) => {
            return invalid("target goes with the patterns neighborhood, forged and crafted only");
        }
        (Some(rate), None, None, _) if (0.0..=1.0).contains(&rate) => Amount::Rate(rate),
        (Some(rate), None, None, _) => {
            return invalid(&format!("rate is {rate}, but must be from 0 to 1; 5% is 0.05"));
        }
        (None, Some(count), None, _) => Amount::Count(CodeError::check("count", count, 0..=length)?),
        (None, None, Some(_), _) if pattern == Pattern::Burst => {
            return invalid("the pattern burst takes rate or count, not positions");
        }
        (None, None, Some(positions), _) => {
            CodeError::check("a position", positions.iter().copied().max().unwrap_or(0), 0..=length - 1)?;
            Amount::Positions(positions)
        }
        _ => return invalid("give exactly one of rate, count and positions"),
    };
    if let Amount::Positions(positions) = &mut amount {
        positions.sort_unstable();
        positions.dedup();
    }
    Ok(Injection { kind, mask, pattern, seed, codeword, amount })
}
