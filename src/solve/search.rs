//! The general method for an endless horizon: rounds that raise the lower bound and press down the upper one.

use super::effort::Effort;
use super::explore::Explorer;
use super::lower::{Lower, Site, Tolerance};
use super::problem::Problem;
use super::upper::Upper;
use super::{Found, Stop};
use crate::model::Model;

/// The default gap, as a share of the value.
const DEFAULT_SHARE: f64 = 1e-5;
const MOST_POINTS: usize = 100_000;
const PROBES_PER_ROUND: usize = 96;

pub(super) fn search(model: &Model, problem: &Problem, seed: u64, effort: &Effort<'_>) -> Found {
    let (mut lower, mut upper) = (Lower::new(problem, effort), Upper::new(problem, effort));
    let mut explorer = Explorer::new(model, seed);
    let (mut gaps, mut added, mut calm_rounds, mut upper_work) = (Vec::new(), Vec::new(), 0, 0);
    let (stop, tolerance) = loop {
        let bounds @ [low, high] = [lower.value(&problem.start), upper.at_start()];
        let spread = problem.spread(|state| upper.at_corner(state));
        let target = effort.target(DEFAULT_SHARE, bounds, spread);
        // Chasing gains far below the present gap would only swell the set of plans.
        let aim = target.max((high - low) / 8.0);
        // With a faint discount the gap can dwarf the differences between states, which are what advice turns on.
        let elsewhere = aim.min(aim * 10.0 * spread / high.abs()).max(1e-13 * high.abs());
        let ending = effort.review(&mut gaps, bounds, target);
        if let Some(stop) =
            ending.or((upper.len() >= MOST_POINTS || calm_rounds >= 2).then_some(Stop::Stalled))
        {
            break (if high - low <= target { Stop::Precision } else { stop }, elsewhere);
        }

        let tolerance = Tolerance {
            on_path: 0.25 * aim / upper.total_visits().max(1.0),
            elsewhere,
            evaluation: 1e-3 * aim,
        };
        let on_path =
            upper.visited().cloned().chain(added).map(|belief| Site { belief, on_path: true });
        let probes = explorer.beliefs(PROBES_PER_ROUND, &|belief| lower.action(belief));
        let trials = on_path
            .chain(probes.into_iter().map(|belief| Site { belief, on_path: false }))
            .collect();
        let t0 = std::time::Instant::now();
        let (began, gain) = (effort.spent(), lower.improve(trials, tolerance));
        // The bounds share the work evenly for as long as the lower one is still moving.
        let mut reached = low;
        while effort.spent() - began < upper_work && !effort.out_of_time() {
            let now = lower.value(&problem.start);
            if now - std::mem::replace(&mut reached, now) < 1e-3 * aim {
                break;
            }
            lower.improve(Vec::new(), tolerance);
        }
        let t1 = t0.elapsed().as_secs_f64();

        let began = effort.spent();
        added = Vec::new();
        let (mut t2, mut t3) = (0.0, 0.0);
        if upper.at_start() - lower.value(&problem.start) > target {
            upper.refresh(&lower);
            t2 = t0.elapsed().as_secs_f64();
            upper.evaluate(tolerance.evaluation);
            lower.try_controller(&upper.controller(), tolerance);
            t3 = t0.elapsed().as_secs_f64();
            added = upper.grow(8 + upper.visited().count() / 3, 1e-4 * aim, &lower);
        }
        upper_work = effort.spent() - began;
        if std::env::var("DBG").is_ok() {
            eprintln!(
                "{:.3}s {:.5} {:.5} gap {:.3e} gain {gain:.1e} plans {} sites {} pts {} vis {} low {t1:.3} ref {:.3} ev {:.3} grow {:.3} work {:.1e}",
                effort.started.elapsed().as_secs_f64(),
                lower.value(&problem.start),
                upper.at_start(),
                upper.at_start() - lower.value(&problem.start),
                lower.len(),
                lower.sites.len(),
                upper.len(),
                upper.visited().count(),
                t2 - t1,
                t3 - t2,
                t0.elapsed().as_secs_f64() - t3,
                effort.spent() as f64
            );
        }
        // A closed gap at `start` is not enough: fresh beliefs elsewhere must stop gaining too.
        calm_rounds =
            if high - low <= target && gain <= 2.0 * elsewhere { calm_rounds + 1 } else { 0 };
    };

    let vectors = lower.by_action(
        &explorer.beliefs(4 * PROBES_PER_ROUND, &|belief| lower.action(belief)),
        tolerance,
    );
    let lower =
        vectors.iter().map(|set| set.best(&problem.start).1).fold(f64::NEG_INFINITY, f64::max);
    Found { vectors, lower, upper: upper.at_start(), stop }
}
