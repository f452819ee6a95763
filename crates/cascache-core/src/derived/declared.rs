//! The caches that a cache's values may be derived from.

use std::collections::BTreeSet;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use crate::Error;
use crate::backend::{Scope, Token};
use crate::erased::AnyCache;

/// What the builder was told, with the sources of each source added.
#[derive(Clone, Default)]
pub(crate) struct Declared {
    others: Vec<Arc<dyn AnyCache>>,
    includes_self: bool,
    /// The namespace, the schema and the digest of each source that the builder named itself.
    direct: BTreeSet<(String, u32, Option<u64>)>,
}

/// A cache, and the sources that it has declared.
#[derive(Clone, Copy)]
pub(crate) struct Sourced<'a> {
    pub(crate) cache: &'a dyn AnyCache,
    pub(crate) declared: &'a Declared,
}

impl Declared {
    pub(crate) fn is_empty(&self) -> bool {
        self.others.is_empty() && !self.includes_self
    }

    /// Adds `source`, and what it has declared `in_turn`.
    pub(crate) fn add(&mut self, source: Arc<dyn AnyCache>, in_turn: &Self) {
        let scope = source.scope();
        self.direct.insert((scope.namespace().into(), scope.settings().schema, in_turn.digest()));
        for source in in_turn.others.iter().cloned().chain([source]) {
            if self.others.iter().all(|known| known.scope().id() != source.scope().id()) {
                self.others.push(source);
            }
        }
    }

    pub(crate) fn add_self(&mut self) {
        self.includes_self = true;
    }

    /// Sums up what the values are built from, whatever the order of declaring it. It is a stored
    /// format. `None` if there are no sources.
    pub(crate) fn digest(&self) -> Option<u64> {
        let mut digest = Xxh3Default::new();
        digest.update(&[self.includes_self.into()]);
        for (namespace, schema, in_turn) in &self.direct {
            digest.update(&(namespace.len() as u16).to_be_bytes());
            digest.update(namespace.as_bytes());
            digest.update(&schema.to_be_bytes());
            digest.update(&in_turn.unwrap_or(0).to_be_bytes());
        }
        (!self.is_empty()).then(|| digest.digest())
    }

    /// A stored source is known by its namespace alone, so that must name one cache.
    pub(crate) fn check_namespaces(&self, own: &str) -> Result<(), Error> {
        let others = self.others.iter().map(|source| source.scope().namespace());
        let mut namespaces: Vec<_> = others.chain(self.includes_self.then_some(own)).collect();
        namespaces.sort_unstable();
        match namespaces.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => {
                let problem = format!(
                    "names two different caches of the namespace `{}`; build one, and clone it",
                    pair[0]
                );
                Err(Error::bad_option("source", &problem))
            }
            None => Ok(()),
        }
    }

    /// Other processes could not check a source that is this one's alone.
    pub(crate) fn check_all_are_shared(&self) -> Result<(), Error> {
        match self.others.iter().find(|source| !source.is_shared()) {
            Some(local) => {
                let problem = format!(
                    "names `{}`, whose versions only this process has, for a cache that is shared \
                     between processes; put that source on a shared store too",
                    local.scope().namespace()
                );
                Err(Error::bad_option("source", &problem))
            }
            None => Ok(()),
        }
    }

    /// The ids of the sources of the cache with the scope `own`.
    pub(super) fn ids(&self, own: &Scope) -> Vec<Token> {
        let others = self.others.iter().map(|source| source.scope().id());
        others.chain(self.includes_self.then(|| own.id())).collect()
    }
}

impl<'a> Sourced<'a> {
    #[inline]
    pub(super) fn source(self, namespace: &str) -> Option<&'a dyn AnyCache> {
        self.sources().find(|source| source.scope().namespace() == namespace)
    }

    pub(super) fn place_of(self, namespace: &str) -> Option<u16> {
        self.sources().position(|source| source.scope().namespace() == namespace)?.try_into().ok()
    }

    /// The source whose [place](Self::place_of) this is.
    #[inline]
    pub(super) fn source_at(self, place: u16) -> &'a dyn AnyCache {
        self.declared.others.get(usize::from(place)).map_or(self.cache, |source| &**source)
    }

    #[inline]
    fn sources(self) -> impl Iterator<Item = &'a dyn AnyCache> {
        let others = self.declared.others.iter().map(|source| &**source);
        others.chain(self.declared.includes_self.then_some(self.cache))
    }
}
