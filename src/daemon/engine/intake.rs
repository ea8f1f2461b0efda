//! One message: which fleet and asset it is for, what it does, and how it is counted.

use std::sync::Arc;

use super::Engine;
use crate::daemon::fleet::Fleet;
use crate::daemon::link::Delivery;
use crate::daemon::store::Storage;
use crate::file::excerpt;
use crate::ingest::{
    Body, MOST_PAYLOAD_BYTES, Message, Reason, Refusal, check_level, decode_event, decode_reading,
};
use crate::monitor::{Asset, Receipt, Source};

impl<S: Storage> Engine<S> {
    /// Several fleets may read one topic, as when two models watch one machine.
    pub(super) fn take_in(&mut self, delivery: &Delivery) {
        let shared = Arc::clone(&self.shared);
        // Our own online message, which comes back as the marker of the backlog's end.
        let mut known = delivery.topic == shared.presence_topic;
        for (index, fleet) in
            shared.fleets.iter().enumerate().filter(|_| delivery.topic != shared.presence_topic)
        {
            let as_event = fleet.config.events.asset_in(&delivery.topic);
            let Some(name) =
                as_event.or_else(|| fleet.config.readings.as_ref()?.asset_in(&delivery.topic))
            else {
                continue;
            };
            known = true;
            let outcome = decode(fleet, name, as_event.is_some(), delivery)
                .and_then(|m| self.apply(index, name, &m, delivery));
            if let Err(refusal) = outcome {
                shared.metrics.fleets[index].dropped[refusal.reason as usize].inc();
                self.complain(Some(index), refusal.reason.label(), delivery, || {
                    format!("message dropped: {}", refusal.detail)
                });
            }
        }
        if !known {
            shared.metrics.unknown_topics.inc();
            let reason = Reason::UnknownTopic;
            self.complain(None, reason.label(), delivery, || {
                format!("message dropped: {}", reason.meaning())
            });
        }
    }

    fn apply(
        &mut self,
        index: usize,
        name: &str,
        message: &Message,
        delivery: &Delivery,
    ) -> Result<(), Refusal> {
        let shared = Arc::clone(&self.shared);
        let fleet = &shared.fleets[index];
        let source =
            Source::Wire { now: self.clocks.at(delivery.arrived), retained: delivery.retained };
        let mut assets = fleet.assets.write();
        let receipt = if let Some((position, _, asset)) = assets.get_full_mut(name) {
            let receipt = asset.receive(&fleet.monitor, message, source);
            self.note((index, position), name, asset, &receipt);
            receipt
        } else if assets.len() < fleet.config.max_assets {
            let mut asset = Asset::new(&fleet.monitor);
            let receipt = asset.receive(&fleet.monitor, message, source);
            if receipt.must_store {
                self.note((index, assets.len()), name, &asset, &receipt);
                assets.insert(name.into(), asset);
            }
            receipt
        } else {
            Receipt { dropped: Some(Reason::AssetLimit), ..Receipt::default() }
        };
        drop(assets);
        self.count(index, message, &receipt, delivery)
    }

    fn count(
        &mut self,
        index: usize,
        message: &Message,
        receipt: &Receipt,
        delivery: &Delivery,
    ) -> Result<(), Refusal> {
        let shared = Arc::clone(&self.shared);
        let (counters, model) =
            (&shared.metrics.fleets[index], shared.fleets[index].monitor.model());
        for &(channel, reason) in &receipt.values_dropped {
            counters.values_dropped[reason as usize].inc();
            if receipt.dropped.is_none() {
                let text = || {
                    format!(
                        "the value of `{}` is ignored: {}",
                        model.channels[channel].name,
                        reason.meaning()
                    )
                };
                self.complain(Some(index), reason.label(), delivery, text);
            }
        }
        if receipt.wrong_stamp {
            counters.wrong_stamps.inc();
            let stamp = || message.time.map(|time| time.to_string()).unwrap_or_default();
            self.complain(Some(index), "wrong_stamp", delivery, || {
                format!("the stamp {} is wrong; check the device's clock", stamp())
            });
        }
        if let Some(notice) = receipt.notice {
            counters.notices[notice as usize].inc();
            self.complain(Some(index), notice.label(), delivery, || notice.meaning().to_owned());
        }
        match (receipt.dropped, &message.body) {
            (Some(Reason::Unusable), _) => {
                let names: Vec<&str> =
                    model.channels.iter().take(8).map(|channel| channel.name.as_str()).collect();
                return Err(Refusal::new(
                    Reason::Unusable,
                    format!("it has no usable value for `{}`", names.join("`, `")),
                ));
            }
            (Some(reason), _) => return Err(Refusal::new(reason, reason.meaning())),
            (None, Body::Reading(_)) => counters.readings.inc(),
            (None, Body::Event(_)) => counters.events.inc(),
        }
        Ok(())
    }

    fn complain(
        &mut self,
        fleet: Option<usize>,
        reason: &'static str,
        delivery: &Delivery,
        text: impl FnOnce() -> String,
    ) {
        let name = fleet.map_or("", |fleet| self.shared.fleets[fleet].config.name.as_str());
        // Redelivery after a restart is how the daemon is meant to work.
        let routine =
            [Reason::Repeat, Reason::Retained].iter().any(|routine| routine.label() == reason);
        if routine {
            tracing::debug!(fleet = name, topic = excerpt(&delivery.topic), reason, "{}", text());
        } else if self.throttle.allows(name, reason, self.clocks.uptime()) {
            tracing::warn!(fleet = name, topic = excerpt(&delivery.topic), reason, "{}", text());
        }
    }
}

fn decode(
    fleet: &Fleet,
    asset: &str,
    is_event: bool,
    delivery: &Delivery,
) -> Result<Message, Refusal> {
    check_level(asset).map_err(|detail| Refusal::new(Reason::BadAsset, detail))?;
    let too_large = || {
        Refusal::new(Reason::TooLarge, format!("its payload is over {MOST_PAYLOAD_BYTES} bytes"))
    };
    let payload = delivery.payload.as_ref().ok_or_else(too_large)?;
    let decode = if is_event { decode_event } else { decode_reading };
    decode(fleet.monitor.model(), payload, &fleet.config.time_zone)
}
