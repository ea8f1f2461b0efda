//! A running fleet: its monitor and its assets, which the engine writes and HTTP reads.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use indexmap::IndexMap;
use parking_lot::RwLock;
use tracing::{info, warn};

use super::config::FleetConfig;
use super::store::{Batch, Letter, Store};
use crate::monitor::{Asset, Layout, Monitor, Now};
use crate::policy::Policy;
use crate::solve::{SolveOptions, solve};

pub(super) struct Fleet {
    pub(super) config: FleetConfig,
    pub(super) monitor: Monitor,
    /// Assets are only ever added, so a position stays valid.
    pub(super) assets: RwLock<IndexMap<Box<str>, Asset>>,
}

impl Fleet {
    pub(super) fn new(config: FleetConfig, policy: Policy) -> Self {
        let monitor = Monitor::new(&config.name, policy, config.settings.clone())
            .with_sensors(config.sensors.clone());
        Self { config, monitor, assets: RwLock::default() }
    }

    /// Loads the fleet's assets and starts those that it lists. What must be stored as a result goes into `batch`.
    pub(super) fn open(
        mut config: FleetConfig,
        store: &Store,
        may_reset: bool,
        now: Now,
        batch: &mut Batch,
    ) -> Result<Self> {
        let layout = Layout::of(&config.model);
        let stored = store.layout(&config.name)?;
        let earlier = stored.as_ref().filter(|&stored| *stored != layout);
        let policy = config.policy.take().map_or_else(|| cached_policy(&config, store), Ok)?;
        let fleet = Self::new(config, policy);
        let (name, mut assets) = (&fleet.config.name, fleet.assets.write());

        let first_letter = store.outbox_size()?.1;
        store.each_asset(name, |asset_name, record| {
            let (asset, left_behind) = Asset::from_bytes(&fleet.monitor, record, earlier, now.watched)
                .map_err(|reason| anyhow!("the stored record of {name}/{asset_name} is unreadable: {reason}"))?;
            if let Some(loss) = left_behind.loss.filter(|_| !may_reset) {
                bail!(
                    "the model of `{name}` has changed, and `{asset_name}` would lose {loss}; go back to the earlier \
                     model, or run with `--reset-fleet {name}` to accept that"
                );
            }
            for (action, change) in &left_behind.alerts {
                let alert = asset.alert_about(&fleet.monitor, asset_name, action, change);
                batch.letters.push((first_letter + batch.letters.len() as u64, fleet.letter(asset_name, &alert)));
            }
            if earlier.is_some() {
                batch.assets.push((fleet.key(asset_name), asset.to_bytes()));
            }
            assets.insert(asset_name.into(), asset);
            Ok(())
        })?;
        match earlier.filter(|_| !assets.is_empty()) {
            Some(earlier) if earlier.states != layout.states => {
                warn!(fleet = name, "the states changed, so beliefs start again")
            }
            Some(_) => info!(
                fleet = name,
                "the model changed; its states are the same, so beliefs carry over"
            ),
            None => {}
        }
        for listed in &fleet.config.assets {
            assets.entry(listed.as_str().into()).or_insert_with(|| {
                let asset = Asset::listed(&fleet.monitor, now);
                batch.assets.push((fleet.key(listed), asset.to_bytes()));
                asset
            });
        }
        info!(fleet = name, model = fleet.config.model.name, assets = assets.len(), "fleet loaded");
        if stored.as_ref() != Some(&layout) {
            batch.layouts.push((name.clone(), layout));
        }
        drop(assets);
        Ok(fleet)
    }

    pub(super) fn letter(&self, asset: &str, alert: &impl serde::Serialize) -> Letter {
        let payload = serde_json::to_string(alert).expect("an alert is names and numbers");
        Letter { topic: self.config.topic(asset, "alert"), payload }
    }

    /// An asset's key in the store. Neither name can hold a slash.
    pub(super) fn key(&self, asset: &str) -> String {
        format!("{}/{asset}", self.config.name)
    }

    /// Visits assets a few at a time, so that a slow reader never holds up the stream.
    pub(super) fn each_asset(&self, mut visit: impl FnMut(usize, &str, &Asset)) {
        const AT_A_TIME: usize = 512;
        let count = self.assets.read().len();
        for first in (0..count).step_by(AT_A_TIME) {
            let assets = self.assets.read();
            for (offset, (name, asset)) in
                assets[first..count.min(first + AT_A_TIME)].iter().enumerate()
            {
                visit(first + offset, name, asset);
            }
        }
    }

    pub(super) fn with_asset<T>(
        &self,
        position: usize,
        visit: impl FnOnce(&str, &Asset) -> T,
    ) -> T {
        let assets = self.assets.read();
        let (name, asset) = assets.get_index(position).expect("assets are never removed");
        visit(name, asset)
    }
}

/// The (fleet, position) of the `most` assets that most need attention, most urgent first.
pub(super) fn most_urgent(fleets: &[Fleet], most: usize) -> Vec<(&Fleet, usize)> {
    let mut ranked = Vec::new();
    for (index, fleet) in fleets.iter().enumerate() {
        fleet.each_asset(|position, _, asset| {
            ranked.push((asset.urgency(&fleet.monitor), index, position))
        });
    }
    ranked.sort_unstable();
    ranked.into_iter().take(most).map(|(_, index, position)| (&fleets[index], position)).collect()
}

fn cached_policy(config: &FleetConfig, store: &Store) -> Result<Policy> {
    let path =
        store.policy_cache(&config.model.fingerprint).context("cannot make the policy cache")?;
    if path.exists() {
        match Policy::load(&path, Arc::clone(&config.model)) {
            Ok(policy) => return Ok(policy),
            Err(error) => warn!("the cached policy is unusable: {error}"),
        }
    }
    info!(fleet = config.name, "solving the model; the policy is cached for the next start");
    let solution = solve(Arc::clone(&config.model), &SolveOptions::default());
    info!(fleet = config.name, lower = solution.lower, upper = solution.upper, "solved");
    if let Err(error) = solution.policy.save(&path) {
        warn!("the policy is not cached: {error}");
    }
    Ok(solution.policy)
}
