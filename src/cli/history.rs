//! The flags of every command that reads a history file.

use encoding_rs::Encoding;
use jiff::tz::TimeZone;

use crate::ingest::{DateOrder, HistoryOptions};
use crate::time::parse_zone;

#[derive(clap::Args)]
#[command(next_help_heading = "When the file does not say")]
pub(super) struct HistoryArgs {
    /// The zone of times that have no offset, such as Europe/Berlin or +01:00 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = parse_zone, allow_hyphen_values = true)]
    time_zone: Option<TimeZone>,
    /// How to read a date such as 03/04/2025
    #[arg(long, value_enum)]
    date_order: Option<DateOrder>,
    /// The decimal mark
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The code page, such as windows-1251 or shift_jis
    #[arg(long, value_parser = |name: &str| Encoding::for_label(name.as_bytes()).ok_or("this encoding is unknown"))]
    encoding: Option<&'static Encoding>,
}

impl HistoryArgs {
    pub(super) fn options(&self) -> HistoryOptions {
        HistoryOptions {
            zone: self.time_zone.clone(),
            date_order: self.date_order,
            decimal_comma: self.decimal.as_ref().map(|mark| mark == "comma"),
            encoding: self.encoding,
        }
    }
}
