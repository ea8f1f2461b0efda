//! Watches the servers' copying of messages into the stream, whose failure would otherwise look like a quiet plant.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::Value;
use tracing::debug;

use super::streams;
use super::subjects::MQTT_STREAM;
use super::worker::Worker;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// The servers may take twenty seconds to start copying again by themselves.
const STALLED_AFTER: Duration = Duration::from_secs(30);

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

/// Whoever joins sets the routes, and may have come with old files and gone again. So while all agree, the first on
/// the roll keeps the routes theirs.
async fn mend(worker: &Worker) -> Result<()> {
    let (roll, regime) = (Arc::clone(&worker.roll.borrow()), worker.regime());
    let is_first = roll
        .0
        .first_key_value()
        .is_some_and(|(id, own)| *id == worker.id && own.digest == regime.digest);
    if is_first && roll.configurations() == 1 {
        streams::route(&worker.nats, regime.cluster(), &regime.routes).await?;
    }
    Ok(())
}
