use s3s::dto::*;
use s3s::xml::{Serialize, Serializer};

use super::*;

const SAMPLES: [&str; 7] = [
    r#"<?xml version="1.0" encoding="UTF-8"?><LifecycleConfiguration xmlns="a"><Rule><ID>a&amp;b</ID><Status>Enabled</Status><Filter><And><Prefix>logs/</Prefix><Tag><Key>k</Key><Value>v</Value></Tag><ObjectSizeGreaterThan>1000</ObjectSizeGreaterThan></And></Filter><Expiration><Days>1095</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>3</NoncurrentDays></NoncurrentVersionExpiration></Rule></LifecycleConfiguration>"#,
    "<Delete>\n <Object><Key><![CDATA[a<b]]></Key><VersionId>null</VersionId></Object><s:Object><Key>&#x1F600;</Key></s:Object><Quiet>true</Quiet></Delete>",
    "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention><Mode>COMPLIANCE</Mode><Days>30</Days></DefaultRetention></Rule></ObjectLockConfiguration>",
    "<CompleteMultipartUpload><Part><PartNumber>12</PartNumber><ChecksumCRC32>AA==</ChecksumCRC32></Part><!-- a --></CompleteMultipartUpload>",
    "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod><MaxAgeSeconds>60</MaxAgeSeconds></CORSRule></CORSConfiguration>",
    "<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>",
    "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
];

const WORDS: [&str; 14] = [
    "<Days>7</Days>",
    "<Prefix>a</Prefix>",
    "<Filter/>",
    "<Rule/>",
    "<Key>b</Key>",
    "<Other>1</Other>",
    "<Status>Suspended</Status>",
    "<![CDATA[ 1 ]]>",
    "<!--",
    "&#49;",
    "&lt;",
    "text",
    "<a b='c'>",
    "<!DOCTYPE a>",
];

/// What `s3s` makes of a document, written out again.
fn as_understood<T: for<'a> Deserialize<'a> + Serialize>(plain: &str) -> Option<String> {
    let (value, mut written) = (T::deserialize(&mut Deserializer::new(plain.as_bytes())).ok()?, Vec::new());
    value.serialize(&mut Serializer::new(&mut written)).unwrap();
    Some(String::from_utf8(written).unwrap())
}

/// Each element that has text, with that text, in no order.
fn texts(plain: &str) -> Vec<String> {
    let pieces = plain.split('<').filter(|piece| !piece.ends_with('>') && !piece.is_empty());
    let mut texts =
        Vec::from_iter(pieces.map(|piece| quick_xml::escape::unescape(piece).unwrap().into_owned()));
    texts.sort();
    texts
}

#[test]
fn fuzz_all_that_a_document_says_reaches_its_operation() {
    let readers = [
        as_understood::<BucketLifecycleConfiguration>,
        as_understood::<Delete>,
        as_understood::<ObjectLockConfiguration>,
        as_understood::<CompletedMultipartUpload>,
        as_understood::<CORSConfiguration>,
        as_understood::<Tagging>,
        as_understood::<VersioningConfiguration>,
    ];
    crate::fuzz::run("XML", &SAMPLES.map(str::as_bytes), &WORDS, |input, _| {
        let Ok(plain) = simplify(input) else { return false };
        assert!(plain.len() <= 5 * input.len());
        let Some(understood) = readers.iter().find_map(|read| read(&plain)) else { return false };
        assert_eq!(texts(&understood), texts(&plain));
        true
    });
}
