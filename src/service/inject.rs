//! Injecting, showing and clearing simulated faults.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Message, Result, Service, ServiceError, blocking, fresh_seed, uncancellable};
use crate::blob::faults::{Extent, FaultKind, FaultMap, Injection, Mask, Pattern};
use crate::code::{CodeError, attack};
use crate::id::MessageId;

/// Every query is tested against each injection, and each read loads them all.
const MAX_INJECTIONS: usize = 256;
const MAX_LISTED_POSITIONS: usize = 1 << 18;

/// Faults to add. `uniform` and `burst` need one of `rate`, `count` and `positions`;
/// `neighborhood` and `forged` need `target`.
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
}

impl Service {
    pub async fn corrupt(self: &Arc<Self>, id: &MessageId, request: Corruption) -> Result<Corrupted> {
        self.require_injection()?;
        let message = self.open(id).await?;
        let (message, injection, corrupted) = blocking(move || {
            let injection = message.resolve(request)?;
            let corrupted = message.positions_hit(&injection);
            Ok::<_, ServiceError>((message, injection, corrupted))
        })
        .await??;
        let seed = injection.seed;
        let add = move |faults: &mut Vec<Injection>| {
            faults.push(injection.clone());
            faults.len() <= MAX_INJECTIONS
                && faults.iter().map(Injection::listed_positions).sum::<usize>() <= MAX_LISTED_POSITIONS
        };
        if !self.change_faults(&message, add).await? {
            return Err(ServiceError::Conflict(format!(
                "the message was replaced meanwhile, or would pass the limit of {MAX_INJECTIONS} injections or {MAX_LISTED_POSITIONS} listed positions; clear its faults or repair it"
            )));
        }
        Ok(Corrupted { corrupted, seed })
    }

    pub async fn faults(&self, id: &MessageId, codeword: Option<u64>) -> Result<FaultList> {
        let message = self.open(id).await?;
        let segment = codeword.map(|codeword| message.segment(codeword)).transpose()?;
        let worker = self.capacity.worker().await?;
        blocking(move || {
            let _turn = worker;
            let faults = message.entry.faults.clone();
            let map = segment.map(|segment| {
                let map = FaultMap::new(&faults, &segment);
                let kind =
                    |position| map.kind_at(segment.code.slot(position)).map_or(0, |kind| kind as u8 + 1);
                BASE64_STANDARD.encode((0..segment.code.length()).map(kind).collect::<Vec<u8>>())
            });
            FaultList {
                corrupted: faults.iter().map(|injection| message.positions_hit(injection)).sum(),
                faults,
                map,
            }
        })
        .await
    }

    pub async fn clear_faults(self: &Arc<Self>, id: &MessageId) -> Result<()> {
        let clear = |faults: &mut Vec<Injection>| !std::mem::take(faults).is_empty();
        self.change_faults(&self.open(id).await?, clear).await.map(drop)
    }

    pub(super) async fn change_faults(
        self: &Arc<Self>,
        message: &Message,
        change: impl Fn(&mut Vec<Injection>) -> bool + Send + Sync + 'static,
    ) -> Result<bool> {
        let (service, id, version) =
            (self.clone(), message.manifest().id.clone(), message.manifest().version);
        uncancellable(async move {
            let _changing = service.cache.changing(&id);
            Ok(service.catalog.change_faults(version, &change).await?)
        })
        .await
    }

    pub(super) fn require_injection(&self) -> Result<()> {
        if self.config.fault_injection { Ok(()) } else { Err(ServiceError::InjectionDisabled) }
    }
}

impl Message {
    fn positions_hit(&self, injection: &Injection) -> u64 {
        let hit = self.layout.segments().filter(|segment| injection.applies_to(segment.number));
        hit.map(|segment| injection.extent.count(segment.code.length()) as u64).sum()
    }

    fn resolve(&self, request: Corruption) -> Result<Injection> {
        let invalid = |detail: &str| Err(ServiceError::Invalid(detail.into()));
        let Corruption { rate, count, positions, codeword, kind, mut mask, pattern, target, seed } = request;
        let seed = seed.unwrap_or_else(fresh_seed);
        let mut codeword =
            codeword.map(|codeword| self.segment(codeword)).transpose()?.map(|segment| segment.number);
        // Codewords never grow along a message, so without a choice the last is the shortest.
        let length = self.segment(codeword.unwrap_or(self.layout.codewords() - 1) as u64)?.code.length();
        let is_aimed = matches!(pattern, Pattern::Neighborhood | Pattern::Forged);
        let mut extent = match (rate, count, positions, target) {
            (None, None, None, Some(target)) if is_aimed => {
                let target = self.locate(Address::Symbol(target))?;
                if codeword.replace(target.segment.number).is_some_and(|given| given != target.segment.number)
                {
                    return invalid(&format!(
                        "the target lies in codeword {}; leave codeword out",
                        target.segment.number
                    ));
                }
                let code = target.segment.code.tanner();
                Extent::Positions(if pattern == Pattern::Forged {
                    mask = Mask::Same;
                    attack::forged(code, target.position, seed)?
                } else {
                    attack::neighborhood(code, target.position)
                })
            }
            _ if is_aimed => {
                return invalid(
                    "this pattern needs target, the index of a symbol, and takes no rate, count or positions",
                );
            }
            (.., Some(_)) => return invalid("target goes with the patterns neighborhood and forged only"),
            (Some(rate), None, None, _) if (0.0..=1.0).contains(&rate) => Extent::Rate(rate),
            (Some(rate), None, None, _) => {
                return invalid(&format!("rate is {rate}, but must be from 0 to 1; 5% is 0.05"));
            }
            (None, Some(count), None, _) => Extent::Count(CodeError::check("count", count, 0..=length)?),
            (None, None, Some(_), _) if pattern == Pattern::Burst => {
                return invalid("the pattern burst takes rate or count, not positions");
            }
            (None, None, Some(positions), _) => {
                CodeError::check("a position", positions.iter().copied().max().unwrap_or(0), 0..=length - 1)?;
                Extent::Positions(positions)
            }
            _ => return invalid("give exactly one of rate, count and positions"),
        };
        if let Extent::Positions(positions) = &mut extent {
            positions.sort_unstable();
            positions.dedup();
        }
        Ok(Injection { kind, mask, pattern, seed, codeword, extent })
    }
}
