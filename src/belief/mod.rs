//! The Bayes filter: the one belief update that the daemon, `replay` and the solver all call.
//!
//! A belief is kept as logarithms. Wear never reverses, so a state whose probability underflowed to zero
//! after one wild reading could never come back; its logarithm can. A belief is never NaN and sums to 1.

mod prior;
mod silence;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

pub(crate) use silence::Silence;

use crate::model::{Matrix, Model, Own, Scratch};

/// Below this, a sum of probabilities may have lost terms to underflow.
const SAFE_SUM: f64 = 1e-280;

/// A probability for each state.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Belief {
    logs: SmallVec<[f64; 5]>,
}

/// How much of an action has happened.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Elapsed {
    Whole,
    /// This share of it, from 0 to 1.
    Share(f64),
    /// All of it, in this many time units.
    Took(f64),
}

/// Whether the model could account for what happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    Ordinary,
    /// Only states that were ruled out explain it.
    RuledOut,
    /// No state explains it, so it was not used.
    Impossible,
}

impl Belief {
    /// `weights` must not be negative or all zero.
    pub(crate) fn from_weights(weights: impl IntoIterator<Item = f64>) -> Self {
        let mut logs: SmallVec<_> = weights.into_iter().map(f64::ln).collect();
        let possible = normalise(&mut logs);
        debug_assert!(possible);
        Self { logs }
    }

    pub(crate) fn certain(model: &Model, state: usize) -> Self {
        Self::from_weights((0..model.size()).map(|other| f64::from(other == state)))
    }

    /// Equal odds for the hidden states, at this belief's count of repairs.
    pub(crate) fn equal_odds(&self, model: &Model) -> Self {
        let repairs = self.repairs(model);
        Self::from_weights((0..model.size()).map(|state| {
            f64::from(!model.announced[state] && state / model.states.len() == repairs)
        }))
    }

    /// Certain of a named state, at this belief's count of repairs.
    pub(crate) fn knowing(&self, model: &Model, named: usize) -> Self {
        Self::certain(model, self.repairs(model) * model.states.len() + named)
    }

    fn repairs(&self, model: &Model) -> usize {
        self.logs.iter().position(|log| log.is_finite()).unwrap_or(0) / model.states.len()
    }

    /// The same wear, with another count of repairs.
    pub(crate) fn recount(&mut self, model: &Model, repairs: usize) {
        let (size, before) = (model.size(), self.repairs(model) * model.states.len());
        self.logs.rotate_right((size + repairs * model.states.len() - before) % size);
    }

    pub(crate) fn probabilities(&self) -> Scratch {
        self.logs.iter().map(|log| log.exp()).collect()
    }

    pub(crate) fn states(&self) -> usize {
        self.logs.len()
    }

    /// The announced state that the asset is known to be in, if it is in one.
    pub(crate) fn announced(&self, model: &Model) -> Option<usize> {
        self.logs
            .iter()
            .zip(&model.announced)
            .position(|(&log, &announced)| announced && log == 0.0)
    }

    /// Applies an action's transition, and rules out the announced states since none was announced.
    ///
    /// If that leaves nothing, the belief stays as it was and the answer is `RuledOut`.
    /// `Impossible` says that the measured duration fitted no state and only the transition was applied.
    pub(crate) fn advance(&mut self, model: &Model, action: usize, elapsed: Elapsed) -> Fit {
        let acting = &model.actions[action];
        let mut arrivals = acting.arrivals();
        let time = match elapsed {
            Elapsed::Whole => None,
            Elapsed::Share(share) => Some(share * acting.mean_duration[0]),
            Elapsed::Took(time) => Some(time),
        };
        if let Some((flow, time)) = acting.flow.as_ref().zip(time) {
            self.wear(model, time);
            let Some(once) = &flow.once_arrivals else { return Fit::Ordinary };
            arrivals = once;
        }
        let mut next = match elapsed {
            Elapsed::Took(time) if acting.durations.is_evidence() => {
                let fits = acting.durations.log_likelihoods(time);
                let mut next: Scratch = (acting.arrivals().rows().enumerate())
                    .map(|(to, row)| {
                        log_sum(row.iter().map(|&(from, p)| {
                            self.logs[from] + p.ln() + fits[acting.durations.index(from, to)]
                        }))
                    })
                    .collect();
                if self.adopt(model, &mut next) {
                    return Fit::Ordinary;
                }
                let fit = self.advance(model, action, Elapsed::Whole);
                return if fit == Fit::Ordinary { Fit::Impossible } else { fit };
            }
            _ => carry(&self.logs, arrivals),
        };
        if let Elapsed::Share(share) = elapsed {
            for (moved, stayed) in next.iter_mut().zip(&self.logs) {
                *moved = log_sum([*moved + share.ln(), stayed + (-share).ln_1p()].into_iter());
            }
        }
        if self.adopt(model, &mut next) { Fit::Ordinary } else { Fit::RuledOut }
    }

    /// Lets `time` units pass at the model's rates, if it has any, with nothing announced.
    pub(crate) fn wear(&mut self, model: &Model, time: f64) {
        let Some(flow) = model.flow() else { return };
        for level in flow.levels(time) {
            // Where no asset could last so long, go as far as the model allows.
            for level in (0..=level).rev() {
                if self.adopt(model, &mut carry(&self.logs, flow.arrivals(level))) {
                    break;
                }
            }
        }
    }

    /// Weighs one observation that follows `action`, with a value or `None` for each of the model's channels.
    ///
    /// One that only ruled-out states could give is weighed against equal odds for the hidden states.
    pub(crate) fn weigh(&mut self, model: &Model, action: usize, values: &[Option<f64>]) -> Fit {
        self.weigh_for(model, Own::default(), action, values)
    }

    /// The same, for one asset and not for a typical one.
    pub(crate) fn weigh_for(
        &mut self,
        model: &Model,
        own: Own<'_>,
        action: usize,
        values: &[Option<f64>],
    ) -> Fit {
        let fits = model.log_likelihoods_for(own, action, values);
        let best = largest(&fits);
        if best == f64::NEG_INFINITY {
            return Fit::Impossible;
        }
        let mut next: Scratch = smallvec![f64::NEG_INFINITY; self.logs.len()];
        for (&state, fit) in model.hidden.iter().zip(&fits) {
            next[state] = self.logs[state] + (fit - best);
        }
        if self.adopt(model, &mut next) {
            return Fit::Ordinary;
        }
        let even = self.equal_odds(model);
        model
            .hidden
            .iter()
            .zip(&fits)
            .for_each(|(&state, &fit)| next[state] = even.logs[state] + fit);
        self.adopt(model, &mut next);
        Fit::RuledOut
    }

    /// Takes `logs` without the announced states as the belief, unless nothing is left of them.
    fn adopt(&mut self, model: &Model, logs: &mut [f64]) -> bool {
        for (log, _) in logs.iter_mut().zip(&model.announced).filter(|(_, announced)| **announced) {
            *log = f64::NEG_INFINITY;
        }
        let possible = normalise(logs);
        if possible {
            self.logs.copy_from_slice(logs);
        }
        possible
    }
}

/// The logarithm of `exp(logs) × transition`, given the transition's transpose. No entry of `logs` may exceed 0.
fn carry(logs: &[f64], arrivals: &Matrix) -> Scratch {
    let linear: Scratch = logs.iter().map(|log| log.exp()).collect();
    let arriving = |to: usize| match arrivals.row_dot(to, &linear) {
        sum if sum > SAFE_SUM => sum.ln(),
        _ => log_sum(arrivals.row(to).iter().map(|&(from, p)| logs[from] + p.ln())),
    };
    (0..logs.len()).map(arriving).collect()
}

fn largest(logs: &[f64]) -> f64 {
    logs.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

fn log_sum(logs: impl Iterator<Item = f64> + Clone) -> f64 {
    let top = logs.clone().fold(f64::NEG_INFINITY, f64::max);
    if top == f64::NEG_INFINITY {
        top
    } else {
        top + logs.map(|log| (log - top).exp()).sum::<f64>().ln()
    }
}

/// Scales to sum to 1; false if there is nothing to scale.
fn normalise(logs: &mut [f64]) -> bool {
    let top = largest(logs);
    if top == f64::NEG_INFINITY {
        return false;
    }
    // In two steps, because a huge `top` would swallow the small logarithm of the sum.
    logs.iter_mut().for_each(|log| *log -= top);
    let log_total = logs.iter().map(|log| log.exp()).sum::<f64>().ln();
    logs.iter_mut().for_each(|log| *log -= log_total);
    true
}
