//! Rebuilding lost labels one after another, each from a check whose other labels are at hand by then.
//!
//! Lost shards erase the same labels at every vertex, so one plan serves a whole codeword.

/// The cheapest such way to each lost label that has one.
#[derive(Debug)]
pub(crate) struct Peeling {
    is_lost: Vec<bool>,
    steps: Vec<Option<Step>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Step {
    /// Of this check, and of those that its other labels take.
    pub cost: usize,
    pub check: usize,
}

impl Peeling {
    /// A check is a list of labels.
    pub fn new(checks: &[Vec<usize>], cost_of: impl Fn(usize) -> usize, is_lost: Vec<bool>) -> Self {
        let lost_on = |check: &Vec<usize>| check.iter().copied().filter(|&label| is_lost[label]).collect();
        let lost: Vec<Vec<usize>> = checks.iter().map(lost_on).collect();
        let mut steps: Vec<Option<Step>> = vec![None; is_lost.len()];
        loop {
            let offer = |(check, lost): (usize, &Vec<usize>)| {
                let mut open = lost.iter().filter(|&&label| steps[label].is_none());
                let label = *open.next().filter(|_| open.next().is_none())?;
                let before: usize = lost.iter().filter_map(|&other| steps[other]).map(|step| step.cost).sum();
                Some((Step { cost: before.saturating_add(cost_of(check)), check }, label))
            };
            match lost.iter().enumerate().filter_map(offer).min() {
                Some((step, label)) => steps[label] = Some(step),
                None => return Self { is_lost, steps },
            }
        }
    }

    pub fn is_lost(&self, label: usize) -> bool {
        self.is_lost[label]
    }

    /// The last step to a lost label, if it can be rebuilt.
    pub fn step(&self, label: usize) -> Option<Step> {
        self.steps[label]
    }

    /// The check `last`, and all those that it takes to rebuild its lost labels.
    pub fn checks_behind(&self, checks: &[Vec<usize>], last: usize) -> Vec<usize> {
        let mut taken = vec![last];
        let mut due = checks[last].clone();
        while let Some(label) = due.pop() {
            if let Some(step) = self.steps[label].filter(|step| !taken.contains(&step.check)) {
                taken.push(step.check);
                due.extend(&checks[step.check]);
            }
        }
        taken
    }
}
