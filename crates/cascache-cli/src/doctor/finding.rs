//! The result of one check.

#[derive(Clone, Copy)]
pub(super) enum Status {
    Fine,
    /// The cache works, but something deserves a look.
    Warning,
    /// The cache cannot work.
    Failure,
}

pub(super) struct Finding {
    pub(super) status: Status,
    pub(super) found: String,
    pub(super) cure: Option<String>,
}

impl Status {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Fine => "ok",
            Self::Warning => "warn",
            Self::Failure => "fail",
        }
    }
}

impl Finding {
    pub(super) fn new(status: Status, found: impl Into<String>) -> Self {
        Self { status, found: found.into(), cure: None }
    }
}

pub(super) fn fine(found: impl Into<String>) -> Finding {
    Finding::new(Status::Fine, found)
}

pub(super) fn warning(found: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { cure: Some(cure.into()), ..Finding::new(Status::Warning, found) }
}

pub(super) fn failure(found: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { status: Status::Failure, ..warning(found, cure) }
}

/// Each with the name of its check.
pub(super) type Findings = Vec<(&'static str, Finding)>;
