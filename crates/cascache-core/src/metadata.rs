//! What a value is stored with, besides its version.

use cascache_wire::internal::Metadata;

use crate::backend::Scope;
use crate::hooks::Reason;

impl Scope {
    /// Whether this cache's values are stored with [metadata](crate::backend::Fill::metadata).
    #[doc(hidden)]
    pub fn uses_metadata(&self) -> bool {
        self.settings().schema != 0
    }

    /// The metadata of this cache's values.
    pub(crate) fn encode_metadata(&self) -> Vec<u8> {
        Metadata { schema: self.settings().schema }.encode()
    }

    /// Fails unless a value that was stored with `metadata` is one of this cache's.
    pub(crate) fn decode_metadata(&self, metadata: &[u8]) -> Result<(), Reason> {
        let metadata = Metadata::decode(metadata).map_err(Reason::of_frame)?;
        if metadata.schema == self.settings().schema { Ok(()) } else { Err(Reason::OtherSchema) }
    }
}
