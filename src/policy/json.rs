//! JSON as a policy needs it. A field that comes twice is refused, where `serde_json` would drop the first.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// Numbers and booleans mean the same with and without quotes.
pub enum Json {
    Text(String),
    List(Vec<Json>),
    Object(Fields),
}

pub struct Fields(pub BTreeMap<String, Json>);

impl Json {
    pub fn parse(text: &str) -> Result<Self, String> {
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| format!("the JSON is not valid: {error}"))
    }

    pub fn into_fields(self, what: &str) -> Result<Fields, String> {
        let Self::Object(fields) = self else { return Err(format!("{what} must be an object")) };
        Ok(fields)
    }

    pub fn into_text(self, what: &str) -> Result<String, String> {
        let Self::Text(text) = self else { return Err(format!("{what} must be text")) };
        Ok(text)
    }

    /// One value stands for a list of one.
    pub fn into_list(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            single => vec![single],
        }
    }

    /// There is at least one.
    pub fn into_texts(self, what: &str) -> Result<Vec<String>, String> {
        match self.into_list() {
            items if items.is_empty() => Err(format!("{what} is empty")),
            items => items.into_iter().map(|item| item.into_text(what)).collect(),
        }
    }
}

impl Fields {
    pub fn take(&mut self, name: &str) -> Option<Json> {
        self.0.remove(name)
    }

    /// The field or its opposite, such as `NotAction`, and whether it is the opposite.
    pub fn take_either(&mut self, name: &str) -> Result<Option<(Json, bool)>, String> {
        match (self.take(name), self.take(&format!("Not{name}"))) {
            (Some(_), Some(_)) => Err(format!("it has both {name} and Not{name}")),
            (plain, opposite) => Ok(plain.map(|json| (json, false)).or(opposite.map(|json| (json, true)))),
        }
    }

    /// Fails if any was not taken.
    pub fn finish(self, what: &str) -> Result<(), String> {
        self.0.keys().next().map_or(Ok(()), |name| Err(format!("{what} has no field {name:?}")))
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

macro_rules! as_text {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Json, E> {
            Ok(Json::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for Reader {
    type Value = Json;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("text, a list or an object")
    }

    as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some((name, value)) = entries.next_entry::<String, Json>()? {
            if fields.insert(name.clone(), value).is_some() {
                return Err(A::Error::custom(format!("the field {name:?} comes twice")));
            }
        }
        Ok(Json::Object(Fields(fields)))
    }
}
