//! What the clients saw of one name, and whether one order of their calls explains it all.

use std::collections::HashSet;

/// The number of the write that a name stands for, if any.
pub type Value = Option<usize>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Act {
    Saw(Value),
    /// A condition on this value failed.
    SawOther(Value),
    Set {
        to: Value,
        only_from: Option<Value>,
    },
    /// A deletion that found something.
    Removed,
}

#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub act: Act,
    pub began: usize,
    /// Without an answer, it may take effect at any later time, or never.
    pub ended: Option<usize>,
}

impl Act {
    fn apply(self, value: Value) -> Option<Value> {
        match self {
            Self::Saw(seen) => (seen == value).then_some(value),
            Self::SawOther(other) => (other != value).then_some(value),
            Self::Set { to, only_from } => only_from.is_none_or(|from| from == value).then_some(to),
            Self::Removed => value.map(|_| None),
        }
    }
}

/// Wing and Gong's search, which visits each pair of calls made and value reached once.
pub fn is_linearizable(calls: &[Call]) -> bool {
    assert!(calls.len() <= u128::BITS as usize);
    let (mut stack, mut visited) = (vec![(0u128, None)], HashSet::new());
    while let Some((done, value)) = stack.pop() {
        let open = || calls.iter().enumerate().filter(|(index, _)| done >> index & 1 == 0);
        let Some(first_end) = open().filter_map(|(_, call)| call.ended).min() else { return true };
        let next = open().filter(|(_, call)| call.began < first_end);
        let states = next.filter_map(|(index, call)| Some((done | 1 << index, call.act.apply(value)?)));
        stack.extend(states.filter(|state| visited.insert(*state)));
    }
    false
}

#[test]
fn only_histories_with_an_order_pass() {
    let set = |to| Act::Set { to: Some(to), only_from: None };
    let create = |to| Act::Set { to: Some(to), only_from: Some(None) };
    let check = |calls: &[(Act, usize, Option<usize>)]| {
        is_linearizable(
            &calls.iter().map(|&(act, began, ended)| Call { act, began, ended }).collect::<Vec<_>>(),
        )
    };
    assert!(check(&[(set(1), 0, Some(3)), (set(2), 1, Some(2)), (Act::Saw(Some(1)), 4, Some(5))]));
    assert!(!check(&[(set(1), 0, Some(1)), (set(2), 2, Some(3)), (Act::Saw(Some(1)), 4, Some(5))]));
    assert!(check(&[(set(1), 0, None), (set(2), 2, Some(3)), (Act::Saw(Some(1)), 4, Some(5))]));
    assert!(!check(&[(create(1), 0, Some(3)), (create(2), 1, Some(2))]));
    assert!(!check(&[(set(1), 0, Some(1)), (Act::Removed, 2, Some(3)), (Act::Saw(Some(1)), 4, Some(5))]));
}
