//! Deciding what a blob's trailer is, when its copies are damaged or disagree.
//!
//! A footer holds a digest of its trailer, so the shards vote by their footers, and only the winner's
//! trailer needs to be read.

use std::cmp::Reverse;

use super::copies::{Copies, Holder, most_common_bytes};
use crate::blob::format::{FOOTER_BYTES, Footer, Trailer, TrailerError};
use crate::blob::keys::Keys;
use crate::device::{BlobName, Devices};

/// Footers that differ in more bytes are of different trailers, whose digests differ in 16 or 32.
const MOST_DAMAGED_BYTES: usize = 10;

/// The shards whose footers are alike but for some damage.
struct Party {
    holders: Vec<Holder>,
    footers: Vec<Vec<u8>>,
}

/// The trailer of a blob whose shards are given as their devices and sizes.
///
/// One that the key vouches for wins, since anyone can write the other kind. Otherwise the most shards
/// win. If their trailer cannot be had, nothing else is believed in its place.
pub fn read_trailer(
    devices: &Devices,
    keys: &Keys,
    name: BlobName,
    shards: &[(usize, u64)],
) -> Result<Trailer, TrailerError> {
    let copies = Copies { devices, name };
    let holders: Vec<Holder> = shards.iter().map(|&(device, size)| Holder { device, size }).collect();
    let mut parties: Vec<Party> = Vec::new();
    let mut failure = None;
    for (&holder, footer) in holders.iter().zip(copies.ends(&holders, FOOTER_BYTES)) {
        match footer {
            Ok(footer) if footer.len() == FOOTER_BYTES => join(&mut parties, holder, footer),
            Ok(_) => {}
            Err(error) => failure = Some(TrailerError::Unreadable(error.to_string())),
        }
    }
    parties.retain(|party| !matches!(party.footer(), Err(TrailerError::Absent)));
    parties.sort_by_key(|party| Reverse(party.holders.len()));

    let mut sealed = parties.iter().filter(|party| party.is_sealed_by(keys));
    if let Some(trailer) = sealed.find_map(|party| party.trailer(copies, keys).ok()) {
        return Ok(trailer);
    }
    match elect(&parties, copies, keys) {
        Err(error) if !error.is_inconclusive() => {
            let undecided = || copies.may_be_shards(&holders).then_some(TrailerError::Undecided);
            Err(failure.or_else(undecided).unwrap_or(error))
        }
        outcome => outcome,
    }
}

fn join(parties: &mut Vec<Party>, holder: Holder, footer: Vec<u8>) {
    let is_alike =
        |other: &Vec<u8>| other.iter().zip(&footer).filter(|(a, b)| a != b).count() <= MOST_DAMAGED_BYTES;
    match parties.iter_mut().find(|party| party.footers.iter().any(is_alike)) {
        Some(party) => {
            party.holders.push(holder);
            party.footers.push(footer);
        }
        None => parties.push(Party { holders: vec![holder], footers: vec![footer] }),
    }
}

/// The trailer of the largest party. In a tie, it is the only one that may be good.
fn elect(parties: &[Party], copies: Copies<'_>, keys: &Keys) -> Result<Trailer, TrailerError> {
    let most = parties.first().map_or(0, |party| party.holders.len());
    let mut elected = Err(TrailerError::Absent);
    for party in parties.iter().take_while(|party| party.holders.len() == most) {
        elected = match (elected, party.trailer(copies, keys)) {
            (Ok(first), Ok(second)) if first != second => return Err(TrailerError::Undecided),
            (Err(error), _) | (_, Err(error)) if error.is_inconclusive() => return Err(error),
            (Ok(trailer), _) => Ok(trailer),
            (Err(_), outcome) => outcome,
        };
    }
    elected
}

impl Party {
    fn footer(&self) -> Result<Footer, TrailerError> {
        let footers: Vec<&[u8]> = self.footers.iter().map(Vec::as_slice).collect();
        // Of two footers, one may be whole where their mixture is not.
        let whole = || footers.iter().find_map(|footer| Footer::parse(footer).ok());
        Footer::parse(&most_common_bytes(&footers)).or_else(|error| whole().ok_or(error))
    }

    fn is_sealed_by(&self, keys: &Keys) -> bool {
        self.footer().is_ok_and(|footer| footer.key.is_some_and(|id| keys.find(id).is_ok()))
    }

    /// The first copy nearly always serves. Failing that, all are put together, and then each is tried.
    fn trailer(&self, copies: Copies<'_>, keys: &Keys) -> Result<Trailer, TrailerError> {
        let parse = |bytes: &[u8]| Trailer::parse(bytes, copies.name, keys);
        let footer = self.footer()?;
        footer.key.map(|id| keys.find(id)).transpose()?;
        let copy = |member: usize| {
            let length = Footer::parse(&self.footers[member])?.trailer_bytes;
            match copies.ends(&self.holders[member..=member], length).remove(0) {
                Ok(bytes) => parse(&bytes),
                Err(error) => Err(TrailerError::Unreadable(error.to_string())),
            }
        };
        copy(0)
            .or_else(|_| parse(&copies.assemble(&self.holders, footer.trailer_bytes)))
            .or_else(|error| (1..self.holders.len()).find_map(|member| copy(member).ok()).ok_or(error))
    }
}
