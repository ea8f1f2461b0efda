//! Monte Carlo estimates for a strategy, side by side with the simple rules.

use std::sync::Arc;

use rayon::prelude::*;
use serde::Serialize;

use super::rules::Renewal;
use super::run::{Decision, Run, Strategy};
use crate::forecast::LifeTable;
use crate::model::{Model, Objective};
use crate::solve::{Method, SolveOptions, solve};

/// Over all the runs of one strategy.
const MOST_EPOCHS: f64 = 2e9;
/// By default a discounted run ends when a cost counts this little, and an average one after this many lives.
const LAST_DISCOUNT: f64 = 1e-4;
const LIVES: f64 = 100.0;
const MOST_DEFAULT_EPOCHS: f64 = 200_000.0;
/// The default number of runs takes about this many epochs of a small model.
const DEFAULT_EPOCHS: f64 = 2e6;
/// Each age that is tried is this much above the one before, until the best is looked at more closely.
const AGE_RATIO: f64 = 1.4;

/// A mean over runs, and its standard error.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Estimate {
    pub(crate) mean: f64,
    pub(crate) se: f64,
}

impl Estimate {
    pub(super) fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = values.len() as f64;
        let mean = values.clone().sum::<f64>() / count;
        let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
        Self { mean: mean + 0.0, se: (squares / (count - 1.0) / count).sqrt() }
    }
}

/// Costs are positive, and earnings negative.
#[derive(Debug, Serialize)]
pub(crate) struct Outcome {
    pub(crate) name: &'static str,
    /// The age at which `fixed_age` renews; `None` if no age beats waiting for the failure.
    pub(crate) age: Option<f64>,
    /// By the objective: discounted, in total, or per time unit.
    pub(crate) cost: Estimate,
    /// What it costs more than the first strategy, run for run.
    pub(crate) extra_cost: Estimate,
    pub(crate) cost_per_time: Estimate,
    pub(crate) failures_per_time: Estimate,
    /// Actions other than idle.
    pub(crate) interventions_per_time: Estimate,
    /// The share of runs with a failure.
    pub(crate) failed: Estimate,
}

impl Outcome {
    pub(crate) fn title(&self) -> &'static str {
        match self.name {
            "policy" => "this policy",
            "always" => "always the same action",
            "run_to_failure" => "run to failure",
            "fixed_age" => "best fixed age",
            "qmdp" => "QMDP",
            _ => "likeliest state (MLS)",
        }
    }
}

/// The totals of one run.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) discounted: f64,
    cost: f64,
    failures: f64,
    interventions: f64,
}

#[derive(Clone)]
pub(crate) struct Trial {
    pub(crate) model: Arc<Model>,
    pub(crate) objective: Objective,
    pub(crate) start: Vec<f64>,
    pub(crate) runs: usize,
    /// Of each run, in time units.
    pub(crate) length: f64,
    pub(crate) seed: u64,
}

impl Trial {
    /// What is left out is chosen to suit the objective and to take seconds.
    pub(crate) fn new(
        model: Arc<Model>,
        objective: Objective,
        start: Vec<f64>,
        (runs, length): (Option<usize>, Option<f64>),
        seed: u64,
    ) -> Result<Self, String> {
        let epoch = model.idle_epoch();
        let length = match (objective, length) {
            (Objective::Finite { steps, step, .. }, Some(length))
                if length > steps as f64 * step * (1.0 + 1e-9) =>
            {
                return Err(format!("--length is past the horizon of {}", steps as f64 * step));
            }
            (_, Some(length)) => length,
            (Objective::Finite { steps, step, .. }, None) => steps as f64 * step,
            (Objective::Discounted { rate }, None) => {
                (-LAST_DISCOUNT.ln() / rate / epoch).ceil() * epoch
            }
            (Objective::Average, None) => {
                let life = LifeTable::new(&model, 0.0).and_then(|table| table.mean(&model.start));
                (LIVES * life.unwrap_or(0.0) / epoch).clamp(2000.0, MOST_DEFAULT_EPOCHS).round()
                    * epoch
            }
        };
        let moves: usize = model.actions[model.idle].transition.rows().map(<[_]>::len).sum();
        let affordable = DEFAULT_EPOCHS / (1.0 + moves as f64 / 200.0) / (length / epoch);
        let runs = runs.unwrap_or_else(|| ((affordable / 10.0) as usize * 10).clamp(30, 10_000));
        let epochs = runs as f64 * length / epoch;
        if epochs > MOST_EPOCHS {
            return Err(format!(
                "that is {epochs:.1e} epochs to simulate, and the limit is {MOST_EPOCHS:e}; lower --runs or --length"
            ));
        }
        Ok(Self { model, objective, start, runs, length, seed })
    }

    /// `own` first, and then each rule that the model allows.
    pub(crate) fn compare(&self, own: Strategy<'_>) -> Vec<Outcome> {
        let base = self.tallies(own);
        let name = if matches!(own, Strategy::Always(_)) { "always" } else { "policy" };
        let mut outcomes = vec![self.outcome(name, &base, &base)];
        let rival =
            |name, strategy: Strategy<'_>| self.outcome(name, &self.tallies(strategy), &base);
        if let Some(renewal) = Renewal::new(&self.model) {
            let age = self.best_age(&renewal);
            outcomes.push(rival("run_to_failure", Strategy::Age(&renewal, f64::INFINITY)));
            let by_age = rival("fixed_age", Strategy::Age(&renewal, age));
            outcomes.push(Outcome { age: age.is_finite().then_some(age), ..by_age });
        }
        for (name, method) in [("qmdp", Method::Qmdp), ("mls", Method::Mls)] {
            let options =
                SolveOptions { method, objective: Some(self.objective), ..SolveOptions::default() };
            outcomes.push(rival(
                name,
                Strategy::Policy(&solve(Arc::clone(&self.model), &options).policy),
            ));
        }
        outcomes
    }

    /// The decisions that begin before the end of a run.
    pub(super) fn decisions<'a>(
        &'a self,
        strategy: Strategy<'a>,
        number: usize,
    ) -> impl Iterator<Item = Decision> {
        Run::new(&self.model, strategy, &self.start, self.seed, number)
            .take_while(|decision| decision.time < self.length * (1.0 - 1e-9))
    }

    pub(super) fn tallies(&self, strategy: Strategy<'_>) -> Vec<Tally> {
        let (model, rate) = (&*self.model, self.objective.rate());
        let add = |sum: Tally, Decision { time, state, action, took, next, .. }| {
            let (acting, counted) = (&model.actions[action], took.min(self.length - time));
            let cost = |time: f64| -acting.reward[state] - acting.reward_rate[state] * time;
            let worth = if rate > 0.0 { -(-rate * counted).exp_m1() / rate } else { counted };
            let fails = model.failure[next]
                && !model.failure[state]
                && time + took <= self.length * (1.0 + 1e-9);
            Tally {
                discounted: sum.discounted + (-rate * time).exp() * cost(worth),
                cost: sum.cost + cost(counted),
                failures: sum.failures + f64::from(fails),
                interventions: sum.interventions + f64::from(action != model.idle),
            }
        };
        let run = |number| self.decisions(strategy, number).fold(Tally::default(), add);
        (0..self.runs).into_par_iter().map(run).collect()
    }

    fn cost(&self, tally: &Tally) -> f64 {
        if self.objective == Objective::Average {
            tally.cost / self.length
        } else {
            tally.discounted
        }
    }

    pub(super) fn outcome(&self, name: &'static str, tallies: &[Tally], base: &[Tally]) -> Outcome {
        let per_time = |of: fn(&Tally) -> f64| {
            Estimate::of(tallies.iter().map(|tally| of(tally) / self.length))
        };
        Outcome {
            name,
            age: None,
            cost: Estimate::of(tallies.iter().map(|tally| self.cost(tally))),
            extra_cost: Estimate::of(
                tallies.iter().zip(base).map(|(own, base)| self.cost(own) - self.cost(base)),
            ),
            cost_per_time: per_time(|tally| tally.cost),
            failures_per_time: per_time(|tally| tally.failures),
            interventions_per_time: per_time(|tally| tally.interventions),
            failed: Estimate::of(tallies.iter().map(|tally| f64::from(tally.failures > 0.0))),
        }
    }

    /// Chosen on other runs than it is judged on, or its luck would flatter it.
    fn best_age(&self, renewal: &Renewal) -> f64 {
        let practice = Self { seed: !self.seed, runs: (self.runs / 2).max(30), ..self.clone() };
        let epoch = self.model.idle_epoch();
        let best_of = |mut epochs: Vec<f64>| {
            epochs.dedup();
            let cost = |epochs: f64| -> f64 {
                practice
                    .tallies(Strategy::Age(renewal, epochs * epoch))
                    .iter()
                    .map(|tally| self.cost(tally))
                    .sum()
            };
            // Of equals, the last and so the oldest.
            let costs = epochs.into_iter().rev().map(|epochs| (cost(epochs), epochs));
            costs.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(f64::INFINITY, |(_, epochs)| epochs)
        };
        let life = LifeTable::new(&self.model, 0.0).and_then(|table| table.mean(&self.model.start));
        let oldest = life.map_or(self.length, |life| self.length.min(4.0 * life)) / epoch;
        let ladder =
            (0..).map(|rung| AGE_RATIO.powi(rung).round()).take_while(|&epochs| epochs <= oldest);
        let rough = best_of(ladder.chain([f64::INFINITY]).collect());
        epoch
            * best_of(
                (-3..=3)
                    .map(|rung| (rough * AGE_RATIO.powf(f64::from(rung) / 4.0)).round().max(1.0))
                    .collect(),
            )
    }
}
