//! The policy graph, described for people.

use std::collections::BTreeMap;

use super::ForecastError;
use super::answer::{node_rates, policy_graph, setting};
use super::chain::Chain;
use super::controller::likeliest;
use super::long_run::Limit;
use crate::policy::Policy;
use crate::sparse::Sparse;

/// The first node is where it starts.
pub(crate) struct PolicyGraph {
    pub(crate) nodes: Vec<GraphNode>,
}

pub(crate) struct GraphNode {
    pub(crate) action: usize,
    pub(crate) belief: Sparse,
    /// Of all decisions, in the long run.
    pub(crate) share: f64,
    /// The likeliest first.
    pub(crate) edges: Vec<Edge>,
}

pub(crate) struct Edge {
    pub(crate) to: usize,
    pub(crate) probability: f64,
    /// The state that its likeliest observation points to; `None` if nothing is seen.
    pub(crate) sign: Option<usize>,
}

impl PolicyGraph {
    pub(crate) fn new(
        policy: &Policy,
        belief: &[f64],
        resolution: usize,
    ) -> Result<Self, ForecastError> {
        let (setting, model) = (setting(policy, resolution)?, &policy.model);
        let mut controller = policy_graph(&setting, belief)?;
        let chain = Chain::controlled(model, &mut controller, belief)?;
        let rates = node_rates(&chain, &Limit::new(&chain)?, &controller.nodes);
        let (all, mut nodes) = (rates.iter().sum::<f64>(), Vec::new());
        for (index, (node, rate)) in controller.nodes.clone().into_iter().zip(&rates).enumerate() {
            let sensing = &setting.steps[node.action].sensing;
            let mut outcomes: BTreeMap<usize, Sparse> = BTreeMap::new();
            for &(state, weight) in &node.belief {
                controller.each_move(state, index, |_, result, to, p| {
                    outcomes.entry(to).or_default().push((result % sensing.outcomes(), weight * p));
                });
            }
            let reports = model.sensors.iter().any(|sensor| sensor.reports_after(node.action));
            let edge = |(to, outcomes): (usize, Sparse)| {
                let outcomes = crate::sparse::summed(outcomes);
                let sign = likeliest(sensing.by_outcome.row(likeliest(&outcomes)));
                let sign = (reports || model.announced[sign]).then_some(sign);
                Edge { to, probability: crate::sparse::total(&outcomes), sign }
            };
            let mut edges: Vec<Edge> =
                outcomes.into_iter().filter(|(to, _)| *to < rates.len()).map(edge).collect();
            edges.sort_by(|a, b| b.probability.total_cmp(&a.probability));
            nodes.push(GraphNode {
                action: node.action,
                belief: node.belief,
                share: rate / all,
                edges,
            });
        }
        Ok(Self { nodes })
    }
}
