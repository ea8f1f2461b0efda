//! Prometheus metrics. Counters start at zero; the series about assets are written from their state at each scrape.

use std::fmt::Write;

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};

use super::Shared;
use super::fleet::{Fleet, most_urgent};
use crate::ingest::Reason;
use crate::monitor::{Asset, Notice};

pub(super) struct Metrics {
    registry: Registry,
    pub(super) fleets: Vec<FleetCounters>,
    pub(super) unknown_topics: IntCounter,
    pub(super) alerts: IntCounterVec,
    pub(super) outbox: IntGauge,
    pub(super) connections: IntCounter,
    pub(super) sequence_gaps: IntCounter,
    pub(super) rebirth_requests: IntCounter,
    pub(super) commits: IntCounter,
    pub(super) store_errors: IntCounter,
    assets: IntGaugeVec,
    ready: IntGauge,
}

/// Looked up once, because they are counted for every message.
pub(super) struct FleetCounters {
    pub(super) readings: IntCounter,
    pub(super) events: IntCounter,
    /// By `Reason`.
    pub(super) dropped: Vec<IntCounter>,
    pub(super) values_dropped: Vec<IntCounter>,
    /// By `Notice`.
    pub(super) notices: Vec<IntCounter>,
    pub(super) wrong_stamps: IntCounter,
}

impl Metrics {
    pub(super) fn new(fleets: &[Fleet]) -> Self {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            metric: prometheus::Result<C>,
        ) -> C {
            let metric = metric.expect("metric names are valid");
            registry.register(Box::new(metric.clone())).expect("metric names are distinct");
            metric
        }
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("wearwatch");
        let counters = |name, help, labels: &[&str]| {
            add(&registry, IntCounterVec::new(opts(name, help), labels))
        };
        let gauges = |name, help, labels: &[&str]| {
            add(&registry, IntGaugeVec::new(opts(name, help), labels))
        };
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));

        let accepted =
            counters("messages_accepted_total", "Messages that were applied.", &["fleet", "kind"]);
        let dropped = counters(
            "messages_dropped_total",
            "Messages of which nothing was applied.",
            &["fleet", "reason"],
        );
        let values = counters(
            "values_dropped_total",
            "Sensor values that were not applied.",
            &["fleet", "reason"],
        );
        let notices = counters(
            "notices_total",
            "Messages that the model could not account for.",
            &["fleet", "kind"],
        );
        let wrong_stamps = counters(
            "wrong_stamps_total",
            "Stamps before 2000 or ahead of the local clock.",
            &["fleet"],
        );
        let alerts = counters(
            "alerts_total",
            "Alerts that fired or resolved.",
            &["fleet", "kind", "status"],
        );
        let version = env!("CARGO_PKG_VERSION");
        gauges("build_info", "Always 1; the label gives the version.", &["version"])
            .with_label_values(&[version])
            .set(1);

        let for_fleet = |fleet: &Fleet| {
            let name = fleet.config.name.as_str();
            let by_reason = |vec: &IntCounterVec| {
                Reason::ALL.map(|(_, label, _)| vec.with_label_values(&[name, label])).to_vec()
            };
            for kind in ["maintenance", "stale_sensor", "model_mismatch"] {
                ["firing", "resolved"]
                    .iter()
                    .for_each(|status| alerts.with_label_values(&[name, kind, status]).reset());
            }
            FleetCounters {
                readings: accepted.with_label_values(&[name, "reading"]),
                events: accepted.with_label_values(&[name, "event"]),
                dropped: by_reason(&dropped),
                values_dropped: by_reason(&values),
                notices: Notice::ALL
                    .map(|(_, label, _)| notices.with_label_values(&[name, label]))
                    .to_vec(),
                wrong_stamps: wrong_stamps.with_label_values(&[name]),
            }
        };
        Self {
            fleets: fleets.iter().map(for_fleet).collect(),
            unknown_topics: dropped.with_label_values(&["", Reason::UnknownTopic.label()]),
            alerts,
            outbox: gauge("outbox_alerts", "Alerts that the broker has not yet accepted."),
            connections: counter("mqtt_connections_total", "Connections made to the broker."),
            sequence_gaps: counter(
                "sparkplug_gaps_total",
                "Breaks in a Sparkplug node's sequence.",
            ),
            rebirth_requests: counter(
                "sparkplug_rebirth_requests_total",
                "Rebirths asked of Sparkplug nodes.",
            ),
            commits: counter("store_commits_total", "Durable writes to the store."),
            store_errors: counter("store_errors_total", "Writes to the store that failed."),
            assets: gauges(
                "assets",
                "Assets by the action advised for them.",
                &["fleet", "action"],
            ),
            ready: gauge("ready", "1 while subscribed with a working store, as /readyz says."),
            registry,
        }
    }
}

/// Writes one asset's samples of a family through the given function of (extra label, value).
type Samples = fn(&Fleet, &Asset, &mut dyn FnMut(Option<(&str, &str)>, f64));

const ASSET_FAMILIES: [(&str, &str, Samples); 12] = [
    (
        "recommended_action",
        "1 for the advised action and 0 for the others.",
        |fleet, asset, write| {
            let actions = fleet.monitor.model().actions().enumerate();
            actions.for_each(|(index, action)| {
                write(Some(("action", action)), f64::from(index == asset.advice()))
            });
        },
    ),
    ("belief_ratio", "The probability of each state.", |fleet, asset, write| {
        fleet
            .monitor
            .model()
            .states()
            .zip(fleet.monitor.model().named_part(asset.belief()))
            .for_each(|(state, &p)| write(Some(("state", state)), p));
    }),
    (
        "last_reading_timestamp_seconds",
        "The stamp of the newest reading that was applied.",
        |_, asset, write| {
            asset.last_reading().into_iter().for_each(|stamp| write(None, stamp.unix_seconds()));
        },
    ),
    (
        "remaining_life_mean_seconds",
        "The expected time to failure if nothing is done.",
        |fleet, asset, write| {
            asset
                .mean_life_seconds(&fleet.monitor)
                .into_iter()
                .for_each(|seconds| write(None, seconds));
        },
    ),
    (
        "remaining_life_seconds",
        "Percentiles of the time to failure if nothing is done.",
        |fleet, asset, write| {
            let Some(life) = asset.prospects(&fleet.monitor).remaining_life else { return };
            let known = [("10", life.p10), ("50", life.p50), ("90", life.p90)]
                .into_iter()
                .filter_map(|(rank, time)| Some((rank, time?)));
            known.for_each(|(rank, time)| {
                write(
                    Some(("percentile", rank)),
                    time * fleet.monitor.model().time_unit.as_seconds(),
                )
            });
        },
    ),
    (
        "failure_probability_ratio",
        "The chance of failing within a horizon if nothing is done.",
        |fleet, asset, write| {
            asset
                .failure_probabilities(&fleet.monitor)
                .into_iter()
                .for_each(|(horizon, p)| write(Some(("within", horizon)), p));
        },
    ),
    (
        "cost_of_waiting",
        "What one more idle epoch loses against the advice, in the model's money.",
        |fleet, asset, write| {
            asset.cost_of_waiting(&fleet.monitor).into_iter().for_each(|cost| write(None, cost));
        },
    ),
    (
        "repairs_used",
        "The repairs since the last replacement, where the model counts them.",
        |fleet, asset, write| {
            let model = fleet.monitor.model();
            (model.repair_limit() > 0)
                .then(|| write(None, model.repairs_in(asset.belief()) as f64));
        },
    ),
    ("open_alerts", "Maintenance alerts that have fired and not resolved.", |_, asset, write| {
        write(None, asset.open_alerts() as f64)
    }),
    ("stale_sensors", "Sensors that have gone silent.", |fleet, asset, write| {
        write(None, asset.stale_sensors(&fleet.monitor).len() as f64)
    }),
    ("mismatched_sensors", "Sensors that keep surprising the model.", |fleet, asset, write| {
        write(None, asset.mismatched_sensors(&fleet.monitor).len() as f64)
    }),
    ("stopped", "1 while the machine is off.", |_, asset, write| {
        write(None, f64::from(asset.is_stopped()))
    }),
];

/// The whole exposition, in the text format.
pub(super) fn render(shared: &Shared) -> String {
    let metrics = &shared.metrics;
    metrics.ready.set(i64::from(shared.not_ready().is_none()));
    for fleet in &shared.fleets {
        let mut advised = vec![0; fleet.monitor.model().actions.len()];
        fleet.each_asset(|_, _, asset| advised[asset.advice()] += 1);
        for (action, count) in fleet.monitor.model().actions().zip(advised) {
            metrics.assets.with_label_values(&[fleet.config.name.as_str(), action]).set(count);
        }
    }
    let mut text =
        TextEncoder::new().encode_to_string(&metrics.registry.gather()).unwrap_or_default();

    // Written directly: held in the registry, each of these series would take a kilobyte.
    let shown = most_urgent(&shared.fleets, shared.metrics_max_assets);
    for (family, help, samples) in ASSET_FAMILIES {
        let _ = writeln!(text, "# HELP wearwatch_{family} {help}\n# TYPE wearwatch_{family} gauge");
        for &(fleet, position) in &shown {
            fleet.with_asset(position, |name, asset| {
                let labels = format!(
                    "fleet=\"{}\",asset=\"{}\"",
                    escaped(&fleet.config.name),
                    escaped(name)
                );
                samples(fleet, asset, &mut |extra, value| {
                    let extra = extra
                        .map(|(label, text)| format!(",{label}=\"{}\"", escaped(text)))
                        .unwrap_or_default();
                    let _ = match value {
                        0.0 | 1e-4.. => {
                            writeln!(text, "wearwatch_{family}{{{labels}{extra}}} {value}")
                        }
                        _ => writeln!(text, "wearwatch_{family}{{{labels}{extra}}} {value:e}"),
                    };
                });
            });
        }
    }
    text
}

/// Names hold no control characters, so these two are all that the format needs escaped.
fn escaped(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"")
}
