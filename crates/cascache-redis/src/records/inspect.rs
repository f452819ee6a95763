//! Looking at a record as it is, for operators. Unlike a read, this heals and reserves nothing.

use std::fmt;
use std::time::Duration;

use cascache_core::backend::{Scope, Token, VersionState};
use cascache_core::hooks::Reason;
use cascache_core::{Bytes, Error};
use cascache_wire::internal::{Metadata, Source};
use futures_util::future::try_join_all;

use super::format::{Record, holds_in, stamp_of};
use super::{RedisRecords, name, scripts};
use crate::client::Reply;
use crate::transport::{Op, Stamp, unexpected};

/// One key's record.
#[derive(Debug)]
pub struct Inspection {
    /// What it holds.
    pub contents: Contents,
    /// How long Redis keeps it.
    pub ttl: Option<Duration>,
    /// Its bytes in Redis.
    pub size: usize,
    /// The server history that wrote it.
    pub stamp: Option<u64>,
    /// That of the server now, or zero if stamps are ignored.
    pub server_stamp: u64,
}

/// What a record holds.
#[derive(Debug)]
pub enum Contents {
    /// There is no record.
    Absent,
    /// A version with no value.
    Reserved {
        /// The version.
        version: Token,
        /// Whether some process has said that it is loading a value.
        is_claimed: bool,
    },
    /// A value.
    Filled(Value),
    /// The writers who hold the key, each with the time that its hold has left.
    Held(Vec<(Token, Duration)>),
    /// Bytes that no reader can use.
    Unreadable(Reason),
}

/// A stored value.
pub struct Value {
    /// The version that it was loaded under.
    pub version: Token,
    /// The schema number of the cache that stored it.
    pub schema: u32,
    /// What the codec wrote.
    pub payload: Bytes,
    /// What it is derived from.
    pub sources: Vec<InspectedSource>,
}

/// One source of a [`Value`].
#[derive(Debug)]
pub struct InspectedSource {
    /// The namespace of its cache.
    pub namespace: String,
    /// Its key.
    pub key: String,
    /// Whether it still has the version that the value was derived from.
    pub is_current: bool,
}

impl Inspection {
    /// Whether another server history wrote it, so that no reader uses it.
    pub fn is_foreign(&self) -> bool {
        let stamp = |bits: u64| Stamp(bits.to_be_bytes());
        self.stamp.is_some_and(|written| !stamp(self.server_stamp).admits(stamp(written)))
    }
}

impl RedisRecords {
    pub(crate) async fn inspect(&self, scope: &Scope, key: &str) -> Result<Inspection, Error> {
        let op = Op::eval(&scripts::INSPECT, vec![name(scope, key)], Vec::new());
        let answer = self.router().run([op]).await.only()?;
        let [_, record, Reply::Int(ttl), Reply::Int(now)] = answer.reply.as_slice() else {
            return Err(unexpected(&answer.reply));
        };
        let bytes = record.clone().into_value()?;
        let contents = match &bytes {
            Some(bytes) => self.contents(bytes, now.unsigned_abs()).await?,
            None => Contents::Absent,
        };
        let has_stamp = matches!(contents, Contents::Reserved { .. } | Contents::Filled(_));
        Ok(Inspection {
            ttl: u64::try_from(*ttl).ok().map(Duration::from_millis),
            size: bytes.as_ref().map_or(0, Bytes::len),
            stamp: bytes
                .filter(|_| has_stamp)
                .and_then(|it| stamp_of(&it))
                .map(|it| u64::from_be_bytes(it.0)),
            server_stamp: u64::from_be_bytes(answer.stamp.0),
            contents,
        })
    }

    async fn contents(&self, bytes: &Bytes, now: u64) -> Result<Contents, Error> {
        Ok(match Record::decode(bytes, Stamp::ANY) {
            Err(reason) => Contents::Unreadable(reason),
            Ok(Record::Absent) => Contents::Absent,
            Ok(Record::Reserved { token, claimer }) => {
                Contents::Reserved { version: token, is_claimed: claimer.is_some() }
            }
            Ok(Record::Held) => {
                let live = holds_in(bytes).filter(|(_, expiry)| now < *expiry);
                Contents::Held(
                    live.map(|(writer, expiry)| (writer, Duration::from_millis(expiry - now)))
                        .collect(),
                )
            }
            Ok(Record::Filled { token, metadata, payload }) => match Metadata::decode(&metadata) {
                Err(error) => Contents::Unreadable(Reason::of_frame(error)),
                Ok(Metadata { schema, .. }) => {
                    let sources = Metadata::sources_in(&metadata).map(|source| self.check(source));
                    let sources = try_join_all(sources).await?;
                    Contents::Filled(Value { version: token, schema, payload, sources })
                }
            },
        })
    }

    async fn check(
        &self,
        Source { namespace, key, version }: Source<'_>,
    ) -> Result<InspectedSource, Error> {
        let found = self.versions_by_script(&Scope::new(namespace), &[key]).await?;
        let is_current = found[0].0 == VersionState::Current(Token::from_bits(version));
        Ok(InspectedSource { namespace: namespace.to_owned(), key: key.to_owned(), is_current })
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Value").field("schema", &self.schema).finish_non_exhaustive()
    }
}
