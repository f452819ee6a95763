//! Values, counters and member sets.

mod habits;
mod local;
mod shared;
mod write_behind;

use cascache::codec::Json;
use cascache::state::{Backing, Mode, Options, RedisCounters, RedisMemberSets, RedisValues};

use crate::rig::{Client, PATIENCE};

const MODES: [Mode; 2] = [Mode::ReadThrough, Mode::MemoryAuthoritative];

/// The state of one process, on a connection of its own.
struct Process {
    values: RedisValues<String>,
    counters: RedisCounters<i64>,
    floats: RedisCounters<f64>,
    sets: RedisMemberSets,
}

impl Process {
    async fn start(client: Client, url: &str, mode: Mode) -> Self {
        Self::on(backing(client, url).await.mode(mode), &Options::new())
    }

    fn on(backing: Backing, options: &Options) -> Self {
        Self {
            values: RedisValues::new(backing.clone(), Json, options.clone()).unwrap(),
            counters: RedisCounters::new(backing.clone(), options.clone()).unwrap(),
            floats: RedisCounters::new(backing.clone(), options.clone()).unwrap(),
            sets: RedisMemberSets::new(backing, options.clone()).unwrap(),
        }
    }

    async fn close(self) {
        tokio::try_join!(
            self.values.close(),
            self.counters.close(),
            self.floats.close(),
            self.sets.close()
        )
        .unwrap();
    }
}

async fn backing(client: Client, url: &str) -> Backing {
    Backing::new(&client.connect(url).await, "app").timeout(PATIENCE).close_timeout(PATIENCE)
}
