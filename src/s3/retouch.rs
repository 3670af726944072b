//! Correcting the XML of the answers that `s3s` writes otherwise than S3 does.
//!
//! All text in it is escaped, so a tag can be found by looking for it.

/// An operation leaves this among the extensions of its answer.
#[derive(Debug, Clone)]
pub enum Retouch {
    /// The ETag among an object's attributes has no quotes.
    BareEtag,
    /// Whether each entry of a listing is a delete marker. `s3s` puts those first, and clients such as `mc` go by the order.
    MarkersAt(Vec<bool>),
}

impl Retouch {
    pub fn apply(&self, xml: &str) -> String {
        match self {
            Self::BareEtag => xml.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>"),
            Self::MarkersAt(are_markers) => {
                let (rest, markers) = take_elements(xml, "DeleteMarker");
                let (mut rest, versions) = take_elements(&rest, "Version");
                let mut kinds = [versions.into_iter(), markers.into_iter()];
                let entries: String = are_markers
                    .iter()
                    .filter_map(|&is_marker| kinds[usize::from(is_marker)].next())
                    .collect();
                rest.insert_str(rest.rfind("</").unwrap_or(rest.len()), &entries);
                rest
            }
        }
    }
}

/// The document without the run of elements of this name, and those elements.
fn take_elements(xml: &str, name: &str) -> (String, Vec<String>) {
    let close = format!("</{name}>");
    let Some((start, last)) = xml.find(&format!("<{name}>")).zip(xml.rfind(&close)) else {
        return (xml.into(), Vec::new());
    };
    let end = last + close.len();
    ([&xml[..start], &xml[end..]].concat(), xml[start..end].split_inclusive(&close).map(Into::into).collect())
}
