//! Counts the solver's work and watches its deadline.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// Work is counted, not timed, so that a limit on it gives the same policy on any machine.
pub(super) struct Effort {
    multiplications: AtomicU64,
    deadline: Option<Instant>,
}

impl Effort {
    pub(super) fn new(deadline: Option<Instant>) -> Self {
        Self { multiplications: AtomicU64::new(0), deadline }
    }

    pub(super) fn spend(&self, multiplications: usize) {
        self.multiplications.fetch_add(multiplications as u64, Ordering::Relaxed);
    }

    pub(super) fn spent(&self) -> u64 {
        self.multiplications.load(Ordering::Relaxed)
    }

    pub(super) fn out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}
