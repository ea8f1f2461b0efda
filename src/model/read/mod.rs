//! The model file: from a TOML document to a validated `Model`. docs/model.md describes the keys.

mod action;
mod sensor;

use sha2::{Digest, Sha256};

use super::{Epoch, Model, ROW_SLACK};
use crate::file::{Fault, Node, excerpt};
use crate::time::Span;

const FORMAT: usize = 1;
const MOST_STATES: usize = 1024;
const MOST_ACTIONS: usize = 64;
const MOST_NAME_BYTES: usize = 128;
/// Discounting any fainter over an idle epoch is lost in the rounding of an f64.
const LEAST_DISCOUNT: f64 = 1e-9;

const KEYS: &[&str] = &[
    "format",
    "name",
    "time_unit",
    "epoch",
    "states",
    "start",
    "failure",
    "announced",
    "idle",
    "objective",
    "sensors",
    "actions",
];

pub(super) fn model(root: &Node, default_name: &str) -> Result<Model, Fault> {
    // First, because a newer format would otherwise be reported as unknown keys.
    if let Some(format) = root.entries()?.iter().find(|entry| entry.key() == "format") {
        let number = format.count(1, 1_000_000)?;
        if number > FORMAT {
            return Err(format.fault(format!(
                "format {number} needs a newer wearwatch; this one reads format {FORMAT}"
            )));
        }
    }
    let file = root.table(KEYS)?;
    let states = names(file.require("states", r#"["good", "worn", "failed"]"#)?, MOST_STATES)?;
    let failure = subset(file.get("failure"), &states)?;
    let announced = subset(file.get("announced"), &states)?;
    let hidden: Vec<usize> = (0..states.len()).filter(|&state| !announced[state]).collect();
    if let (Some(node), true) = (file.get("announced"), hidden.is_empty()) {
        return Err(node.fault("every state is announced; leave at least one hidden"));
    }
    let start = file.optional("start", |node| start(node, &announced))?;

    let listed = file
        .get("actions")
        .ok_or_else(|| file.fault("there are no actions; add an [[actions]] table"))?;
    let mut actions = Vec::new();
    for node in bounded_list(listed, MOST_ACTIONS)? {
        actions.push(action::action(node, &states, &actions)?);
    }
    let action_names: Vec<&str> = actions.iter().map(|action| action.name.as_str()).collect();
    let idle_node = file.require("idle", &format!("\"{}\"", action_names[0]))?;
    let idle = idle_node.one_of("action", &action_names)?;
    if actions[idle].mean_duration.contains(&0.0) {
        return Err(idle_node
            .fault("the idle action must take time in every state; give it a duration above 0"));
    }
    let (sensors, channels) =
        sensor::sensors(file.get("sensors"), &states, &hidden, &action_names)?;

    let objective = file.get("objective").ok_or_else(|| {
        file.fault(
            "[objective] is missing; add it, with kind = \"discounted\" and a factor such as 0.999",
        )
    })?;
    let shortest_epoch = actions[idle].mean_duration.iter().copied().fold(f64::INFINITY, f64::min);
    let epochs = [("clock", Epoch::Clock), ("reading", Epoch::Reading)];
    Ok(Model {
        name: file.optional("name", name)?.unwrap_or_else(|| default_name.to_owned()),
        fingerprint: fingerprint(root),
        time_unit: time_unit(file.require("time_unit", "\"1d\"")?)?,
        epoch: file
            .optional("epoch", |node| node.choice("kind of epoch", &epochs))?
            .unwrap_or(Epoch::Clock),
        start: start.unwrap_or_else(|| {
            (0..states.len()).map(|state| f64::from(state == hidden[0])).collect()
        }),
        discount_rate: discount_rate(objective, shortest_epoch)?,
        states,
        failure,
        announced,
        hidden,
        sensors,
        channels,
        actions,
        idle,
    })
}

/// Stored policies carry this hash, so what goes into it must never change for an existing file.
fn fingerprint(root: &Node) -> String {
    let irrelevant_to_a_policy = |table: &str, key: &str| {
        matches!(
            (table, key),
            ("", "format" | "name" | "failure")
                | ("actions", "alert")
                | ("sensors", "valid" | "pool")
        )
    };
    let mut hash = Sha256::new();
    root.canonical(&irrelevant_to_a_policy, &mut |bytes| hash.update(bytes));
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn time_unit(node: &Node) -> Result<Span, Fault> {
    let text =
        node.text().map_err(|_| node.mismatch("a length of time in quotes, such as \"1d\""))?;
    let unit = Span::parse(text).map_err(|reason| node.fault(format!("`time_unit`: {reason}")))?;
    if unit == Span::ZERO { Err(node.mismatch("longer than 0")) } else { Ok(unit) }
}

fn start(node: &Node, announced: &[bool]) -> Result<Vec<f64>, Fault> {
    let start = probabilities(node, announced.len(), "state", "`start`")?;
    if start.iter().zip(announced).all(|(&p, &announced)| announced || p == 0.0) {
        return Err(
            node.fault("`start` holds only announced states; give a hidden state some probability")
        );
    }
    Ok(start)
}

fn discount_rate(node: &Node, shortest_epoch: f64) -> Result<f64, Fault> {
    let objective = node.table(&["kind", "rate", "factor", "horizon"])?;
    let kind = objective.require("kind", "\"discounted\"")?;
    if matches!(kind.text()?, "finite" | "average") {
        return Err(kind.fault(
            "this version solves only kind = \"discounted\"; a factor close to 1 looks far ahead",
        ));
    }
    kind.one_of("kind of objective", &["discounted"])?;
    if let Some(horizon) = objective.get("horizon") {
        return Err(horizon.fault("a discounted objective has no `horizon`; remove it"));
    }
    let given = objective
        .either("rate", "factor")?
        .map_or_else(|| objective.require("factor", "0.999"), Ok)?;
    let rate = match given.key() {
        "rate" => given.positive()?,
        _ => {
            -given.number_where("above 0 and below 1", |factor| factor > 0.0 && factor < 1.0)?.ln()
        }
    };
    if rate * shortest_epoch < LEAST_DISCOUNT {
        return Err(given.fault(format!(
            "this discounts less than {LEAST_DISCOUNT:e} over an idle epoch; discount more"
        )));
    }
    Ok(rate)
}

fn bounded_list(node: &Node, most: usize) -> Result<&[Node], Fault> {
    let items = node.list()?;
    if (1..=most).contains(&items.len()) {
        Ok(items)
    } else {
        Err(node.mismatch(&format!("a list of 1 to {most}")))
    }
}

fn name(node: &Node) -> Result<String, Fault> {
    let text = node.text()?;
    if text.is_empty()
        || text.len() > MOST_NAME_BYTES
        || text.trim() != text
        || text.contains(char::is_control)
    {
        return Err(node.mismatch(&format!(
            "a name of 1 to {MOST_NAME_BYTES} bytes, on one line, with no space at its ends"
        )));
    }
    Ok(text.to_owned())
}

/// A list of distinct names.
fn names(node: &Node, most: usize) -> Result<Vec<String>, Fault> {
    let mut names = Vec::new();
    for item in bounded_list(node, most)? {
        let name = name(item)?;
        if names.contains(&name) {
            return Err(item.fault(format!(
                "`{}` lists `{}` twice; rename one",
                node.key(),
                excerpt(&name)
            )));
        }
        names.push(name);
    }
    Ok(names)
}

/// Which of `states` a list names.
fn subset(node: Option<&Node>, states: &[String]) -> Result<Vec<bool>, Fault> {
    let mut named = vec![false; states.len()];
    for item in node.map_or(Ok(&[][..]), Node::list)? {
        named[item.one_of("state", states)?] = true;
    }
    Ok(named)
}

/// One value for each of `length` things, or a single value for them all.
fn one_or_each<T: Clone>(
    node: &Node,
    length: usize,
    each: &str,
    read: impl Fn(&Node) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    match node.as_list() {
        Some(_) => node.list_of(length, each)?.iter().map(read).collect(),
        None => Ok(vec![read(node)?; length]),
    }
}

/// A row of probabilities, rescaled to sum to 1. `row` names it in errors.
fn probabilities(node: &Node, length: usize, each: &str, row: &str) -> Result<Vec<f64>, Fault> {
    let items = node.list()?;
    if items.len() != length {
        return Err(node.fault(format!(
            "{row} has {} entries; it needs {length}, one for each {each}",
            items.len()
        )));
    }
    let values: Vec<f64> = items.iter().map(Node::number).collect::<Result<_, _>>()?;
    if let Some(negative) = values.iter().find(|&&p| p < 0.0) {
        return Err(node.fault(format!("{row} holds {negative}; a probability cannot be negative")));
    }
    let sum: f64 = values.iter().sum();
    if (sum - 1.0).abs() > ROW_SLACK {
        let shown = (sum * 1e6).round() / 1e6;
        return Err(
            node.fault(format!("{row} sums to {shown}; change it to sum to 1 (within 0.001)"))
        );
    }
    Ok(values.iter().map(|p| p / sum).collect())
}
