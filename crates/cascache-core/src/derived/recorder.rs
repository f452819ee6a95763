//! Noting the versions that one run of a loader reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cascache_wire::internal::{Metadata, Note, Source};

use super::Sourced;
use crate::backend::{Found, Scope, Token, Ttl};
use crate::hooks::EventKind;
use crate::sync::Mutex;
use crate::{Bytes, Error, ErrorKind};

const MAX_SOURCES: usize = 4_096;

pub(crate) struct Recorder {
    /// The cache whose value is being derived.
    scope: Scope,
    declared: Vec<Token>,
    /// The recorder of the loader that has asked for this value. It is told everything at once, since
    /// that loader may go on with a default if this one fails or is cancelled.
    outer: Option<Arc<Recorder>>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    /// By namespace and key.
    versions: BTreeMap<Box<str>, BTreeMap<Box<str>, Seen>>,
    count: usize,
    /// The reads that have no version yet. One that is cancelled stays open for good.
    open_reads: usize,
    unstorable: Option<Unstorable>,
    longest_ttl: Option<Ttl>,
}

struct Seen {
    token: Token,
    /// If not, nothing else keeps the version alive.
    has_value: bool,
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
    pub(crate) fn mistake(message: String) -> Self {
        Self::Mistake(Error::new(ErrorKind::Config, message))
    }
}

impl Basis {
    /// That of a value with no sources.
    pub(crate) fn plain(scope: &Scope) -> Self {
        Self { metadata: scope.plain_metadata().clone(), valueless: Vec::new(), longest_ttl: None }
    }
}

impl Recorder {
    pub(crate) fn new(of: Sourced<'_>, outer: Option<Arc<Self>>) -> Self {
        let scope = of.cache.scope().clone();
        Self { declared: of.declared.ids(&scope), scope, outer, notes: Mutex::default() }
    }

    /// A read of the cache `source` begins.
    pub(crate) fn open_read(&self, source: &Scope) {
        if !self.declared.contains(&source.id()) {
            self.refuse(Unstorable::mistake(format!(
                "the value is not cached, since it reads `{}`, which is not declared; pass that very \
                 cache to `Builder::source`, or use `source_self` if it is this one",
                source.namespace()
            )));
        }
        self.note(|notes| notes.open_reads += 1);
    }

    /// It has found these answers, whose versions were taken before any loader runs.
    pub(crate) fn close_read<V>(&self, source: &Scope, keys: &[&str], answers: &[Found<V>]) {
        for (key, found) in keys.iter().zip(answers) {
            match found {
                Found::Hit(hit) => {
                    self.add_value(source, key, hit.token);
                    self.add_sources_of(&hit.metadata);
                }
                Found::Miss(Some(token)) => self.add(source.namespace(), key, *token, false),
                Found::Miss(None) | Found::Held | Found::Failed(_) => {
                    self.refuse(Unstorable::Unversioned)
                }
            }
        }
        self.note(|notes| notes.open_reads -= 1);
    }

    /// Adds a version whose value is in its store.
    pub(crate) fn add_value(&self, source: &Scope, key: &str, token: Token) {
        self.add(source.namespace(), key, token, true);
    }

    /// Adds the sources of a value that was read. That value has had them kept.
    pub(crate) fn add_sources_of(&self, metadata: &[u8]) {
        for source in Metadata::sources_in(metadata) {
            self.add(source.namespace, source.key, Token::from_bits(source.version), true);
        }
        if let Some(millis) = Note::LongestTtl.find_in(metadata) {
            self.limit_ttl(Ttl::new(Duration::from_millis(millis)));
        }
    }

    /// Keeps the value, and all that is derived from it, from being stored for longer than `ttl`.
    pub(crate) fn limit_ttl(&self, ttl: Ttl) {
        self.note(|notes| {
            notes.longest_ttl = Some(notes.longest_ttl.map_or(ttl, |it| it.min(ttl)))
        });
    }

    pub(crate) fn refuse(&self, why: Unstorable) {
        self.notes.lock().refuse(why);
        self.outer.iter().for_each(|outer| outer.refuse(Unstorable::Unversioned));
    }

    pub(crate) fn has_refused(&self) -> bool {
        self.notes.lock().unstorable.is_some()
    }

    /// What the value of `key` is stored with, or `None` and any event that is due.
    pub(crate) fn finish(&self, key: &str) -> Option<Basis> {
        let basis = self.notes.lock().basis(&self.scope);
        let event = match basis {
            Ok(basis) => return Some(basis),
            Err(Unstorable::Unversioned) => return None,
            Err(Unstorable::Changed) => self.scope.event(EventKind::FillLost),
            Err(Unstorable::Mistake(error)) => {
                self.scope.event(EventKind::Uncacheable).with_error(&error)
            }
        };
        self.scope.emit(event.with_key(key));
        None
    }

    fn add(&self, namespace: &str, key: &str, token: Token, has_value: bool) {
        self.note(|notes| notes.add(namespace, key, Seen { token, has_value }));
    }

    /// Changes the notes of this recorder and of all around it.
    fn note(&self, change: impl Fn(&mut Notes)) {
        for recorder in std::iter::successors(Some(self), |inner| inner.outer.as_deref()) {
            change(&mut recorder.notes.lock());
        }
    }
}

impl Notes {
    fn add(&mut self, namespace: &str, key: &str, seen: Seen) {
        match self.versions.get_mut(namespace).and_then(|keys| keys.get_mut(key)) {
            Some(earlier) if earlier.token == seen.token => earlier.has_value |= seen.has_value,
            Some(_) => self.refuse(Unstorable::Changed),
            None if self.count < MAX_SOURCES => {
                self.count += 1;
                self.versions.entry(namespace.into()).or_default().insert(key.into(), seen);
            }
            None if matches!(self.unstorable, Some(Unstorable::Mistake(_))) => {}
            None => self.refuse(Unstorable::mistake(
                "the value is not cached, since it has more than 4,096 sources; read the rows \
                 directly, and `depend_on` one tag that their writers invalidate"
                    .into(),
            )),
        }
    }

    /// A mistake is kept over any other reason, since only it calls for action.
    fn refuse(&mut self, why: Unstorable) {
        if !matches!(self.unstorable, Some(Unstorable::Mistake(_))) {
            self.unstorable = Some(why);
        }
    }

    fn basis(&self, scope: &Scope) -> Result<Basis, Unstorable> {
        match &self.unstorable {
            Some(why) => return Err(why.clone()),
            None if self.open_reads > 0 => return Err(Unstorable::Unversioned),
            None if !scope.has_sources() => return Ok(Basis::plain(scope)),
            None => {}
        }
        let sources = self.versions.iter().flat_map(|(namespace, keys)| {
            keys.iter().map(|(key, seen)| Source { namespace, key, version: seen.token.to_bits() })
        });
        let notes = [
            scope.settings().declaration.map(|digest| Note::Declaration.entry(digest)),
            self.longest_ttl.map(|ttl| Note::LongestTtl.entry(ttl.as_millis())),
        ];
        let entries = notes.into_iter().flatten().chain(sources);
        let metadata = Metadata::encode_derived(scope.settings().schema, entries);
        let metadata =
            metadata.map_err(|error| Unstorable::Mistake(Error::of_frame(error)))?.into();
        let valueless = self.versions.iter().filter_map(|(namespace, keys)| {
            let keys = keys.iter().filter(|(_, seen)| !seen.has_value);
            let keys: Vec<_> = keys.map(|(key, seen)| (key.clone(), seen.token)).collect();
            (!keys.is_empty()).then(|| (namespace.clone(), keys))
        });
        Ok(Basis { metadata, valueless: valueless.collect(), longest_ttl: self.longest_ttl })
    }
}
