//! [`Core`] as an [`AnyCache`].

use std::sync::Arc;
use std::time::Duration;

use super::Core;
use crate::Error;
use crate::backend::{BoxFuture, Revocation, Scope, Token, Ttl, VersionState};
use crate::drops::{KeyGroup, Moment};
use crate::erased::{AnyCache, KeyRevocation};
use crate::open_writes::OpenWrites;

impl<V: Clone + Send + Sync + 'static> AnyCache for Core<V> {
    fn scope(&self) -> &Scope {
        &self.scope
    }

    fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    fn confirm(&self, key: &str, token: Token, reader: &Scope, now: Duration) -> Option<Duration> {
        let now = self.is_serving().then(|| self.scope.now_given(reader, now))?;
        let (current, until) = self.store.peek_version(key, now)?;
        (current == token).then(|| until.saturating_sub(now))
    }

    fn is_unchanged_since(
        &self,
        group: KeyGroup,
        moment: Moment,
        reader: &Scope,
        now: Duration,
    ) -> bool {
        self.is_serving()
            && self.store.is_unchanged_since(group, moment, self.scope.now_given(reader, now))
    }

    fn versions<'a>(
        &'a self,
        keys: &'a [&'a str],
    ) -> Option<BoxFuture<'a, Result<Vec<VersionState>, Error>>> {
        self.is_serving().then(|| self.store.versions(keys))
    }

    fn keep<'a>(
        &'a self,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.store.keep(versions)
    }

    fn hold_ttl(&self) -> Ttl {
        self.hold_ttl
    }

    fn writes(&self) -> &Arc<OpenWrites> {
        &self.writes
    }

    fn check(&self, keys: &[&str]) -> Result<(), Error> {
        Self::check(self, keys)
    }

    fn revoke_valid<'a>(
        &'a self,
        keys: &'a [&'a str],
        how: KeyRevocation,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(Self::revoke_valid(self, keys, how))
    }

    fn clear(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(self.revoke(Revocation::Namespace))
    }
}
