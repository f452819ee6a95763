use std::collections::HashSet;

use super::{AsKey, Key, KeyText};

/// The keys of one call, each once, in the order of first appearance, and their texts.
pub(crate) struct KeyList<'a, K: ?Sized> {
    pub(crate) keys: Vec<&'a K>,
    /// The texts of the keys that do not have theirs at hand, and where each ends.
    written: String,
    ends: Vec<usize>,
}

impl<'a, K: Key + ?Sized> KeyList<'a, K> {
    pub(crate) fn new(asked: &'a [impl AsKey<K>]) -> Self {
        let mut seen =
            HashSet::with_capacity_and_hasher(asked.len(), foldhash::fast::RandomState::default());
        let mut keys = Vec::with_capacity(asked.len());
        keys.extend(asked.iter().map(AsKey::as_key).filter(|key| seen.insert(*key)));
        Self::of_distinct(keys)
    }

    pub(crate) fn of_distinct(keys: Vec<&'a K>) -> Self {
        let mut written = String::new();
        let mut ends = Vec::new();
        let mut text = KeyText::new();
        for key in keys.iter().filter(|key| K::as_text(key).is_none()) {
            written.push_str(text.of(*key));
            ends.push(written.len());
        }
        Self { keys, written, ends }
    }

    pub(crate) fn texts(&self) -> Vec<&str> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        let mut written = starts.zip(&self.ends).map(|(start, end)| &self.written[start..*end]);
        self.keys
            .iter()
            .map(|key| K::as_text(key).or_else(|| written.next()).unwrap_or_default())
            .collect()
    }

    pub(crate) fn owned(&self, place: usize) -> K::Owned {
        K::to_owned(self.keys[place])
    }
}
