//! The time until a failure state if nothing is done, precomputed so that a belief costs a few dot products.

use nalgebra::{DMatrix, DVector};
use serde::Serialize;

use crate::model::Model;

/// The survival curve has every epoch up to twice this, and then this many points for each doubling of time.
const POINTS_PER_DOUBLING: usize = 512;
const MOST_EPOCHS: f64 = 1e12;

/// In time units. `None` means that failure may never come, or not with that probability.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct RemainingLife {
    pub(crate) mean: Option<f64>,
    pub(crate) p10: Option<f64>,
    pub(crate) p50: Option<f64>,
    pub(crate) p90: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct LifeTable {
    /// By state: whether failure is certain in the end.
    doomed: Vec<bool>,
    /// By state: the expected time and number of epochs until failure, or until it becomes impossible.
    mean_time: DVector<f64>,
    mean_epochs: DVector<f64>,
    /// (epochs, the probability by state of not having failed by then).
    survival: Vec<(f64, DVector<f64>)>,
}

impl LifeTable {
    /// `None` if the model names no failure.
    pub(crate) fn new(model: &Model) -> Option<Self> {
        if !model.failure.contains(&true) {
            return None;
        }
        let (idle, states) = (&model.actions[model.idle], model.states.len());
        let can_fail = reaching(model, model.failure.clone());
        let may_escape = reaching(model, can_fail.iter().map(|can| !can).collect());
        let at_risk = DVector::from_fn(states, |state, _| {
            f64::from(can_fail[state] && !model.failure[state])
        });

        let mut step = DMatrix::zeros(states, states);
        for from in (0..states).filter(|&state| !model.failure[state]) {
            idle.transition.row(from).iter().for_each(|&(to, p)| step[(from, to)] = p);
        }
        let system =
            DMatrix::from_fn(states, states, |i, j| f64::from(i == j) - at_risk[i] * step[(i, j)])
                .lu();
        let total = |each: DVector<f64>| {
            system.solve(&each).unwrap_or_else(|| DVector::repeat(states, f64::INFINITY))
        };
        let mean_time =
            total(at_risk.component_mul(&DVector::from_column_slice(&idle.mean_duration)));
        let mean_epochs = total(at_risk.clone());

        let mut alive = DVector::from_fn(states, |state, _| f64::from(!model.failure[state]));
        let (mut undecided, mut epochs, mut stride) = (at_risk, 0.0, 1.0);
        let mut survival = vec![(epochs, alive.clone())];
        while alive.max() > 0.1 && undecided.max() > 1e-6 && epochs < MOST_EPOCHS {
            if epochs == 2.0 * stride * POINTS_PER_DOUBLING as f64 {
                (step, stride) = (&step * &step, 2.0 * stride);
            }
            (alive, undecided, epochs) = (&step * alive, &step * undecided, epochs + stride);
            survival.push((epochs, alive.clone()));
        }
        Some(Self {
            doomed: may_escape.iter().map(|may| !may).collect(),
            mean_time,
            mean_epochs,
            survival,
        })
    }

    pub(crate) fn mean(&self, belief: &[f64]) -> Option<f64> {
        let certain = belief.iter().zip(&self.doomed).all(|(&p, &doomed)| doomed || p < 1e-12);
        Some(expected(belief, &self.mean_time)).filter(|time| certain && time.is_finite())
    }

    pub(crate) fn remaining_life(&self, belief: &[f64]) -> RemainingLife {
        let expect = |values: &DVector<f64>| expected(belief, values);
        let (time, epochs) = (expect(&self.mean_time), expect(&self.mean_epochs));
        let epoch_length = if epochs > 0.0 { time / epochs } else { 0.0 };
        let quantile = |share: f64| {
            let first =
                self.survival.partition_point(|(_, alive)| expect(alive) > 1.0 - share + 1e-12);
            // The ratio above carries rounding that would show as 12.000000000000002 days.
            self.survival.get(first).map(|(epochs, _)| rounded(epochs * epoch_length))
        };
        RemainingLife {
            mean: self.mean(belief),
            p10: quantile(0.1),
            p50: quantile(0.5),
            p90: quantile(0.9),
        }
    }
}

fn expected(belief: &[f64], values: &DVector<f64>) -> f64 {
    belief.iter().zip(values.as_slice()).map(|(p, value)| p * value).sum()
}

/// To ten significant digits.
fn rounded(x: f64) -> f64 {
    let scale = 10_f64.powi(9 - x.log10().floor().clamp(-9.0, 9.0) as i32);
    (x * scale).round() / scale
}

/// The states from which idle can lead to one of `targets` without passing a failure on the way.
fn reaching(model: &Model, mut targets: Vec<bool>) -> Vec<bool> {
    let mut open: Vec<usize> = (0..targets.len()).filter(|&state| targets[state]).collect();
    while let Some(state) = open.pop() {
        for &(from, _) in model.actions[model.idle].arrivals.row(state) {
            if !model.failure[from] && !std::mem::replace(&mut targets[from], true) {
                open.push(from);
            }
        }
    }
    targets
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{FILTER, INSPECTED, model};

    fn life(source: &str, belief: &[f64]) -> RemainingLife {
        LifeTable::new(&model(source)).unwrap().remaining_life(belief)
    }

    fn chain(transition: &str) -> String {
        format!(
            "time_unit = '1h'\nstates = ['a', 'b', 'dead']\nfailure = ['dead']\nidle = 'wait'\n\
             objective = {{ kind = 'discounted', factor = 0.9 }}\nactions = [{{ name = 'wait', transition = {transition} }}]"
        )
    }

    #[test]
    fn published_lives_are_reproduced() {
        let filter = life(FILTER, &[0.003, 0.68, 0.317, 0.0]);
        assert!((filter.mean.unwrap() - 137.8).abs() < 0.05);
        assert_eq!(
            [filter.p10, filter.p50, filter.p90],
            [Some(78.7433), Some(157.4866), Some(236.2299)]
        );
        assert!((life(INSPECTED, &[1.0, 0.0, 0.0, 0.0]).mean.unwrap() - 64.8117).abs() < 1e-4);
    }

    #[test]
    fn a_life_of_millions_of_epochs_has_accurate_quantiles() {
        let slow = life(&chain("[[0.9999999, 0, 1e-7], [0, 0, 1], [0, 0, 1]]"), &[1.0, 0.0, 0.0]);
        assert!((slow.p50.unwrap() / (2_f64.ln() * 1e7) - 1.0).abs() < 0.002, "{slow:?}");
    }

    #[test]
    fn a_failure_that_may_never_come_has_no_mean() {
        let source = chain("[[0, 0.4, 0.6], [0, 1, 0], [0, 0, 1]]");
        assert_eq!(
            life(&source, &[1.0, 0.0, 0.0]),
            RemainingLife { mean: None, p10: Some(1.0), p50: Some(1.0), p90: None }
        );
        assert_eq!(life(&source, &[0.0, 0.0, 1.0]).mean, Some(0.0));
    }
}
