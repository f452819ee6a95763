//! What a command has to say, as text or as JSON, and its exit code.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use serde_json::{Value, json};

/// The builder's options that the library's hints name, and that are flags here.
const OPTIONS: [&str; 6] = [
    "allow_stale_after_failover",
    "timeout",
    "tls_client_certificate",
    "tls_pinned_certificate",
    "tls_roots",
    "tls_server_name",
];

#[derive(Clone, Copy)]
pub(crate) enum Output {
    Text,
    Json,
}

#[derive(Clone, Copy)]
pub(crate) enum Exit {
    Done = 0,
    /// A check has failed, or an invalidation is unconfirmed.
    Failed = 1,
    Usage = 2,
    Unreachable = 3,
}

pub(crate) struct Report {
    /// For standard output. What they quote must have been [escaped](escape).
    pub(crate) lines: Vec<String>,
    /// An object.
    pub(crate) json: Value,
    /// For standard error. They too must have been escaped.
    pub(crate) warnings: Vec<String>,
    pub(crate) error: Option<String>,
    pub(crate) exit: Exit,
}

impl Report {
    pub(crate) fn new(lines: Vec<String>, json: Value) -> Self {
        Self { lines, json, warnings: Vec::new(), error: None, exit: Exit::Done }
    }

    pub(crate) fn of_failure(message: &str, exit: Exit) -> Self {
        Self { error: Some(message.to_owned()), exit, ..Self::new(Vec::new(), json!({})) }
    }

    pub(crate) fn of_error(error: Error) -> Self {
        Self::of_failure(&describe(&error), Exit::of(&error))
    }

    /// A reader that has gone changes nothing about what was done, so failed writes are ignored.
    pub(crate) fn print(mut self, format: Output) -> ExitCode {
        let mut out = io::stdout().lock();
        match format {
            Output::Text => {
                let _ = self.lines.iter().try_for_each(|line| writeln!(out, "{line}"));
                for warning in self.warnings {
                    let _ = writeln!(io::stderr(), "warning: {warning}");
                }
                if let Some(error) = self.error {
                    let lines: Vec<_> = error.lines().map(escape).collect();
                    let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
                }
            }
            Output::Json => {
                if !self.warnings.is_empty() {
                    self.json["warnings"] = self.warnings.into();
                }
                if let Some(error) = self.error {
                    self.json["error"] = error.into();
                }
                let _ = writeln!(out, "{}", in_ascii(&self.json));
            }
        }
        ExitCode::from(self.exit as u8)
    }
}

impl Exit {
    pub(crate) fn of(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::Config | ErrorKind::InvalidKey => Self::Usage,
            _ => Self::Unreachable,
        }
    }
}

/// The message of `error`, with the flags of this tool in place of the builder's options.
pub(crate) fn describe(error: &Error) -> String {
    OPTIONS.iter().fold(error.message().to_owned(), |message, option| {
        message.replace(&format!("`{option}`"), &format!("`--{}`", option.replace('_', "-")))
    })
}

/// `bytes` on one line, with nothing in it that a terminal would act on.
pub(crate) fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\'' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

pub(crate) fn hex(bits: u64) -> String {
    format!("{bits:016x}")
}

pub(crate) fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}

/// JSON escapes only the first 32 control characters by itself.
fn in_ascii(json: &Value) -> String {
    let mut text = String::new();
    for unit in json.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => text.push(byte.into()),
            _ => write!(text, "\\u{unit:04x}").expect("a string takes any text"),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_reaches_the_terminal_that_it_would_act_on() {
        let text = "\"é\"\x1b[2J\r\n\u{9b}\u{202e}\\🔑";
        assert_eq!(
            escape([text.as_bytes(), b"\xff"].concat()),
            r#""é"\u{1b}[2J\r\n\u{9b}\u{202e}\\🔑\xff"#
        );
        let json = in_ascii(&json!(text));
        assert!(json.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
