//! Views: values that are built from two cached rows, and from a third that only a tag stands for.

use std::convert::Infallible;

use anyhow::Result;
use cascache::{Builder, Cache, Changes, Redis, Sources};
use tokio::time::sleep;

use crate::database::Row;
use crate::journal::{Tally, now};
use crate::ledger::Ledger;
use crate::process::{MILLISECOND, TimedWrite, count};
use crate::{Job, TAGGED_ROWS, Topology};

pub(crate) struct Views {
    rows: Cache<Row, u64>,
    tags: Cache<(), u64>,
    views: Cache<Vec<Row>, u64>,
    is_derived: bool,
    keys: u64,
}

impl Views {
    pub(crate) fn new(job: &Job, redis: &Redis, rows: &Cache<Row>) -> Result<Self> {
        let tags = job.topology.build(job.builder("tag"), redis)?;
        let views: Builder<_> = job.builder("view");
        let is_derived = job.topology != Topology::Nested;
        let views = if is_derived { views.source(rows).source(&tags) } else { views };
        let views = job.topology.build(views, redis)?.keyed();
        Ok(Self {
            rows: rows.keyed(),
            tags: tags.keyed(),
            views,
            is_derived,
            keys: job.workload.keys(),
        })
    }

    /// The hits and the local hits, counted by rows.
    pub(crate) fn hits(&self) -> [u64; 2] {
        let stats = self.views.stats();
        [stats.hits, stats.local_hits].map(|hits| 3 * hits)
    }

    fn tag_of(&self, key: u64) -> u64 {
        self.keys + key % TAGGED_ROWS
    }

    pub(crate) async fn read(&self, ledger: &Ledger, key: u64) {
        let began = now();
        let next = [(key + 1) % self.keys];
        let tag = self.tag_of(key);
        let load = async |key| Ok::<_, Infallible>(ledger.load(&[key]).await.remove(0));
        let load_many = async |keys: Vec<u64>| {
            Ok::<_, Infallible>(ledger.load(&keys).await.into_iter().map(|row| (row.key, row)))
        };
        // As a service's own functions would read them, knowing of no `Sources`.
        let read_directly = async || {
            let mut view = vec![load(tag).await?, self.rows.get_or_load(&key, || load(key)).await?];
            view.extend(self.rows.get_or_load_many(&next, load_many).await?.into_values());
            Ok::<_, Infallible>(view)
        };
        let derive = async |sources: Sources| {
            sources.depend_on(&self.tags, &tag).await;
            if cfg!(feature = "unreleased") && fastrand::bool() {
                return read_directly().await;
            }
            let mut view =
                vec![load(tag).await?, sources.get_or_load(&self.rows, &key, || load(key)).await?];
            view.extend(
                sources.get_or_load_many(&self.rows, &next, load_many).await?.into_values(),
            );
            Ok(view)
        };
        let Ok(view) = if self.is_derived {
            self.views.get_or_derive(&key, derive).await
        } else {
            self.views.get_or_load(&key, read_directly).await
        };
        count(Tally::Reads);
        assert!(view.iter().map(|row| row.key).eq([tag, key, next[0]]), "the view of another key");
        view.iter().for_each(|row| ledger.journal.read(row.key, row.revision, began));
    }

    /// The control's writer knows every view of these rows, and ends those before the rows.
    pub(crate) async fn invalidate_by_hand(&self, rows: &[u64]) {
        if !self.is_derived {
            let views: Vec<_> =
                rows.iter().flat_map(|key| [*key, (key + self.keys - 1) % self.keys]).collect();
            self.views.invalidate_many(&views).await.expect("controls meet no faults");
            // A short run must not depend on luck to meet the gap between the two.
            sleep(10 * MILLISECOND).await;
        }
    }

    /// Changes a row and a tagged row in one write.
    pub(crate) async fn write(&self, ledger: &Ledger, key: u64) {
        if !self.is_derived {
            return;
        }
        let tag = self.tag_of(key);
        let mut changes = Changes::new();
        changes.add(&self.rows, &key);
        changes.add(&self.tags, &tag);
        let commit = async || Ok::<_, Infallible>(ledger.commit_held(&[key, tag]).await);
        let write = TimedWrite::begin();
        if let Ok(rows) = changes.commit(commit).await {
            write.confirm();
            ledger.confirm(&rows);
            count(Tally::Changes);
        }
    }
}
