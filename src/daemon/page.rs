//! The page at `/`: the assets that most need attention.

use html_escape::encode_text;

use super::Shared;
use super::fleet::most_urgent;

const MOST_ROWS: usize = 200;
const TEMPLATE: &str = include_str!("page.html");

pub(super) fn render(shared: &Shared) -> String {
    let mut rows = String::new();
    for (fleet, position) in most_urgent(&shared.fleets, MOST_ROWS) {
        fleet.with_asset(position, |name, asset| {
            let (status, unit) =
                (asset.status(&fleet.monitor, name), fleet.monitor.model().time_unit);
            let (state, probability) = status.likeliest();
            let advice = match status.in_progress {
                Some(action) => format!("{action} in progress"),
                None if status.alerts.is_empty() => status.advice.action.to_owned(),
                None => format!(
                    "▲ {}",
                    status.alerts.iter().map(|alert| alert.action).collect::<Vec<_>>().join(", ")
                ),
            };
            let life = status.outlook.remaining_life.and_then(|life| {
                Some(format!("{} to {}", unit.times(life.p10?), unit.times(life.p90?)))
            });
            let mut condition = format!("{state} ({:.0}%)", 100.0 * probability);
            condition.extend(status.stopped.then_some("; stopped"));
            for (trouble, sensors) in
                [("stale", &status.stale_sensors), ("unexpected", &status.mismatched_sensors)]
            {
                condition.extend(
                    (!sensors.is_empty()).then(|| format!("; {trouble}: {}", sensors.join(", "))),
                );
            }
            let cells = [
                name,
                status.fleet,
                &advice,
                &condition,
                life.as_deref().unwrap_or("–"),
                &format!("{:.19} UTC", status.time.to_string().replace('T', " ")),
            ];
            rows += if status.alerts.is_empty() { "<tr>" } else { "<tr class=alert>" };
            rows.extend(cells.map(|cell| format!("<td>{}", encode_text(cell))));
        });
    }
    let total: usize = shared.fleets.iter().map(|fleet| fleet.assets.read().len()).sum();
    let summary = match (shared.not_ready(), total) {
        (Some(reason), _) => format!("<strong>Not watching: {reason}.</strong>"),
        (None, 0) => "No asset has reported yet.".to_owned(),
        (None, ..=MOST_ROWS) => format!("Assets: {total}, most urgent first."),
        (None, _) => format!("The {MOST_ROWS} most urgent of {total} assets."),
    };
    // The summary goes in first: a name could hold the placeholder's text.
    TEMPLATE.replacen("{summary}", &summary, 1).replacen("{rows}", &rows, 1)
}
