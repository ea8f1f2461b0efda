//! Watches the servers' copying of messages into the stream, whose failure would otherwise look like a quiet plant.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use tracing::{debug, warn};

use super::nats::Nats;
use super::streams;
use super::subjects::{MQTT_PREFIX, MQTT_STREAM, topic_of};
use super::worker::Worker;
use crate::file::excerpt;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// The servers may take twenty seconds to start copying again by themselves.
const STALLED_AFTER: Duration = Duration::from_secs(30);

const LONGEST_SUBJECT_BYTES: usize = 16 << 10;

pub(super) async fn watch(worker: Arc<Worker>) {
    let (mut confirmed, mut moved_at) = (0, Instant::now());
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if let Ok((waiting, position)) = progress(&worker).await {
            worker.gauges.uncopied.set(waiting as i64);
            if std::mem::replace(&mut confirmed, position) != position || waiting == 0 {
                moved_at = Instant::now();
            }
        }
        worker.is_intake_stalled.store(moved_at.elapsed() > STALLED_AFTER, Ordering::Relaxed);
        if let Err(error) = mend(&worker).await {
            debug!("the streams could not be checked: {error:#}");
        }
    }
}

/// How many messages at QoS 1 have not been passed on, and the position of the last that is known to be copied.
async fn progress(worker: &Worker) -> Result<(u64, u64)> {
    let subject = format!("CONSUMER.INFO.{MQTT_STREAM}.{}", worker.nats.names.stream());
    let info = worker.nats.api(subject, &Value::Null).await?;
    let number = |value: &Value| value.as_u64().unwrap_or(0);
    Ok((number(&info["num_pending"]), number(&info["ack_floor"]["stream_seq"])))
}

/// It is left to the first on the roll.
async fn mend(worker: &Worker) -> Result<()> {
    let (roll, regime) = (Arc::clone(&worker.roll.borrow()), worker.regime());
    let Some((_, own)) = roll.0.first_key_value().filter(|(id, _)| **id == worker.id) else {
        return Ok(());
    };
    // Whoever joins sets the routes, and may have come with old files and gone again.
    if roll.configurations() == 1 && own.digest == regime.digest {
        streams::route(&worker.nats, regime.cluster(), &regime.routes).await?;
    }
    unblock(&worker.nats).await
}

/// A server puts a copy's topic into its header. If that gets too large, it tries the same message for ever.
async fn unblock(nats: &Nats) -> Result<()> {
    let info = nats.api(format!("STREAM.INFO.{}", nats.names.stream()), &Value::Null).await?;
    for source in info["sources"].as_array().into_iter().flatten() {
        let stream = source["name"].as_str().unwrap_or_default();
        let wanted = json!({"seq": source["seq"].as_u64().unwrap_or(0) + 1, "next_by_subj": ">"});
        let Ok(next) = nats.api(format!("STREAM.MSG.GET.{stream}"), &wanted).await else {
            continue;
        };
        let subject = next["message"]["subject"].as_str().unwrap_or_default();
        if subject.len() > LONGEST_SUBJECT_BYTES {
            nats.api(
                format!("STREAM.MSG.DELETE.{stream}"),
                &json!({"seq": next["message"]["seq"]}),
            )
            .await?;
            let topic = excerpt(&topic_of(subject.trim_start_matches(MQTT_PREFIX)));
            warn!(
                topic,
                "message dropped: its topic is too long for NATS, and held up all the others"
            );
        }
    }
    Ok(())
}
