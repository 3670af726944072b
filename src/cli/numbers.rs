//! Numbers in arguments, as people type them.

use std::any::TypeId;
use std::ops::RangeInclusive;

use clap::{Arg, Command};

use super::output::warn;
use crate::config::parse_whole_number;

/// Lets every whole number of a command and its subcommands be written with grouped digits.
pub fn accept_grouped_digits(command: Command) -> Command {
    command.mut_args(with_lenient_parser).mut_subcommands(accept_grouped_digits)
}

fn with_lenient_parser(argument: Arg) -> Arg {
    let is_list = argument.get_value_delimiter().is_some();
    let parse = move |text: &str| {
        if is_list && has_leading_zero(text) {
            return Err("commas separate the items of this list, so write 1,024 as 1024".to_owned());
        }
        parse_whole_number(text)
    };
    match argument.get_value_parser().type_id() {
        id if id == TypeId::of::<u64>() => argument.value_parser(parse),
        id if id == TypeId::of::<usize>() => argument.value_parser(move |text: &str| {
            parse(text).and_then(|number| usize::try_from(number).map_err(|error| error.to_string()))
        }),
        _ => argument,
    }
}

/// A count with limits. It is a `u32`, which [`accept_grouped_digits`] leaves alone.
pub fn count_in(limits: RangeInclusive<u32>) -> impl Fn(&str) -> Result<u32, String> + Clone {
    move |text| {
        let count = u32::try_from(parse_whole_number(text)?).ok().filter(|count| limits.contains(count));
        count.ok_or_else(|| format!("it must be from {} to {}", limits.start(), limits.end()))
    }
}

/// As in the second half of `0,01` or `1,024`, once a list has been split at its commas.
fn has_leading_zero(text: &str) -> bool {
    matches!(text.trim().as_bytes(), [b'0', b'0'..=b'9', ..])
}

/// A number with a decimal point or a decimal comma.
pub fn parse_decimal(text: &str) -> Result<f64, String> {
    text.trim().replace(',', ".").parse().map_err(|_| "write a number such as 0.25".into())
}

/// A share from 0 to 1, written as `0.05`, `0,05` or `5%`.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    const FORMS: &str = "write a rate from 0 to 1, such as 0.05, or from 0% to 100%";
    let text = text.trim();
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    match parse_decimal(number).map_err(|_| FORMS)? / whole {
        rate if (0.0..=1.0).contains(&rate) => {
            if text == "1" {
                warn("a rate of 1 means 100%; for one percent, write 1% or 0.01");
            }
            Ok(rate)
        }
        rate if whole == 1.0 && (1.0..=100.0).contains(&rate) => Err(format!("{FORMS}, such as {text}%")),
        _ => Err(FORMS.into()),
    }
}

/// One of several rates that were separated by commas.
pub fn parse_listed_rate(text: &str) -> Result<f64, String> {
    const ADVICE: &str = "commas separate the rates, so write decimals with a point, as in 0.01,0.05";
    if has_leading_zero(text) {
        return Err(ADVICE.into());
    }
    parse_rate(text).map_err(|forms| format!("{forms}; {ADVICE}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_fractions_or_percentages() {
        assert_eq!(["5%", "0.05", "5 %", "0,05", "5,0%"].map(parse_rate), [const { Ok(0.05) }; 5]);
        assert!(["5", "150%", "-1%", "NaN", "", "0,1,2"].into_iter().all(|text| parse_rate(text).is_err()));
    }
}
