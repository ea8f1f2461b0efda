//! The HTTP routes, which openapi.json describes.

mod access;
mod bulk;
mod read;
mod server;
mod write;

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde_json::json;

use super::Shared;
use super::clerk::Denial;
use super::fleet::Fleet;
use super::site::Site;

const MOST_BODY_BYTES: usize = 64 << 10;
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// They hold no data, so they need no token: (route, type, contents).
const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("../page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("../page/icon.svg")),
    ("/page/api.js", SCRIPT, include_str!("../page/api.js")),
    ("/page/views.js", SCRIPT, include_str!("../page/views.js")),
    ("/page/charts.js", SCRIPT, include_str!("../page/charts.js")),
    ("/page/dom.js", SCRIPT, include_str!("../page/dom.js")),
    ("/page/forms.js", SCRIPT, include_str!("../page/forms.js")),
    ("/page/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/page/words.js", SCRIPT, include_str!("../page/words.js")),
    ("/api/v1/openapi.json", "application/json", include_str!("openapi.json")),
];
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                              connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'";

type Daemon = State<Arc<Shared>>;

pub(super) async fn serve(listener: tokio::net::TcpListener, shared: Arc<Shared>) {
    server::accept(listener, router(shared)).await;
}

fn router(shared: Arc<Shared>) -> Router {
    let asset = |rest: &str| format!("/api/v1/assets/{{fleet}}/{{asset}}{rest}");
    let reading = Router::new()
        .route("/metrics", get(read::scrape))
        .route("/api/v1/overview", get(read::overview))
        .route("/api/v1/fleets", get(read::fleets))
        .route("/api/v1/fleets/{fleet}/export", get(bulk::export))
        .route("/api/v1/assets", get(read::list))
        .route(&asset(""), get(read::status))
        .route(&asset("/history"), get(read::history))
        .route_layer(from_fn_with_state(Arc::clone(&shared), access::to_read));
    let writing = Router::new()
        .route(&asset("/events"), post(write::record))
        .route(&asset("/events/{id}"), delete(write::withdraw))
        .route(&asset("/alerts/{id}/acknowledge"), post(write::acknowledge))
        .route(&asset("/alerts/{id}/shelve"), post(write::shelve))
        .route(&asset("/alerts/{id}/reopen"), post(write::reopen))
        .route(&asset("/reset"), post(write::reset))
        .route(&asset("/retire"), post(write::retire))
        .route("/api/v1/backup", get(bulk::backup))
        .route("/api/v1/restore", post(bulk::restore))
        .route_layer(from_fn_with_state(Arc::clone(&shared), access::to_write));
    let open = FILES.into_iter().fold(Router::new(), |router, (route, kind, contents)| {
        router.route(route, get(async move || ([(header::CONTENT_TYPE, kind)], contents)))
    });
    open.route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .merge(reading)
        .merge(writing)
        .layer(DefaultBodyLimit::max(MOST_BODY_BYTES))
        .layer(map_response(guarded))
        .with_state(shared)
}

async fn guarded(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn readiness(State(shared): Daemon) -> (StatusCode, String) {
    match shared.not_ready() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

/// A request's whole body, which must be small and prompt.
struct Upload(Bytes);

impl<S: Send + Sync> FromRequest<S> for Upload {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let limit = server::ARRIVE_WITHIN;
        match tokio::time::timeout(limit, Bytes::from_request(request, state)).await {
            Ok(Ok(bytes)) => Ok(Self(bytes)),
            Ok(Err(fault)) if fault.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                Err(Refusal(fault.status(), format!("the body is over {MOST_BODY_BYTES} bytes")))
            }
            Ok(Err(fault)) => Err(Refusal(fault.status(), fault.body_text())),
            Err(_) => {
                Err(Refusal(StatusCode::REQUEST_TIMEOUT, format!("the body took over {limit:?}")))
            }
        }
    }
}

/// An answer of `{"error": …}`.
struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        let code = match denial {
            Denial::NotFound(_) => StatusCode::NOT_FOUND,
            Denial::Invalid(_) => StatusCode::BAD_REQUEST,
            Denial::Conflict(_) => StatusCode::CONFLICT,
            Denial::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(code, denial.to_string())
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Denial::from(error).into()
    }
}

fn missing(what: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("there is no such {what}"))
}

fn invalid(why: impl ToString) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, why.to_string())
}

fn fleet_in<'a>(site: &'a Site, name: &str) -> Result<&'a Fleet, Refusal> {
    site.fleet(name).ok_or_else(|| missing("fleet"))
}

/// A name from a path. Clients fold a step of `.` or `..` away, so a `+`, which no name holds, may follow it.
fn plain(name: &str) -> &str {
    name.strip_suffix('+').unwrap_or(name)
}

/// Work that grows with the fleet, or waits for the disk, stays off the thread that serves MQTT.
async fn aside(work: impl FnOnce() -> Result<Response, Refusal> + Send + 'static) -> Response {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR).into_response()
}
