//! History files: a table of `asset`, `time`, one column for each sensor, and `event`, as people save it.

mod dates;
mod log;
mod numbers;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use encoding_rs::Encoding;
use indexmap::IndexSet;
use jiff::tz::TimeZone;

pub(crate) use dates::DateOrder;
use dates::Dates;
pub(crate) use log::{Log, LogColumn, LogRow};
use numbers::Numbers;
use table::Table;

use super::{Event, Reading, position_ignoring_case};
use crate::file::{FileError, excerpt, read_text, suggestion};
use crate::model::Model;
use crate::time::Stamp;

const LIMIT_MIB: u64 = 1024;

/// What a file cannot say about itself.
#[derive(Debug, Clone, Default)]
pub(crate) struct HistoryOptions {
    /// For times without an offset. UTC if not given.
    pub(crate) zone: Option<TimeZone>,
    pub(crate) date_order: Option<DateOrder>,
    /// Whether a comma in a number is its decimal mark.
    pub(crate) decimal_comma: Option<bool>,
    pub(crate) encoding: Option<&'static Encoding>,
}

#[derive(Debug)]
pub(crate) struct History {
    pub(crate) assets: IndexSet<String>,
    /// In the file's order.
    pub(crate) rows: Vec<Row>,
    /// What was assumed, for the user to check.
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Row {
    pub(crate) line: usize,
    /// An index into `assets`.
    pub(crate) asset: usize,
    pub(crate) time: Stamp,
    pub(crate) reading: Reading,
    pub(crate) event: Option<Event>,
}

/// A complaint and the line that it is about.
type Problem = (usize, String);

impl History {
    pub(crate) fn load(
        path: &Path,
        model: &Model,
        options: &HistoryOptions,
    ) -> Result<Self, FileError> {
        let text = read_text(path, LIMIT_MIB, options.encoding)?;
        let mut history = Self::parse(&text.contents, model, options)
            .map_err(|(line, message)| FileError::at_line(path, line, message))?;
        if let Some(line) = text.guessed_at_line {
            history.warnings.push(format!("line {line} is not UTF-8, so the file was read as Windows-1252; --encoding sets another"));
        }
        Ok(history)
    }

    /// Columns that the model has no sensor for are ignored.
    pub(crate) fn from_log(log: &Log, model: &Model) -> Result<Self, Problem> {
        let names = log.columns.iter().map(|column| column.name.as_str());
        let sources: Vec<_> =
            model.channels.iter().map(|c| position_ignoring_case(names.clone(), &c.name)).collect();
        let row = |row: &LogRow| {
            let mut reading = Reading::empty(model);
            for (channel, column) in sources.iter().enumerate() {
                let Some(column) = column.filter(|&c| !row.values[c].is_nan()) else { continue };
                match &log.columns[column].labels {
                    Some(labels) => {
                        reading.set(model, channel, &labels[row.values[column] as usize])
                    }
                    None => reading.set(model, channel, &row.values[column].to_string()),
                }
            }
            let event = event(model, row.event.as_deref().unwrap_or_default())
                .map_err(|message| (row.line, message))?;
            Ok(Row { line: row.line, asset: row.asset, time: row.time, reading, event })
        };
        let rows = log.rows.iter().map(row).collect::<Result<_, Problem>>()?;
        Ok(Self { assets: log.assets.clone(), rows, warnings: log.warnings.clone() })
    }

    pub(crate) fn parse(
        text: &str,
        model: &Model,
        options: &HistoryOptions,
    ) -> Result<Self, Problem> {
        let table = Table::find(text)?;
        let (event_column, mut warnings) = (table.column("event")?, Vec::new());
        let mut sensor_columns = Vec::new();
        for (channel, name) in model.channels.iter().map(|channel| &channel.name).enumerate() {
            // Two sensors may differ only in letter case; then only an exact header is theirs.
            let twins = model
                .channels
                .iter()
                .filter(|other| other.name.to_lowercase() == name.to_lowercase())
                .count()
                > 1;
            match table.column(name)?.filter(|&column| !twins || table.header[column] == *name) {
                Some(column) => sensor_columns.push((channel, column)),
                None => warnings.push(format!(
                    "there is no column `{name}`, so that sensor is missing throughout"
                )),
            }
        }
        // A model that only has inspections can be replayed from events alone.
        let streams = model.streams();
        if let (Some(first), true) = (
            model.channels.first(),
            sensor_columns.is_empty() && (streams || event_column.is_none()),
        ) {
            let hint = suggestion(&first.name, &table.header);
            return Err((
                table.header_line,
                format!(
                    "no column is named after a sensor of the model, such as `{}`; {hint}",
                    first.name
                ),
            ));
        }
        if let Some(near) = table
            .header
            .iter()
            .find(|name| event_column.is_none() && name.to_lowercase().contains("event"))
        {
            warnings
                .push(format!("there is no column `event`, and `{}` is ignored", excerpt(near)));
        }

        // How dates and numbers are spelled shows only from the whole file.
        let (mut dates, mut numbers) =
            (Dates::new(options, model.time_unit), Numbers::new(options.decimal_comma));
        table.each_row(|line, cell| {
            dates.study(line, cell(table.time_column));
            let numeric = sensor_columns
                .iter()
                .filter(|(channel, _)| model.sensor_of(*channel).law.labels().is_none());
            numeric.for_each(|&(_, column)| numbers.study(line, cell(column)));
            Ok(())
        })?;
        dates.conclude(&mut warnings)?;
        numbers.conclude(table.delimiter)?;

        let (mut assets, mut rows) = (IndexSet::new(), Vec::new());
        table.each_row(|line, cell| {
            let name = cell(table.asset_column);
            if name.is_empty() {
                return Err((
                    line,
                    "the `asset` cell is empty; name the asset on every row".to_owned(),
                ));
            }
            let asset =
                assets.get_index_of(name).unwrap_or_else(|| assets.insert_full(name.to_owned()).0);
            let time =
                dates.read(asset, cell(table.time_column)).map_err(|message| (line, message))?;
            let mut reading = Reading::empty(model);
            for (channel, text) in
                sensor_columns.iter().map(|&(channel, column)| (channel, cell(column)))
            {
                match model.sensor_of(channel).law.labels() {
                    Some(labels) if labels.iter().any(|label| label == text) => {
                        reading.set(model, channel, text)
                    }
                    _ if is_blank(text) => {}
                    Some(_) => reading.set(model, channel, text),
                    None => reading.set(model, channel, &numbers.plain(text)),
                }
            }
            let event =
                event(model, event_column.map_or("", cell)).map_err(|message| (line, message))?;
            rows.push(Row { line, asset, time, reading, event });
            Ok(())
        })?;
        if rows.is_empty() {
            return Err((table.header_line, "there are no rows below the header".to_owned()));
        }
        Ok(Self { assets, rows, warnings })
    }
}

/// The ways in which spreadsheets and statistics packages write "nothing".
fn is_blank(cell: &str) -> bool {
    ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
        .iter()
        .any(|blank| cell.eq_ignore_ascii_case(blank))
}

/// An action, a state, `done:ACTION`, `age:NUMBER` or `repairs:COUNT`.
fn event(model: &Model, text: &str) -> Result<Option<Event>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    let names: Vec<&str> = model.actions().chain(model.states()).collect();
    let actions = model.actions.len();
    let unknown = |text: &str, names: &[&str]| {
        format!("unknown event `{}`; {}", excerpt(text), suggestion(text, names))
    };
    if let Some(index) = position_ignoring_case(names.iter().copied(), text) {
        return Ok(Some(if index < actions {
            Event::Action(index)
        } else {
            Event::State(index - actions)
        }));
    }
    match text.split_once(':').map(|(kind, rest)| (kind.trim().to_lowercase(), rest.trim())) {
        Some((kind, age)) if kind == "age" => Event::age(model, age).map(Some),
        Some((kind, count)) if kind == "repairs" => Event::repairs(model, count).map(Some),
        Some((kind, action)) if kind == "done" => {
            position_ignoring_case(names[..actions].iter().copied(), action)
                .map(|action| Some(Event::Done(action)))
                .ok_or_else(|| unknown(action, &names[..actions]))
        }
        _ if is_blank(text) => Ok(None),
        _ => Err(unknown(text, &names)),
    }
}
