//! The text of typed keys.

use std::fmt;

/// Enough for any integer and for a `Uuid`.
const INLINE: usize = 48;

/// Where a [`Key`](super::Key) writes its text. A short one allocates nothing.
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

    /// Appends the part of a tuple that `write` writes.
    pub(super) fn push_part(&mut self, write: impl FnOnce(&mut Self)) {
        self.depth += 1;
        write(self);
        self.depth -= 1;
    }

    /// The text that `write` writes, in place of any earlier one.
    #[inline]
    pub(super) fn rewrite(&mut self, write: impl FnOnce(&mut Self)) -> &str {
        self.len = 0;
        write(self);
        self.as_str()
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
}

impl fmt::Debug for KeyText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyText").finish_non_exhaustive()
    }
}
