//! What a value is stored with, besides its version: its schema number and its sources.

use cascache_wire::internal::{Metadata, Note};

use crate::backend::Scope;
use crate::hooks::Reason;

impl Scope {
    /// Whether this cache's values are stored with [metadata](crate::backend::Fill::metadata).
    #[doc(hidden)]
    pub fn uses_metadata(&self) -> bool {
        self.settings().schema != 0 || self.has_sources()
    }

    /// Whether this cache's values are derived.
    #[doc(hidden)]
    #[inline]
    pub fn has_sources(&self) -> bool {
        self.settings().declaration.is_some()
    }

    /// Fails unless a value that was stored with `metadata` is of this cache's kind.
    pub(crate) fn check_metadata(&self, metadata: &[u8]) -> Result<(), Reason> {
        let Metadata { schema, has_sources } =
            Metadata::decode(metadata).map_err(Reason::of_frame)?;
        let own = self.settings();
        // An earlier release noted no declaration. If its values missed here, the two releases would
        // replace each other's values for as long as they share the namespace.
        let is_same_declaration =
            Note::Declaration.find_in(metadata).is_none_or(|it| Some(it) == own.declaration);
        if schema == own.schema && has_sources == self.has_sources() && is_same_declaration {
            Ok(())
        } else {
            Err(Reason::OtherSchema)
        }
    }
}
