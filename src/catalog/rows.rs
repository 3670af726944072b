//! Values on their way into statements, and out of rows.

use std::fmt::Display;
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row;
use sqlx::any::AnyRow;

use super::error::{CatalogError, Result};

/// The rows in a page of any listing that the service walks through.
pub const PAGE: i64 = 512;

/// A statement that has a table between its two parts. The table has a row for each element of the
/// JSON array `$1`. Each element is an array, whose fields are `value ->> 0` and so on.
macro_rules! with_list {
    ($catalog:expr, $before:expr, $after:expr) => {
        sqlx::query(match $catalog.is_shared() {
            true => concat!($before, " json_array_elements(CAST($1 AS JSON)) ", $after),
            false => concat!($before, " json_each($1) ", $after),
        })
    };
}
pub(super) use with_list;

/// Single values as the `$1` of [`with_list`].
pub fn list_of(values: &[impl Serialize]) -> String {
    to_json(&values.iter().map(|value| [value]).collect::<Vec<_>>())
}

pub fn cursor(after: Option<impl Into<String>>) -> String {
    after.map(Into::into).unwrap_or_default()
}

pub fn number(row: &AnyRow, column: &str) -> Result<u64> {
    Ok(row.try_get::<i64, _>(column)? as u64)
}

pub fn parsed<T: FromStr<Err: Display>>(row: &AnyRow, column: &str) -> Result<T> {
    let text: &str = row.try_get(column)?;
    text.parse().map_err(|error| CatalogError::Damaged(format!("a row's {column}: {error}")))
}

/// One column of each row.
pub fn all_parsed<T: FromStr<Err: Display>>(rows: &[AnyRow], column: &str) -> Result<Vec<T>> {
    rows.iter().map(|row| parsed(row, column)).collect()
}

pub fn from_json<T: DeserializeOwned>(row: &AnyRow, column: &str) -> Result<T> {
    serde_json::from_str(row.try_get(column)?)
        .map_err(|error| CatalogError::Damaged(format!("a row's {column}: {error}")))
}

pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the catalog's values have only text and numbers")
}
