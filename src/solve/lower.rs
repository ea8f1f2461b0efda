//! The lower bound: a set of plans, each with its alpha vector, improved by point-based backups.
//!
//! Every vector is at most the value of some real way to act, so the best of them never exceeds the optimum.

use std::collections::HashSet;

use rayon::prelude::*;

use super::effort::Effort;
use super::problem::{Problem, Sparse, Step, dot, total};
use crate::linear::{largest, settle};
use crate::policy::VectorSet;

/// A result this unlikely is not worth a search for its best plan.
const UNLIKELY: f64 = 1e-11;

#[derive(Clone)]
struct Plan {
    action: usize,
    values: Vec<f64>,
    /// For each result of the action, the plan that follows. When that one is pruned, its replacement.
    links: Vec<u32>,
    /// A site where this plan is the best.
    site: usize,
}

/// A belief at which the bound is kept good.
#[derive(Clone)]
pub(super) struct Site {
    pub(super) belief: Sparse,
    /// Whether the best policy passes here, so that even a small loss recurs.
    pub(super) on_path: bool,
}

/// The least gain that earns a new plan.
#[derive(Clone, Copy)]
pub(super) struct Tolerance {
    pub(super) on_path: f64,
    pub(super) elsewhere: f64,
    /// For the values of plans that are evaluated.
    pub(super) evaluation: f64,
}

struct Backup {
    action: usize,
    value: f64,
    links: Vec<u32>,
}

pub(super) struct Lower<'a> {
    problem: &'a Problem,
    effort: &'a Effort,
    plans: Vec<Plan>,
    vectors: VectorSet,
    sites: Vec<Site>,
    known_sites: HashSet<Vec<(usize, u64)>>,
    /// By action and outcome: the plan for a result that the belief at hand rules out.
    fallbacks: Vec<Vec<u32>>,
}

impl<'a> Lower<'a> {
    /// Starts from the plans that repeat one action for ever.
    pub(super) fn new(problem: &'a Problem, effort: &'a Effort) -> Self {
        let repeat = |(action, step): (usize, &Step)| {
            let worst = step
                .reward
                .iter()
                .zip(&step.decay)
                .map(|(r, decay)| r / decay)
                .fold(f64::INFINITY, f64::min);
            let mut plan = Plan {
                action,
                values: vec![worst; problem.states],
                links: vec![0; step.results()],
                site: 0,
            };
            evaluate(problem, std::slice::from_mut(&mut plan), 0.0, effort);
            plan
        };
        let mut plans: Vec<Plan> =
            problem.steps.iter().enumerate().filter(|(_, s)| s.takes_time()).map(repeat).collect();
        plans.iter_mut().enumerate().for_each(|(index, plan)| plan.links.fill(index as u32));
        let mut lower = Self {
            problem,
            effort,
            plans,
            vectors: VectorSet::new(problem.states),
            sites: Vec::new(),
            known_sites: HashSet::new(),
            fallbacks: Vec::new(),
        };
        lower.add_site(Site { belief: problem.start.clone(), on_path: true });
        (0..problem.states)
            .for_each(|state| lower.add_site(Site { belief: vec![(state, 1.0)], on_path: false }));
        lower.prune();
        lower
    }

    /// The bound at a belief, or at a multiple of one.
    pub(super) fn value(&self, weights: &[(usize, f64)]) -> f64 {
        self.vectors.best(weights).1
    }

    pub(super) fn action(&self, belief: &[(usize, f64)]) -> usize {
        self.plans[self.vectors.best(belief).0].action
    }

    pub(super) fn len(&self) -> usize {
        self.plans.len()
    }

    /// Backs up every site and every trial, and keeps as sites the trials that gained. Returns the largest gain.
    pub(super) fn improve(&mut self, trials: Vec<Site>, tolerance: Tolerance) -> f64 {
        let established = self.sites.len();
        let mut places = self.sites.clone();
        for trial in trials {
            if !self.known_sites.contains(&key(&trial.belief)) {
                places.push(trial);
            } else if let Some(site) =
                places.iter_mut().find(|site| trial.on_path && site.belief == trial.belief)
            {
                site.on_path = true;
            }
        }
        self.sites.clone_from_slice(&places[..established]);
        let back_up =
            |site: &Site| (!self.effort.out_of_time()).then(|| self.best_backup(&site.belief));
        let backups: Vec<Option<Backup>> = places.par_iter().map(back_up).collect();

        let mut largest_gain = 0.0_f64;
        for (index, (place, backup)) in places.into_iter().zip(backups).enumerate() {
            let Some(Backup { action, value, links }) = backup else { continue };
            // Against the plans added so far too: one new plan often serves many beliefs.
            let gain = value - self.value(&place.belief);
            largest_gain = largest_gain.max(gain);
            if gain > if place.on_path { tolerance.on_path } else { tolerance.elsewhere } {
                let site = if index < established { index } else { self.sites.len() };
                if index >= established {
                    self.add_site(place);
                }
                let values = self.values_of(action, &links);
                self.vectors.push(&values);
                self.plans.push(Plan {
                    action,
                    values,
                    links,
                    site: site.min(self.sites.len() - 1),
                });
            }
        }
        self.prune();
        self.close_loops(tolerance.evaluation);
        largest_gain
    }

    /// A backup looks one step further. Evaluating the plans as one controller looks all the way.
    ///
    /// Links to pruned plans were moved to their replacements, which can close a harmful loop: "wait once more"
    /// becomes "wait for ever". So a copy is evaluated, and only its gains are kept.
    fn close_loops(&mut self, tolerance: f64) {
        let mut controller = self.plans.clone();
        if !self.effort.out_of_time()
            && evaluate(self.problem, &mut controller, tolerance, self.effort)
        {
            let shift = self.plans.len() as u32;
            controller.iter_mut().flat_map(|plan| &mut plan.links).for_each(|link| *link += shift);
            self.plans.extend(controller);
            self.prune();
        }
    }

    /// Keeps the plans that are the best at some site.
    fn prune(&mut self) {
        let all = index(self.problem, &self.plans);
        let winners: Vec<usize> =
            self.sites.par_iter().map(|site| all.best(&site.belief).0).collect();
        self.effort.spend(self.sites.iter().map(|site| site.belief.len() * self.plans.len()).sum());
        let mut renumbered = vec![None; self.plans.len()];
        let mut kept: Vec<Plan> = Vec::new();
        for (site, &winner) in winners.iter().enumerate() {
            renumbered[winner].get_or_insert_with(|| {
                let own = self.plans[winner].site;
                kept.push(Plan {
                    site: if winners[own] == winner { own } else { site },
                    ..self.plans[winner].clone()
                });
                kept.len() as u32 - 1
            });
        }
        let successor = |old: usize| {
            renumbered[old].or(renumbered[winners[self.plans[old].site]]).unwrap_or_default()
        };
        kept.iter_mut()
            .flat_map(|plan| &mut plan.links)
            .for_each(|link| *link = successor(*link as usize));
        self.vectors = index(self.problem, &kept);
        self.plans = kept;
        let for_outcomes = |step: &Step| {
            step.sensing.by_outcome.rows().map(|row| self.vectors.best(row).0 as u32).collect()
        };
        self.fallbacks = self.problem.steps.iter().map(for_outcomes).collect();
    }

    fn add_site(&mut self, site: Site) {
        if self.known_sites.insert(key(&site.belief)) {
            self.sites.push(site);
        }
    }

    fn best_backup(&self, belief: &[(usize, f64)]) -> Backup {
        let backups = (0..self.problem.steps.len()).map(|action| self.backup(belief, action));
        backups
            .reduce(|best, next| if next.value > best.value { next } else { best })
            .expect("a model has an action")
    }

    /// The best plan that starts with `action` and goes on with existing plans (Zhang and Revie, eq. 11).
    fn backup(&self, belief: &[(usize, f64)], action: usize) -> Backup {
        let step = &self.problem.steps[action];
        let mut links = self.fallbacks[action].repeat(step.branches.len());
        let (mut value, mut work) = (dot(belief, &step.reward), 0);
        step.each_successor(belief, |result, next| {
            if total(next) < UNLIKELY {
                value += dot(next, &self.plans[links[result] as usize].values);
            } else {
                let (plan, worth) = self.vectors.best(next);
                links[result] = plan as u32;
                value += worth;
                work += (next.len() + 2) * self.plans.len();
            }
        });
        self.effort.spend(work);
        Backup { action, value, links }
    }

    fn values_of(&self, action: usize, links: &[u32]) -> Vec<f64> {
        let (mut values, mut mixed) =
            (vec![0.0; self.problem.states], vec![0.0; self.problem.states]);
        let value_of = |plan: usize, state: usize| self.plans[plan].values[state];
        follow(&self.problem.steps[action], links, 1.0, value_of, &mut mixed, &mut values);
        values
    }

    /// The vectors by action. Actions that are not the best get vectors too, so that their values can be shown.
    pub(super) fn by_action(&self, extra: &[Sparse], tolerance: f64) -> Vec<VectorSet> {
        /// How closely the value of an action that is not advised is kept, as a share of what it loses.
        const SHARE_OF_LOSS: f64 = 0.01;
        let beliefs: Vec<&Sparse> =
            self.sites.iter().map(|site| &site.belief).chain(extra).collect();
        let for_action = |action: usize| {
            let mut set = VectorSet::new(self.problem.states);
            self.plans
                .iter()
                .filter(|plan| plan.action == action)
                .for_each(|plan| set.push(&plan.values));
            for belief in &beliefs {
                if self.effort.out_of_time() && set.len() > 0 {
                    break;
                }
                let backup = self.backup(belief, action);
                let slack = tolerance.max(SHARE_OF_LOSS * (self.value(belief) - backup.value));
                if backup.value - set.best(belief).1 > slack {
                    set.push(&self.values_of(action, &backup.links));
                }
            }
            set
        };
        (0..self.problem.steps.len()).into_par_iter().map(for_action).collect()
    }
}

fn index(problem: &Problem, plans: &[Plan]) -> VectorSet {
    let mut vectors = VectorSet::new(problem.states);
    plans.iter().for_each(|plan| vectors.push(&plan.values));
    vectors
}

fn key(belief: &[(usize, f64)]) -> Vec<(usize, u64)> {
    belief.iter().map(|&(state, weight)| (state, weight.to_bits())).collect()
}

/// Writes to `values` the worth of taking `step` and then the linked plans, with rewards scaled by `reward_scale`.
fn follow(
    step: &Step,
    links: &[u32],
    reward_scale: f64,
    value_of: impl Fn(usize, usize) -> f64,
    mixed: &mut [f64],
    values: &mut [f64],
) {
    values.iter_mut().zip(&step.reward).for_each(|(value, reward)| *value = reward_scale * reward);
    for (branch, links) in step.branches.iter().zip(links.chunks(step.sensing.outcomes())) {
        for (state, (mixed, outcomes)) in
            mixed.iter_mut().zip(step.sensing.by_state.rows()).enumerate()
        {
            *mixed = outcomes
                .iter()
                .map(|&(outcome, p)| p * value_of(links[outcome] as usize, state))
                .sum();
        }
        values.iter_mut().zip(branch.rows()).for_each(|(value, row)| *value += dot(row, mixed));
    }
}

/// Gives the plans the values of the controller that their links form, less whatever error is left.
/// False, with nothing changed, if that error is unknown.
fn evaluate(problem: &Problem, plans: &mut [Plan], tolerance: f64, effort: &Effort) -> bool {
    let states = problem.states;
    let mut all: Vec<f64> = plans.iter().flat_map(|plan| plan.values.iter().copied()).collect();
    let (mut values, mut mixed) = (vec![0.0; states], vec![0.0; states]);
    let tolerance = (tolerance / problem.horizon).max(1e-14 * largest(&all));
    let work: usize = plans.iter().map(|plan| 4 * states * plan.links.len()).sum();
    let residual = settle(&mut all, tolerance, |all, reward_scale| {
        effort.spend(work);
        for (index, plan) in plans.iter().enumerate() {
            let value_of = |plan: usize, state: usize| all[plan * states + state];
            follow(
                &problem.steps[plan.action],
                &plan.links,
                reward_scale,
                value_of,
                &mut mixed,
                &mut values,
            );
            all[index * states..][..states].copy_from_slice(&values);
        }
    });
    let Some(error) = problem.error_bound(residual) else { return false };
    for (plan, values) in plans.iter_mut().zip(all.chunks(states)) {
        plan.values.iter_mut().zip(values).for_each(|(old, new)| *old = new - error);
    }
    true
}
