//! What one run of a loader has read, and what its value can therefore be stored with.

use std::collections::BTreeMap;
use std::sync::Arc;

use cascache_wire::internal::{Metadata, Note, Source};

use crate::backend::{Scope, Token, Ttl};
use crate::open_writes::{Lookout, OpenWrites};
use crate::{Bytes, Error, ErrorKind};

const MAX_SOURCES: usize = 4_096;

#[derive(Default)]
pub(super) struct Notes {
    /// By namespace and key.
    versions: BTreeMap<Box<str>, BTreeMap<Box<str>, SeenVersion>>,
    count: usize,
    /// On the keys that were missed, for which the loader may read the database. By cache and key.
    lookouts: BTreeMap<(u64, Box<str>), Lookout>,
    /// The lookups that have not ended. One that is cancelled stays open for good.
    pub(super) open_lookups: usize,
    /// The reads that have not returned a value.
    pub(super) unfinished_reads: usize,
    pub(super) has_met_write: bool,
    unstorable: Option<Unstorable>,
    longest_ttl: Option<Ttl>,
}

#[derive(Clone, Copy)]
pub(super) struct SeenVersion {
    pub(super) token: Token,
    /// If not, nothing else keeps the version alive.
    pub(super) has_value: bool,
}

/// Why a derived value cannot be stored.
#[derive(Clone)]
pub(crate) enum Unstorable {
    /// A source had no version or was itself unstorable. Any fault behind that has its own event.
    Unversioned,
    /// A source was seen under two versions.
    Changed,
    /// The programmer's.
    Mistake(Error),
}

/// What a loaded value is stored with.
pub(crate) struct Basis {
    pub(crate) metadata: Bytes,
    /// The versions of sources that must be kept as long as it is, by namespace.
    pub(crate) valueless: Vec<(Box<str>, Versions)>,
    /// The shortest TTL among the sources whose expiry a check would not show.
    pub(crate) longest_ttl: Option<Ttl>,
}

type Versions = Vec<(Box<str>, Token)>;

impl Unstorable {
    /// `cause` says what is wrong, and what to do.
    pub(crate) fn mistake(cause: &str) -> Self {
        let message = format!("the value is not cached, since {cause}");
        Self::Mistake(Error::new(ErrorKind::Config, message))
    }
}

impl Notes {
    pub(super) fn add(&mut self, namespace: &str, key: &str, seen: SeenVersion) {
        let has_mistake = self.has_mistake();
        match self.versions.get_mut(namespace).and_then(|keys| keys.get_mut(key)) {
            Some(earlier) if earlier.token == seen.token => earlier.has_value |= seen.has_value,
            Some(_) => self.refuse(Unstorable::Changed),
            None if self.count < MAX_SOURCES => {
                self.count += 1;
                self.versions.entry(namespace.into()).or_default().insert(key.into(), seen);
            }
            None if has_mistake => {}
            None => self.refuse(Unstorable::mistake(
                "it has more than 4,096 sources; read the rows directly, and `depend_on` one tag \
                 that their writers invalidate",
            )),
        }
    }

    pub(super) fn version_of(&self, namespace: &str, key: &str) -> Option<Token> {
        Some(self.versions.get(namespace)?.get(key)?.token)
    }

    pub(super) fn look_out(&mut self, source: &Scope, writes: &Arc<OpenWrites>, key: &str) {
        if self.lookouts.len() <= MAX_SOURCES {
            let id = (source.id().to_bits(), key.into());
            self.lookouts.entry(id).or_insert_with(|| writes.look_out(key));
        }
    }

    /// Past the limit it has stopped looking, so it must assume so.
    pub(super) fn may_have_met_write(&self) -> bool {
        self.has_met_write
            || self.lookouts.len() > MAX_SOURCES
            || self.lookouts.values().any(Lookout::has_seen_write)
    }

    pub(super) fn limit_ttl(&mut self, ttl: Ttl) {
        self.longest_ttl = Some(self.longest_ttl.map_or(ttl, |longest| longest.min(ttl)));
    }

    /// A mistake is kept over any other reason, since only it calls for action.
    pub(super) fn refuse(&mut self, why: Unstorable) {
        if !self.has_mistake() {
            self.unstorable = Some(why);
        }
    }

    pub(super) fn has_refused(&self) -> bool {
        self.unstorable.is_some()
    }

    fn has_mistake(&self) -> bool {
        matches!(self.unstorable, Some(Unstorable::Mistake(_)))
    }

    /// What a value of the cache with this `scope` is stored with.
    pub(super) fn basis(&self, scope: &Scope) -> Result<Basis, Unstorable> {
        if let Some(why) = &self.unstorable {
            return Err(why.clone());
        }
        if self.open_lookups > 0 {
            return Err(Unstorable::mistake(
                "the loader returned while a read of a source was cancelled or unfinished, as \
                 under `try_join` or `select`; wait for every read, as `join` does",
            ));
        }
        let metadata =
            if scope.has_sources() { self.encode(scope)? } else { scope.plain_metadata().clone() };
        Ok(Basis { metadata, valueless: self.valueless(), longest_ttl: self.longest_ttl })
    }

    fn encode(&self, scope: &Scope) -> Result<Bytes, Unstorable> {
        let sources = self.versions.iter().flat_map(|(namespace, keys)| {
            keys.iter().map(|(key, seen)| Source { namespace, key, version: seen.token.to_bits() })
        });
        let notes = [
            scope.settings().declaration.map(|digest| Note::Declaration.entry(digest)),
            self.longest_ttl.map(|ttl| Note::LongestTtl.entry(ttl.as_millis())),
        ];
        let entries = notes.into_iter().flatten().chain(sources);
        match Metadata::encode_derived(scope.settings().schema, entries) {
            Ok(metadata) => Ok(metadata.into()),
            Err(error) => Err(Unstorable::Mistake(Error::of_frame(error))),
        }
    }

    fn valueless(&self) -> Vec<(Box<str>, Versions)> {
        let by_namespace = self.versions.iter().filter_map(|(namespace, keys)| {
            let keys = keys.iter().filter(|(_, seen)| !seen.has_value);
            let keys: Vec<_> = keys.map(|(key, seen)| (key.clone(), seen.token)).collect();
            (!keys.is_empty()).then(|| (namespace.clone(), keys))
        });
        by_namespace.collect()
    }
}
