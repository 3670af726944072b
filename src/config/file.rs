//! Reading the TOML file, however an editor saved it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::{Spanned, Table, Value};

use super::{Config, ConfigError, LISTS, MIB, lookalikes};

impl Config {
    /// The keys and values of a file that loads.
    pub fn as_written(path: &Path) -> Result<Table, ConfigError> {
        read(path)?.parse().map_err(|error: toml::de::Error| ConfigError::unusable(error.message()))
    }

    /// What a file with these keys and values would say.
    pub fn of_table(table: Table) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        for (key, value) in table {
            config.set(&key, &items_of(&key, value), String::new())?;
        }
        Ok(config)
    }
}

fn read(path: &Path) -> Result<String, ConfigError> {
    let whole_file = |cause: String| ConfigError { origin: path.display().to_string(), cause };
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MIB + 1).read_to_end(&mut bytes));
    if read.map_err(|error| whole_file(format!("cannot read the config: {error}")))? as u64 > MIB {
        return Err(whole_file("this is over 1 MiB, so it is hardly a config file".into()));
    }
    Ok(decode(&bytes))
}

pub(super) fn apply(config: &mut Config, path: &Path) -> Result<(), ConfigError> {
    let text = read(path)?;
    let line_at = |offset: usize| text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let origin = |offset: usize| format!("{}, line {}", path.display(), 1 + line_at(offset));
    // The parser's own rendering would quote the line, and with it perhaps a secret.
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let hidden = text.split('\n').nth(line_at(offset)).and_then(lookalikes::explain_syntax);
        let usual = "write key = value, with text and sizes in quotes, as in \"5 GiB\"";
        let cause = hidden.unwrap_or_else(|| format!("{}; {usual}", error.message().trim()));
        ConfigError { origin: origin(offset), cause }
    })?;
    for (key, value) in table {
        let origin = origin(key.span().start);
        let items = items_of(key.get_ref(), value);
        if items.iter().any(|item| item.contains(char::REPLACEMENT_CHARACTER)) {
            return Err(ConfigError {
                origin,
                cause: "this is not valid UTF-8; save the file as UTF-8".into(),
            });
        }
        config.set(key.get_ref(), &items, origin)?;
    }
    Ok(())
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends. Invalid
/// bytes are replaced, so that they do no harm in comments.
fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    unmarked.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n")
}

/// A list may be written as its variable would be.
fn items_of(key: &str, value: Value) -> Vec<String> {
    match value {
        Value::String(text) if LISTS.contains(&key) => {
            text.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect()
        }
        value => items(value),
    }
}

/// A value as the text that a variable would hold, so that one parser serves both.
fn items(value: Value) -> Vec<String> {
    match value {
        Value::String(text) => vec![text.trim().to_owned()],
        Value::Array(values) => values.into_iter().flat_map(items).collect(),
        Value::Table(_) => vec!["[a table]".into(), String::new()],
        other => vec![other.to_string()],
    }
}
