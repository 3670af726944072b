//! Public functions refuse an index that is out of range, and say which it is.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tannery::code::graph::Complete;
use tannery::code::{Alphabet, CodeSpec, Graph, InstructionSet, Sharding, Side, StoredCode, Vertex};

use crate::{affine, on_random_graph, seeded, two_codewords};

#[track_caller]
fn assert_refuses<T>(name: &str, call: impl FnOnce() -> T) {
    let panic = catch_unwind(AssertUnwindSafe(call)).err().expect("the call should panic");
    let message = panic.downcast_ref::<String>().unwrap();
    assert!(message.starts_with(name) && message.contains("but must be below"), "{message}");
}

#[test]
fn a_stored_code_has_no_position_beyond_its_length() {
    let code = StoredCode::get(CodeSpec { vertices: 16, ..CodeSpec::default() }).unwrap();
    let (mut codeword, end) = (code.encode(b"abc", 1).unwrap(), code.length());
    assert_refuses("position", || codeword.erase(end));
    assert_refuses("position", || codeword.symbol(end));
    assert_refuses("position", || codeword.symbol_mut(usize::MAX).len());
    assert_refuses("the index", || code.position_of_symbol(end));
    assert_refuses("position", || Sharding::new(code.clone(), 4).unwrap().shard(end));
    assert!((0..end).all(|position| codeword.symbol(position).is_some()));
    assert!(Sharding::new(code.clone(), 0).is_err() && Sharding::new(code, 17).is_err());
}

#[test]
fn graphs_codes_and_words_check_their_indices() {
    let code = on_random_graph(affine(1, 2, 8), 66);
    let stored = StoredCode::get(CodeSpec::default()).unwrap();
    let graphs: [&dyn Graph; 3] = [code.graph(), stored.tanner().graph(), &Complete::new(9)];
    for (graph, side) in graphs.into_iter().flat_map(|graph| Side::BOTH.map(|side| (graph, side))) {
        assert_refuses("a vertex", || graph.follow(Vertex { side, index: graph.vertices() }, 0));
        assert_refuses("a label", || graph.position(Vertex { side, index: 0 }, graph.degree()));
        assert_refuses("position", || graph.endpoint(graph.edges(), side));
    }
    assert_refuses("a point", || code.inner().reconstruction(64, &mut seeded()));
    assert_refuses("a letter", || Alphabet::BINARY.add(0, 2));

    let mut word = two_codewords(&code, &mut seeded());
    assert_refuses("position", || word.letter(code.length(), 0));
    assert_refuses("plane", || word.letter(0, 8));
    assert_refuses("a letter", || word.set_letter(0, 0, 2));
}

#[test]
fn instruction_sets_are_named_and_only_present_ones_can_be_forced() {
    assert!("sse9".parse::<InstructionSet>().is_err());
    for set in InstructionSet::ALL.into_iter().rev() {
        assert_eq!(set.to_string().parse(), Ok(set));
        assert_eq!(set.force().is_ok(), set.is_available());
        assert_eq!(InstructionSet::current() == set, set.is_available());
    }
}
