//! The running daemon, and the only async code.
//!
//! One thread serves MQTT and HTTP. Another, the engine's, owns the store and is the only writer of assets.
//! A reading goes one way: broker, `ingest`, `monitor`, store, and then acknowledgement and publication.

mod broker;
mod clock;
mod config;
mod demo;
mod engine;
mod fleet;
mod http;
mod link;
mod metrics;
mod mqtt;
mod page;
mod probe;
mod router;
mod store;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clock::{Clocks, Reading, wall_clock};
pub(crate) use config::{Broker, Config, LogConfig, Starter};
pub(crate) use demo::{DemoNews, DemoOptions, demo};
use engine::{Engine, Outbox};
use fleet::Fleet;
use link::Input;
use metrics::Metrics;
use parking_lot::Mutex;
pub(crate) use probe::{Finding, Listening, Outcome, Probe};
use router::Router;
use store::{Batch, Storage, Store};
use tokio::task::JoinHandle;
use tracing::info;

use crate::file::suggestion;
use crate::time::Span;

/// How long a stop waits for the broker to take our last packets.
const GOODBYE_WITHIN: Duration = Duration::from_secs(2);

/// What the engine, MQTT and HTTP all see.
struct Shared {
    fleets: Vec<Fleet>,
    metrics: Metrics,
    metrics_max_assets: usize,
    presence_topic: String,
    subscribed: AtomicBool,
    /// Why not, in words that give away no secret.
    obstacle: Mutex<Option<&'static str>>,
    store_failing: AtomicBool,
    stopping: AtomicBool,
}

impl Shared {
    fn new(fleets: Vec<Fleet>, metrics_max_assets: usize, presence_topic: String) -> Self {
        let [subscribed, store_failing, stopping] = [const { AtomicBool::new(false) }; 3];
        Self {
            metrics: Metrics::new(&fleets),
            fleets,
            metrics_max_assets,
            presence_topic,
            subscribed,
            obstacle: Mutex::default(),
            store_failing,
            stopping,
        }
    }

    fn fleet(&self, name: &str) -> Option<&Fleet> {
        self.fleets.iter().find(|fleet| fleet.config.name == name)
    }

    fn not_ready(&self) -> Option<&'static str> {
        let faults = [
            (self.stopping.load(Ordering::Relaxed), "stopping"),
            (self.store_failing.load(Ordering::Relaxed), "the store cannot be written"),
            (
                !self.subscribed.load(Ordering::Relaxed),
                self.obstacle.lock().unwrap_or("not subscribed to the broker"),
            ),
        ];
        faults.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }
}

/// Runs until SIGTERM or Ctrl-C. The fleets in `may_reset` may lose their beliefs if their states have changed.
pub(crate) fn run(config: Config, may_reset: &[String]) -> Result<()> {
    let loaded = Loaded::new(config, may_reset)?;
    runtime()?.block_on(async {
        let stop = stop_signal()?;
        loaded.start()?.run_until(stop).await
    })
}

/// A daemon with its store open and its policies solved, not yet serving.
struct Loaded {
    mqtt: config::MqttConfig,
    filters: mqtt::Filters,
    listener: std::net::TcpListener,
    shared: Arc<Shared>,
    engine: Engine<Store>,
    started: Instant,
}

struct Running {
    http: SocketAddr,
    embedded: Option<broker::Addresses>,
    shared: Arc<Shared>,
    inbox: mpsc::Sender<Input>,
    engine: JoinHandle<Result<()>>,
    session: JoinHandle<Result<()>>,
}

impl Loaded {
    fn new(config: Config, may_reset: &[String]) -> Result<Self> {
        let names: Vec<&String> = config.fleets.iter().map(|fleet| &fleet.name).collect();
        if let Some(unknown) = may_reset.iter().find(|name| !names.contains(name)) {
            bail!("there is no fleet `{unknown}` to reset; {}", suggestion(unknown, &names));
        }
        let started = Instant::now();
        let mut store = Store::open(&config.store)?;
        let unreadable = || format!("cannot use the store in {}", config.store.display());
        let clocks = Clocks::new(
            store.clocks().with_context(unreadable)?,
            Reading { wall: wall_clock(), uptime: Span::ZERO },
        );

        let mut batch = Batch { clocks: clocks.saved(), ..Batch::default() };
        let open = |fleet: config::FleetConfig| {
            let may_reset = may_reset.contains(&fleet.name);
            Fleet::open(fleet, &store, may_reset, clocks.now(), &mut batch)
        };
        let fleets: Vec<Fleet> =
            config.fleets.into_iter().map(open).collect::<Result<_>>().with_context(unreadable)?;
        let ever_used = store.filters().with_context(unreadable)?;
        let filters = mqtt::Filters::new(
            fleets.iter().map(|fleet| &fleet.config),
            &ever_used,
            config.mqtt.presence_topic(),
        );
        batch.filters = Some(filters.all()).filter(|all| *all != ever_used);
        let listen = config.http.listen;
        let listener = std::net::TcpListener::bind(listen).with_context(|| {
            format!("cannot serve HTTP on {listen}; set another `listen` in [http]")
        })?;
        if !batch.assets.is_empty() || !batch.layouts.is_empty() || batch.filters.is_some() {
            store.commit(&batch).with_context(unreadable)?;
        }

        let (waiting, next_number) = store.outbox_size().with_context(unreadable)?;
        let shared = Arc::new(Shared::new(
            fleets,
            config.http.metrics_max_assets,
            config.mqtt.presence_topic(),
        ));
        let engine = Engine::new(
            Arc::clone(&shared),
            store,
            clocks,
            Router::new(config.rebirth_interval),
            Outbox::new(waiting, next_number),
        );
        Ok(Self { mqtt: config.mqtt, filters, listener, shared, engine, started })
    }

    /// Must be called within the runtime.
    fn start(self) -> Result<Running> {
        let Self { mqtt, filters, listener, shared, engine, started } = self;
        let (host, port, version, embedded) = match mqtt.broker.clone() {
            Broker::Remote { host, port, version } => (host, port, version, None),
            Broker::Embedded { listen, listen_v5 } => {
                let addresses = broker::start(listen, listen_v5)?;
                let (host, port, version) = addresses.own_way_in();
                (host, port, Some(version), Some(addresses))
            }
        };
        listener.set_nonblocking(true)?;
        let http = listener.local_addr()?;
        tokio::spawn(
            axum::serve(
                tokio::net::TcpListener::from_std(listener)?,
                http::router(Arc::clone(&shared)),
            )
            .into_future(),
        );
        info!(listen = %http, "serving HTTP");

        let (inbox, inputs) = mpsc::channel();
        let session = mqtt::Session {
            config: mqtt,
            filters,
            host,
            port,
            version,
            shared: Arc::clone(&shared),
            engine: inbox.clone(),
        };
        let engine = tokio::task::spawn_blocking(move || engine::drive(engine, &inputs, started));
        Ok(Running { http, embedded, shared, inbox, engine, session: tokio::spawn(session.run()) })
    }
}

impl Running {
    /// Serves until `stop` is ready, then commits, acknowledges, says that we are offline and disconnects.
    async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let early = tokio::select! {
            () = stop => None,
            ended = &mut self.engine => Some(ended.context("the engine failed").flatten()),
            ended = &mut self.session => Some(ended.context("the MQTT task failed").flatten()),
        };
        self.shared.stopping.store(true, Ordering::Relaxed);
        let _ = self.inbox.send(Input::Stop);
        if let Some(outcome) = early {
            return outcome;
        }
        info!("stopping");
        self.engine.await.context("the engine failed")??;
        if self.shared.subscribed.load(Ordering::Relaxed) {
            let _ = tokio::time::timeout(GOODBYE_WITHIN, self.session).await;
        }
        info!("stopped");
        Ok(())
    }
}

fn runtime() -> Result<tokio::runtime::Runtime> {
    // The engine takes one of these threads for good; the rest bound the HTTP work that runs at once.
    Ok(tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(4)
        .enable_all()
        .build()?)
}

/// Listens from now on, and is ready at the first SIGTERM or Ctrl-C.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut terminate, mut interrupt) = {
        use tokio::signal::unix::{SignalKind, signal};
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
    };
    #[cfg(windows)]
    let (mut terminate, mut interrupt) =
        (tokio::signal::windows::ctrl_close()?, tokio::signal::windows::ctrl_c()?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
