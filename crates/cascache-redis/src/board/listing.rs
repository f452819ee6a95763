//! What a board says of its nodes, for operators.

use std::time::Duration;

use cascache_core::Error;

use super::{Board, LIST, position_and_more};
use crate::client::Reply;
use crate::transport::unexpected;

/// A board at one moment.
#[derive(Debug)]
pub struct Listing {
    /// How long it has existed.
    pub age: Duration,
    /// How many entries have been logged.
    pub entries: u64,
    /// The nodes that have a lease.
    pub nodes: Vec<ListedNode>,
}

/// One node of a [`Listing`].
#[derive(Debug)]
pub struct ListedNode {
    /// It changes when the node reconnects.
    pub id: u64,
    /// What is left of its lease.
    pub lease: Duration,
    /// How many entries it has not acknowledged, unless it keeps no copies.
    pub lag: Option<u64>,
}

impl Board<'_> {
    pub(crate) async fn list(&self) -> Result<Option<Listing>, Error> {
        let reply = self.run(&LIST, []).await?;
        if reply == Reply::Nil {
            return Ok(None);
        }
        let millis = |millis: &i64| Duration::from_millis(millis.unsigned_abs());
        let node = |node: &Reply| {
            let [Reply::Bytes(id), Reply::Int(lease), Reply::Int(lag)] = node.as_slice() else {
                return None;
            };
            let id = u64::from_be_bytes(id[..].try_into().ok()?);
            Some(ListedNode { id, lease: millis(lease), lag: u64::try_from(*lag).ok() })
        };
        let (last, [Reply::Int(age), nodes @ ..]) = position_and_more(&reply)? else {
            return Err(unexpected(&reply));
        };
        let nodes =
            nodes.iter().map(node).collect::<Option<_>>().ok_or_else(|| unexpected(&reply))?;
        Ok(Some(Listing { age: millis(age), entries: last.seq, nodes }))
    }
}
