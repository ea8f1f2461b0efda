//! A history as the file gives it, before any model has a say.

use std::path::Path;

use indexmap::IndexSet;

use super::{Dates, HistoryOptions, LIMIT_MIB, Numbers, Problem, Table, is_blank};
use crate::file::{FileError, read_text};
use crate::time::{Span, Stamp};

#[derive(Debug, Clone)]
pub(crate) struct Log {
    pub(crate) assets: IndexSet<String>,
    /// Every column but the asset, the time and the event.
    pub(crate) columns: Vec<LogColumn>,
    /// In the file's order.
    pub(crate) rows: Vec<LogRow>,
    /// Whether the times were plain counts, which were taken as time units since 1970.
    pub(crate) times_are_counts: bool,
    /// What was assumed, for the user to check.
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LogColumn {
    pub(crate) name: String,
    /// For a column that is mostly text. A value is then an index into these.
    pub(crate) labels: Option<Vec<String>>,
}

#[derive(Debug, Clone)]
pub(crate) struct LogRow {
    pub(crate) line: usize,
    /// An index into `assets`.
    pub(crate) asset: usize,
    pub(crate) time: Stamp,
    /// By column. NaN is missing.
    pub(crate) values: Box<[f64]>,
    pub(crate) event: Option<String>,
}

impl Log {
    /// `time_unit` is what 1 means where the times are plain counts.
    pub(crate) fn load(
        path: &Path,
        time_unit: Span,
        options: &HistoryOptions,
    ) -> Result<Self, FileError> {
        let text = read_text(path, LIMIT_MIB, options.encoding)?;
        Self::read(&text.contents, time_unit, options)
            .map_err(|(line, message)| FileError::at_line(path, line, message))
    }

    /// A count of 1 is a day.
    #[cfg(test)]
    pub(crate) fn parse(text: &str) -> Self {
        Self::read(text, Span::seconds(86_400), &HistoryOptions::default()).unwrap()
    }

    fn read(text: &str, time_unit: Span, options: &HistoryOptions) -> Result<Self, Problem> {
        let table = Table::find(text)?;
        let (event_column, mut warnings) = (table.column("event")?, Vec::new());
        let roles = [Some(table.asset_column), Some(table.time_column), event_column];
        let sensors: Vec<usize> = (0..table.header.len())
            .filter(|&column| !roles.contains(&Some(column)) && !table.header[column].is_empty())
            .collect();
        let (mut dates, mut numbers) =
            (Dates::new(options, time_unit), Numbers::new(options.decimal_comma));
        let mut surplus_words = vec![0_isize; sensors.len()];
        table.each_row(|line, cell| {
            dates.study(line, cell(table.time_column));
            for (surplus, text) in surplus_words.iter_mut().zip(sensors.iter().map(|&c| cell(c))) {
                numbers.study(line, text);
                if !is_blank(text) {
                    *surplus += if text.replace(',', ".").parse::<f64>().is_ok() { -1 } else { 1 };
                }
            }
            Ok(())
        })?;
        dates.conclude(&mut warnings)?;
        numbers.conclude(table.delimiter)?;

        let mut labels: Vec<Option<IndexSet<String>>> =
            surplus_words.iter().map(|&surplus| (surplus > 0).then(IndexSet::new)).collect();
        let (mut assets, mut rows) = (IndexSet::new(), Vec::new());
        table.each_row(|line, cell| {
            let asset = assets.insert_full(cell(table.asset_column).to_owned()).0;
            let time =
                dates.read(asset, cell(table.time_column)).map_err(|message| (line, message))?;
            let value = |(&column, labels): (&usize, &mut Option<IndexSet<String>>)| match labels {
                _ if is_blank(cell(column)) => f64::NAN,
                Some(labels) => labels.insert_full(cell(column).to_owned()).0 as f64,
                None => numbers.plain(cell(column)).parse().unwrap_or(f64::NAN),
            };
            let values = sensors.iter().zip(&mut labels).map(value).collect();
            let event = event_column.map(cell).filter(|text| !is_blank(text)).map(str::to_owned);
            rows.push(LogRow { line, asset, time, values, event });
            Ok(())
        })?;
        let columns = sensors.iter().zip(labels).map(|(&column, labels)| LogColumn {
            name: table.header[column].clone(),
            labels: labels.map(Vec::from_iter),
        });
        let times_are_counts = dates.are_counts();
        Ok(Self { assets, columns: columns.collect(), rows, times_are_counts, warnings })
    }
}
