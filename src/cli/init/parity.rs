//! The choices of parity for some disks, and choosing one.

use std::io::{self, BufRead, Read, Write};

use bytesize::ByteSize;
use serde::Serialize;

use super::disks::Disk;
use super::refusal;
use crate::blob::audit::bearable_damage;
use crate::blob::{CodeRequest, MAX_SHARDS};
use crate::cli::output::{say, table};
use crate::code::ArrayShape;
use crate::config::Config;
use crate::device::Space;
use crate::service::{UsualCode, room_for_messages};

const MAX_ANSWER_BYTES: u64 = 256;

#[derive(Serialize)]
pub struct Choice {
    /// A single disk has none.
    pub parity: Option<usize>,
    pub protection: String,
    device_losses_tolerated: usize,
    /// How many disks may be out while writes go on.
    device_losses_writable: usize,
    /// The share of scattered unreadable symbols that it bears. A code without one cannot pass an audit.
    scattered_damage_tolerated: Option<f64>,
    /// Stored bytes for each byte of a large message.
    space: f64,
    free_bytes: Option<u64>,
    suggested: bool,
}

pub fn suggestion(shards: usize) -> Option<usize> {
    match shards {
        ..=1 => None,
        2..=3 => Some(1),
        // With more disks, each has one strip, and a parity of 2 gives only one slope.
        4..=8 => Some(2),
        _ => Some(4),
    }
}

/// Those that cost at most what a mirror does, and the one that was asked for. There is always one.
pub fn choices(disks: &[Disk], wanted: Option<usize>) -> anyhow::Result<Vec<Choice>> {
    let shards = disks.len().min(MAX_SHARDS);
    wanted.map(|parity| ArrayShape::for_devices(shards, parity)).transpose()?;
    let is_offered = |&parity: &usize| {
        (parity <= shards / 2 || wanted == Some(parity)) && ArrayShape::for_devices(shards, parity).is_ok()
    };
    let spaces: Option<Vec<Space>> = disks.iter().map(|disk| disk.space).collect();
    let describe = |parity| {
        let code = UsualCode::of(&Config { parity, ..Config::default() }, shards)?;
        let inner = CodeRequest::default().resolve(parity, shards)?.inner;
        Ok(Choice {
            parity,
            device_losses_tolerated: code.tolerance,
            device_losses_writable: shards - code.devices_needed,
            scattered_damage_tolerated: bearable_damage(inner),
            space: code.rate.recip(),
            free_bytes: spaces.as_ref().and_then(|spaces| room_for_messages(spaces, shards, code.rate)),
            suggested: parity == suggestion(shards),
            protection: code.protection,
        })
    };
    (1..shards).filter(is_offered).map(Some).chain((shards == 1).then_some(None)).map(describe).collect()
}

pub fn show(choices: &[Choice]) -> io::Result<()> {
    let row = |choice: &Choice| {
        [
            choice.parity.map_or("-".into(), |parity| parity.to_string()),
            choice.device_losses_tolerated.to_string(),
            choice.device_losses_writable.to_string(),
            choice
                .scattered_damage_tolerated
                .map_or("hardly any".into(), |share| format!("{:.0}%", 100.0 * share)),
            if choice.scattered_damage_tolerated.is_some() { "yes" } else { "no" }.into(),
            format!("{:.2}x", choice.space),
            choice.free_bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string()),
            if choice.suggested { "suggested" } else { "" }.into(),
        ]
    };
    table(
        [">PARITY", ">READS SURVIVE", ">WRITES SURVIVE", ">SCATTERED", ">AUDITS", ">SPACE", ">ROOM FOR", ""],
        &choices.iter().map(row).collect::<Vec<_>>(),
    )?;
    say!(
        "Reads and writes survive that many lost disks. SCATTERED is how much may be unreadable all over the"
    )?;
    say!(
        "disks instead, and AUDITS whether a sample can vouch for the rest. `tannery migrate` changes the parity later.\n"
    )
}

/// The one that was asked for, or else the suggested one.
pub fn usual(choices: &[Choice], wanted: Option<usize>) -> &Choice {
    let is_it = |choice: &&Choice| if wanted.is_some() { choice.parity == wanted } else { choice.suggested };
    choices.iter().find(is_it).unwrap_or(&choices[0])
}

pub fn ask(choices: &[Choice]) -> anyhow::Result<&Choice> {
    let suggested = usual(choices, None);
    loop {
        write!(io::stdout(), "Which parity? [{}] ", suggested.parity.unwrap_or_default())?;
        io::stdout().flush()?;
        let mut answer = Vec::new();
        if io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer)? == 0 {
            return Err(refusal("no parity was chosen, so nothing was written".into()));
        }
        let answer = String::from_utf8_lossy(&answer);
        let parity = if answer.trim().is_empty() { suggested.parity } else { answer.trim().parse().ok() };
        match choices.iter().find(|choice| choice.parity == parity) {
            Some(choice) => return Ok(choice),
            None => say!("Type a number from the first column, or press Enter for the suggested one.")?,
        }
    }
}
