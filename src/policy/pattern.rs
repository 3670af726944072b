//! Text with wildcards and variables.

use super::context::{Key, Name};
use super::principal::Asker;

/// Each can make a match begin anew at every character.
const MAX_WILDCARDS: usize = 32;

#[derive(Debug)]
pub struct Pattern(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(String),
    /// Its value is plain text, whatever characters it has.
    Variable(Name),
    AnyText,
    AnyCharacter,
}

/// The pattern that stands for exactly this text.
pub fn escape(text: &str) -> String {
    let escaped = |character: char| match character {
        '*' | '?' | '$' => format!("${{{character}}}"),
        _ => character.into(),
    };
    text.chars().map(escaped).collect()
}

/// For a pattern without variables.
pub fn fits(pattern: &str, text: &str) -> bool {
    Pattern::parse(pattern, true).is_ok_and(|pattern| pattern.fits(text, None) == Some(true))
}

impl Pattern {
    pub fn parse(text: &str, has_wildcards: bool) -> Result<Self, String> {
        let (mut pattern, mut rest) = (Self(Vec::new()), text);
        while let Some(character) = rest.chars().next() {
            rest = &rest[character.len_utf8()..];
            match character {
                '*' if has_wildcards => pattern.0.push(Piece::AnyText),
                '?' if has_wildcards => pattern.0.push(Piece::AnyCharacter),
                '$' if rest.starts_with('{') => {
                    let (name, after) =
                        rest[1..].split_once('}').ok_or_else(|| format!("{text:?} lacks a }}"))?;
                    pattern.add_variable(name)?;
                    rest = after;
                }
                _ => pattern.add_text(character.encode_utf8(&mut [0; 4])),
            }
        }
        match pattern.0.iter().filter(|piece| !matches!(piece, Piece::Text(_))).count() {
            ..=MAX_WILDCARDS => Ok(pattern),
            _ => Err(format!("a pattern may have {MAX_WILDCARDS} wildcards and variables")),
        }
    }

    fn add_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Piece::Text(last)) => *last += text,
            _ => self.0.push(Piece::Text(text.into())),
        }
    }

    fn add_variable(&mut self, name: &str) -> Result<(), String> {
        match name.parse() {
            _ if ["*", "?", "$"].contains(&name) => self.add_text(name),
            Ok(Key::Plain(name)) if name.is_of_asker() => self.0.push(Piece::Variable(name)),
            _ => {
                return Err(format!(
                    "${{{name}}} is no variable that Tannery knows, as ${{aws:username}} is"
                ));
            }
        }
        Ok(())
    }

    pub fn is_plain_text(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Text(_)))
    }

    /// There is no answer if it turns on a variable that has no value.
    pub fn fits(&self, text: &str, asker: Option<&Asker>) -> Option<bool> {
        let (mut index, mut rest, mut last_star) = (0, text, None);
        loop {
            let after = match self.0.get(index) {
                None if rest.is_empty() => return Some(true),
                None => None,
                Some(Piece::AnyText) if index + 1 == self.0.len() => return Some(true),
                Some(Piece::AnyText) => {
                    last_star = Some((index, rest));
                    Some(rest)
                }
                Some(Piece::AnyCharacter) => without_first(rest),
                Some(Piece::Text(own)) => rest.strip_prefix(own.as_str()),
                Some(Piece::Variable(name)) => rest.strip_prefix(asker?.value_of(*name)?),
            };
            (index, rest) = match after {
                Some(after) => (index + 1, after),
                // The last star takes one more character.
                None => match last_star.and_then(|(star, from)| Some((star, without_first(from)?))) {
                    Some(retry) => retry,
                    None => return Some(false),
                },
            };
        }
    }

    /// Whether it may fit some text that begins so.
    pub fn fits_any_under(&self, prefix: &str, asker: Option<&Asker>) -> bool {
        let mut rest = prefix;
        for piece in &self.0 {
            let own = match piece {
                Piece::AnyText => return true,
                Piece::AnyCharacter => &rest[..rest.ceil_char_boundary(1)],
                Piece::Text(own) => own,
                Piece::Variable(name) => match asker.and_then(|asker| asker.value_of(*name)) {
                    Some(value) => value,
                    None => return true,
                },
            };
            match rest.strip_prefix(own) {
                Some(after) => rest = after,
                None => return own.starts_with(rest),
            }
        }
        rest.is_empty()
    }

    /// Whether it is sure to fit every text that begins so.
    pub fn fits_all_under(&self, prefix: &str, asker: Option<&Asker>) -> bool {
        matches!(self.0.last(), Some(Piece::AnyText)) && self.fits(prefix, asker) == Some(true)
    }
}

/// Whether any of them fits. There is no answer if only one that lacks a variable might.
pub fn any_fits(patterns: &[Pattern], text: &str, asker: &Asker) -> Option<bool> {
    let mut answer = Some(false);
    for pattern in patterns {
        match pattern.fits(text, Some(asker)) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => answer = None,
        }
    }
    answer
}

fn without_first(text: &str) -> Option<&str> {
    let mut characters = text.chars();
    characters.next().map(|_| characters.as_str())
}
