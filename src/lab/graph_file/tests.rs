use super::*;
use crate::code::{Graph, Side};

fn edges(bytes: &[u8]) -> Vec<(usize, usize)> {
    let graph = parse(bytes, 2).unwrap();
    let right = |position| graph.endpoint(position, Side::Right);
    (0..graph.edges()).map(right).map(|(vertex, label)| (vertex.index, label)).collect()
}

#[test]
fn every_way_of_saving_a_triangle_gives_the_same_graph() {
    let expected = [(1, 0), (2, 0), (0, 0), (2, 1), (0, 1), (1, 1)];
    for text in [
        "0,1\n0,2\n1,2",
        "a,,b\n0,,1\n0,,2\n1,,2\n",
        "\u{feff}source;target\r\n1;2\r\n1;3\r\n\r\n2;3\r\n;\r\n",
        "# a triangle\n0\t1\n0\t2 # closes\n% more\n1\t2\n",
        "Triangle 3 of 7\nnode a, node b\n\"0\", \"1\"\n0, 2\n1, 2\n",
        "  10   20 {}\r10 30 {}\r20 30 {}\r",
        "0.0e+00 1.0e+00\n0.0 2.0\n1 2\n",
        ",source,target,weight\n0,0,1,1.0\n1,0,2,1.0\n2,1,2,1.0\n",
        "c a triangle\nc p is next\np edge 3 3\ne 1 2\ne 1 3\ne 2 3\n",
        "p sp 3 6\na 1 2 1\na 1 3 1\na 2 1 1\na 2 3 1\na 3 1 1\na 3 2 1\n",
        "3 3\n0 1\n0 2\n1 2\n",
        "3 3\n1 2\n1 3\n2 3\n",
        "3\n0 1\n0 2\n1 2\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 3\n2 1\n3 1\n3 2\n",
        "0 1 {'weight': 1}\n0 2 {'color': 'red', 'weight': np.float64(1.0)}\n1 2 {'color': '#f00'}\n",
        "0,1\n0,1\n0,2\n1,2\n",
        "\t0\t1\n0\t0\t1\n1\t0\t2\n2\t1\t2\n",
        ",0,1\n0,0,1\n1,0,2\n2,1,2\n",
        "\"\",\"V1\",\"V2\"\n\"1\",1,2\n\"2\",1,3\n\"3\",2,3\n",
        "strict graph G {\n  0 [label=x];\n  0 -- 1 [color=red]; 0 -- 2;\n  1 -- 2\n}\n",
        "*Vertices 3\n1 a\n2 b\n3 c\n*Edges\n1 2 1.0\n1 3 1.0\n2 3 1.0\n",
        "0 1\n0 1\n0 2\n0 2\n1 2\n1 2\n",
        "one,other\nann,bo\nann,cy\nbo,cy\n",
        "source,target,note\n0,1,#N/A\n0,2,x\n1,2,y\n",
        "Bw",
        "0 2\n1 {}\n2 {}\n1 1\n2 {}\n2 0\n",
        ">>sparse6<<:BcN\n",
        "0: 1 2\n1: 0 2\n2: 0 1\n",
        "# lists: of names\na: [b, c]\nb: [c]\nc: []\n",
        "%%MatrixMarket matrix array integer symmetric\n3 3\n0\n1\n1\n0\n1\n0\n",
        "0 1\n0 2\n1 0\n1 2\n2 0\n2 1\n",
        "position,left,right,left_label,right_label\n0,0,1,0,0\n1,0,2,1,0\n2,1,0,0,0\n3,1,2,1,1\n4,2,0,0,1\n5,2,1,1,1\n",
    ] {
        assert_eq!(edges(text.as_bytes()), expected, "{text:?}");
    }
    let wide: Vec<u8> =
        "\u{feff}0\t1\r\n0\t2\r\n1\t2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(edges(&wide), expected);
}

#[test]
fn malformed_lists_name_the_line_and_the_cause() {
    for (text, expected) in [
        ("# nothing\n", "no edges"),
        ("0,1\n\n0,x\n1,2\n", "line 3: expected a whole number from 0 up, but found `x`"),
        ("0,x\n0,2\n1,2\n", "line 1: expected a whole number"),
        ("0,1\n0,-2\n", "line 2: expected a whole number"),
        ("0,1\n0,99999999999999999999\n", "line 2: expected a whole number"),
        ("0,1\n0\n1,2\n", "line 2: column 2 is missing"),
        (
            "0 1\n1 0\n2 3\n3 2\n",
            "has degree 1, but the graph must be regular of degree 2, the inner code's length; every edge is listed twice",
        ),
        ("p edge 4 9\ne 1 2\ne 3 4\ne 2 3\n", "line 1 announces 4 vertices and 9 edges, but 3 edges"),
        ("0 1 {'weight': 2}\n", "line 1: found `2` beside"),
        ("0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0\n0 0 1 0 1\n", "line 1 has 5 entries, but there are 4 rows"),
        ("0 .5 0 0 .5\n.5 0 .5 0 0\n0 .5 0 .5 0\n0 0 .5 0 .5\n.5 0 0 .5 0\n", "line 1: expected a whole"),
        ("%%MatrixMarket matrix array integer general\n2 2\n1\n1\n1\n", "announces 4 entries, but 3"),
        ("%%MatrixMarket matrix array integer general\n1 1\n99999999999\n", "more than 2097152 edges"),
        ("0: 1 2\n0: 1 2\n", "line 2: vertex `0` has a list already"),
        ("Dh\n", "5 vertices take 2 characters and it has 1"),
        ("Bw\nBw\n", "has 2 lines"),
        (">>graph6<<~~", "cut off"),
        (":~~~~~~~~", "vertex 0, counting from 0, has no edges"),
        ("Cw\n", "vertex 3, counting from 0, has no edges"),
        ("0,0\n0,1\n1,1\n1,2\n2,2\n2,3\n3,3\n", "left vertex 3, first seen on line 7, has degree 1"),
        ("#N/A,1\n0,2\n1,2\n", "line 1: `#N/A` is a spreadsheet's error"),
        ("0,1\n0,#REF!\n1,2\n", "line 2: `#REF!` is a spreadsheet's error"),
        ("a;b\na;c\nb;\"#DIV/0!\"\n", "line 3: `#DIV/0!` is a spreadsheet's error"),
        ("graph [\n  node [\n    id 0\n  ]\n]\n", "it is GML"),
        ("<?xml version='1.0'?>\n<graphml>\n", "it is GraphML"),
        ("[[0, 1], [0, 2], [1, 2]]", "it is JSON"),
        ("0,1,0.5\n", "line 1: found `0.5` beside"),
        ("0,1\n1,2\n", "vertex 0, first seen on line 1, has degree 1"),
        ("left,right,left_label,right_label\n0,0,0,0\n0,1,0,0\n", "line 3: left vertex 0 already has"),
        ("0\0,\x001\0\n\x001", "not text"),
    ] {
        let error = format!("{:#}", parse(text.as_bytes(), 2).unwrap_err());
        assert!(error.contains(expected), "{text:?}: {error}");
    }
}

fn lines<T>(items: impl IntoIterator<Item = T>, line: impl Fn(T) -> String) -> String {
    items.into_iter().map(|item| line(item) + "\n").collect()
}

fn joined(items: impl IntoIterator<Item = usize>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// Joining i to i + s for each s of a difference set gives a projective plane, whose λ is √(d − 1) / d.
#[test]
fn every_way_of_saving_a_bipartite_graph_keeps_its_lambda() {
    let near = |vertex: usize| [0, 1, 3, 9].map(|step| (vertex + step) % 13);
    let edges = || (0..13).flat_map(|left| near(left).map(|right| (left, right)));
    let entry = |left: usize, right: usize| usize::from(near(left).contains(&right));
    let both = |row: usize, column: usize| match (row.min(column), row.max(column)) {
        (left @ ..13, right @ 13..) => entry(left, right - 13),
        _ => 0,
    };
    let shared = lines(edges(), |(left, right)| format!("{} {}", left + 1, right + 1));
    for text in [
        shared.clone(),
        "0,1\n".to_owned() + &lines(edges(), |(left, right)| format!("{left},{right}")),
        format!("%%MatrixMarket matrix coordinate pattern general\n13 13 52\n{shared}"),
        lines(edges(), |(left, right)| format!("{left},{}", right + 13)),
        lines(edges(), |(left, right)| format!("{} {}", 2 * right, 2 * left + 1)),
        lines(edges(), |(left, right)| format!("p{left} l{right}\nl{right} p{left}")),
        lines(0..13, |left| joined((0..13).map(|right| entry(left, right)), " ")),
        lines(0..26, |row| joined((0..26).map(|column| both(row, column)), ",")),
        format!(",{}\n", joined(0..13, ","))
            + &lines(0..13, |left| {
                format!("{left},{}", joined((0..13).map(|right| entry(left, right)), ","))
            }),
        "%%MatrixMarket matrix array real general\n13 13\n".to_owned()
            + &lines(0..169, |cell| format!("{}.0e+00", entry(cell % 13, cell / 13))),
        lines(0..13, |left| format!("{left}: {}", joined(near(left), ", "))),
        lines(0..13, |left| format!("{left} {}", joined(near(left).map(|right| right + 13), " ")))
            + &lines(13..26, |right| right.to_string()),
        lines(0..13, |left| joined(near(left).into_iter().rev().cycle().skip(left).take(4), " ")),
        "26 52\n".to_owned()
            + &lines(0..26, |row| joined((1..=26).filter(|column| both(row, column - 1) == 1), " ")),
    ] {
        let graph = parse(text.as_bytes(), 4).unwrap_or_else(|error| panic!("{text}: {error:#}"));
        assert_eq!(graph.vertices(), 13, "{text}");
        assert!((graph.lambda() - 3f64.sqrt() / 4.0).abs() < 1e-6, "{text}: {}", graph.lambda());
    }
}
