//! Writing single entries.
//!
//! The check and the write are two steps, so an invalidation can fall between them. That is safe:
//! the entry carries its version, and no read will serve it.

use cascache_wire::Member;
use cascache_wire::internal::Annotated;

use super::{ComposedStore, concurrently, one_each};
use crate::backend::{CostInput, Entry, EntryKind, Fill, SetOutcome, Token, Ttl};
use crate::hooks::EventKind;
use crate::store::Filled;
use crate::{BatchOutcome, Codec, Error, WriteOutcome};

/// An encoded value on its way into the provider.
#[derive(Clone, Copy)]
pub(super) struct Encoded<'a> {
    pub(super) member: Member<'a>,
    pub(super) metadata: &'a [u8],
    pub(super) ttl: Ttl,
}

impl<'a> Encoded<'a> {
    /// The version to confirm, kept alive for at least `ttl`.
    pub(super) fn version(&self, ttl: Ttl) -> (&'a str, Token, Ttl) {
        (self.member.key, Token::from_bits(self.member.version), ttl)
    }
}

impl<V: Send + Sync + 'static, C: Codec<V>> ComposedStore<V, C> {
    pub(super) async fn write_values(&self, fills: &[Fill<'_, V>]) -> Filled {
        let encode = |fill: &Fill<'_, V>| self.scope.encode(&self.parts.codec, fill.value);
        let payloads: Vec<_> = fills.iter().map(encode).collect();
        let mut values = Vec::with_capacity(fills.len());
        for (fill, payload) in fills.iter().zip(&payloads) {
            if let Ok(payload) = payload {
                let member = Member::new(fill.key, fill.token.to_bits(), payload);
                values.push(Encoded { member, metadata: fill.metadata, ttl: fill.ttl });
            }
        }

        let batch = self.write_batch(fills, &values).await;
        let written = match batch {
            BatchOutcome::Stored => vec![Ok(WriteOutcome::Stored); values.len()],
            BatchOutcome::Unused | BatchOutcome::FellBack => self.write_checked(&values).await,
        };
        Filled { outcomes: super::interleave(payloads, written), batch }
    }

    /// Writes each value whose version is current.
    pub(super) async fn write_checked(
        &self,
        values: &[Encoded<'_>],
    ) -> Vec<Result<WriteOutcome, Error>> {
        let versions: Vec<_> = values.iter().map(|value| value.version(value.ttl)).collect();
        let current = match self.confirm(&versions).await {
            Ok(current) => current,
            Err(error) => return vec![Err(error); values.len()],
        };
        let writes = values.iter().zip(current).map(|(value, current)| async move {
            if current { self.write_single(value).await } else { Ok(WriteOutcome::VersionMismatch) }
        });
        concurrently(writes.collect()).await
    }

    pub(super) async fn confirm(
        &self,
        versions: &[(&str, Token, Ttl)],
    ) -> Result<Vec<bool>, Error> {
        let current = self.parts.gen_store.confirm(&self.scope, versions).await;
        let current = current.and_then(|current| one_each(current, versions));
        current.inspect_err(|error| self.scope.report(EventKind::VersionStoreError, error))
    }

    pub(super) async fn write_single(&self, value: &Encoded<'_>) -> Result<WriteOutcome, Error> {
        let (name, entry) = self.single_entry(value)?;
        Ok(match self.parts.provider.set(&name, entry).await? {
            SetOutcome::Stored => WriteOutcome::Stored,
            SetOutcome::Rejected => WriteOutcome::Rejected,
        })
    }

    pub(super) fn single_entry(&self, value: &Encoded<'_>) -> Result<(String, Entry), Error> {
        let name = self.single_names.name(value.member.key);
        let Member { version, payload, .. } = value.member;
        let frame = Annotated { version, metadata: value.metadata, payload }
            .encode()
            .map_err(Error::of_frame)?;
        let input = CostInput { key: &name, bytes: &frame, kind: EntryKind::Single, members: 1 };
        let cost = (self.scope.settings().cost)(&input);
        Ok((name, Entry::new(frame, cost, Some(value.ttl))))
    }
}
