//! Reading single entries: a value is served only under the version it was loaded under.

use bytes::Bytes;
use cascache_wire::internal::Annotated;
use futures_util::future::join;

use super::flaw::Flaw;
use super::{ComposedStore, concurrently, one_each, reserve_missing};
use crate::Codec;
use crate::backend::{Found, Hit, Intent, Token, VersionState};
use crate::hooks::{EventKind, Reason};

impl<V: Send + Sync + 'static, C: Codec<V>> ComposedStore<V, C> {
    pub(super) async fn read_values(&self, keys: &[&str], intent: Intent) -> Vec<Found<V>> {
        if let Some(hits) = self.read_batch(keys).await {
            return hits.into_iter().map(Found::Hit).collect();
        }
        let provider = &self.parts.provider;
        let names: Vec<_> = keys.iter().map(|key| self.single_names.name(key)).collect();
        let (entries, states) = join(provider.get_many(&names), self.current(keys)).await;
        let entries = match entries.and_then(|entries| one_each(entries, keys)) {
            Ok(entries) => entries,
            Err(error) => return keys.iter().map(|_| Found::Failed(error.clone())).collect(),
        };
        let Some(states) = states else { return keys.iter().map(|_| Found::Miss(None)).collect() };

        let mut answers = Vec::with_capacity(keys.len());
        let mut suspects = Vec::new();
        for (place, (entry, state)) in entries.into_iter().zip(&states).enumerate() {
            let hit = entry.and_then(|bytes| {
                let hit = self.open_single(&bytes, *state);
                hit.map_err(|_| suspects.push((keys[place], names[place].as_str(), bytes))).ok()
            });
            answers.push(hit.map_or_else(|| (*state).into(), Found::Hit));
        }
        self.heal(suspects).await;

        if intent == Intent::Load {
            let absent = (0..keys.len()).filter(|at| states[*at] == VersionState::Absent).collect();
            reserve_missing(&*self.parts.gen_store, &self.scope, keys, &mut answers, absent).await;
        }
        answers
    }

    /// The versions of `keys`, or `None` and an event.
    pub(super) async fn current(&self, keys: &[&str]) -> Option<Vec<VersionState>> {
        let states = self.parts.gen_store.current(&self.scope, keys).await;
        let states = states.and_then(|states| one_each(states, keys));
        states.inspect_err(|error| self.scope.report(EventKind::VersionStoreError, error)).ok()
    }

    fn open_single(&self, bytes: &Bytes, state: VersionState) -> Result<Hit<V>, Flaw> {
        let frame = Annotated::decode(bytes)?;
        self.scope.check_metadata(frame.metadata)?;
        let hit = self.open(frame.version, bytes.slice_ref(frame.payload), state)?;
        Ok(Hit { metadata: bytes.slice_ref(frame.metadata), ..hit })
    }

    /// Validates and decodes one stored value.
    pub(super) fn open(
        &self,
        version: u64,
        payload: Bytes,
        state: VersionState,
    ) -> Result<Hit<V>, Flaw> {
        let token = Token::from_bits(version);
        match state {
            VersionState::Current(current) if current == token => {}
            VersionState::Current(_) => return Err(Reason::VersionMismatch.into()),
            VersionState::Absent | VersionState::Held => return Err(Reason::VersionMissing.into()),
        }
        Ok(Hit::new(self.parts.codec.decode(payload)?, token))
    }

    /// Deletes the entries that could not be served.
    ///
    /// Entries and versions were read side by side, so an entry may just be newer than the version
    /// it was compared with. A version read after it settles that.
    async fn heal(&self, suspects: Vec<(&str, &str, Bytes)>) {
        if suspects.is_empty() {
            return;
        }
        let keys: Vec<_> = suspects.iter().map(|(key, ..)| *key).collect();
        let Some(states) = self.current(&keys).await else { return };
        let mut deletions = Vec::new();
        for ((key, name, bytes), state) in suspects.iter().zip(states) {
            if let Err(flaw) = self.open_single(bytes, state) {
                flaw.report(&self.scope, key);
                deletions.push(self.parts.provider.delete_if(name, bytes));
            }
        }
        self.report_failure(concurrently(deletions).await);
    }
}
