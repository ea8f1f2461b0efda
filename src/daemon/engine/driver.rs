//! The engine's thread: take what has arrived, commit it, release it.
//!
//! A commit starts as soon as the queue is empty and the next batch gathers while it syncs. So batches grow with the
//! load, and a broker that waits for acknowledgements is never kept waiting on a timer.

use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tracing::{error, info};

use super::Engine;
use crate::daemon::clock::{Reading, wall_clock};
use crate::daemon::link::{Command, Input};
use crate::daemon::store::Store;

const MOST_PER_BATCH: usize = 8192;
const WAKE_EVERY: Duration = Duration::from_millis(250);
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// How long a clean stop waits for the broker to accept the alerts in flight. The rest go out at the next start.
const LAST_ANSWERS_WITHIN: Duration = Duration::from_secs(2);

/// Runs until the daemon is asked to stop. `started` is where uptime counts from.
pub(in crate::daemon) fn drive(
    mut engine: Engine<Store>,
    inbox: &Receiver<Input>,
    started: Instant,
) -> Result<()> {
    let read_clocks = || Reading { wall: wall_clock(), uptime: started.elapsed().into() };
    let stopping = |engine: &Engine<Store>| engine.shared.stopping.load(Ordering::Relaxed);
    let mut behind = false;
    while !stopping(&engine) {
        engine.shared.beat();
        // What a swap has changed is committed at once.
        let has_swapped = !engine.answers.is_empty();
        let first = inbox.recv_timeout(if has_swapped { Duration::ZERO } else { WAKE_EVERY }).ok();
        engine.advance(read_clocks(), behind);
        let batch = first.into_iter().chain(inbox.try_iter()).take(MOST_PER_BATCH);
        behind = batch.map(|input| (engine.shared.beat(), engine.handle(input))).count()
            == MOST_PER_BATCH;
        engine.review();

        // Taking nothing more until this succeeds leaves the backlog with the broker, unacknowledged.
        while let Err(failure) = engine.commit(false).and_then(|()| engine.release()) {
            engine.shared.metrics.store_errors.inc();
            if !engine.shared.store_failing.swap(true, Ordering::Relaxed) {
                error!(
                    "cannot write to the store, so nothing is acknowledged until it recovers: {failure:#}"
                );
            }
            if stopping(&engine) {
                return Err(failure).context(
                    "stopped with the store failing; the broker keeps what was not acknowledged",
                );
            }
            behind = true;
            engine.shared.beat();
            std::thread::sleep(RETRY_EVERY);
        }
        if engine.shared.store_failing.swap(false, Ordering::Relaxed) {
            info!("the store has recovered");
        }
        if !engine.swaps.is_empty() {
            let (swap, reply) = engine.swaps.remove(0);
            engine.swap(swap, reply, read_clocks());
            behind = true;
        }
    }

    engine.commit(false)?;
    engine.statuses.hurry();
    engine.release()?;
    let deadline = Instant::now() + LAST_ANSWERS_WITHIN;
    while engine.connection.is_some() && engine.outboxes[0].in_flight() > 0 {
        match inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(input @ (Input::Answer { .. } | Input::Delivered { .. } | Input::Lost)) => {
                engine.handle(input)
            }
            Ok(_) if Instant::now() < deadline => {}
            _ => break,
        }
    }
    engine.commit(true)?;
    if let Some(connection) = &engine.connection {
        connection.link.send(Command::Close);
    }
    Ok(())
}
