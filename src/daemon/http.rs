//! The HTTP routes. All of them only read.

use std::collections::BinaryHeap;
use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::{Shared, metrics, page};

const DEFAULT_PAGE_SIZE: usize = 100;
const LARGEST_PAGE_SIZE: usize = 1000;

pub(super) fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/", get(overview))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/api/v1/assets", get(list))
        .route("/api/v1/assets/{fleet}/{asset}", get(status))
        .with_state(shared)
}

/// Work that grows with the fleet stays off the thread that serves MQTT.
async fn aside<T: IntoResponse + Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Response {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}

fn refusal(code: StatusCode, message: &str) -> Response {
    (code, Json(json!({"error": message}))).into_response()
}

async fn overview(State(shared): State<Arc<Shared>>) -> Response {
    let policy =
        [(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")];
    aside(move || (policy, Html(page::render(&shared)))).await
}

async fn readiness(State(shared): State<Arc<Shared>>) -> (StatusCode, String) {
    match shared.not_ready() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

async fn scrape(State(shared): State<Arc<Shared>>) -> Response {
    aside(move || {
        (
            [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
            metrics::render(&shared),
        )
    })
    .await
}

async fn status(
    State(shared): State<Arc<Shared>>,
    Path((fleet, name)): Path<(String, String)>,
) -> Response {
    aside(move || {
        let Some(fleet) = shared.fleet(&fleet) else {
            return refusal(StatusCode::NOT_FOUND, "there is no such fleet");
        };
        match fleet.assets.read().get(name.as_str()) {
            Some(asset) => Json(asset.status(&fleet.monitor, &name)).into_response(),
            None => refusal(StatusCode::NOT_FOUND, "there is no such asset"),
        }
    })
    .await
}

#[derive(Deserialize)]
struct Listing {
    fleet: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Page {
    assets: Vec<Box<RawValue>>,
    total: usize,
    next: Option<String>,
}

/// In order of "fleet/asset", so that paging neither skips nor repeats while assets are being added.
async fn list(State(shared): State<Arc<Shared>>, Query(query): Query<Listing>) -> Response {
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE).min(LARGEST_PAGE_SIZE);
    if limit == 0 {
        return refusal(StatusCode::BAD_REQUEST, "limit must be at least 1");
    }
    if query.fleet.as_ref().is_some_and(|fleet| shared.fleet(fleet).is_none()) {
        return refusal(StatusCode::NOT_FOUND, "there is no such fleet");
    }
    aside(move || {
        let (mut first, mut total, mut more) = (BinaryHeap::new(), 0, false);
        let wanted = |name: &String| query.fleet.as_ref().is_none_or(|wanted| wanted == name);
        for (index, fleet) in
            shared.fleets.iter().enumerate().filter(|(_, fleet)| wanted(&fleet.config.name))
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
        let status = |(_, index, position): (String, usize, usize)| {
            let fleet = &shared.fleets[index];
            fleet.with_asset(position, |name, asset| {
                to_raw_value(&asset.status(&fleet.monitor, name)).ok()
            })
        };
        Json(Page {
            assets: first.into_sorted_vec().into_iter().filter_map(status).collect(),
            total,
            next,
        })
    })
    .await
}
