//! The routes that show the fleets.

use std::collections::BinaryHeap;
use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use tokio::sync::Semaphore;

use super::write::flush;
use super::{Daemon, Refusal, aside, fleet_in, invalid, missing, plain};
use crate::daemon::fleet::{Fleet, most_urgent};
use crate::daemon::history::asset_history;
use crate::daemon::ledger::Handling;
use crate::daemon::metrics;
use crate::daemon::site::Site;
use crate::policy::in_order;
use crate::time::Span;

const DEFAULT_PAGE_SIZE: usize = 100;
const LARGEST_PAGE_SIZE: usize = 1000;

/// Each holds its figures in memory until it has been read.
static SCRAPES: Semaphore = Semaphore::const_new(4);

pub(super) async fn scrape(State(shared): Daemon) -> Response {
    let (kind, turn) = ("text/plain; version=0.0.4; charset=utf-8", SCRAPES.acquire().await);
    aside(move || {
        let pieces = metrics::render(&shared).map(move |piece| {
            let _held = &turn;
            Ok::<_, Infallible>(piece)
        });
        let body = Body::from_stream(futures_util::stream::iter(pieces));
        Ok(([(header::CONTENT_TYPE, kind)], body).into_response())
    })
    .await
}

pub(super) async fn status(
    State(shared): Daemon,
    Path((fleet, name)): Path<(String, String)>,
) -> Response {
    let site = shared.site();
    let answer = aside(move || {
        let name = plain(&name);
        let fleet = fleet_in(&site, plain(&fleet))?;
        let answer = fleet.with_named(name, |tracked| match tracked.ledger.retired {
            true => Err(Refusal(StatusCode::NOT_FOUND, "the asset is retired".to_owned())),
            false => Ok(Json(tracked.status(&fleet.monitor, name)).into_response()),
        });
        answer.ok_or_else(|| missing("asset"))?
    })
    .await;
    // So that whoever has seen a reading counted can rely on it.
    flush(&shared).await;
    answer
}

#[derive(Deserialize)]
pub(super) struct Stretch {
    span: Option<String>,
}

pub(super) async fn history(
    State(shared): Daemon,
    Path((fleet, name)): Path<(String, String)>,
    Query(Stretch { span }): Query<Stretch>,
) -> Response {
    flush(&shared).await;
    aside(move || {
        let span = span.as_deref().map(Span::parse).transpose().map_err(invalid)?;
        let (site, watched) = (shared.site(), *shared.watched.lock());
        let (fleet, view) = (fleet_in(&site, plain(&fleet))?, shared.archive.view()?);
        let history = asset_history(fleet, &view, plain(&name), (span, watched))?;
        Ok(Json(history.ok_or_else(|| missing("asset"))?).into_response())
    })
    .await
}

/// What it takes to read a fleet's statuses and to word its events.
pub(super) async fn fleets(State(shared): Daemon) -> Json<Value> {
    let describe = |fleet: &Fleet| {
        let model = fleet.monitor.model();
        let state = |(index, name)| json!({"name": name, "failure": model.failure[index], "announced": model.announced[index]});
        let action = |(index, name)| json!({"name": name, "improves": model.alters_wear(index)});
        let sensor = |channel: usize| {
            let (sensor, streams) = (model.sensor_of(channel), fleet.monitor.streams(channel));
            let finders = model
                .actions()
                .enumerate()
                .filter(|&(action, _)| !streams && sensor.reports_after(action));
            let after: Vec<&str> = finders.map(|(_, name)| name).collect();
            json!({"name": model.channels[channel].name, "labels": sensor.law.labels(), "after": after})
        };
        json!({
            "name": fleet.config.name,
            "model": model.name,
            "fingerprint": model.fingerprint,
            "time_unit_seconds": model.time_unit.as_seconds(),
            "idle": model.actions[model.idle].name,
            "idle_epoch": model.idle_epoch(),
            "states": Vec::from_iter(model.states().enumerate().map(state)),
            "actions": Vec::from_iter(model.actions().enumerate().map(action)),
            "sensors": Vec::from_iter((0..model.channels.len()).map(sensor)),
        })
    };
    Json(json!({"fleets": Vec::from_iter(shared.site().fleets.iter().map(describe))}))
}

#[derive(Deserialize)]
pub(super) struct Listing {
    fleet: Option<String>,
    limit: Option<usize>,
    /// By name: the `next` of the page before.
    after: Option<String>,
    /// By urgency.
    #[serde(default)]
    offset: usize,
    #[serde(default)]
    search: String,
    #[serde(default)]
    retired: bool,
}

impl Listing {
    fn checked_limit(&self, site: &Site) -> Result<usize, Refusal> {
        if self.limit == Some(0) {
            return Err(invalid("limit must be at least 1"));
        }
        self.fleet.as_deref().map(|fleet| fleet_in(site, fleet)).transpose()?;
        Ok(self.limit.unwrap_or(DEFAULT_PAGE_SIZE).min(LARGEST_PAGE_SIZE))
    }

    fn covers(&self, fleet: &Fleet) -> bool {
        self.fleet.as_ref().is_none_or(|wanted| *wanted == fleet.config.name)
    }
}

fn status_at(fleet: &Fleet, position: usize) -> Option<Box<RawValue>> {
    fleet.with_asset(position, |name, tracked| {
        to_raw_value(&tracked.status(&fleet.monitor, name)).ok()
    })
}

#[derive(Serialize)]
struct Page {
    assets: Vec<Box<RawValue>>,
    total: usize,
    next: Option<String>,
}

/// In order of "fleet/asset", so that paging neither skips nor repeats while assets are being added.
pub(super) async fn list(State(shared): Daemon, Query(query): Query<Listing>) -> Response {
    aside(move || {
        let site = shared.site();
        let limit = query.checked_limit(&site)?;
        let (mut first, mut total, mut more) = (BinaryHeap::new(), 0, false);
        for (index, fleet) in
            site.fleets.iter().enumerate().filter(|(_, fleet)| query.covers(fleet))
        {
            fleet.each_asset(|position, name, _| {
                total += 1;
                let key = fleet.key(name);
                if query.after.as_ref().is_none_or(|after| key > *after) {
                    first.push((key, index, position));
                    more |= first.len() > limit && first.pop().is_some();
                }
            });
        }
        let next = first.peek().filter(|_| more).map(|(key, ..)| key.clone());
        let sorted = first.into_sorted_vec().into_iter();
        let assets = sorted
            .filter_map(|(_, index, position)| status_at(&site.fleets[index], position))
            .collect();
        Ok(Json(Page { assets, total, next }).into_response())
    })
    .await
}

#[derive(Serialize)]
struct Overview {
    assets: Vec<Box<RawValue>>,
    /// Those that match the query, and all of them.
    matching: usize,
    total: usize,
    #[serde(serialize_with = "in_order")]
    alerts: Vec<(&'static str, usize)>,
    not_ready: Option<&'static str>,
    reload_error: Option<String>,
    store_damage: Vec<String>,
}

/// Most urgent first. Every word of `search` must be in the name of the asset, its fleet or its advice.
pub(super) async fn overview(State(shared): Daemon, Query(query): Query<Listing>) -> Response {
    aside(move || {
        let (site, search) = (shared.site(), query.search.to_lowercase());
        let most = query.offset.saturating_add(query.checked_limit(&site)?);
        let (mut total, mut matching) = (0, 0);
        let mut alerts = Handling::LABELS.map(|label| (label, 0)).to_vec();
        let first = most_urgent(&site.fleets, (most, query.retired), |fleet, name, packed| {
            total += 1;
            packed.alerts.iter().for_each(|(.., handling)| alerts[handling.rank()].1 += 1);
            let advice = &fleet.monitor.model().actions[packed.advice].name;
            let is_found = search.is_empty() || {
                let text = format!("{}/{name} {advice}", fleet.config.name).to_lowercase();
                search.split_whitespace().all(|word| text.contains(word))
            };
            matching += usize::from(is_found && query.covers(fleet));
            is_found && query.covers(fleet)
        });
        let assets = first
            .into_iter()
            .skip(query.offset)
            .filter_map(|(fleet, at)| status_at(fleet, at))
            .collect();
        let (not_ready, reload_error) = (shared.not_ready(), shared.reload_fault.lock().clone());
        let store_damage = shared.set_aside.lock().iter().map(|one| one.message.clone()).collect();
        Ok(Json(Overview {
            assets,
            matching,
            total,
            alerts,
            not_ready,
            reload_error,
            store_damage,
        })
        .into_response())
    })
    .await
}
