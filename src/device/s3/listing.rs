//! Listings from a bucket that others write to as well, and from servers that page badly.

use std::io;

use object_store::path::Path;

/// Takes out of a page what `object_store` cannot parse, since one key such as `00//x` would fail all of it.
pub(super) fn without_foreign_keys(page: &[u8]) -> io::Result<Vec<u8>> {
    let page = String::from_utf8_lossy(page);
    let is_truncated = text_of(&page, "IsTruncated").is_some_and(|flag| flag.trim() == "true");
    if is_truncated && text_of(&page, "NextContinuationToken").is_none_or(|token| token.trim().is_empty()) {
        return Err(io::Error::other("the server cut a listing short, and gave no way to go on"));
    }
    let is_path = |key: &str| quick_xml::escape::unescape(key).is_ok_and(|key| Path::parse(key).is_ok());
    let objects = retain(&page, "CommonPrefixes", |_| false);
    Ok(retain(&objects, "Contents", |object| text_of(object, "Key").is_none_or(is_path)).into())
}

/// A `<` in a key is always escaped, so no key can pass for a tag.
fn text_of<'a>(document: &'a str, element: &str) -> Option<&'a str> {
    Some(document.split_once(&format!("<{element}>"))?.1.split_once(&format!("</{element}>"))?.0)
}

fn retain(mut document: &str, element: &str, is_wanted: impl Fn(&str) -> bool) -> String {
    let (start, end, mut kept) = (format!("<{element}>"), format!("</{element}>"), String::new());
    while let Some((before, rest)) = document.split_once(&start)
        && let Some((contents, after)) = rest.split_once(&end)
    {
        kept += before;
        if is_wanted(contents) {
            kept.extend([&start, contents, &end]);
        }
        document = after;
    }
    kept + document
}

/// Notices tokens that go round in a circle of any length, by Brent's method.
#[derive(Default)]
pub(super) struct Pages {
    count: u64,
    landmark: String,
}

impl Pages {
    /// The token to go on with, if any. Some servers end with an empty one.
    pub fn follow(&mut self, token: Option<String>) -> io::Result<Option<String>> {
        let Some(token) = token.filter(|token| !token.is_empty()) else { return Ok(None) };
        if token == self.landmark {
            return Err(io::Error::other("the server lists the same pages again and again"));
        }
        self.count += 1;
        if self.count.is_power_of_two() {
            self.landmark.clone_from(&token);
        }
        Ok(Some(token))
    }
}
