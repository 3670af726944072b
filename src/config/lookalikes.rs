//! Characters that come along when settings are pasted from a page or a document, and that nobody can see are wrong.

/// Names the first character of `text` that is invisible or passes for an ASCII one, and says what to do.
pub(super) fn explain(text: &str) -> Option<String> {
    text.chars().find_map(explain_character)
}

/// The same, for only those characters that no name is likely to have on purpose.
pub(super) fn explain_invisible(text: &str) -> Option<String> {
    text.chars()
        .filter(|&character| is_invisible(character) || is_odd_space(character))
        .find_map(explain_character)
}

/// The same for a line of TOML, without its comment and its quoted text, where any character may stand.
pub(super) fn explain_syntax(line: &str) -> Option<String> {
    let (mut bare, mut open, mut is_escaped) = (String::new(), None::<(usize, char)>, false);
    for (offset, character) in line.char_indices() {
        match (open, character) {
            (None, '#') => break,
            (None, '"' | '\'') => open = Some((offset, character)),
            (None, _) => bare.push(character),
            (Some((_, quote)), _) if character == quote && !is_escaped => open = None,
            (Some(_), _) => {}
        }
        is_escaped = matches!(open, Some((_, '"'))) && character == '\\' && !is_escaped;
    }
    // Text that never ends may have been closed with a curly quote.
    explain(&bare)
        .or_else(|| line[open?.0..].chars().filter(|&last| is_curly_quote(last)).find_map(explain_character))
}

fn explain_character(character: char) -> Option<String> {
    let (name, cure) = match character {
        '\u{a0}' | '\u{202f}' | '\u{2007}' => ("a no-break space", "type an ordinary space in its place"),
        _ if is_odd_space(character) => ("an unusual space", "type an ordinary space in its place"),
        _ if is_invisible(character) => ("an invisible character", "delete it, or type the line again"),
        _ if is_curly_quote(character) => ("a typographic quote", "type a straight quote in its place"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type - in its place"),
        '\u{ff01}'..='\u{ff5e}' => ("a full-width character", "type the ASCII one in its place"),
        _ if "АВЕКМНОРСТХаеорсухіјѕΑΒΕΖΗΙΚΜΝΟΡΤΥΧον".contains(character) => {
            ("a Cyrillic or Greek letter that looks like a Latin one", "type the line again")
        }
        _ => return None,
    };
    Some(format!("there is {name} (U+{:04X}); {cure}", u32::from(character)))
}

fn is_odd_space(character: char) -> bool {
    character.is_whitespace() && !character.is_ascii()
}

fn is_invisible(character: char) -> bool {
    character.is_control() && !character.is_ascii_whitespace()
        || matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

fn is_curly_quote(character: char) -> bool {
    matches!(character, '\u{2018}'..='\u{201f}' | '«' | '»' | '´' | '′' | '″')
}
