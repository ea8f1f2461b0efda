//! Backups, restores and exports, in a gateway's formats. They work on the bucket itself, and need no worker.

use std::collections::BTreeMap;
use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::runtime::Runtime;

use super::bucket::{self, Place, batches, parse};
use super::charter::{Charter, glossary_key};
use super::fence::Head;
use super::nats::Nats;
use super::pages::Recent;
use super::placement::Placement;
use super::reader::{Partition, Reader};
use super::roll::Roll;
use super::streams;
use crate::daemon::clerk::Denial;
use crate::daemon::clock::SavedClocks;
use crate::daemon::config::{ClusterConfig, Config};
use crate::daemon::fleet::Fleet;
use crate::daemon::history::{self, Excerpt, Log, Unnamed};
use crate::daemon::http::Filler;
use crate::daemon::ledger::Ledger;
use crate::daemon::metrics::Metrics;
use crate::daemon::site::{Plan, Setup, Site};
use crate::daemon::store::{BackupWriter, Batch, Draft, Records, Stored, View};

/// As a bound on an asset's entries: all that are stored.
const ALL_HISTORY: usize = u32::MAX as usize;
const WRITE_FROM_BYTES: usize = 1 << 20;

/// A command's own way to a cluster.
pub(crate) struct Direct {
    pub(in crate::daemon) config: Config,
    cluster: ClusterConfig,
    nats: Nats,
    _runtime: Runtime,
}

impl Direct {
    pub(in crate::daemon) fn new(config: Config, cluster: ClusterConfig) -> Result<Self> {
        let runtime = super::runtime()?;
        Ok(Self {
            nats: runtime.block_on(Nats::connect(&cluster))?,
            config,
            cluster,
            _runtime: runtime,
        })
    }

    fn reader(&self, before_restore: bool) -> Result<Reader> {
        let (nats, stream) = (&self.nats, self.nats.names.state().0);
        let found = nats.insist(async || streams::stored_config(nats, &stream).await)?;
        ensure!(
            found.is_some(),
            "there is no cluster `{}` on these servers yet",
            self.cluster.name
        );
        let charter = nats.insist(async || Charter::read(nats).await)?;
        let generation = if before_restore { charter.previous } else { Some(charter.generation) };
        let generation = generation.context("nothing has been restored into this cluster")?;
        Ok(Reader::new(nats, generation, &charter.placement))
    }

    pub(in crate::daemon) fn back_up(
        &self,
        before_restore: bool,
        out: &mut dyn Write,
    ) -> Result<()> {
        back_up(&self.reader(before_restore)?, out)
    }

    pub(in crate::daemon) fn export(
        mut self,
        fleet: &str,
        asset: Option<&str>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let reader = self.reader(false)?;
        self.config.fleets.retain(|own| own.name == fleet);
        export(reader, &Setup::new(self.config).plans[0], asset.map(str::to_owned))?(out)
    }

    pub(in crate::daemon) fn restore(self, backup: impl Read) -> Result<()> {
        let (nats, fleets) = (&self.nats, Vec::from_iter(&self.config.fleets));
        let draft = Draft::read(&self.config.store.path, backup)?;
        nats.insist(async || streams::establish(nats, &self.cluster, &fleets).await)?;
        // With no worker running, the first ones may be started with --reset-fleet.
        let is_running = !nats.insist(async || Roll::read(nats).await)?.0.is_empty();
        restore(nats, &draft, is_running.then(|| Setup::new(self.config)).as_ref()).map(drop)
    }
}

pub(super) fn export(reader: Reader, plan: &Plan, asset: Option<String>) -> Result<Filler, Denial> {
    let name = &plan.config.name;
    if let Some(asset) = &asset {
        reader.asset(name, asset)?.ok_or_else(|| Denial::missing("asset"))?;
    }
    let glossary = reader.glossary(name)?.map(|json| parse(name, &json)).transpose()?;
    let fleet = Fleet::new(plan.clone(), glossary.unwrap_or_default(), &Metrics::new());
    Ok(Box::new(move |out| history::export(&fleet, &reader, asset.as_deref(), out)))
}

fn whole_history(records: &dyn Records, owner: (&str, &str), ledger: &Ledger) -> Result<Excerpt> {
    ledger.thread.read(&|spot| records.entry(owner, spot), ALL_HISTORY, |_| false)
}

/// Each partition is of one moment, and they follow each other.
pub(super) fn back_up(reader: &Reader, out: &mut dyn Write) -> Result<()> {
    let (mut writer, mut log) = (BackupWriter::new(out)?, Log::new(0));
    let (mut layouts, mut clocks, mut last) = (BTreeMap::new(), Vec::new(), Batch::default());
    for partition in 0..reader.placement.partitions {
        let contents = &reader.contents(partition)?;
        let view = Partition { reader, contents };
        for fleet in
            reader.placement.homes.keys().filter(|fleet| contents.assets_of(fleet).next().is_some())
        {
            let layout = view.meta_bytes(&Fleet::layout_key(fleet))?;
            let first = layouts.entry(fleet).or_insert_with(|| layout.clone());
            ensure!(
                *first == layout,
                "the workers have different models for `{fleet}`; give them the same first"
            );
            view.each_asset(fleet, &mut |name, row| {
                let (mut batch, mut row) = (Batch::default(), row.to_vec());
                if let (Some(mut ledger), record) = Ledger::split(&row)? {
                    // Each partition has numbered its own entries.
                    ledger.thread =
                        log.adopt((fleet, name), &whole_history(&view, (fleet, name), &ledger)?);
                    row = ledger.join(record);
                }
                batch.assets.push((format!("{fleet}/{name}"), row));
                log.fill(&mut batch);
                log.saved();
                writer.put_batch(&batch)
            })?;
        }
        for ((receiver, _), json) in &contents.letters {
            let number = last.letters.len() as u64;
            last.letters.push((receiver.as_str().into(), number, Some(parse(receiver, json)?)));
        }
        clocks.extend((!contents.assets.is_empty()).then_some(contents.head.clocks));
    }
    for (fleet, layout) in layouts {
        last.meta.extend(layout.map(|json| (Fleet::layout_key(fleet), json)));
        last.meta.extend(reader.glossary(fleet)?.map(|json| (Fleet::glossary_key(fleet), json)));
    }
    // The least time watched, so that no asset ages for time in which only others were.
    let least = clocks.iter().min_by_key(|own| own.watched).copied().unwrap_or_default();
    last.clocks = least.with_wall(clocks.iter().filter_map(|own| own.wall()).max());
    writer.put_batch(&last)?;
    writer.finish()
}

/// Writes a generation beside the one that runs, and then makes it the one, which it returns. A backup that the
/// `running` models cannot take is refused first.
pub(super) fn restore(nats: &Nats, draft: &Draft, running: Option<&Setup>) -> Result<u64> {
    let view = &draft.view()?;
    let (fleets, clocks) = (view.fleets()?, view.meta("clocks")?.unwrap_or_default());
    if let Some(setup) = running {
        Site::rehearse(setup, view, clocks)?;
    }
    let begin = |charter: &mut Charter| {
        charter.begun += 1;
        fleets
            .iter()
            .for_each(|fleet| _ = charter.placement.homes.entry(fleet.clone()).or_default());
        Ok(())
    };
    let begun = nats.insist(async || Charter::change(nats, begin).await)?;
    let generation = begun.begun;
    let mut copy =
        Copy { nats, generation, placement: &begun.placement, writes: Vec::new(), bytes: 0 };
    copy.all(view, &fleets, clocks)?;

    let switch = |charter: &mut Charter| {
        ensure!(charter.begun == generation, "another restore has begun meanwhile");
        // This may be a second try, after the first has worked.
        if charter.generation != generation {
            charter.previous = Some(std::mem::replace(&mut charter.generation, generation));
        }
        Ok(())
    };
    let previous = nats.insist(async || Charter::change(nats, switch).await)?.previous;
    for old in (begun.previous.unwrap_or(0)..generation).filter(|&old| Some(old) != previous) {
        if let Err(error) = nats.insist(async || nats.purge(old).await) {
            tracing::warn!(
                "the keys under `g{old}` are no longer needed, and were not removed: {error:#}"
            );
        }
    }
    tracing::info!("the cluster has been restored from a backup");
    Ok(generation)
}

/// A gateway's store on its way into a generation that nobody reads yet.
struct Copy<'a> {
    nats: &'a Nats,
    generation: u64,
    placement: &'a Placement,
    writes: Vec<bucket::Write>,
    bytes: usize,
}

impl Copy<'_> {
    fn all(&mut self, view: &View, fleets: &[String], clocks: SavedClocks) -> Result<()> {
        let (generation, placement) = (self.generation, self.placement);
        let place = |partition| Place { generation, partition };
        for fleet in fleets {
            self.put((
                glossary_key(generation, fleet),
                view.meta_bytes(&Fleet::glossary_key(fleet))?,
            ))?;
            let key = Fleet::layout_key(fleet);
            for partition in placement.all_of(fleet) {
                self.put((place(partition).meta(&key), view.meta_bytes(&key)?))?;
            }
            view.each_asset(fleet, &mut |name, row| self.asset(view, (fleet, name), row))?;
        }
        for receiver in view.receivers()? {
            for (number, letter) in view.letters(&receiver, 0, usize::MAX)? {
                // Ahead of its asset's later alerts, and so in the same outbox.
                let alert: Value = serde_json::from_str(&letter.payload).unwrap_or_default();
                let [fleet, asset] =
                    ["fleet", "asset"].map(|key| alert[key].as_str().unwrap_or_default());
                let key = place(placement.of(fleet, asset)).letter(&receiver, number);
                self.put((key, Some(serde_json::to_vec(&letter)?)))?;
            }
        }
        let (next_history_key, backed_up) = (view.next_history_key()?, clocks.wall());
        let head =
            Head { clocks: clocks.with_wall(None), next_history_key, backed_up, ..Head::default() };
        (0..placement.partitions)
            .try_for_each(|partition| self.put(head.write_at(place(partition))?))?;
        self.flush()
    }

    fn asset(&mut self, view: &View, owner: (&str, &str), row: &[u8]) -> Result<()> {
        let (key, ledger) = (format!("{}/{}", owner.0, owner.1), Ledger::split(row)?.0);
        let stored = whole_history(view, owner, &ledger.unwrap_or_default())?.stored;
        let entries =
            stored.iter().map(|(_, bytes)| Unnamed::of(bytes)).collect::<Result<Vec<_>>>()?;
        let mut recent = Recent::from_index(entries.first().map_or(0, |entry| entry.index));
        entries.iter().for_each(|entry| recent.add(entry));
        if recent.is_full(&key) {
            let pages = recent.move_out((self.generation, &key), BTreeMap::new(), 0)?;
            pages.into_iter().try_for_each(|page| self.put(page))?;
        }
        let place =
            Place { generation: self.generation, partition: self.placement.of(owner.0, owner.1) };
        self.put((place.asset(&key), Some([&recent.to_bytes(), row].concat())))
    }

    fn put(&mut self, write: bucket::Write) -> Result<()> {
        let Some(value) = &write.1 else { return Ok(()) };
        self.bytes += value.len();
        self.writes.push(write);
        if self.bytes >= WRITE_FROM_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        for (last, others) in batches(&self.writes).filter_map(<[_]>::split_last) {
            self.nats.insist(async || self.nats.write(others, last, None).await)?;
        }
        (self.writes, self.bytes) = (Vec::new(), 0);
        Ok(())
    }
}
