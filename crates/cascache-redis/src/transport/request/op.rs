//! What can be asked of Redis.
//!
//! Every op must be safe to run twice, since one whose reply is lost is sent again. A token must
//! never be installed twice, though, so an op that creates a version only says where it goes, and
//! each attempt mints its own.

use std::sync::OnceLock;

use cascache_core::Bytes;
use cascache_core::backend::{Token, Ttl};

use super::quirks::Quirks;
use super::size::BYTES_PER_WEIGHT;
use super::stamp::Stamp;
use crate::client::Command;

/// A Lua script. Its `ARGV[1]` is the server's stamp.
#[derive(Debug)]
pub struct Script {
    body: &'static str,
    /// The source as it is sent, and its digest: with its line of flags, and without.
    texts: [OnceLock<Text>; 2],
    pub(crate) kind: ScriptKind,
}

#[derive(Debug)]
pub(crate) struct Text {
    pub(crate) source: String,
    pub(crate) digest: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScriptKind {
    Ordinary,
    /// It returns a value, of any size, for each key.
    ReturnsValues,
    /// Only calls with the same key share a command, which runs after all others in its pipeline.
    LastAndByKey,
}

impl Script {
    /// A script from its source.
    pub const fn new(source: &'static str) -> Self {
        Self { body: source, texts: [OnceLock::new(), OnceLock::new()], kind: ScriptKind::Ordinary }
    }

    /// Declares that the script may return a value of any size for each key.
    pub const fn returning_values(mut self) -> Self {
        self.kind = ScriptKind::ReturnsValues;
        self
    }

    pub(crate) const fn last_and_by_key(mut self) -> Self {
        self.kind = ScriptKind::LastAndByKey;
        self
    }

    /// The script for a server with these `quirks`.
    pub(crate) fn text(&self, quirks: Quirks) -> &Text {
        self.texts[usize::from(quirks.rejects_script_flags)].get_or_init(|| {
            let flags_len = self.body.find('\n').filter(|_| self.body.starts_with("#!"));
            let (flags, body) = self.body.split_at(flags_len.unwrap_or(0));
            let flags = if quirks.rejects_script_flags { "" } else { flags };
            let source = format!("{flags}\n{}", wrap_script(body));
            Text { digest: sha1_smol::Sha1::from(&source).digest().to_string(), source }
        })
    }
}

/// An argument of a script.
#[derive(Clone, PartialEq, Eq)]
#[expect(missing_debug_implementations, reason = "it may be a cached value")]
pub enum Arg {
    /// These bytes.
    Bytes(Bytes),
    /// A token minted for this attempt.
    FreshToken,
    /// The same, but nothing for a node that is only importing the slot. A version made there would
    /// outlive an invalidation at the owner if the migration were called off, and count once it is
    /// done after all.
    FreshVersion,
    /// This id, made unique to the connection that sends it. Two restored snapshots of one machine
    /// share all their ids, but never a connection.
    Identity(Token),
}

impl Arg {
    pub(crate) const EMPTY: Self = Self::Bytes(Bytes::new());

    fn len(&self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { size_of::<Token>() }
    }
}

impl From<Bytes> for Arg {
    fn from(bytes: Bytes) -> Self {
        Self::Bytes(bytes)
    }
}

impl From<&'static str> for Arg {
    fn from(word: &'static str) -> Self {
        Self::Bytes(word.into())
    }
}

impl From<Token> for Arg {
    fn from(token: Token) -> Self {
        Self::Bytes(token_bytes(token))
    }
}

impl From<Ttl> for Arg {
    fn from(ttl: Ttl) -> Self {
        Self::Bytes(number(ttl.as_millis()))
    }
}

/// A number as Redis takes it.
pub fn number(number: u64) -> Bytes {
    number.to_string().into()
}

pub(crate) fn token_bytes(token: Token) -> Bytes {
    Bytes::copy_from_slice(&token.to_bits().to_be_bytes())
}

/// One thing to ask of one primary.
#[expect(missing_debug_implementations, reason = "it may hold a cached value")]
pub struct Op {
    /// The key that decides which primary.
    pub(crate) key: Bytes,
    pub(crate) action: Action,
}

pub(crate) enum Action {
    Get(Option<Placeholder>),
    PerKey(&'static Script, Vec<Arg>),
    /// With all its keys.
    Eval(&'static Script, Vec<Bytes>, Vec<Arg>),
    Plain(Command),
}

/// What a read writes if its key is absent.
#[derive(Clone, Copy)]
pub(crate) struct Placeholder {
    /// Makes it from the server's stamp, a fresh token and `owner`.
    pub(crate) encode: fn(Stamp, Token, Token) -> Bytes,
    pub(crate) owner: Token,
    pub(crate) ttl: Ttl,
}

impl Op {
    /// Reads a string. If it is absent, and the read is not merged with others, it writes the
    /// `placeholder` and answers with that.
    pub(crate) fn get(key: Bytes, placeholder: Option<Placeholder>) -> Self {
        Self { key, action: Action::Get(placeholder) }
    }

    /// Runs `script` for one key, in one call with others that run it. Its `ARGV` has each key's
    /// `args` in turn, and it returns a 0 and then a result for each key.
    pub(crate) fn per_key(script: &'static Script, key: Bytes, args: impl Into<Vec<Arg>>) -> Self {
        Self { key, action: Action::PerKey(script, args.into()) }
    }

    /// Runs `script` by itself, on one or more keys of one slot.
    pub fn eval(script: &'static Script, keys: Vec<Bytes>, args: Vec<Arg>) -> Self {
        Self {
            key: keys.first().cloned().unwrap_or_default(),
            action: Action::Eval(script, keys, args),
        }
    }

    /// Runs a command whose first argument is its key.
    pub(crate) fn plain(command: Command) -> Self {
        Self {
            key: command.args.first().cloned().unwrap_or_default(),
            action: Action::Plain(command),
        }
    }

    pub(crate) fn script(&self) -> Option<&'static Script> {
        match self.action {
            Action::PerKey(script, _) | Action::Eval(script, ..) => Some(script),
            Action::Get(_) | Action::Plain(_) => None,
        }
    }

    /// How many values of unknown size it may bring back.
    pub(crate) fn values(&self) -> usize {
        match &self.action {
            Action::Get(_) => 1,
            Action::PerKey(script, _) if script.kind == ScriptKind::ReturnsValues => 1,
            Action::Eval(script, keys, _) if script.kind == ScriptKind::ReturnsValues => keys.len(),
            _ => 0,
        }
    }

    /// The weight of what it sends: one for each key and each KiB.
    pub fn weight(&self) -> usize {
        let (keys, bytes) = match &self.action {
            Action::Get(_) => (1, 0),
            Action::PerKey(_, args) => (1, args.iter().map(Arg::len).sum()),
            Action::Eval(_, keys, args) => (keys.len(), args.iter().map(Arg::len).sum()),
            Action::Plain(command) => (1, command.args.iter().map(Bytes::len).sum()),
        };
        keys + (self.key.len() + bytes) / BYTES_PER_WEIGHT
    }
}

/// Gives `body` one more argument, at the end. If that is not empty, the script also asks the server who it is.
fn wrap_script(body: &str) -> String {
    format!(
        "local probes = table.remove(ARGV) ~= ''\n\
         local result = (function() {body}\nend)()\n\
         if not probes then return result end\n\
         local info = redis.pcall('INFO', 'replication')\n\
         return {{ 0, result or false, type(info) == 'string' and info }}"
    )
}
