//! Finds the table in a text file: its delimiter, its header below any title, and its rows.

use csv::{ReaderBuilder, StringRecord};

use super::Problem;
use crate::file::excerpt;

const DELIMITERS: [u8; 5] = *b",;\t| ";
const MOST_TITLE_LINES: usize = 100;

pub(super) struct Table<'a> {
    pub(super) header: Vec<String>,
    pub(super) header_line: usize,
    pub(super) asset_column: usize,
    pub(super) time_column: usize,
    pub(super) delimiter: u8,
    /// From the start of the header on.
    body: &'a str,
}

impl<'a> Table<'a> {
    /// The header is the first line that some delimiter splits into cells named `asset` and `time`.
    pub(super) fn find(text: &'a str) -> Result<Self, Problem> {
        let mut offset = 0;
        for (index, line) in text.split_inclusive('\n').take(MOST_TITLE_LINES).enumerate() {
            for delimiter in DELIMITERS {
                let mut table = Self {
                    header: Vec::new(),
                    header_line: index + 1,
                    asset_column: 0,
                    time_column: 0,
                    delimiter,
                    body: line,
                };
                let record =
                    table.reader().into_records().next().and_then(Result::ok).unwrap_or_default();
                table.header = table.cells(&record).into_iter().map(str::to_owned).collect();
                // A sentence in a title can hold both words.
                let prose = delimiter == b' '
                    && text.lines().skip(index + 1).take(3).any(|next| {
                        next.contains([';', '\t']) || next.to_lowercase().contains("asset,")
                    });
                if let (Some(asset), Some(time), false) =
                    (table.column("asset")?, table.column("time")?, prose)
                {
                    return Ok(Self {
                        asset_column: asset,
                        time_column: time,
                        body: &text[offset..],
                        ..table
                    });
                }
            }
            offset += line.len();
        }
        Err(match text.lines().enumerate().find(|(_, line)| !line.trim().is_empty()) {
            Some((index, line)) => (
                index + 1,
                format!(
                    "found no header with the columns `asset` and `time`; the file begins `{}`",
                    excerpt(line)
                ),
            ),
            None => (1, "the file is empty".to_owned()),
        })
    }

    /// The column of that name, in any letter case.
    pub(super) fn column(&self, name: &str) -> Result<Option<usize>, Problem> {
        let find = |same: &dyn Fn(&str) -> bool| {
            (0..self.header.len()).filter(|&i| same(&self.header[i])).collect::<Vec<_>>()
        };
        let exact = find(&|header| header == name);
        match (if exact.is_empty() {
            find(&|header| header.to_lowercase() == name.to_lowercase())
        } else {
            exact
        })[..]
        {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => Err((
                self.header_line,
                format!("there are two columns named `{name}`; remove or rename one"),
            )),
        }
    }

    /// Calls `visit` with the line of each row that holds data, and a way to read its cells.
    pub(super) fn each_row(
        &self,
        mut visit: impl for<'r> FnMut(usize, &dyn Fn(usize) -> &'r str) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let (mut reader, mut record) = (self.reader(), StringRecord::new());
        let (mut line, mut counted) = (self.header_line, 0);
        while reader.read_record(&mut record).map_err(|error| (line, error.to_string()))? {
            // The reader's position is from before the empty lines that it skipped.
            let from = record.position().map_or(counted, |position| position.byte() as usize);
            let start = self.body.len() - self.body[from..].trim_start_matches('\n').len();
            line += self.body[counted..start].matches('\n').count();
            counted = start;

            let cells = self.cells(&record);
            let cell = |column: usize| cells.get(column).copied().unwrap_or_default();
            // Files that were joined end to end repeat their header.
            let is_header = cell(self.time_column).eq_ignore_ascii_case("time");
            let is_comment = cell(0).starts_with('#')
                && !cell(self.time_column).starts_with(|c: char| c.is_ascii_digit());
            let is_units = line == self.header_line + 1
                && cell(self.asset_column).is_empty()
                && !cell(self.time_column).contains(|c: char| c.is_ascii_digit())
                && cells.iter().all(|cell| cell.parse::<f64>().is_err());
            if is_header || is_comment || is_units || cells.iter().all(|cell| cell.is_empty()) {
                continue;
            }
            if cells.iter().skip(self.header.len()).any(|cell| !cell.is_empty()) {
                let (found, named) = (cells.len(), self.header.len());
                return Err((
                    line,
                    format!(
                        "this row has {found} cells but the header has {named}; put a cell that holds `{}` in quotes",
                        self.delimiter as char
                    ),
                ));
            }
            // A quote that is never closed swallows the rest of the file.
            let raw = &self.body[start..reader.position().byte() as usize];
            if reader.position().byte() as usize == self.body.len()
                && raw.trim_end().contains('\n')
                && raw.matches('"').count() % 2 == 1
            {
                return Err((line, "a quote (\") opens here and never closes".to_owned()));
            }
            visit(line, &cell)?;
        }
        Ok(())
    }

    fn reader(&self) -> csv::Reader<&'a [u8]> {
        ReaderBuilder::new()
            .delimiter(self.delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(self.body.as_bytes())
    }

    fn cells<'r>(&self, record: &'r StringRecord) -> Vec<&'r str> {
        // Spaces that align columns are not empty cells.
        record.iter().filter(|cell| self.delimiter != b' ' || !cell.is_empty()).map(tidy).collect()
    }
}

fn tidy(cell: &str) -> &str {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // The CSV reader leaves the quotes on when a space, or a spreadsheet's `=`, comes before them.
    let unquoted = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    unquoted.map_or(cell, str::trim)
}
