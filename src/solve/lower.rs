//! The lower bound: a set of plans, each with its alpha vector, improved by point-based backups.
//!
//! Every vector is at most the value of some real way to act, so the best of them never exceeds the optimum.

use std::collections::HashMap;

use rayon::prelude::*;

use super::effort::Effort;
use super::problem::Problem;
use super::step::{Step, UNLIKELY};
use crate::linear::{largest, settle};
use crate::policy::VectorSet;
use crate::sparse::{Sparse, dot, key, total};

/// How closely the value of an action that is not advised is kept, as a share of what it loses.
pub(super) const SHARE_OF_LOSS: f64 = 0.01;

/// A proposed controller is evaluated only if one sweep over it is no dearer than this.
const MOST_CONTROLLER_WORK: usize = 1_000_000;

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

/// One node of a proposed controller.
pub(super) struct Node<'a> {
    pub(super) belief: &'a Sparse,
    pub(super) action: usize,
    /// (result, node). Other results go on with existing plans.
    pub(super) links: Vec<(usize, usize)>,
}

struct Backup {
    action: usize,
    value: f64,
    links: Vec<u32>,
}

pub(super) struct Lower<'a> {
    problem: &'a Problem,
    effort: &'a Effort<'a>,
    plans: Vec<Plan>,
    vectors: VectorSet,
    pub(super) sites: Vec<Site>,
    /// A belief's key, to its position in `sites`.
    known_sites: HashMap<u64, usize>,
    /// By action and outcome: the plan for a result that the belief at hand rules out.
    fallbacks: Vec<Vec<u32>>,
}

impl<'a> Lower<'a> {
    /// Starts from the plans that repeat one action for ever.
    pub(super) fn new(problem: &'a Problem, effort: &'a Effort<'a>) -> Self {
        let repeat = |(action, step): (usize, &Step)| {
            let worst = step.worst_for_ever();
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
            known_sites: HashMap::new(),
            fallbacks: Vec::new(),
        };
        lower.add_site(Site { belief: problem.start.clone(), on_path: true });
        for state in 0..problem.states {
            lower.add_site(Site { belief: vec![(state, 1.0)], on_path: false });
        }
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
        let mut fresh = Vec::new();
        for trial in trials {
            match self.known_sites.get(&key(&trial.belief)) {
                Some(&site) => self.sites[site].on_path |= trial.on_path,
                None => fresh.push(trial),
            }
        }
        let places = [self.sites.clone(), fresh].concat();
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
                let site = if index < established { index } else { self.add_site(place) };
                let values = self.values_of(action, &links);
                self.vectors.push(&values);
                self.plans.push(Plan { action, values, links, site });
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

    /// Evaluates a controller beside the existing plans, and keeps those of its nodes that beat them.
    pub(super) fn try_controller(&mut self, nodes: &[Node<'_>], tolerance: Tolerance) {
        let work = |node: &Node<'_>| self.problem.steps[node.action].sweep_work();
        if nodes.iter().map(work).sum::<usize>() > MOST_CONTROLLER_WORK {
            return;
        }
        let (mut all, shift) = (self.plans.clone(), self.plans.len());
        for node in nodes {
            let mut links =
                self.fallbacks[node.action].repeat(self.problem.steps[node.action].branches.len());
            node.links.iter().for_each(|&(result, next)| links[result] = (shift + next) as u32);
            let best = &self.plans[self.vectors.best(node.belief).0];
            all.push(Plan { action: node.action, links, ..best.clone() });
        }
        if !evaluate(self.problem, &mut all, tolerance.evaluation, self.effort) {
            return;
        }
        let gain = |(node, plan): (&Node<'_>, &Plan)| {
            dot(node.belief, &plan.values) - self.value(node.belief)
        };
        if nodes.iter().zip(&all[shift..]).map(gain).any(|gain| gain > tolerance.on_path) {
            for (node, plan) in nodes.iter().zip(all.drain(shift..)) {
                let site = self.add_site(Site { belief: node.belief.clone(), on_path: true });
                self.plans.push(Plan { site, ..plan });
            }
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

    fn add_site(&mut self, site: Site) -> usize {
        *self.known_sites.entry(key(&site.belief)).or_insert_with(|| {
            self.sites.push(site);
            self.sites.len() - 1
        })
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
        let step = &self.problem.steps[action];
        let (mut values, mut mixed) = (step.reward.clone(), vec![0.0; self.problem.states]);
        step.add_continuation(
            links,
            |_, plan, state| self.plans[plan].values[state],
            &mut mixed,
            &mut values,
        );
        values
    }

    /// The vectors by action. Actions that are not the best get vectors too, so that their values can be shown.
    pub(super) fn by_action(&self, extra: &[Sparse], tolerance: f64) -> Vec<VectorSet> {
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
    VectorSet::of(problem.states, plans.iter().map(|plan| &plan.values))
}

/// Gives the plans the values of the controller that their links form, less whatever error is left.
/// False, with nothing changed, if that error is unknown.
fn evaluate(problem: &Problem, plans: &mut [Plan], tolerance: f64, effort: &Effort<'_>) -> bool {
    let states = problem.states;
    let mut all: Vec<f64> = plans.iter().flat_map(|plan| plan.values.iter().copied()).collect();
    let (mut values, mut mixed) = (vec![0.0; states], vec![0.0; states]);
    let tolerance = (tolerance / problem.horizon).max(2e-15 * largest(&all));
    let work: usize = plans.iter().map(|plan| 4 * problem.steps[plan.action].sweep_work()).sum();
    let residual = settle(&mut all, tolerance, |all, reward_scale| {
        effort.spend(work);
        for (index, plan) in plans.iter().enumerate() {
            let step = &problem.steps[plan.action];
            values
                .iter_mut()
                .zip(&step.reward)
                .for_each(|(value, reward)| *value = reward_scale * reward);
            step.add_continuation(
                &plan.links,
                |_, plan, state| all[plan * states + state],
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
