//! The server's advice names routes and parameters. A user of the command line has commands and flags.

use std::collections::HashSet;

use clap::CommandFactory;

/// Their flags set the server up, so a refusal that names one means the setting.
const SERVER_COMMANDS: [&str; 4] = ["init", "serve", "rebuild-catalog", "lab"];

const PHRASES: [(&str, &str); 7] = [
    ("GET /v1/admin/devices", "`tannery devices`"),
    ("another seed", "another --seed"),
    ("more vertices", "more --vertices"),
    ("needs target", "needs --target"),
    ("target goes", "--target goes"),
    ("leave codeword out", "leave --codeword out"),
    ("rate, count or positions", "--rate, --count or --positions"),
];

/// Rewrites a refusal's detail. Quoted text, such as an id, stays as it is.
pub fn in_flags(detail: &str) -> String {
    let mut flags = HashSet::new();
    let program = super::Command::command();
    let commands = program.get_subcommands().filter(|command| !SERVER_COMMANDS.contains(&command.get_name()));
    commands.for_each(|command| collect_flags(command, &mut flags));
    let (mut rewritten, mut is_quoted) = (String::new(), false);
    for part in detail.split_inclusive('"') {
        rewritten += &if is_quoted { part.to_owned() } else { rewrite(part, rewritten.is_empty(), &flags) };
        let backslashes = part.bytes().rev().skip(1).take_while(|&byte| byte == b'\\').count();
        is_quoted ^= backslashes % 2 == 0;
    }
    rewritten
}

fn collect_flags<'a>(command: &'a clap::Command, flags: &mut HashSet<&'a str>) {
    flags.extend(command.get_arguments().filter_map(clap::Arg::get_long));
    command.get_subcommands().for_each(|subcommand| collect_flags(subcommand, flags));
}

fn rewrite(text: &str, is_start: bool, flags: &HashSet<&str>) -> String {
    let text = PHRASES.iter().fold(text.to_owned(), |text, (phrase, own)| text.replace(phrase, own));
    let starts_with_subject = is_start && text.split(' ').nth(1) == Some("is");
    let word = |(number, word): (usize, &str)| {
        let core = word.trim_end_matches([',', ';', '.', ':']);
        let (name, value) = core.split_once('=').unzip();
        let flag = name.unwrap_or(core).replace('_', "-");
        // A plain word such as "rate" is a parameter only where the sentence makes it one.
        let is_parameter = core.contains(['_', '=']) || number == 0 && starts_with_subject;
        if !is_parameter || !flags.contains(flag.as_str()) {
            return word.to_owned();
        }
        let value = value.filter(|&value| value != "true").map(|value| format!(" {value}"));
        format!("--{flag}{}{}", value.unwrap_or_default(), &word[core.len()..])
    };
    text.split(' ').enumerate().map(word).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn parameters_become_flags_but_settings_and_ids_do_not() {
        for (detail, expected) in [
            ("a higher max_queries, or fallback=true", "a higher --max-queries, or --fallback"),
            ("vertices is 17; try decoder=none.", "--vertices is 17; try --decoder none."),
            ("larger than max_message_size", "larger than max_message_size"),
            (r#"no message "a\" dry_run b"; use dry_run"#, r#"no message "a\" dry_run b"; use --dry-run"#),
        ] {
            assert_eq!(super::in_flags(detail), expected);
        }
    }
}
