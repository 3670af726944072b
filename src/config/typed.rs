//! Numbers and paths as people type them, in settings and in arguments.

use std::path::{Path, PathBuf};

/// A whole number, whose digits may be grouped in threes, as in `48,640`.
pub fn parse_whole_number(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let groups: Vec<&str> = text.split([',', '_', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let digits = if is_grouped { groups.concat() } else { text.to_owned() };
    digits.parse().map_err(|error: std::num::ParseIntError| match error.kind() {
        std::num::IntErrorKind::PosOverflow => "the number is too large".into(),
        _ => "write a whole number from 0 up, such as 48640 or 48,640".into(),
    })
}

/// Expands `~`, `$NAME` and `${NAME}` as a shell would, since a file or a unit has no shell to do it.
/// A path that exists as it is written is taken as it is.
pub fn expand_path(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<PathBuf, String> {
    if Path::new(text).exists() {
        return Ok(text.into());
    }
    if text.starts_with(['"', '\'', '“', '‘', '[']) {
        return Err(format!("{text:?} starts with a quote or a bracket; write the path without them"));
    }
    if let Some((name, _)) = text.strip_prefix('%').and_then(|rest| rest.split_once('%')) {
        return Err(format!("%{name}% is how Windows writes a variable; write ${name}"));
    }
    let text = match text.strip_prefix('~') {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => format!("$HOME{rest}"),
        Some(_) => return Err(format!("{text:?} names a user's home; write its whole path")),
        None => text.to_owned(),
    };
    let mut parts = text.split('$');
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let is_in_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
        let (name, rest) = match part.strip_prefix('{').and_then(|braced| braced.split_once('}')) {
            Some(braced) => braced,
            None => part.split_at(part.find(|character| !is_in_name(character)).unwrap_or(part.len())),
        };
        if name.is_empty() || !name.chars().all(is_in_name) {
            return Err(format!(
                "{text:?} has a $ that starts no variable; only $NAME and ${{NAME}} are expanded"
            ));
        }
        let value = variable(name).filter(|value| !value.is_empty());
        expanded += &value.ok_or_else(|| format!("the path uses the variable {name}, which is not set"))?;
        expanded += rest;
    }
    match super::lookalikes::explain_invisible(&new_part(Path::new(&expanded))) {
        Some(hidden) => Err(format!("{hidden}. If the name is meant so, create it first")),
        None => Ok(expanded.into()),
    }
}

/// Whether the part of a path that does not exist yet looks like several paths, or like a pattern for them.
pub fn looks_like_several(path: &Path) -> bool {
    new_part(path).contains([',', ';', ':', ' ', '\t', '*', '?', '{', '['])
}

fn new_part(path: &Path) -> std::borrow::Cow<'_, str> {
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(Path::new(""));
    path.strip_prefix(existing).unwrap_or(path).to_string_lossy()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_grouped_in_threes_or_not_at_all() {
        for text in ["48640", "48,640", "48_640", " 48 640 ", "48'640", "+48640"] {
            assert_eq!(parse_whole_number(text), Ok(48_640), "{text}");
        }
        for text in ["48,64", "0,100", "4864,000", "48.640", ",640", "-1", "", "1,,000"] {
            assert!(parse_whole_number(text).is_err(), "{text}");
        }
    }

    #[test]
    fn variables_in_paths_are_expanded_or_named() {
        let expand = |text| expand_path(text, |name| (name == "HOME").then(|| "/home/ann".into()));
        for text in ["~/data", "$HOME/data", "${HOME}/data"] {
            assert_eq!(expand(text), Ok("/home/ann/data".into()));
        }
        for (text, cause) in [
            ("$DISK/data", "DISK, which is not set"),
            ("${HOME:-x}/data", "only $NAME"),
            ("$(pwd)/data", "only $NAME"),
            ("%HOME%/data", "write $HOME"),
            ("~bo/data", "whole path"),
            ("\"data\"", "quote"),
        ] {
            assert!(expand(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
