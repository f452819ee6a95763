//! What can be asked of Redis.
//!
//! Every op must be safe to run twice, since one whose reply is lost is sent again. A token must
//! never be installed twice, though, so ops hold none: each attempt mints its own.

use std::sync::OnceLock;

use cascache_core::Bytes;
use cascache_core::backend::{Token, Ttl};

use super::Stamp;
use super::pipeline::Route;
use crate::client::{Command, Reply};

/// A Lua script. Its `ARGV[1]` is the server's stamp.
#[derive(Debug)]
pub struct Script {
    source: &'static str,
    digest: OnceLock<String>,
    only_deletes: bool,
}

impl Script {
    /// A script from its source.
    pub const fn new(source: &'static str) -> Self {
        Self { source, digest: OnceLock::new(), only_deletes: false }
    }

    /// Declares that the script neither uses the stamp nor returns any stored data.
    pub(crate) const fn only_deleting(mut self) -> Self {
        self.only_deletes = true;
        self
    }

    fn digest(&'static self) -> &'static str {
        self.digest.get_or_init(|| sha1_smol::Sha1::from(self.source).digest().to_string())
    }
}

/// An argument of a script.
#[derive(Clone)]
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
}

impl From<Bytes> for Arg {
    fn from(bytes: Bytes) -> Self {
        Self::Bytes(bytes)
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

fn token_bytes(token: Token) -> Bytes {
    Bytes::copy_from_slice(&token.to_bits().to_be_bytes())
}

/// One thing to ask of one node.
#[expect(missing_debug_implementations, reason = "it may hold a cached value")]
pub enum Op {
    /// Read a string, merged with other reads where that pays.
    Get {
        /// The key.
        key: Bytes,
        /// A reservation to make in the same command if the key is absent, where that costs nothing:
        /// who claims the load, and for how long.
        or_reserve: Option<Placeholder>,
    },
    /// Run a script on keys of one slot.
    Eval {
        /// The script.
        script: &'static Script,
        /// Its `KEYS`.
        keys: Vec<Bytes>,
        /// Its `ARGV`, after the stamp.
        args: Vec<Arg>,
    },
    /// Run a command whose first argument is its key.
    Plain(Command),
}

/// What a read writes if its key is absent.
#[derive(Debug, Clone, Copy)]
pub struct Placeholder {
    /// Makes it from the server's stamp, a fresh token and `owner`.
    pub(crate) encode: fn(Stamp, Token, Token) -> Bytes,
    pub(crate) owner: Token,
    pub(crate) ttl: Ttl,
}

/// How a script is named to the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ScriptBy {
    Digest,
    Source,
}

impl Op {
    pub(crate) fn get(key: Bytes) -> Self {
        Self::Get { key, or_reserve: None }
    }

    /// Runs `script` on one key.
    pub fn eval(script: &'static Script, key: Bytes, args: impl IntoIterator<Item = Arg>) -> Self {
        Self::Eval { script, keys: vec![key], args: args.into_iter().collect() }
    }

    pub(super) fn key(&self) -> &[u8] {
        match self {
            Self::Get { key, .. } => key,
            Self::Eval { keys, .. } | Self::Plain(Command { args: keys, .. }) => {
                keys.first().map_or(&[], |key| key)
            }
        }
    }

    /// Whether it is an invalidation, and so brings back no data to vouch for.
    pub(super) fn only_invalidates(&self) -> bool {
        matches!(self, Self::Eval { script, .. } if script.only_deletes)
    }

    /// Roughly how long it keeps the server busy: one for each key and each KiB.
    pub(super) fn weight(&self) -> usize {
        match self {
            Self::Get { .. } => 1,
            Self::Eval { keys, args, .. } => {
                keys.len() + args.iter().map(Arg::len).sum::<usize>() / 1_024
            }
            Self::Plain(command) => 1 + command.args.iter().map(Bytes::len).sum::<usize>() / 1_024,
        }
    }

    pub(super) fn command(&self, stamp: Stamp, by: ScriptBy, route: &Route) -> Command {
        match self {
            Self::Get { key, .. } => Command::new("GET", [key.clone()]),
            Self::Plain(command) => command.clone(),
            Self::Eval { script, keys, args } => {
                let (name, script) = match by {
                    ScriptBy::Digest => ("EVALSHA", script.digest()),
                    ScriptBy::Source => ("EVAL", script.source),
                };
                let mut words = Vec::with_capacity(3 + keys.len() + args.len());
                words.extend([script.into(), number(keys.len() as u64)]);
                words.extend_from_slice(keys);
                words.push(stamp.to_bytes());
                words.extend(args.iter().map(|arg| match arg {
                    Arg::Bytes(bytes) => bytes.clone(),
                    Arg::FreshVersion if route.is_ask() => Bytes::new(),
                    Arg::FreshToken | Arg::FreshVersion => token_bytes(Token::mint()),
                }));
                Command { name, args: words }
            }
        }
    }
}

impl Arg {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::FreshToken | Self::FreshVersion => size_of::<Token>(),
        }
    }
}

/// A reply, and the stamp of the primary that gave it.
pub(crate) struct Answer {
    pub(crate) reply: Reply,
    pub(crate) stamp: Stamp,
}
