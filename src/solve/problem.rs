//! A model reduced to what the solver needs: finitely many outcomes, and discounts folded into the transitions.

use std::sync::Arc;

use super::cells::{group, intervals};
use super::sensing::Sensing;
use crate::model::{Action, Matrix, Model};

/// A belief, or a multiple of one, as (state, weight) in order of state and without zeros.
pub(super) type Sparse = Vec<(usize, f64)>;

/// An action that takes no time costs at least this share of the largest reward, or a plan could repeat it for ever.
const LEAST_INSTANT_COST: f64 = 1e-6;

pub(super) struct Problem {
    pub(super) states: usize,
    pub(super) start: Sparse,
    pub(super) steps: Vec<Step>,
    /// The most discounted steps that take time which any plan can have.
    pub(super) horizon: f64,
    /// The least cost of a step that takes no time; infinite if there is none.
    pub(super) least_instant_cost: f64,
}

/// One action.
pub(super) struct Step {
    /// By state: the expected discounted reward until the action ends.
    pub(super) reward: Vec<f64>,
    /// For each range of durations that can be told apart: the probability of each transition in that time,
    /// times the discount. There is one unless the duration is evidence.
    pub(super) branches: Vec<Matrix>,
    pub(super) sensing: Arc<Sensing>,
    /// By state: 1 minus the expected discount.
    pub(super) decay: Vec<f64>,
}

impl Problem {
    pub(super) fn new(model: &Model, resolution: usize, seed: u64) -> Self {
        let mut steps: Vec<Step> = Vec::new();
        for (index, action) in model.actions.iter().enumerate() {
            let sensed_alike = |&other: &usize| {
                model.sensors.iter().all(|s| s.reports_after(other) == s.reports_after(index))
            };
            let sensing = match (0..index).find(sensed_alike) {
                Some(other) => Arc::clone(&steps[other].sensing),
                None => Arc::new(Sensing::new(model, index, resolution, seed)),
            };
            steps.push(Step::new(
                action,
                model.objective.map_or(0.0, |o| o.rate()),
                resolution,
                sensing,
            ));
        }

        let largest =
            steps.iter().flat_map(|step| &step.reward).fold(0.0, |top, r| r.abs().max(top));
        let floor = LEAST_INSTANT_COST * if largest > 0.0 { largest } else { 1.0 };
        let (mut least_decay, mut least_instant_cost) = (1.0_f64, f64::INFINITY);
        for (reward, &decay) in
            steps.iter_mut().flat_map(|step| step.reward.iter_mut().zip(&step.decay))
        {
            if decay > 0.0 {
                least_decay = least_decay.min(decay);
            } else {
                *reward = reward.min(-floor);
                least_instant_cost = least_instant_cost.min(-*reward);
            }
        }
        let start = sparse(&model.start);
        Self {
            states: model.size(),
            start,
            steps,
            horizon: least_decay.recip(),
            least_instant_cost,
        }
    }

    /// How far values can be from their fixed point when one more sweep moves them by `residual`.
    /// `None` when that cannot be told, because a plan might loop through steps that take no time.
    pub(super) fn error_bound(&self, residual: f64) -> Option<f64> {
        (residual < 0.01 * self.least_instant_cost).then_some(residual * self.horizon)
    }
}

impl Step {
    fn new(action: &Action, rate: f64, resolution: usize, sensing: Arc<Sensing>) -> Self {
        let durations = &action.durations;
        let worth: Vec<f64> = durations.laws().iter().map(|law| law.discounted(rate)).collect();
        let discounted_time: Vec<f64> = (action.transition.rows().enumerate())
            .map(|(from, row)| {
                row.iter().map(|&(to, p)| p * worth[durations.index(from, to)]).sum()
            })
            .collect();
        let discounts: Vec<f64> = worth.iter().map(|time| (1.0 - rate * time).max(0.0)).collect();
        let shares = if durations.is_evidence() {
            duration_shares(action, rate, resolution)
        } else {
            vec![vec![1.0]]
        };
        let branch = |share: &Vec<f64>| {
            action.transition.map(|from, to, p| {
                p * share[durations.index(from, to)] * discounts[durations.index(from, to)]
            })
        };
        Self {
            reward: (0..discounted_time.len())
                .map(|s| action.reward[s] + action.reward_rate[s] * discounted_time[s])
                .collect(),
            branches: shares.iter().map(branch).collect(),
            sensing,
            decay: discounted_time.iter().map(|time| rate * time).collect(),
        }
    }

    pub(super) fn takes_time(&self) -> bool {
        self.decay.iter().all(|&decay| decay > 0.0)
    }

    /// How many different things can be seen when the action ends.
    pub(super) fn results(&self) -> usize {
        self.branches.len() * self.sensing.outcomes()
    }

    /// The discounted distribution of the state at the end, whatever is seen.
    pub(super) fn predicted(&self, belief: &[(usize, f64)]) -> Sparse {
        let mut dense = vec![0.0; self.reward.len()];
        self.branches.iter().for_each(|branch| spread(belief, branch, &mut dense));
        sparse(&dense)
    }

    /// Calls `visit` with each result that can follow `belief`, and the next belief times its discounted probability.
    pub(super) fn each_successor(
        &self,
        belief: &[(usize, f64)],
        mut visit: impl FnMut(usize, &[(usize, f64)]),
    ) {
        let mut dense = vec![0.0; self.reward.len()];
        let mut successor = Sparse::new();
        for (index, branch) in self.branches.iter().enumerate() {
            dense.fill(0.0);
            spread(belief, branch, &mut dense);
            for (outcome, likelihoods) in self.sensing.by_outcome.rows().enumerate() {
                successor.clear();
                successor.extend(
                    likelihoods.iter().map(|&(s, p)| (s, p * dense[s])).filter(|&(_, w)| w > 0.0),
                );
                if !successor.is_empty() {
                    visit(index * self.sensing.outcomes() + outcome, &successor);
                }
            }
        }
    }
}

/// For each range of durations, the share of each law's expected discount that falls in it.
fn duration_shares(action: &Action, rate: f64, resolution: usize) -> Vec<Vec<f64>> {
    let laws = action.durations.laws();
    // Every range multiplies the work by the number of sensor outcomes.
    let most = (resolution / 8).max(2);
    let mut listed: Vec<f64> =
        laws.iter().flat_map(|law| law.atoms()).map(|&(value, _)| value).collect();
    listed.sort_by(f64::total_cmp);
    listed.dedup();
    let at_value = |&value: &f64| -> Vec<f64> {
        let mass = |atoms: &[(f64, f64)]| {
            atoms.iter().filter(|atom| atom.0 == value).map(|atom| atom.1).sum::<f64>()
        };
        laws.iter().map(|law| mass(law.atoms()) * (-rate * value).exp()).collect()
    };
    let mut cells: Vec<Vec<f64>> = listed.iter().map(at_value).collect();

    let continuous = |index: usize| laws[index].atoms().is_empty();
    if let Some(longest) =
        (0..laws.len()).filter(|&i| continuous(i)).map(|i| laws[i].longest()).reduce(f64::max)
    {
        let by_law = |of: &dyn Fn(usize) -> f64| {
            (0..laws.len()).map(|i| if continuous(i) { of(i) } else { 0.0 }).collect()
        };
        for part in
            intervals((0.0, longest), most, |time| by_law(&|i| 1.0 - laws[i].survival(time)))
        {
            cells.push(by_law(&|i| laws[i].discounted_mass(rate, part.from, part.to)));
        }
    }
    let sum = |members: &[usize], law: usize| members.iter().map(|&i| cells[i][law]).sum::<f64>();
    let all: Vec<usize> = (0..cells.len()).collect();
    let share = |members: Vec<usize>| {
        (0..laws.len()).map(|law| sum(&members, law) / sum(&all, law).max(1e-300)).collect()
    };
    group(&cells, most + listed.len().min(resolution)).into_iter().map(share).collect()
}

fn spread(belief: &[(usize, f64)], transition: &Matrix, dense: &mut [f64]) {
    for &(from, weight) in belief {
        transition.row(from).iter().for_each(|&(to, p)| dense[to] += weight * p);
    }
}

pub(super) fn sparse(dense: &[f64]) -> Sparse {
    dense.iter().copied().enumerate().filter(|&(_, weight)| weight > 0.0).collect()
}

pub(super) fn dot(weights: &[(usize, f64)], values: &[f64]) -> f64 {
    weights.iter().map(|&(index, weight)| weight * values[index]).sum()
}

pub(super) fn total(weights: &[(usize, f64)]) -> f64 {
    weights.iter().map(|&(_, weight)| weight).sum()
}

/// A nearby belief without negligible entries. Any belief is a fair place to improve a bound, and sparse ones serve more.
pub(super) fn tidied(weights: &[(usize, f64)]) -> Sparse {
    let least = 1e-8 * total(weights);
    let mut belief: Sparse =
        weights.iter().copied().filter(|&(_, weight)| weight > least).collect();
    let sum = total(&belief);
    belief.iter_mut().for_each(|(_, weight)| *weight /= sum);
    belief
}
