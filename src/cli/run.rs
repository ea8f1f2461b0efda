//! `wearwatch run`

use anyhow::Result;

use super::{ConfigArg, logging};

#[derive(clap::Args)]
pub(super) struct Run {
    #[command(flatten)]
    config: ConfigArg,
    /// If this fleet's model now has other states, start its beliefs again instead of refusing to run
    #[arg(long, value_name = "FLEET")]
    reset_fleet: Vec<String>,
}

impl Run {
    pub(super) fn run(self) -> Result<()> {
        let config = self.config.load()?;
        logging::for_daemon(config.log);
        crate::daemon::run(config, &self.reset_fleet)
    }
}
