//! The text of typed keys.

use std::collections::HashSet;
use std::fmt;

use super::{AsKey, Key};

/// Enough for any integer and for a `Uuid`.
const INLINE: usize = 48;

/// Where a [`Key`] writes its text. A short one allocates nothing.
pub struct KeyText {
    inline: [u8; INLINE],
    len: usize,
    /// All of the text, once it is too long for `inline`.
    long: String,
    /// How many tuples the part that is being written is in.
    depth: u32,
}

impl KeyText {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { inline: [0; INLINE], len: 0, long: String::new(), depth: 0 }
    }

    /// Appends `text`.
    #[inline]
    pub fn push(&mut self, text: &str) {
        if self.depth == 0 { self.append(text) } else { self.push_escaped(text) }
    }

    pub(super) fn push_part(&mut self, part: &impl Key) {
        self.depth += 1;
        part.write_text(self);
        self.depth -= 1;
    }

    /// Each tuple around it escapes the escapes of those within.
    fn push_escaped(&mut self, mut text: &str) {
        while let Some(at) = text.bytes().position(|byte| matches!(byte, b':' | b'\\')) {
            self.append(&text[..at]);
            (1..1_u64 << self.depth).for_each(|_| self.append("\\"));
            self.append(&text[at..=at]);
            text = &text[at + 1..];
        }
        self.append(text);
    }

    #[inline]
    fn append(&mut self, text: &str) {
        match self.inline.get_mut(self.len..self.len + text.len()) {
            Some(room) => room.copy_from_slice(text.as_bytes()),
            None if self.len > INLINE => self.long.push_str(text),
            None => self.long = [self.as_str(), text].concat(),
        }
        self.len += text.len();
    }

    #[inline]
    fn as_str(&self) -> &str {
        match self.inline.get(..self.len) {
            Some(short) => str::from_utf8(short).expect("only whole strings are appended"),
            None => &self.long,
        }
    }

    /// The text of `key`, which is written here unless the key has it.
    #[inline]
    pub(crate) fn of<'a, K: Key + ?Sized>(&'a mut self, key: &'a K) -> &'a str {
        key.as_text().unwrap_or_else(|| {
            self.len = 0;
            key.write_text(self);
            self.as_str()
        })
    }
}

impl fmt::Debug for KeyText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyText").finish_non_exhaustive()
    }
}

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
