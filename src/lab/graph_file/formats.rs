//! Telling the forms apart in which graph tools write a graph, and finding the lines that matter in each.

use anyhow::{Result, bail, ensure};

/// How formats that are not read begin, or what they hold near their start.
const UNREAD: [(&str, &str); 6] = [
    ("<graphml", "GraphML"),
    ("<gexf", "GEXF"),
    ("<?xml", "XML"),
    ("graph [", "GML"),
    ("graph\n[", "GML"),
    ("*matrix", "a Pajek matrix"),
];

const PACKED: [(&[u8], &str); 4] = [
    (b"\x1f\x8b", "it is compressed; unpack it with gunzip"),
    (b"BZh9", "it is compressed; unpack it with bunzip2"),
    (b"PK\x03\x04", "it is a zip archive or a workbook; unpack it, or save the sheet as CSV"),
    (b"\x93NUMPY", "it is a NumPy array; write it with numpy.savetxt"),
];

const ADVICE: &str = "write one edge on each line, such as `0,1`, as networkx.write_edgelist does";

/// The text of a file in any common encoding, with plain line ends.
pub fn decode(bytes: &[u8]) -> Result<String> {
    if let Some((_, advice)) = PACKED.iter().find(|(start, _)| bytes.starts_with(start)) {
        bail!("{advice}");
    }
    // A byte-order mark overrides this. Names only need to stay distinct, which any code page does.
    let guess = if str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
    let text = guess.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_end_matches(['\0', '\x1a']);
    ensure!(!text.contains('\0'), "it is not text, or is UTF-16 without a byte-order mark; save it as UTF-8");
    Ok(text.to_owned())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Rows of vertices or of a matrix, perhaps under titles, a header or a line of counts.
    Plain,
    /// A vertex, a colon, and its neighbours.
    Lists,
    MarketArray {
        is_symmetric: bool,
    },
    Dimacs,
    Dot,
    Pajek,
}

impl Format {
    pub fn of(text: &str) -> Result<Self> {
        let start = text[..text.floor_char_boundary(1 << 16)].trim_start().to_lowercase();
        let banner = start.lines().next().filter(|line| line.starts_with("%%matrixmarket"));
        if let Some(banner) = banner.filter(|banner| banner.contains(" array")) {
            return Ok(Self::MarketArray { is_symmetric: !banner.contains("general") });
        }
        let lines = || start.lines().map(str::trim).filter(|line| !line.starts_with(['#', '%', '/']));
        let words = |line: &str| line.split_whitespace().map(String::from).collect::<Vec<_>>();
        let is_problem =
            |line| matches!(&words(line)[..], [p, .., edges] if p == "p" && edges.parse::<u64>().is_ok());
        let is_dot = |line: &str| ["graph", "digraph", "strict "].iter().any(|word| line.starts_with(word));
        let first = lines().find(|line| !line.is_empty()).unwrap_or_default();
        if is_dot(first) && start.contains('{') && (start.contains("--") || start.contains("->")) {
            return Ok(Self::Dot);
        }
        let uncommented = lines().collect::<Vec<_>>().join("\n");
        if let Some((_, name)) = UNREAD.iter().find(|(mark, _)| uncommented.contains(mark)) {
            bail!("it is {name}, which is not read; {ADVICE}");
        }
        let is_nested = first.starts_with('{') || first == "[" || first.matches(['[', '(']).count() > 2;
        ensure!(!is_nested, "it is JSON or a nested list, which is not read; {ADVICE}");
        let is_tagged_edge = |line| matches!(&words(line)[..], [tag, _, _] if tag == "e");
        let is_list = |line: &&str| {
            line.split_once(':').is_some_and(|(vertex, rest)| {
                words(vertex).len() == 1
                    && (rest.starts_with([' ', '\t', '[']) || vertex.parse::<u64>().is_ok())
            })
        };
        let filled = || lines().filter(|line| !line.is_empty());
        Ok(match first {
            _ if lines().any(|line| words(line).len() == 4 && is_problem(line)) => Self::Dimacs,
            _ if is_tagged_edge(first) && lines().take(3).all(is_tagged_edge) => Self::Dimacs,
            _ if lines().any(|line| line.starts_with("*vertices")) => Self::Pajek,
            _ if 2 * filled().filter(is_list).count() > filled().count() => Self::Lists,
            _ => Self::Plain,
        })
    }

    /// The numbered parts of the text that may hold an edge, or in DIMACS the counts.
    pub fn edge_lines(self, text: &str) -> impl Iterator<Item = (&str, usize)> {
        let mut is_in_edges = false;
        let statements = text.split('\n').zip(1..).flat_map(move |(line, number)| {
            line.split(move |mark| self == Self::Dot && ";{}".contains(mark))
                .map(move |part| (part.trim_end(), number))
        });
        statements.filter_map(move |(line, number)| {
            let tagged = line.trim_start().split_once(char::is_whitespace);
            let edge = match self {
                Self::Plain | Self::Lists | Self::MarketArray { .. } => line,
                Self::Dimacs => match tagged? {
                    ("e" | "a", ends) => ends,
                    ("p", problem) => problem.trim_start_matches(|letter: char| !letter.is_ascii_digit()),
                    _ => return None,
                },
                Self::Dot => {
                    line.split('[').next().filter(|edge| edge.contains("--") || edge.contains("->"))?
                }
                Self::Pajek if line.starts_with('*') => {
                    is_in_edges =
                        ["*edges", "*arcs"].iter().any(|name| line.to_lowercase().starts_with(name));
                    return None;
                }
                Self::Pajek => is_in_edges.then_some(line)?,
            };
            Some((edge, number))
        })
    }
}

/// Splits off the attributes that networkx writes after an edge, and returns the weight among them.
pub fn without_attributes(line: &str) -> (&str, Option<&str>) {
    let Some((edge, attributes)) = line.split_once('{').filter(|(_, rest)| rest.contains('}')) else {
        return (line, None);
    };
    let after_name =
        ["'weight':", "\"weight\":"].iter().find_map(|name| Some(attributes.split_once(name)?.1));
    let weight = after_name.and_then(|rest| rest.split([',', '}']).next());
    // NumPy's numbers are written as `np.float64(1.0)`.
    let bare =
        weight.and_then(|weight| weight.rsplit('(').next()).map(|weight| weight.trim_matches([' ', ')']));
    (edge.trim_end_matches([' ', '"']), bare)
}
