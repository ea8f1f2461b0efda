//! The running daemon, and the only async code.
//!
//! One thread serves MQTT and HTTP. Another, the engine's, owns the store and is the only writer of assets.
//! A reading goes one way: broker, `ingest`, `monitor`, store, and then acknowledgement and publication.

// What only a worker uses is left in a gateway's source, where it costs nothing.
#![cfg_attr(not(feature = "cluster"), allow(dead_code))]

mod backups;
mod broker;
mod clerk;
mod clock;
#[cfg(feature = "cluster")]
mod cluster;
mod config;
mod control;
mod courier;
mod demo;
mod difference;
mod engine;
mod fleet;
mod history;
mod http;
mod ledger;
mod link;
mod metrics;
mod mqtt;
mod packed;
mod probe;
mod reload;
mod router;
mod site;
mod store;
#[cfg(unix)]
mod systemd;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clock::{Clocks, Reading, wall_clock};
#[cfg(feature = "cluster")]
pub(crate) use cluster::affinities;
pub(crate) use config::{Broker, Config, LogConfig, Starter, Token};
pub(crate) use control::{Control, Remote, encoded};
pub(crate) use demo::{DemoNews, DemoOptions, demo};
use engine::Engine;
use link::Input;
use metrics::Metrics;
use parking_lot::Mutex;
pub(crate) use probe::{Finding, Listening, Outcome, Probe};
pub(crate) use reload::Reloader;
use site::{Opening, Setup, Site};
use store::{Archive, Records, SetAside, Store};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::info;

use crate::file::suggestion;
use crate::time::Span;

/// How long a stop waits for the broker to take our last packets.
const GOODBYE_WITHIN: Duration = Duration::from_secs(2);

type OpenRecords = Box<dyn Fn() -> Result<Box<dyn Records + Send>> + Send + Sync>;

/// What the engine, MQTT and HTTP all see.
struct Shared {
    sites: watch::Sender<Arc<Site>>,
    archive: Archive,
    /// What has been committed, wherever that is kept.
    records: OpenRecords,
    /// In a cluster: until when no other worker takes these assets over.
    lease: Option<Arc<Mutex<Instant>>>,
    inbox: mpsc::Sender<Input>,
    metrics: Metrics,
    presence_topic: String,
    watched: Mutex<Span>,
    /// Rises for as long as the engine is not stuck.
    heartbeat: AtomicU64,
    subscribed: AtomicBool,
    /// Why not, in words that give away no secret.
    obstacle: Mutex<Option<&'static str>>,
    /// Why the last reload failed, if it did.
    reload_fault: Mutex<Option<String>>,
    /// The damaged stores that receivers have been told of.
    set_aside: Mutex<Vec<SetAside>>,
    changed_since_backup: AtomicBool,
    store_failing: AtomicBool,
    stopping: AtomicBool,
}

impl Shared {
    fn new(site: Site, metrics: Metrics, archive: Archive, inbox: mpsc::Sender<Input>) -> Self {
        let [subscribed, store_failing, stopping] = [const { AtomicBool::new(false) }; 3];
        Self {
            presence_topic: site.config().mqtt.presence_topic(),
            sites: watch::Sender::new(Arc::new(site)),
            archive: archive.clone(),
            records: Box::new(move || Ok(Box::new(archive.view()?))),
            lease: None,
            inbox,
            metrics,
            watched: Mutex::default(),
            heartbeat: AtomicU64::new(0),
            subscribed,
            obstacle: Mutex::default(),
            reload_fault: Mutex::default(),
            set_aside: Mutex::default(),
            changed_since_backup: AtomicBool::new(false),
            store_failing,
            stopping,
        }
    }

    fn site(&self) -> Arc<Site> {
        Arc::clone(&self.sites.borrow())
    }

    fn show(&self, site: Arc<Site>) {
        self.metrics.list_receivers(site.config());
        self.sites.send_replace(site);
    }

    /// False while another worker may know better, so that nothing stale is said.
    fn is_current(&self) -> bool {
        self.lease.as_ref().is_none_or(|until| Instant::now() < *until.lock())
    }

    fn beat(&self) {
        self.heartbeat.fetch_add(1, Ordering::Relaxed);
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

/// Runs until SIGTERM or Ctrl-C. The fleets in `may_reset` may lose beliefs that history cannot rebuild.
pub(crate) fn run(config: Config, may_reset: &[String], reloader: Reloader) -> Result<()> {
    let names: Vec<&String> = config.fleets.iter().map(|fleet| &fleet.name).collect();
    if let Some(unknown) = may_reset.iter().find(|name| !names.contains(name)) {
        bail!("there is no fleet `{unknown}` to reset; {}", suggestion(unknown, &names));
    }
    #[cfg(feature = "cluster")]
    if config.cluster.is_some() {
        return cluster::run(config, may_reset, reloader);
    }
    runtime()?.block_on(async {
        let attendant = Attendant::new(reloader)?;
        let loaded = Loaded::new(config, may_reset)?;
        let stop = stop_signal()?;
        let running = loaded.start()?;
        backups::keep(Arc::clone(&running.shared));
        attendant.attend(&running.shared);
        running.run_until(stop).await
    })
}

/// Serves the supervisor: its SIGHUP, and systemd's wish to know how we are.
struct Attendant {
    reloader: Reloader,
    #[cfg(unix)]
    hangups: tokio::signal::unix::Signal,
}

impl Attendant {
    /// Call it first, since SIGHUP would otherwise end a daemon that is still starting.
    fn new(reloader: Reloader) -> Result<Self> {
        #[cfg(unix)]
        let hangups = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
        Ok(Self {
            reloader,
            #[cfg(unix)]
            hangups,
        })
    }

    fn attend(self, shared: &Arc<Shared>) {
        let reload = self.reloader.spawn(Arc::clone(shared));
        #[cfg(unix)]
        {
            let mut hangups = self.hangups;
            tokio::spawn(systemd::report(Arc::clone(shared)));
            tokio::spawn(async move {
                while hangups.recv().await.is_some() {
                    let _ = reload.try_send(());
                }
            });
        }
    }
}

/// A daemon with its store open and its policies solved, not yet serving.
struct Loaded {
    listener: std::net::TcpListener,
    shared: Arc<Shared>,
    engine: Engine<Store>,
    inputs: mpsc::Receiver<Input>,
    started: Instant,
}

struct Running {
    http: SocketAddr,
    embedded: Option<broker::Addresses>,
    shared: Arc<Shared>,
    engine: JoinHandle<Result<()>>,
    session: JoinHandle<Result<()>>,
}

impl Loaded {
    fn new(config: Config, may_reset: &[String]) -> Result<Self> {
        let (store, listen) =
            (Store::open_or_rescue(&config.store, wall_clock())?, config.http.listen);
        let unusable = format!("cannot use the store in {}", config.store.path.display());
        let (setup, metrics, started) = (Setup::new(config), Metrics::new(), Instant::now());
        let open = || {
            let (view, reading) =
                (&store.archive().view()?, Reading { wall: wall_clock(), uptime: Span::ZERO });
            let clocks = Clocks::new(view.meta("clocks")?.unwrap_or_default(), reading);
            let opening = Opening { may_reset, ..Opening::new(view, &metrics, clocks.now()) };
            let set_aside = view.meta(engine::TOLD_KEY)?.unwrap_or_default();
            anyhow::Ok((Site::open(setup, &opening)?, clocks, set_aside))
        };
        let ((site, arrears), clocks, set_aside) = open().context(unusable.clone())?;
        let listener = http::bind(listen)?;
        let (inbox, inputs) = mpsc::channel();
        let shared = Arc::new(Shared::new(site, metrics, store.archive().clone(), inbox));
        *shared.set_aside.lock() = set_aside;
        let mut engine = Engine::new(Arc::clone(&shared), store, clocks, arrears);
        engine.commit(false).context(unusable)?;
        Ok(Self { listener, shared, engine, inputs, started })
    }

    /// Must be called within the runtime.
    fn start(self) -> Result<Running> {
        let Self { listener, shared, engine, inputs, started } = self;
        let (host, port, version, embedded) = match shared.site().config().mqtt.broker.clone() {
            Broker::Remote { host, port, version } => (host, port, version, None),
            Broker::Embedded { listen, listen_v5 } => {
                let addresses = broker::start(listen, listen_v5)?;
                let (host, port, version) = addresses.own_way_in();
                (host, port, Some(version), Some(addresses))
            }
        };
        let http = http::serve(listener, http::Gateway(Arc::clone(&shared)))?;

        let session = mqtt::Session { host, port, version, shared: Arc::clone(&shared) };
        let engine = tokio::task::spawn_blocking(move || engine::drive(engine, &inputs, started));
        Ok(Running { http, embedded, shared, engine, session: tokio::spawn(session.run()) })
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
        let _ = self.shared.inbox.send(Input::Stop);
        if let Some(outcome) = early {
            return outcome;
        }
        info!("stopping");
        #[cfg(unix)]
        systemd::stopping();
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
