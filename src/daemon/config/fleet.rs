//! A `[fleets.NAME]` section: assets that share a model.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::{Invalid, existing_file, span};
use crate::file::{Fault, Node, excerpt};
use crate::ingest::{TopicPattern, check_level};
use crate::model::{Model, Objective};
use crate::monitor::{FirstSeen, Settings};
use crate::policy::Policy;
use crate::time::{Span, Stamp, parse_zone};

const KEYS: &[&str] = &[
    "model",
    "policy",
    "topic",
    "assets",
    "max_assets",
    "first_seen",
    "resolve_after",
    "status_interval",
    "time_zone",
    "end",
    "horizons",
];

#[derive(Debug)]
pub(crate) struct FleetConfig {
    pub(crate) name: String,
    pub(crate) model: Arc<Model>,
    /// `None` if it is to be solved at start.
    pub(crate) policy: Option<Policy>,
    /// `None` if the model has no sensors.
    pub(crate) readings: Option<TopicPattern>,
    pub(crate) events: TopicPattern,
    /// `prefix/name`, under which the fleet's own topics lie.
    topic_root: String,
    pub(crate) assets: Vec<String>,
    pub(crate) max_assets: usize,
    pub(crate) settings: Settings,
    pub(crate) status_interval: Duration,
    pub(crate) time_zone: TimeZone,
}

impl FleetConfig {
    pub(super) fn read(node: &Node, folder: &Path, prefix: &str) -> Result<Self, Invalid> {
        let name = node.key();
        let bad_name = |reason: String| {
            node.fault(format!("the fleet `{}` needs another name: {reason}", excerpt(name)))
        };
        check_level(name).map_err(bad_name)?;
        let topic_root = format!("{prefix}/{name}");
        let events =
            TopicPattern::parse(&format!("{topic_root}/{{asset}}/event")).map_err(bad_name)?;
        if node.entries().is_err() {
            return Err(node
                .fault(format!(
                    "`{name}` must be inside a fleet; write the header as [fleets.NAME]"
                ))
                .into());
        }
        let table = node.table(KEYS)?;

        let model_path = existing_file(table.require("model", "\"pump.toml\"")?, folder)?;
        let model = Arc::new(Model::load(model_path).map_err(Invalid::Named)?);
        let policy_path = table.optional("policy", |node| existing_file(node, folder))?;
        let policy = policy_path
            .map(|path| Policy::load(path, Arc::clone(&model)))
            .transpose()
            .map_err(Invalid::Named)?;
        if !model.channels.is_empty() {
            table.require("topic", "\"plant/{asset}\"")?;
        }
        let readings = table.optional("topic", |node| {
            TopicPattern::parse(node.text()?)
                .map_err(|reason| node.fault(format!("`topic`: {reason}")))
        })?;

        let time_zone = table
            .optional("time_zone", |node| parse_zone(node.text()?).map_err(|e| node.fault(e)))?
            .unwrap_or(TimeZone::UTC);
        let end = table.optional("end", |node| {
            node.text()
                .ok()
                .and_then(|text| Stamp::parse(text, &time_zone))
                .ok_or_else(|| node.mismatch("a date such as 2030-01-31"))
        })?;
        let is_finite = policy
            .as_ref()
            .map_or(matches!(model.objective, Some(Objective::Finite { .. })), |p| {
                p.horizon().is_some()
            });
        match table.get("end") {
            None if is_finite => return Err(node
                .fault(
                    "this fleet's horizon is finite; add its last day, such as: end = 2030-01-31",
                )
                .into()),
            Some(end) if !is_finite => {
                return Err(end
                    .fault("`end` is for a model with a finite horizon; remove it")
                    .into());
            }
            _ => {}
        }
        if model.objective.is_none() && policy.is_none() {
            return Err(node.fault("the model does not discount; add a `policy` from `wearwatch solve` with --horizon or --average").into());
        }
        let horizons = table.optional("horizons", |node| {
            node.items()?.iter().map(|item| Ok((span(item)?, item.text()?.to_owned()))).collect()
        })?;
        let horizons: BTreeMap<Span, String> = horizons.unwrap_or_default();

        let max_assets =
            table.optional("max_assets", |node| node.count(1, 10_000_000))?.unwrap_or(100_000);
        let first_seen = [("start", FirstSeen::Start), ("unknown", FirstSeen::Unknown)];
        let status_interval =
            table.optional("status_interval", span)?.map_or(5.0, |span| span.as_seconds().min(1e9));
        Ok(Self {
            name: name.to_owned(),
            model,
            policy,
            readings,
            events,
            topic_root,
            assets: table.optional("assets", |node| assets(node, max_assets))?.unwrap_or_default(),
            max_assets,
            settings: Settings {
                end,
                horizons: horizons.into_iter().map(|(span, text)| (text, span)).collect(),
                first_seen: table
                    .optional("first_seen", |node| node.choice("`first_seen`", &first_seen))?
                    .unwrap_or_default(),
                resolve_after: table.optional("resolve_after", span)?,
            },
            status_interval: Duration::from_secs_f64(status_interval),
            time_zone,
        })
    }

    /// The topic of an asset's `status` or `alert`.
    pub(crate) fn topic(&self, asset: &str, leaf: &str) -> String {
        format!("{}/{asset}/{leaf}", self.topic_root)
    }

    /// What is wrong with this fleet's topic beside `other`, if anything is.
    pub(super) fn clash_with(&self, other: &Self) -> Option<String> {
        let (ours, name) = (self.readings.as_ref()?, &other.name);
        let own = ["status", "alert", "event"]
            .map(|leaf| TopicPattern::parse(&other.topic("{asset}", leaf)));
        if own.iter().flatten().any(|own| ours.overlaps(own)) {
            return Some(format!(
                "this topic also matches wearwatch's own topics for `{name}`; make it narrower"
            ));
        }
        // A broker may deliver a message once for each subscription that it matches.
        let theirs = other.readings.as_ref()?;
        (ours.overlaps(theirs) && !ours.covers(theirs) && !theirs.covers(ours))
            .then(|| format!("this topic partly overlaps that of `{name}`; keep them apart, or let one contain the other"))
    }
}

fn assets(node: &Node, most: usize) -> Result<Vec<String>, Fault> {
    let items = node.items()?;
    if items.len() > most {
        return Err(node.fault(format!(
            "this lists {} assets, but `max_assets` is {most}; raise it",
            items.len()
        )));
    }
    let name = |item: &Node| {
        let name = item.text()?;
        check_level(name).map_err(|reason| {
            item.fault(format!("the asset `{}` needs another name: {reason}", excerpt(name)))
        })?;
        Ok(name.to_owned())
    };
    items.iter().map(name).collect()
}
