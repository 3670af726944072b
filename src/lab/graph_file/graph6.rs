//! graph6 and sparse6, in which nauty and Sage write a graph as one word.

use anyhow::{Context, Result, bail, ensure};

use super::assemble::{Link, Links};

/// Each of these characters stands for six bits.
const DIGITS: std::ops::RangeInclusive<u8> = 63..=126;

fn words(text: &str) -> impl Iterator<Item = &str> {
    let bare = |line| str::trim(line).trim_start_matches(">>graph6<<").trim_start_matches(">>sparse6<<");
    text.lines().map(bare).filter(|word| !word.is_empty() && !word.starts_with('#'))
}

pub fn is_used_by(text: &str) -> bool {
    let is_packed =
        |word: &str| word.trim_start_matches([':', '&']).bytes().all(|byte| DIGITS.contains(&byte));
    let is_announced = [">>graph6<<", ">>sparse6<<"].iter().any(|mark| text.trim_start().starts_with(mark));
    is_announced || words(text).next().is_some() && words(text).all(is_packed)
}

pub fn links(text: &str) -> Result<Vec<Link<'static>>> {
    let count = words(text).count();
    ensure!(count == 1, "it looks like graph6, but has {count} lines; keep one graph, on one line");
    let word = words(text).next().unwrap_or_default();
    ensure!(!word.starts_with('&'), "it is digraph6, and edges have no direction here; write graph6");
    let digits = word.strip_prefix(':').unwrap_or(word).as_bytes();
    ensure!(digits.iter().all(|byte| DIGITS.contains(byte)), "it has a character that graph6 does not use");
    let (size, body) = match digits {
        [126, 126, rest @ ..] => rest.split_at_checked(6),
        [126, rest @ ..] => rest.split_at_checked(3),
        _ => digits.split_at_checked(1),
    }
    .context("it looks like graph6, but is cut off")?;
    let vertices = bits(size).fold(0, |number, bit| number << 1 | usize::from(bit));
    let links = if word.starts_with(':') { sparse(vertices, body) } else { dense(vertices, body) };
    links?.covering(vertices)
}

fn bits(digits: &[u8]) -> impl Iterator<Item = bool> {
    digits.iter().flat_map(|digit| (0..6).rev().map(move |bit| (digit - DIGITS.start()) >> bit & 1 == 1))
}

/// One bit for each pair of vertices.
fn dense(vertices: usize, body: &[u8]) -> Result<Links> {
    let expected = (vertices.saturating_mul(vertices.saturating_sub(1)) / 2).div_ceil(6);
    if body.len() != expected {
        bail!(
            "it looks like graph6, but {vertices} vertices take {expected} characters and it has {}",
            body.len()
        );
    }
    let pairs = (1..vertices).flat_map(|second| (0..second).map(move |first| (first, second)));
    let mut links = Links::default();
    for ((first, second), _) in pairs.zip(bits(body)).filter(|&(_, is_edge)| is_edge) {
        links.add(first, second, 1)?;
    }
    Ok(links)
}

/// Each step may move on to the next vertex, and then jumps further or names an earlier neighbour.
fn sparse(vertices: usize, body: &[u8]) -> Result<Links> {
    let width = vertices.next_power_of_two().ilog2().max(1);
    let (mut bits, mut links, mut current) = (bits(body), Links::default(), 0);
    while let Some(moves_on) = bits.next()
        && let Some(other) = (0..width).try_fold(0, |number, _| Some(number << 1 | usize::from(bits.next()?)))
    {
        current += usize::from(moves_on);
        if other > current {
            current = other;
        } else if current < vertices {
            links.add(other, current, 1)?;
        }
    }
    Ok(links)
}
