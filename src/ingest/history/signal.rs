//! Columns of samples, from a table that is saved like a history but has no assets or times.

use std::path::Path;

use super::numbers::Numbers;
use super::roles::{chosen, named, position};
use super::table::{Anchor, Table};
use super::{HistoryOptions, Problem};
use crate::file::FileError;

/// The samples of each column, given by header or position. One that is missing is NaN.
///
/// An empty name stands for the only column of the file.
pub(in crate::ingest) fn read_signals(
    path: &Path,
    columns: &[&str],
    options: &HistoryOptions,
) -> Result<Vec<Vec<f64>>, FileError> {
    let anchor = match columns[0] {
        "" => Anchor::Position(0),
        first => position(first)
            .or_else(|| named(&options.columns, first).first().copied())
            .map_or(Anchor::Name(first), Anchor::Position),
    };
    samples(&Table::load(path, anchor, options)?, columns, options)
        .map_err(|(line, message)| FileError::at_line(path, line, message))
}

fn samples(
    table: &Table,
    columns: &[&str],
    options: &HistoryOptions,
) -> Result<Vec<Vec<f64>>, Problem> {
    let find = |given: &&str| match (*given, table.header.len()) {
        ("", 1) => Ok(0),
        ("", width) => Err(format!(
            "it has {width} columns; choose with --signal, or add --decimal comma if a comma marks decimals"
        )),
        _ => chosen(&table.header, given, "--signal"),
    };
    let columns: Vec<usize> =
        columns.iter().map(find).collect::<Result<_, _>>().map_err(|why| (table.line, why))?;
    let records = table.records(columns[0], None)?;
    let mut numbers = Numbers::new(options.decimal_comma);
    for &record in &records {
        columns.iter().for_each(|&column| numbers.study(record, column));
    }
    numbers.conclude(table.delimiter())?;
    let read = |column| {
        records.iter().map(|&record| numbers.read(record, column).unwrap_or(f64::NAN)).collect()
    };
    Ok(columns.into_iter().map(read).collect())
}
