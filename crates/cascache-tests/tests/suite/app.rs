//! A small application: rights that are derived from a user, that user's group and a tag.

use std::convert::Infallible;

use cascache::{Builder, Cache};
use tokio::task::JoinHandle;

use crate::rig::{Db, Gate, Rig, Topology, Value};

/// The caches of one process. Every row holds the database's one number.
#[derive(Clone)]
pub(crate) struct App {
    pub(crate) users: Cache<u32>,
    pub(crate) groups: Cache<u32>,
    pub(crate) tags: Cache<()>,
    /// The numbers of the user, of the group and of a row that the tag stands for.
    pub(crate) rights: Cache<[u32; 3]>,
    pub(crate) db: Db,
}

impl Rig {
    pub(crate) fn named<V: Value>(&self, name: &str) -> Builder<V> {
        self.builder_in(&format!("{}:{name}", self.namespace))
    }

    pub(crate) async fn app(&self) -> App {
        let users = self.build(self.named("user")).await;
        let groups = self.build(self.named("group")).await;
        let tags = self.build(self.named("tag")).await;
        let rights =
            self.build(self.named("rights").source(&users).source(&groups).source(&tags)).await;
        App { users, groups, tags, rights, db: self.db.clone() }
    }

    /// Two processes, as far as the topology lets processes share anything.
    pub(crate) async fn apps(&self) -> (App, App) {
        let first = self.app().await;
        let second =
            if let Topology::Memory = self.topology { first.clone() } else { self.app().await };
        (first, second)
    }
}

impl App {
    pub(crate) async fn rights(&self, user: &str) -> [u32; 3] {
        self.rights_through(user, &Gate::opened()).await
    }

    /// Its loader, if it runs, waits at `gate` when it has read everything.
    pub(crate) async fn rights_through(&self, user: &str, gate: &Gate) -> [u32; 3] {
        let Self { users, groups, tags, rights, db } = self;
        let derived = rights.get_or_derive(user, async |sources| {
            sources.depend_on(tags, "tenant").await;
            let tagged = db.load().await?;
            let user = sources.get_or_load(users, user, || db.load()).await?;
            let groups =
                sources.get_or_load_many(groups, &["admins"], |keys| db.load_many(keys)).await?;
            gate.hold(async { Ok::<_, Infallible>([user, groups["admins"], tagged]) }).await
        });
        derived.await.unwrap()
    }

    pub(crate) fn spawn_rights(&self, user: &'static str, gate: &Gate) -> JoinHandle<[u32; 3]> {
        let app = self.clone();
        let gate = gate.clone();
        tokio::spawn(async move { app.rights_through(user, &gate).await })
    }

    pub(crate) async fn has_rights(&self, user: &str) -> bool {
        self.rights.get(user).await.unwrap().is_some()
    }
}
