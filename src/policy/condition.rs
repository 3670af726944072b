//! One test of a statement's `Condition`.

use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;

use super::Request;
use super::context::{Key, Kind, Name, Value};
use super::pattern::{Pattern, any_fits};

#[derive(Debug)]
pub struct Condition {
    pub key: Key,
    test: Test,
    is_negated: bool,
    /// Whether each of the key's values must pass, rather than any.
    is_for_all: bool,
    /// The outcome if the key has no value.
    if_absent: bool,
}

#[derive(Debug)]
enum Test {
    Like(Vec<Pattern>),
    /// With these in lower case.
    EqualInAnyCase(Vec<String>),
    Compare(fn(Ordering) -> bool, Vec<i64>),
    Within(Vec<IpNet>),
    /// Whether a key that has a value passes.
    Present(bool),
}

#[derive(Clone, Copy)]
enum Seen<'a> {
    Text(&'a str),
    Number(i64),
    Address(IpAddr),
}

impl Condition {
    pub fn parse(operator: &str, key_name: &str, mut texts: Vec<String>) -> Result<Self, String> {
        let key: Key = key_name.parse()?;
        let (quantifier, bare) = operator.split_once(':').unwrap_or(("", operator));
        let (bare, if_exists) = bare.strip_suffix("IfExists").map_or((bare, false), |bare| (bare, true));
        let (positive, is_negated) = match bare {
            "StringNotEquals"
            | "StringNotEqualsIgnoreCase"
            | "StringNotLike"
            | "NumericNotEquals"
            | "DateNotEquals"
            | "NotIpAddress" => (bare.replacen("Not", "", 1), true),
            _ => (bare.into(), false),
        };
        if key == Key::Plain(Name::CopySource) {
            texts.iter_mut().for_each(|text| *text = text.trim_start_matches('/').into());
        }
        let test = Test::parse(&positive, key.kind(), &texts)?;
        let unfit = || format!("{operator:?} is no operator that Tannery knows for {key_name}");
        let (is_for_all, if_absent) = match (quantifier, test.as_ref().ok_or_else(unfit)?) {
            ("", Test::Present(passes)) if !if_exists => (false, !passes),
            (_, Test::Present(_)) => return Err(unfit()),
            ("", _) => (is_negated, is_negated || if_exists),
            ("ForAllValues", _) => (true, true),
            ("ForAnyValue", _) => (false, if_exists),
            _ => return Err(unfit()),
        };
        Ok(Self { key, test: test.ok_or_else(unfit)?, is_negated, is_for_all, if_absent })
    }

    /// `in_doubt` is the outcome of a negation that lacks a variable.
    pub fn holds(&self, request: &Request, in_doubt: bool) -> bool {
        let stated = request.details.get(&self.key).or_else(|| request.origin.get(&self.key));
        let Some(first) = stated.map(Seen::of).or_else(|| self.implied_by(request)) else {
            return self.if_absent;
        };
        let passes = |seen| match self.test.passes(seen, request) {
            Some(passes) => passes != self.is_negated,
            None => self.is_negated && in_doubt,
        };
        match self.key {
            Key::Plain(Name::TagKeys) if self.is_for_all => {
                request.details.tag_keys().map(Seen::of).all(passes)
            }
            Key::Plain(Name::TagKeys) => request.details.tag_keys().map(Seen::of).any(passes),
            _ => passes(first),
        }
    }

    fn implied_by<'a>(&self, request: &Request<'a>) -> Option<Seen<'a>> {
        match &self.key {
            Key::Plain(Name::CurrentTime) => Some(Seen::Number(request.now)),
            Key::Plain(Name::EpochTime) => Some(Seen::Number(request.now / 1000)),
            Key::Plain(Name::Bucket) => request.resource.split('/').next().map(Seen::Text),
            Key::Plain(Name::ObjectKey) => request.resource.split_once('/').map(|(_, key)| Seen::Text(key)),
            Key::Plain(name) => request.asker.value_of(*name).map(Seen::Text),
            Key::ExistingTag(name) => request.tags?.get(name).map(|value| Seen::Text(value)),
            Key::RequestTag(_) => None,
        }
    }

    /// Whether it keeps a statement from being public: it names users, or networks no wider than S3 accepts as such.
    pub fn names_the_few(&self) -> bool {
        let is_narrow = |net: &IpNet| net.prefix_len() >= if net.addr().is_ipv4() { 8 } else { 32 };
        let is_few = match (&self.key, &self.test) {
            (_, Test::Within(networks)) => networks.iter().all(is_narrow),
            (Key::Plain(name), Test::Like(patterns))
                if name.is_of_asker() && *name != Name::PrincipalType =>
            {
                patterns.iter().all(Pattern::is_plain_text)
            }
            _ => false,
        };
        is_few && !self.is_negated && !self.if_absent
    }
}

impl Test {
    /// There is none if the operator is unknown, or is for another kind of key.
    fn parse(operator: &str, kind: Kind, texts: &[String]) -> Result<Option<Self>, String> {
        let values = |kind| texts.iter().map(|text| Value::parse(text, kind)).collect::<Result<Vec<_>, _>>();
        let lower = || Vec::from_iter(texts.iter().map(|text| text.to_lowercase()));
        let patterns = |has_wildcards| {
            texts.iter().map(|text| Pattern::parse(text, has_wildcards)).collect::<Result<_, _>>()
        };
        let comparison = match kind {
            Kind::Number => operator.strip_prefix("Numeric"),
            Kind::Time => operator.strip_prefix("Date"),
            _ => None,
        };
        Ok(Some(match (operator, kind, comparison.and_then(comparison_named)) {
            ("StringEquals", Kind::Text, _) => Self::Like(patterns(false)?),
            ("StringLike", Kind::Text, _) => Self::Like(patterns(true)?),
            ("StringEqualsIgnoreCase", Kind::Text, _) if texts.iter().any(|text| text.contains("${")) => {
                return Err("a test that ignores case takes no variables".into());
            }
            ("StringEqualsIgnoreCase", Kind::Text, _) => Self::EqualInAnyCase(lower()),
            ("Bool" | "StringEquals", Kind::Boolean, _) => {
                values(kind).map(|_| Self::EqualInAnyCase(lower()))?
            }
            ("Null", ..) if texts.len() == 1 => {
                values(Kind::Boolean).map(|_| Self::Present(lower()[0] == "false"))?
            }
            ("IpAddress", Kind::Address, _) => {
                Self::Within(texts.iter().map(|text| network(text)).collect::<Result<_, _>>()?)
            }
            (.., Some(accepts)) => {
                let number = |value| if let Value::Number(number) = value { Some(number) } else { None };
                Self::Compare(accepts, values(kind)?.into_iter().filter_map(number).collect())
            }
            _ => return Ok(None),
        }))
    }

    fn passes(&self, seen: Seen, request: &Request) -> Option<bool> {
        Some(match (self, seen) {
            (Self::Present(passes), _) => *passes,
            (Self::Like(patterns), Seen::Text(text)) => any_fits(patterns, text, request.asker)?,
            (Self::EqualInAnyCase(all), Seen::Text(text)) if text.is_ascii() => {
                all.iter().any(|own| own.eq_ignore_ascii_case(text))
            }
            (Self::EqualInAnyCase(all), Seen::Text(text)) => all.contains(&text.to_lowercase()),
            (Self::Compare(accepts, all), Seen::Number(number)) => {
                all.iter().any(|own| accepts(number.cmp(own)))
            }
            (Self::Within(networks), Seen::Address(address)) => {
                networks.iter().any(|net| net.contains(&address))
            }
            _ => false,
        })
    }
}

impl<'a> Seen<'a> {
    fn of(value: &'a Value) -> Self {
        match value {
            Value::Text(text) => Self::Text(text),
            Value::Number(number) => Self::Number(*number),
            Value::Address(address) => Self::Address(*address),
        }
    }
}

fn comparison_named(name: &str) -> Option<fn(Ordering) -> bool> {
    Some(match name {
        "Equals" => Ordering::is_eq,
        "LessThan" => Ordering::is_lt,
        "LessThanEquals" => Ordering::is_le,
        "GreaterThan" => Ordering::is_gt,
        "GreaterThanEquals" => Ordering::is_ge,
        _ => return None,
    })
}

/// A bare address is a network of one.
pub fn network(text: &str) -> Result<IpNet, String> {
    let parsed = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    parsed.ok_or_else(|| format!("{text:?} is neither an IP address nor a network such as 10.0.0.0/8"))
}
