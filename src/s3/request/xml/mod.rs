//! Checking a request's XML against what its operation knows, and rewriting it as plain elements and text.
//!
//! `s3s` cuts a number at its first other character, and passes over stray text, unknown elements, CDATA and
//! elements with a prefix. It would then delete another key than the one that was named, or overlook a condition.

#[cfg(test)]
mod fuzz;
mod schema;

use quick_xml::Reader;
use quick_xml::escape::{partial_escape, resolve_xml_entity};
use quick_xml::events::{BytesDecl, BytesRef, BytesStart, Event};
use s3s::dto::{TagSet, Tagging};
use s3s::xml::{Deserialize, Deserializer};
use s3s::{S3Error, S3Result, s3_error};
use schema::Content;

use crate::s3::metadata::with_zone;
use crate::service::MAX_PARTS;

/// However short an entry of a list is written, it takes hundreds of bytes once it is parsed.
const MAX_ENTRIES: usize = MAX_PARTS as usize;
const MAX_ELEMENTS: usize = 10 * MAX_ENTRIES;
const MAX_DEPTH: usize = 16;

/// Namespaces are the only use that a document has for attributes, and looking for one that comes twice is quadratic.
const MAX_ATTRIBUTES: usize = 8;

/// The document so far.
#[derive(Default)]
struct Plain {
    text: String,
    /// The outermost first.
    open: Vec<Element>,
    entries: usize,
    elements: usize,
}

struct Element {
    name: String,
    content: Content,
    /// Where its content begins in the plain text.
    start: usize,
    /// Those of its children so far that may come only once.
    had: Vec<&'static str>,
}

/// Only a `Grantee` keeps an attribute, and all text is escaped, so a tag can be found by looking for it.
pub fn simplify(document: &[u8]) -> S3Result<String> {
    let document = str::from_utf8(document).map_err(|_| malformed("it is not UTF-8"))?;
    let mut reader = Reader::from_str(document);
    reader.config_mut().expand_empty_elements = true;
    let mut plain = Plain { text: String::with_capacity(document.len()), ..Plain::default() };
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(start) => plain.begin(&start)?,
            Event::End(_) => plain.end()?,
            Event::Text(text) => plain.add(&text.xml10_content().map_err(malformed)?)?,
            Event::CData(text) => plain.add(&text.xml10_content().map_err(malformed)?)?,
            Event::GeneralRef(reference) => plain.add(&resolve(&reference)?)?,
            Event::Decl(declaration) if !document.is_ascii() => check_encoding(&declaration)?,
            Event::DocType(_) => return Err(malformed("it has a DOCTYPE")),
            Event::Decl(_) | Event::Comment(_) | Event::PI(_) | Event::Empty(_) => {}
            Event::Eof if plain.open.is_empty() => return Ok(plain.text),
            Event::Eof => return Err(malformed("it ends within an element")),
        }
    }
}

/// Those of a document `Tagging`.
pub fn tag_set(document: &[u8]) -> S3Result<TagSet> {
    tags_in_plain(simplify(document)?.as_bytes())
}

/// What stands in the first element of this name, in a plain document.
pub fn text_of<'a>(plain: &'a [u8], element: &str) -> Option<&'a str> {
    Some(str::from_utf8(plain).ok()?.split_once(&format!("<{element}>"))?.1.split_once('<')?.0)
}

pub fn tags_in_plain(plain: &[u8]) -> S3Result<TagSet> {
    let tagging = Tagging::deserialize(&mut Deserializer::new(plain));
    Ok(tagging.map_err(|_| malformed("it is not a set of tags"))?.tag_set)
}

/// Those in a plain `CreateBucketConfiguration`, which `s3s` does not know of.
pub fn tags_of_new_bucket(plain: &[u8]) -> S3Result<TagSet> {
    let plain = String::from_utf8_lossy(plain);
    let tags = plain.split_once("<Tags>").and_then(|(_, rest)| rest.split_once("</Tags>"));
    let Some((tags, _)) = tags else { return Ok(TagSet::new()) };
    // A bare carriage return would now be read as a line feed.
    tag_set(format!("<Tagging><TagSet>{}</TagSet></Tagging>", tags.replace('\r', "&#13;")).as_bytes())
}

impl Plain {
    fn begin(&mut self, tag: &BytesStart) -> S3Result<()> {
        self.elements += 1;
        self.entries += usize::from(self.open.len() == 1);
        if self.entries > MAX_ENTRIES || self.elements > MAX_ELEMENTS || self.open.len() == MAX_DEPTH {
            return Err(malformed("it has too many elements"));
        }
        let name = String::from_utf8_lossy(tag.local_name().as_ref()).into_owned();
        if !is_word(name.as_bytes()) {
            return Err(malformed(format!("{name:?} is no element's name")));
        }
        let name = if self.open.is_empty() { schema::usual_root(&name).into() } else { name };
        let content = match self.open.last_mut() {
            Some(parent) => parent.admit(&name)?,
            None if self.elements == 1 => schema::of_root(&name),
            None => return Err(malformed(format!("{name} follows its end"))),
        };
        let kind = kind_among_attributes(tag, &name)?;
        self.text.extend(["<", &name, &kind, ">"]);
        self.open.push(Element { name, content, start: self.text.len(), had: Vec::new() });
        Ok(())
    }

    fn add(&mut self, text: &str) -> S3Result<()> {
        match self.open.last() {
            None | Some(Element { content: Content::Elements(_), .. }) if text.trim_ascii().is_empty() => {}
            None => return Err(malformed("it has text outside its elements")),
            Some(Element { content: Content::Elements(_), name, .. }) => {
                return Err(malformed(format!("{name} takes elements, and not the text {text:?}")));
            }
            Some(_) => self.text += &partial_escape(text),
        }
        Ok(())
    }

    fn end(&mut self) -> S3Result<()> {
        let Element { name, content, start, .. } =
            self.open.pop().ok_or_else(|| malformed("it closes what is not open"))?;
        let given = self.text[start..].trim_ascii();
        let unfit = |wanted: &str| malformed(format!("{name} must be {wanted}, and not {given:?}"));
        let value = match content {
            Content::Number => Some(given.parse::<i64>().map_err(|_| unfit("a whole number"))?.to_string()),
            Content::Time => Some(with_zone(given).ok_or_else(|| unfit("a time in ISO 8601"))?),
            Content::Boolean | Content::Off(_) => {
                match (given.to_ascii_lowercase().parse().map_err(|_| unfit("true or false"))?, content) {
                    (true, Content::Off(feature)) => return Err(lacking(feature, &name)),
                    (is_true, _) => Some(is_true.to_string()),
                }
            }
            _ => None,
        };
        if let Some(value) = value {
            self.text.replace_range(start.., &value);
        }
        self.text.extend(["</", &name, ">"]);
        Ok(())
    }
}

impl Element {
    /// The content of a child of this name, if it may come now.
    fn admit(&mut self, child: &str) -> S3Result<Content> {
        let children = match self.content {
            Content::Anything => return Ok(Content::Anything),
            Content::Elements(children) => children,
            _ => &[],
        };
        match children.iter().find(|(name, _)| name.trim_end_matches('*') == child) {
            None => Err(malformed(format!("{} takes no element {child}", self.name))),
            Some((_, Content::Lacking(feature))) => Err(lacking(feature, child)),
            Some((name, _)) if self.had.contains(name) => {
                Err(malformed(format!("{} takes only one {child}", self.name)))
            }
            Some(&(name, content)) => {
                self.had.extend((!name.ends_with('*')).then_some(name));
                Ok(content)
            }
        }
    }
}

/// The type of a `Grantee`, as `s3s` wants it written. Any other attribute would go unheard.
fn kind_among_attributes(tag: &BytesStart, element: &str) -> S3Result<String> {
    let mut kind = String::new();
    for (count, attribute) in tag.attributes().enumerate() {
        let attribute = attribute.map_err(malformed)?;
        let (name, value) = (attribute.key.local_name(), &attribute.value);
        match name.as_ref() {
            _ if count == MAX_ATTRIBUTES => return Err(malformed("it has too many attributes")),
            _ if attribute.key.as_namespace_binding().is_some() => {}
            b"schemaLocation" => {}
            b"type" if element == "Grantee" && is_word(value) => {
                kind = format!(r#" xsi:type="{}""#, String::from_utf8_lossy(value));
            }
            name => {
                return Err(malformed(format!("{element} takes no attribute {}", name.escape_ascii())));
            }
        }
    }
    Ok(kind)
}

fn is_word(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_alphanumeric)
}

fn lacking(feature: &str, element: &str) -> S3Error {
    s3_error!(NotImplemented, "{feature} are not supported, so the element {element} cannot be honoured")
}

fn resolve(reference: &BytesRef) -> S3Result<String> {
    if let Some(character) = reference.resolve_char_ref().map_err(malformed)? {
        return Ok(character.into());
    }
    let entity = resolve_xml_entity(&reference.decode().map_err(malformed)?);
    entity.map(Into::into).ok_or_else(|| malformed("it refers to an unknown entity"))
}

fn check_encoding(declaration: &BytesDecl) -> S3Result<()> {
    match declaration.encoding().transpose().map_err(malformed)? {
        Some(name) if !name.eq_ignore_ascii_case(b"UTF-8") => Err(malformed("its encoding must be UTF-8")),
        _ => Ok(()),
    }
}

fn malformed(cause: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedXML, "the request's XML is not valid: {:.200}", cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_text_comes_out_the_same() {
        for (written, plain) in [
            ("<K>a<![CDATA[b<&]]>c</K>", "<K>ab&lt;&amp;c</K>"),
            ("<K>&#128512;&#x1F600;&#x26;amp;&quot;</K>", "<K>😀😀&amp;amp;\"</K>"),
            ("<K> a<!-- b --><?c d?>e </K>", "<K> ae </K>"),
            ("<K>a\r\nb&#13;&#10;&#1;</K>", "<K>a\nb\r\n\u{1}</K>"),
            ("\u{feff}<?xml version='1.0' encoding='utf-8'?><s:K xmlns:s='b'/>", "<K></K>"),
            ("<Delete>\n <Quiet> True </Quiet>\n</Delete>\n", "<Delete><Quiet>true</Quiet></Delete>"),
        ] {
            assert_eq!(simplify(written.as_bytes()).unwrap(), plain);
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        let too_many = format!("<L>{}</L>", "<Part/>".repeat(MAX_ENTRIES + 1));
        for written in [
            "<!DOCTYPE K [<!ENTITY lt 'b'>]><K>&lt;</K>",
            "<K>&other;</K>",
            "<K>&#xD800;</K>",
            "<K>a&b</K>",
            "<K>a</L>",
            "<K>a",
            "<K/><K/>",
            "a<K/>",
            "<K a='b'/>",
            "<?xml version='1.0' encoding='ISO-8859-1'?><K>é</K>",
            &too_many,
        ] {
            assert_eq!(simplify(written.as_bytes()).unwrap_err().code().as_str(), "MalformedXML");
        }
    }
}
