//! Ending blocking work when whoever asked for it has gone.

use std::sync::{Arc, Weak};

/// Whether anybody still waits for some work. By default somebody always does.
#[derive(Debug, Clone, Default)]
pub struct Interest(Option<Weak<()>>);

/// Held by the future that waits, and so dropped when its client goes away.
#[derive(Debug, Default)]
pub struct Waiter(Arc<()>);

impl Waiter {
    pub fn interest(&self) -> Interest {
        Interest(Some(Arc::downgrade(&self.0)))
    }
}

impl Interest {
    pub fn lasts(&self) -> bool {
        self.0.as_ref().is_none_or(|waiter| waiter.strong_count() > 0)
    }
}
