//! The primaries that a router knows, and which keys each owns.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cascache_core::internal::Mutex;
use cascache_core::{Error, ErrorKind};
use tokio::sync::watch;

use super::slots::{Owners, slot_of};
use crate::config::Address;
use crate::transport::link::Context;
use crate::transport::primary::Primary;
use crate::transport::trace::{ConnectionEvent, trace};

pub(super) struct Topology {
    pub(super) context: Arc<Context>,
    layout: watch::Sender<Layout>,
    /// The owners of slots, and any other that a redirection has named since the last look-up.
    by_address: Mutex<HashMap<Address, Arc<Primary>>>,
}

pub(super) enum Layout {
    Discovering,
    Known(Owners<Arc<Primary>>),
    /// No primary has been found yet.
    Failed(Error),
    Closed,
}

impl Layout {
    pub(super) fn owners(&self) -> Result<&Owners<Arc<Primary>>, Error> {
        match self {
            Self::Known(owners) => Ok(owners),
            Self::Failed(error) => Err(error.clone()),
            Self::Discovering => {
                Err(Error::new(ErrorKind::Timeout, "the Redis primaries have not been found yet"))
            }
            Self::Closed => {
                Err(Error::new(ErrorKind::Closed, "the Redis connection has been closed"))
            }
        }
    }

    pub(super) fn owner(&self, key: &[u8]) -> Result<&Arc<Primary>, Error> {
        let owners = self.owners()?;
        if let [(_, only)] = &owners[..] {
            return Ok(only);
        }
        let slot = slot_of(key);
        let owner = owners.get(owners.partition_point(|(slots, _)| *slots.end() < slot));
        owner.filter(|(slots, _)| slots.contains(&slot)).map(|(_, primary)| primary).ok_or_else(
            || {
                Error::new(
                    ErrorKind::Unavailable,
                    format!("no Redis Cluster node serves slot {slot}"),
                )
            },
        )
    }
}

impl Topology {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            layout: watch::Sender::new(Layout::Discovering),
            by_address: Mutex::default(),
        }
    }

    pub(super) fn layout(&self) -> watch::Ref<'_, Layout> {
        self.layout.borrow()
    }

    /// Each owner of slots, once.
    pub(super) fn owners(&self) -> Result<Vec<Arc<Primary>>, Error> {
        let mut primaries: Vec<Arc<Primary>> = Vec::new();
        for (_, primary) in self.layout().owners()? {
            if !primaries.iter().any(|seen| Arc::ptr_eq(seen, primary)) {
                primaries.push(Arc::clone(primary));
            }
        }
        Ok(primaries)
    }

    pub(super) fn primary_at(&self, address: &Address) -> Arc<Primary> {
        let start = || Arc::new(Primary::start(&self.context, address.clone()));
        Arc::clone(self.by_address.lock().entry(address.clone()).or_insert_with(start))
    }

    pub(super) fn any_is_down(&self) -> bool {
        self.by_address.lock().values().any(|primary| primary.check().is_err())
    }

    pub(super) fn is_discovering(&self) -> bool {
        matches!(*self.layout(), Layout::Discovering)
    }

    /// Waits for the first look-up.
    pub(super) async fn discovered(&self) {
        let _ =
            self.layout.subscribe().wait_for(|layout| !matches!(layout, Layout::Discovering)).await;
    }

    /// Takes in a look-up. A failed one leaves the primaries that are known in place.
    pub(super) fn adopt(&self, found: Result<Owners<Address>, Error>) {
        let is_owner =
            |address: &Address| found.iter().flatten().any(|(_, owner)| owner == address);
        let mut is_failover = false;
        let mut newcomers = HashSet::new();
        self.layout.send_modify(|layout| match (&*layout, &found) {
            (Layout::Closed, _) | (Layout::Known(_), Err(_)) => {}
            (_, Err(error)) => *layout = Layout::Failed(error.clone()),
            (_, Ok(owners)) => {
                is_failover = layout
                    .owners()
                    .is_ok_and(|old| old.iter().any(|(_, primary)| !is_owner(&primary.address)));
                let is_new = |address: &&Address| {
                    layout
                        .owners()
                        .is_ok_and(|old| old.iter().all(|(_, it)| it.address != **address))
                };
                newcomers = owners.iter().map(|(_, owner)| owner).filter(is_new).collect();
                self.by_address.lock().retain(|address, _| is_owner(address));
                *layout = Layout::Known(
                    owners
                        .iter()
                        .map(|(slots, owner)| (slots.clone(), self.primary_at(owner)))
                        .collect(),
                );
            }
        });
        newcomers.into_iter().for_each(|address| trace(address, ConnectionEvent::PrimaryChanged));
        if is_failover {
            (self.context.on_failover)();
        }
    }

    pub(super) fn close(&self) {
        self.layout.send_replace(Layout::Closed);
        self.by_address.lock().clear();
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(*self.layout(), Layout::Closed)
    }
}
