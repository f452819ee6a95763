//! The nodes that a router knows, and which keys each owns.

use std::collections::HashMap;
use std::sync::Arc;

use cascache_core::internal::Mutex;
use cascache_core::{Error, ErrorKind};
use tokio::sync::watch;

use super::layout::{Layout, Owners};
use super::node::{Context, Node};
use crate::config::Address;

pub(super) struct Nodes {
    pub(super) context: Arc<Context>,
    pub(super) layout: watch::Sender<Layout>,
    /// The owners of slots, and any other node that a redirection has named since the last look-up.
    by_address: Mutex<HashMap<Address, Arc<Node>>>,
}

impl Nodes {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            layout: watch::Sender::new(Layout::Discovering),
            by_address: Mutex::default(),
        }
    }

    pub(super) fn close(&self) {
        let closed = Error::new(ErrorKind::Closed, "the Redis connection has been closed");
        self.layout.send_replace(Layout::Failed(closed));
        self.by_address.lock().clear();
    }

    pub(super) fn at(&self, address: &Address) -> Arc<Node> {
        let spawn = || Arc::new(Node::spawn(&self.context, address.clone()));
        Arc::clone(self.by_address.lock().entry(address.clone()).or_insert_with(spawn))
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(&*self.layout.borrow(), Layout::Failed(error) if error.kind() == ErrorKind::Closed)
    }

    pub(super) fn any_is_down(&self) -> bool {
        self.by_address.lock().values().any(|node| node.check().is_err())
    }

    /// Takes in a look-up. A failed one leaves the primaries that are known in place.
    pub(super) fn adopt(&self, found: Result<Owners<Address>, Error>) {
        let is_owner =
            |address: &Address| found.iter().flatten().any(|(_, owner)| owner == address);
        let mut deposed = false;
        self.layout.send_modify(|layout| match (&*layout, &found) {
            (Layout::Failed(error), _) if error.kind() == ErrorKind::Closed => {}
            (Layout::Known(_), Err(_)) => {}
            (_, Err(error)) => *layout = Layout::Failed(error.clone()),
            (_, Ok(owners)) => {
                deposed = layout
                    .owners()
                    .is_ok_and(|old| old.iter().any(|(_, node)| !is_owner(&node.address)));
                self.by_address.lock().retain(|address, _| is_owner(address));
                *layout = Layout::Known(
                    owners.iter().map(|(slots, owner)| (slots.clone(), self.at(owner))).collect(),
                );
            }
        });
        if deposed {
            (self.context.on_new_primary)();
        }
    }
}
