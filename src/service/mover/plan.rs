//! Whether a blob is as the settings want it, and if not, what it is to become.

use crate::blob::{Chosen, CodeChoice, CodeRequest, Keys, Manifest, Sizing, has_pages, tolerance_of};
use crate::catalog::BlobProfile;
use crate::code::{GraphKind, Plane};
use crate::service::Result;
use crate::service::blobs::homes::Roster;
use crate::service::write::Destination;

/// Symbols keep their size if that takes no more than one part in this many of further space.
const SPACE_FOR_ALIGNMENT: u64 = 50;

/// Otherwise, a local read of one of the first size takes about this many stored symbols at most.
const MOST_PIECES: usize = 8;

/// Which blobs are to move.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Those with a shard on a device that is being drained.
    Draining,
    /// Those that were written while a cluster lacked a node, or had fewer. They keep their parity, and their seal or lack of one.
    Makeshifts,
    /// All that differ from the settings. With `overrides`, even in what their writers chose.
    Everything { overrides: bool },
}

#[derive(Debug, Clone)]
pub(super) enum Plan {
    Stay,
    /// It differs from the settings only in what its writer chose.
    StayAsChosen,
    /// It should move, and this is why the settings or the devices do not let it.
    Refuse(String),
    /// It should move, and this is why it cannot be read.
    Unreadable(String),
    Move(Destination),
}

pub(super) struct Planner<'a> {
    pub scope: Scope,
    pub roster: &'a Roster,
    pub keys: &'a Keys,
    pub parity: Option<usize>,
}

impl Planner<'_> {
    /// Blocks, since a code may have to be built.
    pub fn for_blob(&self, profile: &BlobProfile, manifest: &Manifest) -> Result<Plan> {
        // Earlier releases did not record a choice, but used these codes only when asked.
        let is_unusual =
            matches!(manifest.inner, Plane::Ag8 | Plane::Ag32) || manifest.graph != GraphKind::Ramanujan;
        let chosen = match self.scope {
            Scope::Everything { overrides: true } => Chosen::default(),
            _ => Chosen { code: manifest.chosen.code || is_unusual, ..manifest.chosen },
        };
        Ok(match self.plan(profile, chosen)? {
            // Pages have a size of symbol that suits the disk.
            Plan::Move(to) if !has_pages(to.choice.inner, to.is_sealed) => Plan::Move(Destination {
                choice: CodeChoice { symbol_size: Some(symbol_size_for(manifest, to)?), ..to.choice },
                ..to
            }),
            other => other,
        })
    }

    /// Whether any blob with this profile may have to move. Blocks likewise.
    pub fn concerns(&self, profile: &BlobProfile) -> Result<bool> {
        Ok(!matches!(self.plan(profile, Chosen::default())?, Plan::Stay))
    }

    fn plan(&self, profile: &BlobProfile, chosen: Chosen) -> Result<Plan> {
        if self.scope == Scope::Draining
            && profile.devices.iter().all(|&device| self.roster.is_serving(device))
        {
            return Ok(Plan::Stay);
        }
        let (shards, tolerance) =
            (self.roster.shards(), tolerance_of(profile.inner, profile.graph, profile.devices.len())?);
        let is_evening_out = self.scope == Scope::Makeshifts;
        if is_evening_out && !self.roster.holds_makeshift(profile)? {
            return Ok(Plan::Stay);
        }
        let request = match (chosen.code || is_evening_out, profile.inner.as_array()) {
            (false, _) => CodeRequest::default(),
            (true, Some(_)) => CodeRequest { parity: Some(tolerance), ..CodeRequest::default() },
            (true, None) => {
                CodeRequest { inner: Some(profile.inner), graph: profile.graph, ..CodeRequest::default() }
            }
        };
        let choice = match request.resolve(self.parity, shards) {
            Ok(choice) => choice,
            Err(error) => return Ok(Plan::Refuse(error.to_string())),
        };
        let is_sealed = if is_evening_out { profile.key.is_some() } else { !chosen.unsealed };
        let key = self.keys.newest().filter(|_| is_sealed).map(|key| key.id());
        if (choice.inner, choice.graph, key) == (profile.inner, profile.graph, profile.key)
            && (chosen.code || profile.is_paged == has_pages(choice.inner, key.is_some()))
            && self.roster.suits(&profile.devices)
        {
            return Ok(if chosen == Chosen::default() { Plan::Stay } else { Plan::StayAsChosen });
        }
        if let Some(Err(missing)) = profile.key.map(|key| self.keys.find(key)) {
            return Ok(Plan::Unreadable(missing.to_string()));
        }
        let (after, is_asked_for) =
            (tolerance_of(choice.inner, choice.graph, shards)?, self.parity.is_some() && !chosen.code);
        if after < tolerance && !is_asked_for {
            let remedy =
                if chosen.code { "set parity and run `tannery migrate --all`" } else { "set parity" };
            return Ok(Plan::Refuse(format!(
                "on {shards} devices they would survive the loss of {after}, and now survive {tolerance}; add a device, or {remedy}"
            )));
        }
        Ok(Plan::Move(Destination { choice, is_sealed: key.is_some(), chosen }))
    }
}

/// Users go on seeing the first size of symbol in any case, but a local read is cheapest if it is the stored one.
fn symbol_size_for(manifest: &Manifest, to: Destination) -> Result<usize> {
    let (first, size) = (manifest.first_symbol_size(), manifest.size);
    let fresh = Sizing::new(to.choice, to.is_sealed)?;
    let space = fresh.stored_bytes(size);
    let is_cheap = Sizing::new(CodeChoice { symbol_size: Some(first), ..to.choice }, to.is_sealed)
        .is_ok_and(|aligned| aligned.stored_bytes(size) <= space + space / SPACE_FOR_ALIGNMENT);
    let least = (first.min(size as usize) / MOST_PIECES).min(fresh.symbol_size(None));
    Ok(if is_cheap { first } else { fresh.symbol_size(Some(size)).max(least) })
}
