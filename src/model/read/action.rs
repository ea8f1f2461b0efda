//! One `[[actions]]` table.

use statrs::distribution::{Gamma, Weibull};

use super::{bounded_list, name, one_or_each, probabilities};
use crate::file::{Fault, Node, Table};
use crate::model::{Action, Durations, Length, Matrix};

const KEYS: &[&str] =
    &["name", "transition", "duration", "reward", "cost", "reward_rate", "cost_rate", "alert"];
const MOST_LISTED_DURATIONS: usize = 1000;

pub(super) fn action(node: &Node, states: &[String], earlier: &[Action]) -> Result<Action, Fault> {
    let table = node.table(KEYS)?;
    let name_node = table.require("name", "\"replace\"")?;
    let name = name(name_node)?;
    if earlier.iter().any(|action| action.name == name) {
        return Err(name_node.fault(format!("there are two actions named `{name}`; rename one")));
    }
    // A history's `event` column holds either, so they must differ.
    if states.contains(&name) {
        return Err(
            name_node.fault(format!("`{name}` names both a state and an action; rename one"))
        );
    }

    let mut rows = Vec::new();
    for (row, state) in table
        .require("transition", "[[0.9, 0.1], [0, 1]]")?
        .list_of(states.len(), "state")?
        .iter()
        .zip(states)
    {
        let label =
            format!("row {} (from `{state}`) of the transition of `{name}`", rows.len() + 1);
        rows.push(probabilities(row, states.len(), "state", &label)?);
    }
    let transition = Matrix::from_dense(&rows);

    let durations = table.optional("duration", |node| durations(node, states.len()))?;
    let durations = durations.unwrap_or_else(|| Durations::same(Length::fixed(1.0)));
    let means: Vec<f64> = durations.laws().iter().map(Length::mean).collect();
    let mean_from = |from: usize| match means[..] {
        [only] => only,
        _ => transition.row(from).iter().map(|&(to, p)| p * means[durations.index(from, to)]).sum(),
    };
    let mean_duration: Vec<f64> = (0..states.len()).map(mean_from).collect();

    let reward = rewards(table, "reward", "cost", states.len())?;
    if let Some(state) =
        (0..states.len()).find(|&state| mean_duration[state] == 0.0 && reward[state] > 0.0)
    {
        return Err(table.either("reward", "cost")?.unwrap_or(node).fault(format!(
            "`{name}` earns a reward in no time in state `{}`, so it could earn without end; give it a duration",
            states[state]
        )));
    }
    Ok(Action {
        reward_rate: rewards(table, "reward_rate", "cost_rate", states.len())?,
        alert: table.optional("alert", Node::flag)?.unwrap_or(true),
        arrivals: transition.transposed(states.len()),
        name,
        transition,
        durations,
        mean_duration,
        reward,
    })
}

fn rewards(
    table: Table<'_>,
    reward_key: &str,
    cost_key: &str,
    states: usize,
) -> Result<Vec<f64>, Fault> {
    let Some(node) = table.either(reward_key, cost_key)? else { return Ok(vec![0.0; states]) };
    let sign = if node.key() == cost_key { -1.0 } else { 1.0 };
    one_or_each(node, states, "state", |item| Ok(sign * item.number()?))
}

/// One law; or a list by the state at the start, whose entries may be lists by the state at the end.
fn durations(node: &Node, states: usize) -> Result<Durations, Fault> {
    if node.as_list().is_none() {
        return Ok(Durations::same(length(node)?));
    }
    let row = |row: &Node| match row.as_list() {
        Some(_) => row.list_of(states, "state at the end")?.iter().map(length).collect(),
        None => Ok(vec![length(row)?]),
    };
    Ok(Durations::by_state(
        node.list_of(states, "state at the start")?.iter().map(row).collect::<Result<_, _>>()?,
    ))
}

fn time(node: &Node) -> Result<f64, Fault> {
    node.number_where("a number of time units from 0 to 1e12", |x| (0.0..=1e12).contains(&x))
}

fn length(node: &Node) -> Result<Length, Fault> {
    if node.entries().is_err() {
        return time(node).map(Length::fixed);
    }
    let any = node.table(&[
        "kind",
        "value",
        "values",
        "probabilities",
        "mean",
        "sd",
        "shape",
        "scale",
        "rate",
    ])?;
    let kind = any.require("kind", "\"gaussian\"")?;
    kind.one_of("kind of duration", &["fixed", "discrete", "gaussian", "weibull", "gamma"])?;
    let shape = || {
        any.require("shape", "2")?.number_where("from 0.1 to 10000", |x| (0.1..=1e4).contains(&x))
    };
    let unusable =
        |error: &dyn std::error::Error| node.fault(format!("this duration is unusable: {error}"));
    match kind.text()? {
        "fixed" => time(node.table(&["kind", "value"])?.require("value", "3")?).map(Length::fixed),
        "discrete" => {
            let table = node.table(&["kind", "values", "probabilities"])?;
            let values = bounded_list(table.require("values", "[1, 2]")?, MOST_LISTED_DURATIONS)?;
            let odds = table.require("probabilities", "[0.8, 0.2]")?;
            let odds =
                probabilities(odds, values.len(), "value", "the duration's `probabilities`")?;
            let values = values.iter().map(time).collect::<Result<Vec<_>, _>>()?;
            Ok(Length::Discrete(values.into_iter().zip(odds).filter(|&(_, p)| p > 0.0).collect()))
        }
        "gaussian" => {
            let table = node.table(&["kind", "mean", "sd"])?;
            Ok(Length::Gaussian {
                mean: time(table.require("mean", "10")?)?,
                sd: table.require("sd", "1.5")?.positive()?,
            })
        }
        "weibull" => {
            let scale =
                node.table(&["kind", "shape", "scale"])?.require("scale", "10")?.positive()?;
            Weibull::new(shape()?, scale).map(Length::Weibull).map_err(|error| unusable(&error))
        }
        _ => {
            let table = node.table(&["kind", "shape", "scale", "rate"])?;
            let given =
                table.either("scale", "rate")?.map_or_else(|| table.require("scale", "10"), Ok)?;
            let rate =
                if given.key() == "rate" { given.positive()? } else { given.positive()?.recip() };
            Gamma::new(shape()?, rate).map(Length::Gamma).map_err(|error| unusable(&error))
        }
    }
}
