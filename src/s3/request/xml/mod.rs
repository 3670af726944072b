//! Rewriting a request's XML as plain elements and text.
//!
//! `s3s` drops CDATA and elements with a prefix, and refuses some character references. It would then
//! delete another key than the one that was named, or overlook a condition.

use quick_xml::Reader;
use quick_xml::escape::{partial_escape, resolve_xml_entity};
use quick_xml::events::{BytesDecl, BytesRef, Event};
use s3s::{S3Error, S3Result, s3_error};

use crate::service::MAX_PARTS;

/// However short an entry of a list is written, it takes hundreds of bytes once it is parsed.
const MAX_ENTRIES: usize = MAX_PARTS as usize;
const MAX_ELEMENTS: usize = 10 * MAX_ENTRIES;

pub fn simplify(document: &[u8]) -> S3Result<String> {
    let document = str::from_utf8(document).map_err(|_| malformed("it is not UTF-8"))?;
    let mut reader = Reader::from_str(document);
    reader.config_mut().expand_empty_elements = true;
    let mut plain = String::with_capacity(document.len());
    let mut depth = 0_usize;
    let mut entries = 0;
    let mut elements = 0;
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(start) => {
                depth += 1;
                elements += 1;
                entries += usize::from(depth == 2);
                if entries > MAX_ENTRIES || elements > MAX_ELEMENTS {
                    return Err(malformed("it has too many elements"));
                }
                let name = start.local_name();
                let [name, attributes] = [name.as_ref(), start.attributes_raw()].map(String::from_utf8_lossy);
                plain.extend(["<", &name, &attributes, ">"]);
            }
            Event::End(end) => {
                depth = depth.saturating_sub(1);
                plain.extend(["</", &String::from_utf8_lossy(end.local_name().as_ref()), ">"]);
            }
            Event::Text(text) => plain += &partial_escape(text.xml10_content().map_err(malformed)?),
            Event::CData(text) => plain += &partial_escape(text.xml10_content().map_err(malformed)?),
            Event::GeneralRef(reference) => plain += &partial_escape(resolve(&reference)?),
            Event::Decl(declaration) if !document.is_ascii() => check_encoding(&declaration)?,
            Event::DocType(_) => return Err(malformed("it has a DOCTYPE")),
            Event::Decl(_) | Event::Comment(_) | Event::PI(_) | Event::Empty(_) => {}
            Event::Eof => return Ok(plain),
        }
    }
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
            ("\u{feff}<?xml version='1.0' encoding='utf-8'?><s:K a='b'/>", "<K a='b'></K>"),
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
            "<?xml version='1.0' encoding='ISO-8859-1'?><K>é</K>",
            &too_many,
        ] {
            assert_eq!(simplify(written.as_bytes()).unwrap_err().code().as_str(), "MalformedXML");
        }
    }
}
