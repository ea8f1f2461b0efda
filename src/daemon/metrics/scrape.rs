//! The series that are written from the assets' state at each scrape.

use std::fmt::Write;

use prometheus::TextEncoder;

use crate::daemon::Shared;
use crate::daemon::fleet::{Fleet, most_urgent};
use crate::daemon::ledger::{Handling, Kind, Tracked};
use crate::monitor::{Asset, Severity};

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

/// Counts for each fleet, which no cap limits and which are there even at zero.
fn write_totals(fleets: &[Fleet], text: &mut String) {
    let (mut assets, mut alerts) = (String::new(), String::new());
    for fleet in fleets {
        let (name, model) = (escaped(&fleet.config.name), fleet.monitor.model());
        let mut advised = vec![0; model.actions.len()];
        let mut open = [[[0; Handling::LABELS.len()]; Severity::ALL.len()]; Kind::LABELS.len()];
        fleet.each_asset(|_, _, Tracked { asset, ledger }| {
            advised[asset.advice()] += 1;
            for case in &ledger.alerts {
                open[case.kind as usize][case.severity as usize][case.handling.rank()] += 1;
            }
        });
        for (action, count) in model.actions().map(escaped).zip(advised) {
            let _ = writeln!(
                assets,
                "wearwatch_assets{{action=\"{action}\",fleet=\"{name}\"}} {count}"
            );
        }
        for (kind, by_severity) in Kind::LABELS.into_iter().zip(open) {
            for ((severity, _), by_status) in Severity::ALL.into_iter().zip(by_severity) {
                for (status, count) in Handling::LABELS.into_iter().zip(by_status) {
                    let labels = format!(
                        "fleet=\"{name}\",kind=\"{kind}\",severity=\"{severity}\",status=\"{status}\""
                    );
                    let _ = writeln!(alerts, "wearwatch_fleet_open_alerts{{{labels}}} {count}");
                }
            }
        }
    }
    write_head(text, "assets", "Assets by the action advised for them.");
    *text += &assets;
    write_head(text, "fleet_open_alerts", "Alerts that have fired and not resolved.");
    *text += &alerts;
}

fn write_head(text: &mut String, family: &str, help: &str) {
    let _ = writeln!(text, "# HELP wearwatch_{family} {help}\n# TYPE wearwatch_{family} gauge");
}

/// The whole exposition, in the text format.
pub(in crate::daemon) fn render(shared: &Shared) -> String {
    let (metrics, site, mut total) = (&shared.metrics, shared.site(), 0);
    let shown =
        most_urgent(&site.fleets, (site.config().http.metrics_max_assets, false), |_, _, _| {
            total += 1;
            true
        });
    metrics.ready.set(i64::from(shared.not_ready().is_none()));
    metrics.reloaded.set(i64::from(shared.reload_fault.lock().is_none()));
    metrics.over_cap.set(total - shown.len() as i64);
    let mut text =
        TextEncoder::new().encode_to_string(&metrics.registry.gather()).unwrap_or_default();
    write_totals(&site.fleets, &mut text);

    // Written directly: held in the registry, each of these series would take a kilobyte.
    for (family, help, samples) in ASSET_FAMILIES {
        write_head(&mut text, family, help);
        for &(fleet, position) in &shown {
            fleet.with_asset(position, |name, Tracked { asset, .. }| {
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
