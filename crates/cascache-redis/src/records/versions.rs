//! Reading versions, as the check of a derived value does: by `GET` while records are small, and
//! otherwise by a script that leaves the values out.

use std::time::Duration;

use cascache_core::Error;
use cascache_core::backend::{Scope, VersionState};

use super::format::token_of;
use super::lookup::{Via, Want};
use super::{RedisRecords, names, scripts};
use crate::client::Reply;
use crate::transport::{Op, unexpected};

/// A key's version, and how long it has left if the server has said.
pub(crate) type Timed = (VersionState, Option<Duration>);

impl RedisRecords {
    /// Each key's version. Creates nothing.
    pub(crate) async fn versions(&self, scope: &Scope, keys: &[&str]) -> Result<Vec<Timed>, Error> {
        // For small records, a merged read of all of them is cheaper than a script.
        let versions = if self.via() == Via::Get && !self.sizes.are_known_to_be_large() {
            self.timed_states(scope, keys, Want::Look, Via::Get).await?
        } else {
            self.versions_by_script(scope, keys).await?
        };
        // A deriving loader is likely to read that source next.
        if versions.iter().any(|(state, _)| *state == VersionState::Absent) {
            self.misses.expect_one();
        }
        Ok(versions)
    }

    /// The same with no value fetched, and no bad record deleted.
    pub(crate) async fn versions_by_script(
        &self,
        scope: &Scope,
        keys: &[&str],
    ) -> Result<Vec<Timed>, Error> {
        // Asked before the read, as in `lookup`.
        let outbox = self.backend.outbox();
        let is_pending: Vec<_> =
            keys.iter().map(|key| outbox.is_pending(scope.namespace(), key)).collect();
        let ops = names(scope, keys.iter().copied())
            .map(|name| Op::per_key(&scripts::VERSIONS, name, []));
        let answers = self.router().run(ops).await.zip(is_pending);
        answers
            .map(
                |(answer, is_pending)| {
                    if is_pending { Ok((VersionState::Absent, None)) } else { read(&answer?.reply) }
                },
            )
            .collect()
    }

    /// Each key's version, created if it has none.
    pub(crate) async fn reserve_versions(
        &self,
        scope: &Scope,
        keys: &[&str],
    ) -> Result<Vec<Timed>, Error> {
        self.timed_states(scope, keys, Want::Version, Via::Script).await
    }

    async fn timed_states(
        &self,
        scope: &Scope,
        keys: &[&str],
        want: Want,
        via: Via<'_>,
    ) -> Result<Vec<Timed>, Error> {
        let seen = self.lookup(scope, keys, want, via).await;
        seen.into_iter().map(|seen| seen.map(|seen| (seen.state(), seen.remaining))).collect()
    }
}

fn read(reply: &Reply) -> Result<Timed, Error> {
    match (reply, reply.as_slice()) {
        (Reply::Int(0), _) => Ok((VersionState::Absent, None)),
        (Reply::Int(1), _) => Ok((VersionState::Held, None)),
        (_, [Reply::Bytes(version), Reply::Int(millis)]) => {
            // A record that was cut short has no version.
            let state = version[..]
                .try_into()
                .map_or(VersionState::Absent, |it| VersionState::Current(token_of(it)));
            Ok((state, u64::try_from(*millis).ok().map(Duration::from_millis)))
        }
        _ => Err(unexpected(reply)),
    }
}
