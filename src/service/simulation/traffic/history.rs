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
    pub ended: usize,
    /// Without an answer, it may take effect at any later time, or never.
    pub is_answered: bool,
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
        let ends = open().filter(|(_, call)| call.is_answered).map(|(_, call)| call.ended);
        let Some(first_end) = ends.min() else { return true };
        let next = open().filter(|(_, call)| call.began < first_end);
        let states = next.filter_map(|(index, call)| Some((done | 1 << index, call.act.apply(value)?)));
        stack.extend(states.filter(|state| visited.insert(*state)));
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(to: usize) -> Act {
        Act::Set { to: Some(to), only_from: None }
    }

    fn create(to: usize) -> Act {
        Act::Set { to: Some(to), only_from: Some(None) }
    }

    fn saw(write: usize) -> Act {
        Act::Saw(Some(write))
    }

    fn answered(act: Act, began: usize, ended: usize) -> Call {
        Call { act, began, ended, is_answered: true }
    }

    fn cut_off(act: Act, began: usize, ended: usize) -> Call {
        Call { act, began, ended, is_answered: false }
    }

    #[test]
    fn only_histories_with_an_order_pass() {
        let last = answered(saw(1), 4, 5);
        assert!(is_linearizable(&[answered(set(1), 0, 3), answered(set(2), 1, 2), last]));
        assert!(!is_linearizable(&[answered(set(1), 0, 1), answered(set(2), 2, 3), last]));
        assert!(is_linearizable(&[cut_off(set(1), 0, 1), answered(set(2), 2, 3), last]));
        assert!(!is_linearizable(&[answered(create(1), 0, 3), answered(create(2), 1, 2)]));
        assert!(!is_linearizable(&[answered(set(1), 0, 1), answered(Act::Removed, 2, 3), last]));
    }
}
