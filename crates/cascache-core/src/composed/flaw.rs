use crate::Error;
use crate::backend::Scope;
use crate::hooks::{EventKind, Reason};

/// Why an entry cannot be served.
pub(super) struct Flaw {
    pub(super) reason: Reason,
    pub(super) cause: Option<Error>,
}

impl Flaw {
    pub(super) fn report(self, scope: &Scope, key: &str) {
        scope
            .emit(scope.event(EventKind::Healed(self.reason)).with_key(key).with_cause(self.cause));
    }
}

impl From<Reason> for Flaw {
    fn from(reason: Reason) -> Self {
        Self { reason, cause: None }
    }
}

impl From<cascache_wire::Error> for Flaw {
    fn from(error: cascache_wire::Error) -> Self {
        Reason::of_frame(error).into()
    }
}

/// The error of a codec.
impl From<Error> for Flaw {
    fn from(error: Error) -> Self {
        Self { reason: Reason::Undecodable, cause: Some(error) }
    }
}
