//! A progress bar on standard error. It shows only on a terminal, and goes when it is dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

const STEPS: u64 = 1000;

pub(super) struct Bar(ProgressBar);

impl Bar {
    pub(super) fn new(doing: &'static str) -> Self {
        let style = ProgressStyle::with_template("{prefix} {bar:30} {elapsed:>3}  {msg}")
            .expect("the template is valid");
        let bar = ProgressBar::new(STEPS).with_style(style).with_prefix(doing);
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    /// `done` runs from 0 to 1.
    pub(super) fn set(&self, done: f64) {
        self.0.set_position((done.min(1.0) * STEPS as f64) as u64);
    }

    pub(super) fn say(&self, message: String) {
        self.0.set_message(message);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
