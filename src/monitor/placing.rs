//! When a message happened, and whether its stamp lets it count: stream rules 7 to 9.

use serde::{Deserialize, Serialize};

use super::record::EVENTS_REMEMBERED;
use super::timeline::Moment;
use super::{Asset, Monitor, Receipt, Source};
use crate::ingest::{Body, Reason};
use crate::time::{Span, Stamp};

/// 1 January 2000. A device that has not set its clock says 1970.
const EARLIEST_STAMP: Stamp = Stamp::from_unix_seconds(946_684_800);
const MOST_AHEAD: Span = Span::seconds(300);
const MOST_EVENTS_PER_STAMP: usize = 8;

/// The best source that the asset's place in time has had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Anchor {
    UntrustedClock,
    LocalClock,
    OwnStamp,
}

impl Asset {
    /// Decides when a message happened.
    pub(super) fn place(&self, stamp: Option<Stamp>, source: Source) -> (Moment, Anchor, Span) {
        let Source::Wire { now, .. } = source else {
            return (
                Moment { at: stamp.unwrap_or_else(|| self.time()), own: stamp.is_some() },
                Anchor::OwnStamp,
                Span::ZERO,
            );
        };
        let local = if now.trusted { Anchor::LocalClock } else { Anchor::UntrustedClock };
        let (at, anchor) = match stamp {
            Some(at) if at >= EARLIEST_STAMP && !(now.trusted && at > now.wall + MOST_AHEAD) => {
                (at, Anchor::OwnStamp)
            }
            None if now.trusted => (now.wall, local),
            _ if self.time() == Stamp::NEVER => (now.wall, local),
            _ => (self.clock(now.watched), Anchor::UntrustedClock),
        };
        (Moment { at, own: anchor == Anchor::OwnStamp }, anchor, now.watched)
    }

    /// Why none of a message can be applied, judging by its stamp alone.
    pub(super) fn screen(
        &self,
        body: &Body,
        moment: Moment,
        retained: bool,
        receipt: &mut Receipt,
    ) -> Option<Reason> {
        // A new asset takes one retained message of each kind, so that a retained failure is not lost to a reading.
        let had_one = if matches!(body, Body::Event(_)) {
            self.record.has_had_event
        } else {
            self.record.has_had_reading
        };
        match body {
            _ if retained && !moment.own && had_one => Some(Reason::Retained),
            Body::Reading(reading) => {
                receipt
                    .values_dropped
                    .extend(reading.unusable.iter().map(|&channel| (channel, Reason::Unusable)));
                let (mut fresh, mut reason) = (false, Reason::Unusable);
                for (channel, &mark) in self
                    .record
                    .marks
                    .iter()
                    .enumerate()
                    .filter(|&(c, _)| reading.values[c].is_some())
                {
                    if moment.own && moment.at <= mark {
                        reason = if moment.at == mark { Reason::Repeat } else { Reason::Late };
                        receipt.values_dropped.push((channel, reason));
                    } else {
                        fresh = true;
                    }
                }
                (!fresh).then_some(reason)
            }
            Body::Event(_) if !moment.own => None,
            Body::Event(event) if self.record.events.contains(&(moment.at, *event)) => {
                Some(Reason::Repeat)
            }
            Body::Event(_) => {
                let events = &self.record.events;
                let crowded = events.iter().filter(|(at, _)| *at == moment.at).count()
                    >= MOST_EVENTS_PER_STAMP;
                let maybe_forgotten = events.len() == EVENTS_REMEMBERED && moment.at <= events[0].0;
                // An old failure must not undo the replacement that followed it.
                let superseded = moment.at
                    < self.record.settled.changed_at.max(self.current.changed_unstamped_at);
                (crowded || maybe_forgotten || superseded).then_some(Reason::Late)
            }
        }
    }

    /// The first trustworthy time tells where an asset that was started on a lent one really is.
    pub(super) fn anchor_to(
        &mut self,
        monitor: &Monitor,
        body: &Body,
        at: Stamp,
        anchor: Anchor,
        watched: Span,
    ) {
        let previous = self.record.anchor;
        // People back-date events, so one says nothing about the clock that the readings run on.
        if previous == Anchor::LocalClock
            && self.record.has_had_reading
            && matches!(body, Body::Event(_))
        {
            return;
        }
        self.record.anchor = previous.max(anchor);
        if anchor <= previous || self.time() == Stamp::NEVER {
            return;
        }
        let by = if previous == Anchor::UntrustedClock {
            at - self.clock(watched)
        } else {
            (at - self.time()).min(Span::ZERO)
        };
        if by != Span::ZERO {
            self.record.heard_at = watched;
        }
        self.record.settled.shift(by);
        self.record.alerts.shift(by);
        for instant in &mut self.record.instants {
            instant.moment.at = instant.moment.at + by;
        }
        self.record.replay(monitor, &mut self.current, 0);
    }
}
