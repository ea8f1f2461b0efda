//! From a model to a policy, with a lower and an upper bound on the best possible value. docs/solver.md explains it.
//!
//! Both bounds hold after every round, so the search can stop at any time. Parallel passes read shared state and are
//! merged in a fixed order, so the number of threads does not change the result.

mod cells;
mod effort;
mod explore;
mod hull;
mod lower;
mod problem;
mod sensing;
#[cfg(test)]
mod tests;
mod upper;

use std::sync::Arc;
use std::time::{Duration, Instant};

use effort::Effort;
use explore::Explorer;
use lower::{Lower, Site, Tolerance};
use problem::{Problem, sparse};
use upper::Upper;

use crate::model::Model;
use crate::policy::Policy;

/// The default gap, as a share of the value.
const DEFAULT_SHARE: f64 = 1e-5;
/// Multiplications allowed when neither a precision nor a time is asked for: a few seconds' worth.
const DEFAULT_WORK: u64 = 8_000_000_000;
const MOST_POINTS: usize = 50_000;
/// The search ends when the gap has not narrowed by 1% in this many rounds.
const PATIENCE: usize = 25;
const PROBES_PER_ROUND: usize = 96;

/// How hard to try. The default suits most models, and gives the same policy every time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SolveOptions {
    /// The gap between the bounds at which to stop. By default, 0.001% of the value.
    pub precision: Option<f64>,
    /// When to stop regardless. With neither this nor `precision`, a fixed amount of work is the limit.
    pub timeout: Option<Duration>,
    /// Seeds the sampling of readings and beliefs.
    pub seed: u64,
    /// How many outcomes stand in for continuous readings, from 2 to 4,096.
    pub resolution: usize,
}

impl Default for SolveOptions {
    fn default() -> Self {
        Self { precision: None, timeout: None, seed: 1, resolution: 128 }
    }
}

/// A policy and how good it is at the model's `start`. Values are rewards: costs are negative.
#[derive(Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The policy.
    pub policy: Policy,
    /// What the policy's best plan is worth.
    pub lower: f64,
    /// What no policy can exceed, up to the integration error of continuous readings.
    pub upper: f64,
    /// Why the search ended.
    pub stop: Stop,
}

/// Why the search ended. The policy and the bounds are sound in every case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stop {
    /// The gap is as small as was asked.
    Precision,
    /// The time ran out.
    Timeout,
    /// The default amount of work is done.
    WorkLimit,
    /// The gap stopped narrowing, or the search reached its largest size.
    Stalled,
}

/// The state of a search, for a progress bar.
pub(crate) struct Progress {
    pub(crate) lower: f64,
    pub(crate) upper: f64,
    /// From 0 to 1, toward whichever end is nearest.
    pub(crate) done: f64,
}

/// Finds a policy for `model`, on the threads of the current Rayon pool.
pub fn solve(model: Arc<Model>, options: &SolveOptions) -> Solution {
    solve_with_progress(model, options, |_| {})
}

pub(crate) fn solve_with_progress(
    model: Arc<Model>,
    options: &SolveOptions,
    mut report: impl FnMut(Progress),
) -> Solution {
    let started = Instant::now();
    let effort = Effort::new(options.timeout.and_then(|timeout| started.checked_add(timeout)));
    let work_limit = if options.precision.is_none() && options.timeout.is_none() {
        DEFAULT_WORK
    } else {
        u64::MAX
    };
    let problem = Problem::new(&model, options.resolution.clamp(2, 4096), options.seed);
    let (mut lower, mut upper) = (Lower::new(&problem, &effort), Upper::new(&problem, &effort));
    let mut explorer = Explorer::new(&model, options.seed);

    let (mut gaps, mut added, mut calm_rounds, mut upper_work) = (Vec::new(), Vec::new(), 0, 0);
    let (stop, aim) = loop {
        let (low, high) = (lower.value(&problem.start), upper.at_start());
        let target =
            options.precision.unwrap_or_else(|| DEFAULT_SHARE * scale(low, high, upper.corners()));
        let gap = (high - low).max(target).max(f64::MIN_POSITIVE);
        // Chasing gains far below the present gap would only swell the set of plans.
        let aim = target.max(gap / 8.0);
        gaps.push(gap);
        let by_time =
            options.timeout.map_or(0.0, |timeout| started.elapsed().div_duration_f64(timeout));
        let by_gap = (gaps[0] / gap).ln() / (gaps[0] / target).ln();
        report(Progress {
            lower: low,
            upper: high,
            done: by_gap.max(by_time).max(effort.spent() as f64 / work_limit as f64),
        });

        let stalled = gaps.len() > PATIENCE && gap > 0.99 * gaps[gaps.len() - 1 - PATIENCE];
        let ending = [
            (effort.out_of_time(), Stop::Timeout),
            (effort.spent() >= work_limit, Stop::WorkLimit),
            (stalled || upper.len() >= MOST_POINTS || calm_rounds >= 2, Stop::Stalled),
        ];
        if let Some((_, stop)) = ending.into_iter().find(|(reached, _)| *reached) {
            break (if gap <= target { Stop::Precision } else { stop }, aim);
        }

        let on_path =
            upper.visited().cloned().chain(added).map(|belief| Site { belief, on_path: true });
        let probes = explorer
            .beliefs(PROBES_PER_ROUND, &lower)
            .into_iter()
            .map(|belief| Site { belief, on_path: false });
        let tolerance = Tolerance {
            on_path: 0.25 * aim / upper.total_visits().max(1.0),
            elsewhere: aim,
            evaluation: 1e-3 * aim,
        };
        let (began, gain) =
            (effort.spent(), lower.improve(on_path.chain(probes).collect(), tolerance));
        // The bounds share the work evenly for as long as the lower one is still moving.
        let mut reached = low;
        while effort.spent() - began < upper_work && !effort.out_of_time() {
            let now = lower.value(&problem.start);
            if now - std::mem::replace(&mut reached, now) < 1e-3 * aim {
                break;
            }
            lower.improve(Vec::new(), tolerance);
        }
        let began = effort.spent();
        added = Vec::new();
        if gap > target {
            upper.refresh(&lower);
            upper.evaluate(tolerance.evaluation);
            added = upper.grow(8 + upper.visited().count() / 3, 1e-4 * aim, &lower);
        }
        upper_work = effort.spent() - began;
        // A closed gap at `start` is not enough: fresh beliefs elsewhere must stop gaining too.
        calm_rounds = if gap <= target && gain <= 2.0 * target { calm_rounds + 1 } else { 0 };
    };

    let vectors = lower.by_action(&explorer.beliefs(4 * PROBES_PER_ROUND, &lower), aim);
    let start = sparse(&model.start);
    let lower = vectors.iter().map(|set| set.best(&start).1).fold(f64::NEG_INFINITY, f64::max);
    // Rounding can leave the bounds of an exactly solved model crossed in the last digit.
    let upper = upper.at_start().max(lower);
    Solution {
        policy: Policy::new(Arc::clone(&model), vec![vectors], crate::policy::Outlook::Discounted),
        lower,
        upper,
        stop,
    }
}

/// The size of the value, or of the differences between states where it happens to be near zero.
fn scale(lower: f64, upper: f64, corners: &[f64]) -> f64 {
    let spread = corners.iter().copied().fold(f64::MIN, f64::max)
        - corners.iter().copied().fold(f64::MAX, f64::min);
    lower
        .abs()
        .min(upper.abs())
        .max(0.01 * spread)
        .max(1e-6 * lower.abs().max(upper.abs()))
        .max(1e-100)
}
