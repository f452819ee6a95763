//! Which primary owns which keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use cascache_core::{Error, ErrorKind};

use super::node::Node;

pub(crate) const SLOTS: u16 = 16_384;

/// Each range of slots and its owner, in order. Outside a Cluster one primary owns them all.
pub(super) type Owners<T> = Vec<(RangeInclusive<u16>, T)>;

pub(super) enum Layout {
    Discovering,
    Known(Owners<Arc<Node>>),
    /// No primary has been found yet, or the router is closed.
    Failed(Error),
}

impl Layout {
    pub(super) fn owners(&self) -> Result<&Owners<Arc<Node>>, Error> {
        match self {
            Self::Known(owners) => Ok(owners),
            Self::Failed(error) => Err(error.clone()),
            Self::Discovering => {
                Err(Error::new(ErrorKind::Timeout, "the Redis primaries have not been found yet"))
            }
        }
    }

    pub(super) fn owner(&self, key: &[u8]) -> Result<&Arc<Node>, Error> {
        let owners = self.owners()?;
        if let [(_, only)] = &owners[..] {
            return Ok(only);
        }
        let slot = slot_of(key);
        let owner = owners.get(owners.partition_point(|(slots, _)| *slots.end() < slot));
        owner.filter(|(slots, _)| slots.contains(&slot)).map(|(_, node)| node).ok_or_else(|| {
            Error::new(ErrorKind::Unavailable, format!("no Redis Cluster node serves slot {slot}"))
        })
    }
}

/// The Cluster slot of `key`: the CRC16 of its `{tag}`, or of all of it if it has none.
fn slot_of(key: &[u8]) -> u16 {
    let tag = key.iter().position(|byte| *byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|byte| *byte == b'}')?])
    });
    crc16::State::<crc16::XMODEM>::calculate(tag.filter(|tag| !tag.is_empty()).unwrap_or(key))
        % SLOTS
}

#[cfg(test)]
mod tests {
    use super::slot_of;

    #[test]
    fn slots_follow_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        assert_eq!(slot_of(b"a{{b}}"), slot_of(b"{b"));
        assert_ne!(slot_of(b"a{}{123456789}"), 0x31c3);
    }
}
