//! Batch entries: a whole set as one frame, under the digest of its keys.

use std::collections::HashMap;

use bytes::Bytes;
use cascache_wire::{Batch, Member};

use super::flaw::Flaw;
use super::write::Encoded;
use super::{BatchEntries, ComposedStore, SeedOnHit, SeedOnWrite, concurrently};
use crate::backend::{
    AddOutcome, CostInput, Entry, EntryKind, Fill, Hit, SetOutcome, Ttl, VersionState,
};
use crate::hooks::{EventKind, Reason};
use crate::{BatchOutcome, Codec, Error, WriteOutcome};

impl<V: Send + Sync + 'static, C: Codec<V>> ComposedStore<V, C> {
    fn batch_options(&self, keys: usize) -> Option<&BatchEntries> {
        self.parts.batch_entries.as_ref().filter(|_| keys > 1 && !self.scope.has_sources())
    }

    /// A batch frame has no metadata, so each schema has names of its own.
    fn batch_name(&self, keys: Vec<&str>) -> String {
        match (self.batch_names.name_of_set(keys), self.scope.settings().schema) {
            (name, 0) => name,
            (name, schema) => format!("{name}:{schema}"),
        }
    }

    /// A hit for each of `keys` from their batch entry, or `None` to fall back to single entries.
    pub(super) async fn read_batch(&self, keys: &[&str]) -> Option<Vec<Hit<V>>> {
        let options = self.batch_options(keys.len())?;
        let name = self.batch_name(keys.to_vec());
        let entry = self.parts.provider.get(&name).await;
        let bytes =
            entry.inspect_err(|error| self.scope.report(EventKind::StoreError, error)).ok()??;
        let states = self.current(keys).await?;
        match self.open_batch(&bytes, keys, states) {
            Ok((hits, members)) => {
                self.seed_after_hit(options.seed_on_hit, members).await;
                Some(hits)
            }
            Err(flaw) => {
                let event = self.scope.event(EventKind::BatchRejected(flaw.reason));
                self.scope.emit(event.with_cause(flaw.cause));
                self.report_failure([self.parts.provider.delete_if(&name, &bytes).await]);
                None
            }
        }
    }

    fn open_batch<'a>(
        &self,
        bytes: &'a Bytes,
        keys: &[&str],
        states: Vec<VersionState>,
    ) -> Result<(Vec<Hit<V>>, Vec<Member<'a>>), Flaw> {
        // A digest is not an identity: members are found by name.
        let stored: HashMap<_, _> =
            Batch::decode(bytes)?.members().map(|it| (it.key, it)).collect();
        let open = |(key, state)| {
            let member: Member<'a> = *stored.get(key).ok_or(Reason::MemberMissing)?;
            Ok((self.open(member.version, bytes.slice_ref(member.payload), state)?, member))
        };
        keys.iter().copied().zip(states).map(open).collect()
    }

    /// Stores `values` as one entry, if they are all of `fills` and all are current.
    pub(super) async fn write_batch(
        &self,
        fills: &[Fill<'_, V>],
        values: &[Encoded<'_>],
    ) -> BatchOutcome {
        let Some(options) = self.batch_options(fills.len()) else { return BatchOutcome::Unused };
        let ttl_of =
            |fill: &Fill<'_, V>| fill.chosen_ttl.or(options.ttl.map(Ttl::new)).unwrap_or(fill.ttl);
        let Some(ttl) = fills.iter().map(ttl_of).min().filter(|_| values.len() == fills.len())
        else {
            return BatchOutcome::FellBack;
        };
        let versions: Vec<_> =
            values.iter().map(|value| value.version(ttl.max(value.ttl))).collect();
        if !self.confirm(&versions).await.is_ok_and(|current| !current.contains(&false)) {
            return BatchOutcome::FellBack;
        }
        let outcome = self.set_batch(values, ttl).await;
        if !matches!(outcome, Ok(WriteOutcome::Stored)) {
            self.report_side_writes(vec![outcome]);
            return BatchOutcome::FellBack;
        }
        self.report_side_writes(match options.seed_on_write {
            SeedOnWrite::Checked => self.write_checked(values).await,
            SeedOnWrite::Fast => {
                concurrently(values.iter().map(|it| self.write_single(it)).collect()).await
            }
            SeedOnWrite::Off => Vec::new(),
        });
        BatchOutcome::Stored
    }

    async fn set_batch(&self, values: &[Encoded<'_>], ttl: Ttl) -> Result<WriteOutcome, Error> {
        let members: Vec<_> = values.iter().map(|value| value.member).collect();
        let frame = Batch::encode(&members).map_err(Error::of_frame)?;
        if frame.len() > self.scope.settings().max_value_size {
            return Ok(WriteOutcome::Rejected);
        }
        let name = self.batch_name(members.iter().map(|member| member.key).collect());
        let input =
            CostInput { key: &name, bytes: &frame, kind: EntryKind::Batch, members: members.len() };
        let cost = (self.scope.settings().cost)(&input);
        Ok(match self.parts.provider.set(&name, Entry::new(frame, cost, Some(ttl))).await? {
            SetOutcome::Stored => WriteOutcome::Stored,
            SetOutcome::Rejected => WriteOutcome::Rejected,
        })
    }

    async fn seed_after_hit(&self, seeding: SeedOnHit, members: Vec<Member<'_>>) {
        if seeding == SeedOnHit::Off {
            return;
        }
        let metadata = self.scope.plain_metadata();
        let ttl = self.scope.default_ttl();
        let values: Vec<_> =
            members.into_iter().map(|member| Encoded { member, metadata, ttl }).collect();
        if seeding == SeedOnHit::All {
            return self.report_side_writes(self.write_checked(&values).await);
        }
        // Confirming keeps each version alive for as long as its seed.
        let versions: Vec<_> = values.iter().map(|value| value.version(ttl)).collect();
        let current = self.confirm(&versions).await.unwrap_or_default();
        let seeds = values.iter().zip(current).filter(|(_, current)| *current);
        let additions = seeds.map(|(value, _)| self.add_single(value)).collect();
        self.report_side_writes(concurrently(additions).await);
    }

    async fn add_single(&self, value: &Encoded<'_>) -> Result<WriteOutcome, Error> {
        let Some(adder) = self.parts.provider.adder() else { return Ok(WriteOutcome::Rejected) };
        let (name, entry) = self.single_entry(value)?;
        Ok(match adder.add(&name, entry).await? {
            AddOutcome::Stored | AddOutcome::Exists => WriteOutcome::Stored,
            AddOutcome::Rejected => WriteOutcome::Rejected,
        })
    }

    /// Reports on writes whose outcome the caller is not told.
    fn report_side_writes(&self, outcomes: Vec<Result<WriteOutcome, Error>>) {
        for _ in outcomes.iter().filter(|outcome| matches!(outcome, Ok(WriteOutcome::Rejected))) {
            self.scope.emit(self.scope.event(EventKind::FillRejected));
        }
        self.report_failure(outcomes);
    }
}
