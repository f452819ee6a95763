//! The Redis keys of state.
//!
//! ```text
//! state     cas:v1:state:{<lane>}:<kind>:<len>:<namespace>:<key>
//! receipt   cas:v1:state:{<lane>}:r:<writer>
//! ```
//!
//! The lane is the low byte of the key's xxh3-64, in hex. As a hash tag, it puts a lane's keys and
//! its receipts in one Cluster slot.

use cascache_core::Bytes;
use cascache_core::backend::Token;
use xxhash_rust::xxh3::xxh3_64;

const ROOT: &str = "cas:v1:state:";
pub(super) const LANES: usize = 256;

pub(super) fn lane_of(key: &str) -> usize {
    xxh3_64(key.as_bytes()) as usize % LANES
}

pub(super) struct Names {
    /// What follows the lane.
    infix: String,
    kind: char,
}

impl Names {
    pub(super) fn new(kind: char, namespace: &str) -> Self {
        Self { infix: format!(":{kind}:{}:{namespace}:", namespace.len()), kind }
    }

    pub(super) fn state(&self, key: &str) -> Bytes {
        format!("{ROOT}{{{:02x}}}{}{key}", lane_of(key), self.infix).into()
    }

    pub(super) fn receipt(lane: usize, writer: Token) -> Bytes {
        format!("{ROOT}{{{lane:02x}}}:r:{:016x}", writer.to_bits()).into()
    }

    /// Matches this kind in every namespace, since a namespace is data and stays out of patterns.
    pub(super) fn pattern(&self) -> String {
        format!("{ROOT}{{??}}:{}:*", self.kind)
    }

    /// The key whose state is at `name`, if that is in this namespace.
    pub(super) fn key_of<'a>(&self, name: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(name).ok()?.get(ROOT.len() + "{00}".len()..)?.strip_prefix(&self.infix)
    }
}
