//! Something that can be done to an asset, or doing nothing.

use std::sync::OnceLock;

use super::{Durations, Length, Matrix};

#[derive(Debug)]
pub(crate) struct Action {
    pub(crate) name: String,
    /// A row for each state at the start.
    pub(crate) transition: Matrix,
    arrivals: OnceLock<Matrix>,
    pub(crate) durations: Durations,
    /// By state at the start, as are the three that follow.
    pub(crate) mean_duration: Vec<f64>,
    pub(crate) reward: Vec<f64>,
    pub(crate) reward_rate: Vec<f64>,
    /// Where a policy may advise it. One that is reported all the same still has its effect.
    pub(crate) allowed: Vec<bool>,
    pub(crate) alert: bool,
}

impl Action {
    /// It earns nothing, is always allowed, and raises alerts. With no `durations` it lasts one time unit.
    pub(super) fn new(name: String, transition: Matrix, durations: Option<Durations>) -> Self {
        let durations = durations.unwrap_or_else(|| Durations::same(Length::fixed(1.0)));
        let (states, means) = (
            transition.rows().len(),
            durations.laws().iter().map(Length::mean).collect::<Vec<_>>(),
        );
        let mean_from = |from: usize| match means[..] {
            [only] => only,
            _ => transition
                .row(from)
                .iter()
                .map(|&(to, p)| p * means[durations.index(from, to)])
                .sum(),
        };
        Self {
            mean_duration: (0..states).map(mean_from).collect(),
            name,
            transition,
            arrivals: OnceLock::new(),
            durations,
            reward: vec![0.0; states],
            reward_rate: vec![0.0; states],
            allowed: vec![true; states],
            alert: true,
        }
    }

    /// The transition's transpose: a row for each state at the end.
    pub(crate) fn arrivals(&self) -> &Matrix {
        self.arrivals.get_or_init(|| self.transition.transposed(self.reward.len()))
    }

    pub(crate) fn is_instant(&self) -> bool {
        self.mean_duration.iter().all(|&mean| mean == 0.0)
    }

    pub(crate) fn is_allowed(&self, belief: &[f64]) -> bool {
        belief.iter().zip(&self.allowed).all(|(&p, &allowed)| allowed || p == 0.0)
    }

    /// The mean duration under a belief; exact when it is the same in every state.
    pub(crate) fn expected_duration(&self, belief: &[f64]) -> f64 {
        if self.durations.is_evidence() {
            self.mean_duration.iter().zip(belief).map(|(mean, p)| mean * p).sum()
        } else {
            self.mean_duration[0]
        }
    }
}
