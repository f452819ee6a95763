//! How far a namespace has followed its database, and which instance drains the log.
//!
//! ```text
//! C1 01 'C' | stamp 8 | drainer 8 | end of its lease in Unix ms, u64 | cursor
//! ```
//!
//! Under another stamp it counts as absent, as records do.

use cascache_core::backend::{BoxFuture, Scope, Token};
use cascache_core::internal::{Bid, CursorStore, Duty, Seat};
use cascache_core::{Bytes, Error};

use super::backend::Backend;
use super::scripts;
use crate::client::Reply;
use crate::transport::{Arg, Op, unexpected};

pub(super) struct SharedCursor {
    backend: Backend,
    name: Bytes,
    instance: Token,
}

impl SharedCursor {
    pub(super) fn new(backend: Backend, scope: &Scope) -> Self {
        let namespace = scope.namespace();
        let name = format!("cas:v1:cursor:{}:{namespace}", namespace.len()).into();
        Self { backend, name, instance: scope.id() }
    }

    async fn run(&self, action: Vec<Arg>) -> Result<Seat, Error> {
        let args = [Arg::Identity(self.instance)].into_iter().chain(action).collect();
        let op = Op::eval(&scripts::CURSOR, vec![self.name.clone()], args);
        let reply = self.backend.router().run_one(op).await?;
        let [_, Reply::Bytes(cursor), Reply::Int(drains)] = reply.as_slice() else {
            return Err(unexpected(&reply));
        };
        let duty = if *drains == 1 { Duty::Drain } else { Duty::Watch };
        Ok(Seat { cursor: cursor.clone(), duty })
    }
}

impl CursorStore for SharedCursor {
    fn bid(&self, bid: Bid) -> BoxFuture<'_, Result<Seat, Error>> {
        Box::pin(self.run(match bid {
            Bid::Drain(lease) => vec!["drain".into(), lease.into()],
            Bid::Resign => vec!["resign".into()],
        }))
    }

    fn advance(&self, from: Bytes, to: Bytes) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async { self.run(vec!["advance".into(), from.into(), to.into()]).await.map(drop) })
    }
}
