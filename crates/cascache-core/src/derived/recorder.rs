//! Following one run of a loader, and telling it of the reads that its value depends on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cascache_wire::internal::{Metadata, Note};
use smallvec::SmallVec;

use super::declared::Sourced;
use super::notes::{Basis, Notes, SeenVersion, Unstorable};
use crate::allowance::Account;
use crate::backend::{Found, Scope, Token, Ttl};
use crate::hooks::EventKind;
use crate::open_writes::OpenWrites;
use crate::sync::Mutex;
use crate::{Error, ErrorKind};

/// Where many values share their sources, an audit would otherwise run a loader for each path to each.
const MAX_AUDIT_RUNS: usize = 128;

/// Whether a loader has sources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LoaderKind {
    Plain,
    Deriving,
}

/// Why a loader runs.
pub(crate) enum Purpose {
    /// For a miss, which these other loads are waiting for. They are told of each source at once,
    /// since they may go on with a default if this loader fails or is cancelled.
    Load(Dependents),
    /// To compare its value with a hit.
    Audit(AuditRuns),
}

/// How many loaders one audit has run, with those of its sources and of theirs.
#[derive(Clone, Default)]
pub(crate) struct AuditRuns(Arc<AtomicUsize>);

/// Follows one run of a loader.
pub(crate) struct Recorder {
    /// The cache whose value is being loaded.
    scope: Scope,
    kind: LoaderKind,
    purpose: Purpose,
    /// The ids of the sources that it may read.
    declared: Vec<Token>,
    notes: Mutex<Notes>,
    /// That of its caller, which pays for the source reads too.
    account: Option<Account>,
}

/// Who may have the result of a load.
pub(crate) enum Audience {
    /// It is stored.
    Everyone(Basis),
    /// Only callers who were waiting before it began.
    EarlierCallers,
    /// It may hold a row that is not committed.
    OwnCaller,
}

/// The running loads whose values depend on one read.
#[derive(Clone, Default)]
pub(crate) struct Dependents {
    pub(super) tracking: SmallVec<[Arc<Recorder>; 1]>,
    /// A loader that makes the read without tracking it. It hears only of uncommitted rows.
    pub(super) untracking: Option<Arc<Recorder>>,
}

impl AuditRuns {
    /// Counts one more run, unless there have been too many.
    pub(crate) fn take_one(self) -> Option<Self> {
        (self.0.fetch_add(1, Relaxed) < MAX_AUDIT_RUNS).then_some(self)
    }
}

impl Recorder {
    pub(crate) fn new(of: Sourced<'_>, kind: LoaderKind, purpose: Purpose) -> Arc<Self> {
        let scope = of.cache.scope().clone();
        let declared = match kind {
            LoaderKind::Plain => Vec::new(),
            LoaderKind::Deriving => of.declared.ids(&scope),
        };
        Arc::new(Self {
            scope,
            kind,
            purpose,
            declared,
            notes: Mutex::default(),
            account: Account::current(),
        })
    }

    pub(super) fn tracks(&self, source: &Scope) -> bool {
        self.declared.contains(&source.id())
    }

    /// Reports, the first time, that a loader of this cache reads `source` without tracking it.
    pub(super) fn report_untracked(&self, source: &Scope) {
        if !self.scope.is_first_untracked_read(source) {
            return;
        }
        let declare = if source.id() == self.scope.id() {
            "use `Builder::source_self`"
        } else {
            "pass that very cache to `Builder::source`"
        };
        let derive = match self.kind {
            LoaderKind::Plain => " and load with `get_or_derive`",
            LoaderKind::Deriving => "",
        };
        let message = format!(
            "a loader of `{}` reads the cache `{}`, whose invalidations do not end the loaded \
             value; {declare}{derive}, or wrap the read in `untracked` if that is meant",
            self.scope.namespace(),
            source.namespace(),
        );
        self.scope.report(EventKind::UntrackedRead, &Error::new(ErrorKind::Config, message));
    }

    pub(crate) fn has_refused(&self) -> bool {
        self.notes.lock().has_refused()
    }

    /// Whether the value may differ from a cached one for a reason that is no stale data: a source was
    /// not read to its end, or a row was not committed.
    pub(crate) fn is_inconclusive(&self) -> bool {
        let notes = self.notes.lock();
        notes.unfinished_reads > 0 || notes.has_refused() || notes.may_have_met_write()
    }

    /// Refuses the value if the record under which it would be stored is one of its sources.
    pub(crate) fn refuse_own_record(&self, key: &str, version: Token) {
        if self.notes.lock().version_of(self.scope.namespace(), key) == Some(version) {
            self.refuse(Unstorable::mistake(
                "one of its sources has the same namespace and key, and so the same record; give \
                 the two caches different namespaces",
            ));
        }
    }

    /// Who may have the value, with any event that is due. `key` is the one to name in that.
    pub(crate) fn finish(&self, key: &str) -> Audience {
        let basis = self.notes.lock().basis(&self.scope);
        match &basis {
            Ok(_) | Err(Unstorable::Unversioned) => {}
            Err(Unstorable::Changed) => {
                self.scope.emit(self.scope.event(EventKind::FillLost).with_key(key));
            }
            Err(Unstorable::Mistake(error)) => {
                let event = self.scope.event(EventKind::Uncacheable).with_error(error);
                self.scope.emit(event.with_key(key));
            }
        }
        match basis {
            _ if self.notes.lock().may_have_met_write() => Audience::OwnCaller,
            Ok(basis) => Audience::Everyone(basis),
            Err(_) => Audience::EarlierCallers,
        }
    }

    fn refuse(&self, why: Unstorable) {
        self.notes.lock().refuse(why);
        if let Purpose::Load(outer) = &self.purpose {
            outer.refuse(&Unstorable::Unversioned);
        }
    }
}

impl Dependents {
    pub(crate) fn is_empty(&self) -> bool {
        self.tracking.is_empty()
    }

    /// The account that pays for the read.
    pub(crate) fn account(&self) -> Account {
        self.tracking.iter().find_map(|recorder| recorder.account.clone()).unwrap_or_default()
    }

    /// The audit that the read is part of, if any.
    pub(crate) fn audit(&self) -> Option<AuditRuns> {
        self.tracking.iter().find_map(|recorder| match &recorder.purpose {
            Purpose::Audit(runs) => Some(runs.clone()),
            Purpose::Load(_) => None,
        })
    }

    /// A read with a loader begins. It stays unfinished if it fails or is cancelled.
    pub(crate) fn begin_read(&self) {
        self.note(&|notes| notes.unfinished_reads += 1);
    }

    pub(crate) fn finish_read(&self) {
        self.note(&|notes| notes.unfinished_reads -= 1);
    }

    /// Tells every loader around the read, tracking or not, that its result may be uncommitted, if
    /// `is_so`. That is asked only if there is such a loader.
    pub(crate) fn note_uncommitted(&self, is_so: impl FnOnce() -> bool) {
        let mut around: Vec<_> = self.all().collect();
        if around.is_empty() || !is_so() {
            return;
        }
        while let Some(recorder) = around.pop() {
            recorder.notes.lock().has_met_write = true;
            if let Purpose::Load(outer) = &recorder.purpose {
                around.extend(outer.all());
            }
        }
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Recorder>> {
        self.tracking.iter().chain(&self.untracking)
    }

    /// A lookup in the cache `source` begins. Until it ends, its keys have no versions to store.
    pub(crate) fn begin_lookup(&self, source: &Scope) {
        for recorder in self.tracking.iter().filter(|recorder| !recorder.tracks(source)) {
            recorder.refuse(Unstorable::mistake(&format!(
                "it reads `{}`, which is not declared; pass that very cache to `Builder::source`, \
                 or use `source_self` if it is this one",
                source.namespace()
            )));
        }
        self.note(&|notes| notes.open_lookups += 1);
    }

    /// It has found these answers, whose versions were taken before any loader runs.
    pub(crate) fn end_lookup<V>(
        &self,
        source: &Scope,
        writes: &Arc<OpenWrites>,
        keys: &[&str],
        answers: &[Found<V>],
    ) {
        if self.is_empty() {
            return;
        }
        for (key, found) in keys.iter().zip(answers) {
            if let Found::Hit(hit) = found {
                self.add_value(source, key, hit.token);
                self.add_sources_of(&hit.metadata);
                continue;
            }
            self.note(&|notes| notes.look_out(source, writes, key));
            match found {
                Found::Miss(Some(token)) => {
                    self.add(
                        source.namespace(),
                        key,
                        SeenVersion { token: *token, has_value: false },
                    );
                }
                _ => self.refuse(&Unstorable::Unversioned),
            }
        }
        self.note(&|notes| notes.open_lookups -= 1);
    }

    /// Adds a version whose value is in its store.
    pub(crate) fn add_value(&self, source: &Scope, key: &str, token: Token) {
        self.add(source.namespace(), key, SeenVersion { token, has_value: true });
    }

    /// Adds the sources of a value that was read. That value has had them kept.
    pub(crate) fn add_sources_of(&self, metadata: &[u8]) {
        for source in Metadata::sources_in(metadata) {
            let seen = SeenVersion { token: Token::from_bits(source.version), has_value: true };
            self.add(source.namespace, source.key, seen);
        }
        if let Some(millis) = Note::LongestTtl.find_in(metadata) {
            self.limit_ttl(Ttl::new(Duration::from_millis(millis)));
        }
    }

    /// Keeps the values, and all that is derived from them, from being stored for longer than `ttl`.
    pub(crate) fn limit_ttl(&self, ttl: Ttl) {
        self.note(&|notes| notes.limit_ttl(ttl));
    }

    pub(crate) fn refuse(&self, why: &Unstorable) {
        for recorder in &self.tracking {
            recorder.refuse(why.clone());
        }
    }

    fn add(&self, namespace: &str, key: &str, seen: SeenVersion) {
        self.note(&|notes| notes.add(namespace, key, seen));
    }

    /// Changes the notes of these loads, and of all that wait for them.
    fn note(&self, change: &dyn Fn(&mut Notes)) {
        for recorder in &self.tracking {
            change(&mut recorder.notes.lock());
            if let Purpose::Load(outer) = &recorder.purpose {
                outer.note(change);
            }
        }
    }
}
