//! Finds the table in a file: its delimiter or sheet, its header below any title, and its rows.

use std::path::Path;

use super::dates::is_time;
use super::grid::{Dialect, Grid, Record};
use super::numbers::is_number;
use super::roles::{self, Role};
use super::workbook::read_sheet;
use super::{HistoryOptions, LIMIT_MIB, Problem, is_blank};
use crate::file::{FileError, excerpt, is_archive, read_bytes, text_of};
use crate::ingest::mapping::is_among;

const DELIMITERS: [u8; 5] = *b",;\t| ";
const TOTALS: [&str; 5] = ["total", "totals", "sum", "average", "mean"];
/// A title may take a hundred rows.
const TOP_ROWS: usize = 104;

pub(super) struct Table {
    /// Empty for a column that the file's header leaves unnamed.
    pub(super) header: Vec<String>,
    /// Of the header, or of the first row if there is none.
    pub(super) line: usize,
    /// What was assumed in decoding.
    pub(super) warning: Option<String>,
    grid: Grid,
    /// The header's place in the grid, and that of the first row.
    header_row: Option<usize>,
    first_row: usize,
}

/// How to tell where the table begins.
#[derive(Clone, Copy)]
pub(super) enum Anchor<'a> {
    /// At a header that names the time column.
    TimeHeader(&'a HistoryOptions),
    /// At the first time or number in this column. Any header is just above.
    Position(usize),
    /// At the first time or number below a cell with this name.
    Name(&'a str),
}

#[derive(Clone, Copy)]
struct Start {
    /// Of the header, if there is one.
    line: usize,
    has_header: bool,
    /// Greater is likelier.
    merit: (bool, bool, usize),
}

impl Table {
    pub(super) fn load(
        path: &Path,
        anchor: Anchor<'_>,
        options: &HistoryOptions,
    ) -> Result<Self, FileError> {
        let at_line = |(line, message): Problem| FileError::at_line(path, line, message);
        let bytes = read_bytes(path, LIMIT_MIB)?;
        if is_archive(&bytes) {
            let holds_table = |top: &Grid| anchor.find(top).is_some();
            let grid = read_sheet(&bytes, options.sheet.as_deref(), TOP_ROWS, holds_table)
                .map_err(|message| FileError::new(path, message))?;
            let start = anchor.find(&grid).ok_or_else(|| at_line(anchor.not_found(&grid)))?;
            return Self::new(grid, start, options).map_err(at_line);
        }
        if options.sheet.is_some() {
            return Err(FileError::new(path, "it is not a workbook; leave out --sheet"));
        }
        let text = text_of(path, bytes, options.encoding)?;
        let warning = text.guessed_at_line.map(|line| {
            format!(
                "line {line} is not UTF-8, so the file was read as Windows-1252; --encoding sets another"
            )
        });
        Ok(Self { warning, ..Self::parse(&text.contents, anchor, options).map_err(at_line)? })
    }

    pub(super) fn parse(
        text: &str,
        anchor: Anchor<'_>,
        options: &HistoryOptions,
    ) -> Result<Self, Problem> {
        let top =
            |delimiter, quoting| Grid::split(text, Dialect { delimiter, quoting }, 1, TOP_ROWS);
        let best = |quoting| {
            let found = |delimiter| Some((delimiter, anchor.find(&top(delimiter, quoting))?));
            // Reversed, since the last of equals is the greatest.
            DELIMITERS.into_iter().filter_map(found).rev().max_by_key(|&(delimiter, start)| {
                let splits_numbers = delimiter == b',' && options.decimal_comma == Some(true);
                (start.merit.0, !splits_numbers, start.merit)
            })
        };
        // A stray quote in a title would hide the header.
        let (delimiter, start) = best(true)
            .or_else(|| best(false))
            .ok_or_else(|| anchor.not_found(&top(b'\n', false)))?;
        let offset: usize = text.split_inclusive('\n').take(start.line - 1).map(str::len).sum();
        let dialect = Dialect { delimiter, quoting: true };
        let grid = Grid::split(&text[offset..], dialect, start.line, usize::MAX);
        grid.check_quotes()?;
        Self::new(grid, start, options)
    }

    fn new(grid: Grid, start: Start, options: &HistoryOptions) -> Result<Self, Problem> {
        let top = grid.records(0).take_while(|record| record.line < start.line).count();
        let header_row = start.has_header.then_some(top);
        let mut header: Vec<String> = match header_row {
            // A name may be wrapped within its cell.
            Some(row) => grid.record(row).cells().map(|name| name.replace('\n', " ")).collect(),
            None => {
                let data = grid.records(top).filter(|record| record.cells().any(is_value));
                let width = data.map(Record::width).max().unwrap_or(0).max(options.columns.len());
                (1..=width).map(|position| format!("column_{position}")).collect()
            }
        };
        if options.columns.len() > header.len() {
            let (given, found) = (options.columns.len(), header.len());
            let message = format!("--columns gives {given} names, but the header has {found}");
            return Err((start.line, message));
        }
        for (name, given) in header.iter_mut().zip(&options.columns) {
            if !given.trim().is_empty() {
                given.trim().clone_into(name);
            }
        }
        let first_row = top + usize::from(start.has_header);
        Ok(Self { header, line: start.line, warning: None, grid, header_row, first_row })
    }

    pub(super) fn delimiter(&self) -> Option<u8> {
        self.grid.delimiter
    }

    /// Everything below the header, remarks included.
    pub(super) fn below(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        self.grid.records(self.first_row)
    }

    /// The rows that hold data. `key` is a column that holds a time or a number on each of them.
    pub(super) fn records(
        &self,
        key: usize,
        asset: Option<usize>,
    ) -> Result<Vec<Record<'_>>, Problem> {
        let heading = self.header_row.map(|row| self.grid.record(row).cell(key));
        let mut records = Vec::new();
        for (index, record) in self.below().enumerate() {
            // Files that were joined end to end repeat their header.
            let is_header = heading.is_some_and(|name| record.cell(key).eq_ignore_ascii_case(name));
            let is_units = index == 0
                && asset.map(|column| record.cell(column)).is_none_or(is_blank)
                && !record.cell(key).contains(|c: char| c.is_ascii_digit())
                && !record.cells().any(is_number);
            let is_total = is_blank(record.cell(key)) && is_among(record.cell(0), &TOTALS);
            if is_header || is_total || is_remark(&record, key) || is_units {
                continue;
            }
            // On a sheet these are notes beside the table, and have shifted nothing.
            if let Some(delimiter) = self.delimiter().filter(|_| record.width() > self.header.len())
            {
                let (found, named, delimiter) =
                    (record.width(), self.header.len(), delimiter as char);
                let message = format!(
                    "this row has {found} cells but the header has {named}; put a cell that holds `{delimiter}` in quotes"
                );
                return Err((record.line, message));
            }
            records.push(record);
        }
        if records.is_empty() {
            return Err((self.line, "there are no rows below the header".to_owned()));
        }
        Ok(records)
    }
}

impl Anchor<'_> {
    fn find(self, grid: &Grid) -> Option<Start> {
        let top: Vec<Record<'_>> = grid.records(0).take(TOP_ROWS).collect();
        let by_spaces = grid.delimiter == Some(b' ');
        if let Self::Position(column) = self {
            return above_data(&top, column, by_spaces);
        }
        let mut best: Option<Start> = None;
        for (index, &record) in top.iter().enumerate() {
            let (names, next): (Vec<&str>, _) = (record.cells().collect(), &top[index + 1..]);
            let (plain, keys) = match self {
                Self::TimeHeader(options) => {
                    (roles::are_plain(&names, options), roles::time_columns(&names, options))
                }
                Self::Name(name) => (false, roles::named(&names, name)),
                Self::Position(_) => return None,
            };
            // A sentence in a title can hold the same words.
            let is_prose = by_spaces && next.iter().take(3).any(has_other_delimiter);
            let is_data = |row: &Record<'_>| {
                keys.iter().any(|&key| is_value(row.cell(key)))
                    && (!by_spaces || row.width().abs_diff(record.width()) <= 1)
            };
            let is_alone = top.len() == 1 && !keys.is_empty();
            if is_prose || !(plain || is_alone || next.iter().take(3).any(is_data)) {
                continue;
            }
            let words = names.iter().filter(|name| !name.is_empty() && !is_value(name)).count();
            let merit = (plain, !by_spaces, words);
            if plain {
                return Some(Start { line: record.line, has_header: true, merit });
            }
            if best.is_none_or(|best| merit > best.merit) {
                best = Some(Start { line: record.line, has_header: true, merit });
            }
        }
        best
    }

    fn not_found(self, grid: &Grid) -> Problem {
        let Some(first) = grid.records(0).next() else {
            return (1, "the file is empty".to_owned());
        };
        let begins = excerpt(&first.cells().collect::<Vec<_>>().join(" ").replace('\t', " "));
        let lack = match self {
            Self::TimeHeader(options) => match Role::Time.flagged(options) {
                Some(name) => return Self::Name(name).not_found(grid),
                None => "found no header with the columns `asset` and `time`; give their names or \
                         positions with --asset-column and --time-column"
                    .to_owned(),
            },
            Self::Position(column) => format!("found no time or number in column {}", column + 1),
            Self::Name(name) => format!("found no column `{}` with data below it", excerpt(name)),
        };
        (first.line, format!("{lack}. The file begins `{begins}`"))
    }
}

/// Whether a row that was split at spaces should have been split at something else.
fn has_other_delimiter(record: &Record<'_>) -> bool {
    record.cells().any(|cell| cell.contains([';', '\t']) || cell.to_lowercase().contains("asset,"))
}

/// An asset may be named `#4`, but then its row has a time or a number in the `key` column.
fn is_remark(record: &Record<'_>, key: usize) -> bool {
    record.cell(0).starts_with('#') && !record.cell(key).starts_with(|c: char| c.is_ascii_digit())
}

fn is_value(cell: &str) -> bool {
    is_number(cell) || is_time(cell)
}

/// The start of a table whose `column` holds times or numbers, whether or not it has a header.
fn above_data(top: &[Record<'_>], column: usize, by_spaces: bool) -> Option<Start> {
    let values = |record: &Record<'_>| record.cells().filter(|cell| is_value(cell)).count();
    let is_remark = |record: &Record<'_>| record.cell(0) == "#" || is_remark(record, column);
    let is_heading = |record: &Record<'_>, width: usize| {
        let fits = record.width() >= width && (!by_spaces || record.width() <= width + 1);
        fits && !is_remark(record) && 2 * values(record) < record.width()
    };
    let found = (0..top.len()).find(|&index| {
        let record = &top[index];
        // A title may hold a number, but then words come after it.
        let is_title = top.get(index + 1).is_some_and(|next| {
            values(next) == 0 && !is_remark(next) && !is_blank(next.cell(column))
        });
        let is_prose =
            by_spaces && (2 * values(record) + 2 < record.width() || has_other_delimiter(record));
        is_value(record.cell(column)) && !is_title && !is_prose && !is_remark(record)
    })?;
    // Rows that only lack a value in this column are data too.
    let width = top[found].width();
    let is_data = |record: &&Record<'_>| {
        2 * values(record) >= record.width() && record.width() + 1 >= width && !is_remark(record)
    };
    let first = found - top[..found].iter().rev().take_while(is_data).count();
    // Units may stand between the header and the data.
    let header = top[first.saturating_sub(2)..first].iter().find(|row| is_heading(row, width));
    Some(Start {
        line: header.unwrap_or(&top[first]).line,
        has_header: header.is_some(),
        merit: (false, false, values(&top[found])),
    })
}
