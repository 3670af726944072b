//! Paths as the settings can hold them.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// The whole path, if the settings can hold it. They take `$`, `*` and `{` literally only while the path
/// exists, so the server would refuse to start on the day that such a disk is lost.
pub fn spelt_out(path: &Path) -> Result<String, String> {
    let whole = without_detours(path).map_err(|error| error.to_string())?;
    let text = whole.into_os_string().into_string().map_err(|_| "the path is not valid UTF-8")?;
    let is_special = |character: char| character.is_control() || "$*{\u{fffd}".contains(character);
    match text.chars().find(|&character| is_special(character)) {
        Some(character) => Err(format!("the settings cannot hold a path with {character:?} in it")),
        None if text.trim() != text => Err("the settings cannot hold a path that ends in a space".into()),
        None => Ok(text),
    }
}

/// A path with `..` would depend on the directory that `init` was run in. Other links are kept as they are named.
fn without_detours(path: &Path) -> io::Result<PathBuf> {
    let whole = std::path::absolute(path)?;
    let Some(detour) = whole.ancestors().find(|ancestor| ancestor.ends_with("..")) else { return Ok(whole) };
    Ok(fs::canonicalize(detour)?.join(whole.strip_prefix(detour).map_err(io::Error::other)?))
}
