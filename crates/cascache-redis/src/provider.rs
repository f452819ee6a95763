use std::sync::Arc;

use cascache_core::backend::{AddOutcome, BoxFuture, Entry, SetOutcome};
use cascache_core::{Adder, Bytes, Error, Provider};

use crate::client::{Command, Reply};
use crate::records::Backend;
use crate::records::discard_op;
use crate::transport::{Op, SizeEstimate, number, unexpected};

/// Bytes in Redis strings: a [`Provider`] with an [`Adder`], from [`Redis::provider`](crate::Redis::provider).
///
/// Processes that share it need a shared gen store too. A full Redis rejects its writes.
#[derive(Debug, Clone)]
pub struct RedisProvider {
    backend: Backend,
    sizes: Arc<SizeEstimate>,
}

impl RedisProvider {
    pub(crate) fn new(backend: Backend) -> Self {
        Self { backend, sizes: Arc::default() }
    }

    async fn run(&self, op: Op) -> Result<Reply, Error> {
        self.backend.router().run_one(op).await
    }

    async fn values(&self, gets: Vec<Op>) -> Result<Vec<Option<Bytes>>, Error> {
        let answers = self.backend.router().read(gets, &self.sizes).await;
        answers.map(|answer| answer?.reply.into_value()).collect()
    }

    async fn put(
        &self,
        key: &str,
        entry: Entry,
        condition: Option<&'static str>,
    ) -> Result<AddOutcome, Error> {
        self.sizes.observe(1, entry.bytes.len());
        let mut args = vec![name(key), entry.bytes];
        args.extend(condition.map(Bytes::from));
        args.extend(entry.ttl.into_iter().flat_map(|ttl| ["PX".into(), number(ttl.as_millis())]));
        match self.run(Op::plain(Command::new("SET", args))).await? {
            Reply::Bytes(_) => Ok(AddOutcome::Stored),
            Reply::Nil => Ok(AddOutcome::Exists),
            full if full.is_error("OOM") => Ok(AddOutcome::Rejected),
            other => Err(unexpected(&other)),
        }
    }

    async fn delete_by(&self, op: Op) -> Result<(), Error> {
        match self.run(op).await? {
            error @ Reply::Error(_) => Err(unexpected(&error)),
            _ => Ok(()),
        }
    }
}

fn name(key: &str) -> Bytes {
    Bytes::copy_from_slice(key.as_bytes())
}

impl Provider for RedisProvider {
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        Box::pin(
            async move { Ok(self.values(vec![Op::get(name(key), None)]).await?.pop().flatten()) },
        )
    }

    fn get_many<'a>(
        &'a self,
        keys: &'a [String],
    ) -> BoxFuture<'a, Result<Vec<Option<Bytes>>, Error>> {
        Box::pin(self.values(keys.iter().map(|key| Op::get(name(key), None)).collect()))
    }

    fn set<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<SetOutcome, Error>> {
        Box::pin(async {
            let stored = self.put(key, entry, None).await? == AddOutcome::Stored;
            Ok(if stored { SetOutcome::Stored } else { SetOutcome::Rejected })
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.delete_by(Op::plain(Command::new("DEL", [name(key)]))))
    }

    fn delete_if<'a>(
        &'a self,
        key: &'a str,
        expected: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.delete_by(discard_op(name(key), expected)))
    }

    fn adder(&self) -> Option<&dyn Adder> {
        Some(self)
    }

    fn close(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(self.backend.close_if_owned())
    }
}

impl Adder for RedisProvider {
    fn add<'a>(&'a self, key: &'a str, entry: Entry) -> BoxFuture<'a, Result<AddOutcome, Error>> {
        Box::pin(self.put(key, entry, Some("NX")))
    }
}
