//! What the daemon keeps of an asset beside the monitor's record: where its history is, and what people have done
//! about its alerts. The store holds the fields of these types in this order.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::history::Thread;
use crate::monitor::{Asset, Journal, Monitor, Now, OpenAlert, Severity, Status, Vigil};
use crate::time::Stamp;

/// A row begins with these. A row of store 1 is a bare record, whose first byte is never 0.
const LEDGER_MARK: u8 = 0;
const LEDGER_VERSION: u8 = 1;

#[derive(Debug, Clone)]
pub(super) struct Tracked {
    pub(super) asset: Asset,
    pub(super) ledger: Ledger,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pub(super) retired: bool,
    pub(super) thread: Thread,
    pub(super) journal: Journal,
    pub(super) vigil: Vigil,
    /// The open ones.
    pub(super) alerts: Vec<Case>,
}

/// An alert that has fired and not resolved.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Case {
    pub(super) id: String,
    pub(super) kind: Kind,
    /// The action or the sensor that it is about.
    pub(super) subject: String,
    pub(super) since: Stamp,
    /// As it was when it fired, since Alertmanager tells alerts apart by it.
    pub(super) severity: Severity,
    pub(super) message: String,
    pub(super) handling: Handling,
}

/// In order of urgency.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Kind {
    Maintenance,
    EarlyWarning,
    StaleSensor,
    ModelMismatch,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Handling {
    Firing,
    Acknowledged,
    ShelvedUntil(Stamp),
}

impl Kind {
    pub(super) const LABELS: [&str; 4] =
        ["maintenance", "early_warning", "stale_sensor", "model_mismatch"];

    pub(super) fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }
}

impl Handling {
    pub(super) const LABELS: [&str; 3] = ["firing", "acknowledged", "shelved"];

    pub(super) fn rank(self) -> usize {
        match self {
            Self::Firing => 0,
            Self::Acknowledged => 1,
            Self::ShelvedUntil(_) => 2,
        }
    }

    pub(super) fn label(self) -> &'static str {
        Self::LABELS[self.rank()]
    }

    pub(super) fn is_off_the_shelf(self, now: Now) -> bool {
        self.shelved_until().is_some_and(|until| until <= now.wall)
    }

    pub(super) fn shelved_until(self) -> Option<Stamp> {
        if let Self::ShelvedUntil(until) = self { Some(until) } else { None }
    }
}

impl Case {
    pub(super) fn shown(&self) -> OpenAlert<'_> {
        let subject_of = |kinds: &[Kind]| kinds.contains(&self.kind).then_some(&*self.subject);
        OpenAlert {
            id: self.id.clone(),
            kind: self.kind.label(),
            action: subject_of(&[Kind::Maintenance]),
            sensor: subject_of(&[Kind::StaleSensor, Kind::ModelMismatch]),
            provisional_action: subject_of(&[Kind::EarlyWarning]),
            since: self.since,
            severity: self.severity,
            status: self.handling.label(),
            shelved_until: self.handling.shelved_until().map(|until| until.to_string()),
        }
    }
}

impl Ledger {
    /// Parts a stored row into its ledger, if it has one, and the monitor's record.
    pub(super) fn split(row: &[u8]) -> Result<(Option<Self>, &[u8])> {
        match row {
            [LEDGER_MARK, LEDGER_VERSION, rest @ ..] => {
                let (ledger, record) = postcard::take_from_bytes(rest)?;
                Ok((Some(ledger), record))
            }
            [LEDGER_MARK, version, ..] => bail!("ledger version {version} is unknown"),
            record => Ok((None, record)),
        }
    }

    pub(super) fn join(&self, record: &[u8]) -> Vec<u8> {
        let mut row = Vec::with_capacity(1000);
        row.extend([LEDGER_MARK, LEDGER_VERSION]);
        let mut row =
            postcard::to_extend(self, row).expect("a ledger holds only numbers, text and lists");
        row.extend(record);
        row
    }
}

impl Tracked {
    pub(super) fn new(asset: Asset) -> Self {
        Self { asset, ledger: Ledger::default() }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.ledger.join(&self.asset.to_bytes())
    }

    pub(super) fn status<'a>(&'a self, monitor: &'a Monitor, name: &'a str) -> Status<'a> {
        let (alerts, other_alerts) =
            self.ledger.alerts.iter().map(Case::shown).partition(|alert| alert.action.is_some());
        let mut status = self.asset.status(monitor, name);
        (status.alerts, status.other_alerts) = (alerts, other_alerts);
        status
    }
}
