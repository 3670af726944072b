use expect_test::expect_file;

use super::lift::vertex::{left_parity, right_parity};
use super::product::inner_encoding;
use super::program::{Program, Step};
use super::{Solver, reference};
use crate::code::algebra::{BitMatrix, ones};
use crate::code::cpu::simd::{InstructionSet, xor_into};
use crate::code::pinned::PinnedRandom;
use crate::code::{ArrayShape, CodeSpec, Codeword, GraphKind, Plane, Side, StoredCode, Vertex};

fn spec(inner: Plane, vertices: usize) -> CodeSpec {
    let graph = if vertices.is_power_of_two() { GraphKind::Ramanujan } else { GraphKind::Complete };
    CodeSpec { inner, graph, vertices }
}

fn array(data: usize, parity: usize) -> Plane {
    Plane::Array(ArrayShape::new(data, parity).unwrap())
}

fn encoded(spec: CodeSpec, symbol_size: usize) -> Codeword {
    let code = StoredCode::get(spec).unwrap();
    let mut random = PinnedRandom::new(1);
    let message: Vec<u8> = (0..code.dimension() * symbol_size).map(|_| random.draw() as u8).collect();
    let codeword = code.encode(&message, symbol_size).unwrap();
    assert!(codeword.message() == message);
    codeword
}

fn by_position(codeword: &Codeword) -> Vec<u8> {
    (0..codeword.code().length()).flat_map(|position| codeword.symbol(position).unwrap().to_vec()).collect()
}

/// Every line at every vertex, as positions.
fn checks(code: &StoredCode) -> impl Iterator<Item = Vec<usize>> {
    let graph = code.tanner().graph();
    let vertices = Side::BOTH
        .into_iter()
        .flat_map(|side| (0..graph.vertices()).map(move |index| Vertex { side, index }));
    vertices.flat_map(move |vertex| {
        code.lines()
            .lines()
            .iter()
            .map(move |line| line.iter().map(|&point| graph.position(vertex, point)).collect())
    })
}

fn meets_every_check(codeword: &Codeword) -> bool {
    let mut sum = vec![0; codeword.symbol_size()];
    checks(codeword.code()).all(|check| {
        check.iter().for_each(|&position| xor_into(&mut sum, codeword.symbol(position).unwrap()));
        sum.iter().all(|&byte| byte == 0)
    })
}

#[test]
fn every_line_at_every_vertex_sums_to_zero() {
    let cases = [
        (Plane::Ag8, 16, 1),
        (Plane::Ag8, 512, 130),
        (Plane::Ag8, 63, 1),
        (Plane::Ag8, 63, 65),
        (Plane::Ag16, 32, 87),
        (Plane::Ag16, 128, 3),
        (Plane::Ag16, 1024, 8),
        (Plane::Ag16, 255, 7),
        (Plane::Ag32, 32, 2),
        (array(12, 4), 4096, 1),
        (array(12, 4), 256, 256),
        (array(14, 2), 16, 171),
        (array(9, 6), 64, 600),
        (array(2, 14), 32, 64),
    ];
    for (inner, vertices, symbol_size) in cases {
        assert!(meets_every_check(&encoded(spec(inner, vertices), symbol_size)), "{inner:?} on {vertices}");
    }
}

#[test]
fn agrees_with_gaussian_elimination() {
    for vertices in [32, 63] {
        let codeword = encoded(spec(Plane::Ag8, vertices), 1);
        let code = codeword.code();
        let parity: Vec<usize> =
            (code.dimension()..code.length()).map(|slot| code.position_of_symbol(slot)).collect();
        let mut matrix = BitMatrix::from_supports(code.length(), checks(code));
        assert_eq!(matrix.eliminate(0, parity.iter().copied()), parity);
        assert_eq!(matrix.eliminate(parity.len(), 0..code.length()), [0usize; 0], "the dimension is exact");
        for (row, &position) in parity.iter().enumerate() {
            let sources = ones(matrix.row(row)).filter(|&source| source != position);
            let expected = sources.fold(0, |sum, source| sum ^ codeword.message()[code.slot(source)]);
            assert_eq!(codeword.symbol(position), Some(&[expected][..]));
        }
    }
}

#[test]
fn every_instruction_set_agrees_with_the_reference_encoder() {
    let sets = InstructionSet::to_test("the encoders");
    let cases = [
        (Plane::Ag8, 512, 3),
        (Plane::Ag16, 16, 200),
        (Plane::Ag16, 512, 70),
        (Plane::Ag32, 32, 65),
        (array(12, 4), 512, 70),
        (array(12, 4), 16, 450),
        (array(8, 2), 64, 3),
        (array(8, 8), 32, 129),
    ];
    for (inner, vertices, symbol_size) in cases {
        let mut codeword = encoded(spec(inner, vertices), symbol_size);
        let code = codeword.code().clone();
        let (columns, parity) = (code.columns().unwrap(), code.dimension()..code.length());
        let column = |label: usize| columns.symbols(&codeword, label).map(<[u8]>::to_vec).collect();
        let message: Vec<Vec<Vec<u8>>> = columns.message_labels().map(column).collect();
        let plain = reference::parity(columns, &message);
        let degree = columns.labels().len();
        let positions = parity.clone().map(|slot| columns.position(slot));
        let expected: Vec<u8> = positions.flat_map(|at| plain[at % degree][at / degree].clone()).collect();
        // The solver that decodes has programs of its own, and the parity labels suit it too.
        let solver = Solver::for_labels(columns, &Vec::from_iter(0..columns.checks().len())).unwrap();
        for &set in &sets {
            codeword.erase_slots(parity.clone());
            codeword.encode_with(set);
            assert!(codeword.bytes(parity.clone()) == expected, "{set} encoding {inner:?} on {vertices}");
            codeword.erase_slots(parity.clone());
            solver.solve_with(set, &mut codeword, &|_| true);
            assert!(codeword.bytes(parity.clone()) == expected, "{set} solving {inner:?} on {vertices}");
        }
    }
}

#[test]
fn every_instruction_set_meets_the_checks_of_the_complete_graph() {
    let mut codeword = encoded(spec(Plane::Ag16, 255), 70);
    for set in InstructionSet::to_test("the product encoder") {
        codeword.erase_slots(codeword.code().dimension()..codeword.code().length());
        codeword.encode_with(set);
        assert!(meets_every_check(&codeword), "{set}");
    }
}

#[test]
fn a_borrowed_message_gets_the_same_parity() {
    let expected = encoded(spec(Plane::Ag8, 64), 200);
    let (code, mut encoder) = (expected.code(), super::Encoder::new(expected.code().clone()));
    // A wider message leaves its parity where the next must not be affected by it.
    encoder.encode(&vec![0xff; code.dimension() * 300]).unwrap();
    let parity = encoder.encode(expected.message()).unwrap();
    assert!(
        parity.chunks(200).map(Some).eq((code.dimension()..code.length()).map(|slot| expected.slot(slot)))
    );
    assert!(encoder.encode(&expected.message()[1..]).is_err() && encoder.encode(&[]).is_err());
}

/// Each byte of a symbol is encoded by itself, however the encoders cut symbols into stripes and tiles.
#[test]
fn wide_symbols_get_the_parity_of_their_bytes() {
    for (inner, vertices, symbol_size) in
        [(Plane::Ag8, 63, 1100), (Plane::Ag8, 16, 1100), (Plane::Ag16, 2048, 65)]
    {
        let wide = encoded(spec(inner, vertices), symbol_size);
        let byte_of = |symbols: &[u8], byte: usize| {
            symbols.iter().copied().skip(byte).step_by(symbol_size).collect::<Vec<_>>()
        };
        let all = by_position(&wide);
        for byte in [0, symbol_size - 2, symbol_size - 1] {
            let narrow = wide.code().encode(&byte_of(wide.message(), byte), 1).unwrap();
            assert!(by_position(&narrow) == byte_of(&all, byte), "byte {byte} on {vertices} vertices");
        }
    }
}

#[test]
fn the_unrolled_programs_are_up_to_date() {
    let lines = Plane::Ag16.code().unwrap();
    let code = StoredCode::get(CodeSpec::default()).unwrap();
    let source = |name: &str, program: Program| {
        let steps = program.steps.iter().map(|Step { target, sources }| {
            format!("{target} ={};\n", sources.iter().map(|source| format!(" {source}")).collect::<String>())
        });
        format!(
            "// Generated from the program by a test. Do not edit.\nkernel! {{ {name}:\n{}}}\n",
            steps.collect::<String>()
        )
    };
    expect_file!["unrolled/inner_encoding.steps"].assert_eq(&source("InnerEncoding", inner_encoding(&lines)));
    expect_file!["unrolled/left_checks.steps"].assert_eq(&source("LeftChecks", left_parity(&lines)));
    expect_file!["unrolled/right_checks.steps"]
        .assert_eq(&source("RightChecks", right_parity(&lines, code.columns().unwrap())));
}

#[test]
fn slots_and_positions_are_inverse() {
    for (inner, vertices) in [(Plane::Ag8, 16), (Plane::Ag8, 63), (array(9, 6), 32)] {
        let code = StoredCode::get(spec(inner, vertices)).unwrap();
        assert!((0..code.length()).all(|slot| code.slot(code.position_of_symbol(slot)) == slot));
    }
}

/// Stored data depends on these codewords. A change here needs a new format version.
#[test]
fn golden_codewords() {
    let cases = [
        (Plane::Ag8, 512, "d15dc7e7dead9ba2"),
        (Plane::Ag8, 63, "c11446eb5b24cfe5"),
        (Plane::Ag16, 32, "ab2b11dc08fd4466"),
        (Plane::Ag16, 4096, "ea8bc70dc74cba91"),
        (Plane::Ag16, 255, "03d5989326736ece"),
        (Plane::Ag32, 2048, "89874d993cb40865"),
        (Plane::Ag32, 1023, "924798347312abca"),
        (array(12, 4), 256, "df9013a35b84b7a1"),
        (array(12, 4), 4096, "8e6ccccbb85d844b"),
        (array(14, 2), 16, "2a66f68fa9c860bb"),
        (array(9, 6), 64, "c10485dcb375a260"),
        (array(8, 8), 512, "1fc27f1d188f2008"),
    ];
    let hashes = cases.map(|(inner, vertices, _)| {
        blake3::hash(&by_position(&encoded(spec(inner, vertices), 1))).to_hex()[..16].to_owned()
    });
    assert_eq!(hashes, cases.map(|case| case.2));
}
