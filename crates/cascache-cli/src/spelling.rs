//! The keys that a line may stand for, other than the one that it spells.
//!
//! Any text can be a key, so these are only guesses. They count only where the line has no record.

use std::collections::HashSet;

use cascache_core::backend::Scope;
use cascache_core::internal::check_key;

/// Why a line differs from the key that it stands for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    ByteOrderMark,
    Nul,
    CarriageReturn,
    Spaces,
    Quotes,
    Columns,
    RedisName,
    Uuid,
    DecimalPoint,
}

pub(crate) struct Guess {
    pub(crate) key: String,
    /// The first of the changes that lead to it.
    pub(crate) cause: Cause,
}

impl Cause {
    /// In the order in which they are undone, which is from the outside in.
    const STEPS: [Self; 11] = [
        Self::ByteOrderMark,
        Self::Nul,
        Self::CarriageReturn,
        Self::Spaces,
        Self::Quotes,
        Self::Columns,
        Self::Spaces,
        Self::Quotes,
        Self::RedisName,
        Self::Uuid,
        Self::DecimalPoint,
    ];

    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::ByteOrderMark => "a byte order mark",
            Self::Nul => "NUL bytes, as in UTF-16",
            Self::CarriageReturn => "a carriage return (CR) as a line end",
            Self::Spaces => "spaces around the key, as in psql's aligned output",
            Self::Quotes => "quotes around the key",
            Self::Columns => "separators, as in a table or a list",
            Self::RedisName => "the namespace or the whole Redis name before the key",
            Self::Uuid => "a UUID in upper case, in braces or with no hyphens",
            Self::DecimalPoint => "a whole number with a decimal point",
        }
    }

    /// What `text` would be without this cause.
    fn undo(self, text: &str, scope: &Scope) -> Vec<String> {
        let is_space = |it: char| it.is_whitespace() || it == '\u{200b}';
        match self {
            Self::ByteOrderMark => vec![text.replace('\u{feff}', "")],
            Self::Nul if text.split('\0').all(|run| run.len() < 2) => vec![text.replace('\0', "")],
            Self::Nul => split(text, &['\0']),
            Self::CarriageReturn => split(text, &['\r']),
            Self::Spaces => vec![text.trim_matches(is_space).to_owned()],
            Self::Quotes => unquote(text).into_iter().collect(),
            Self::Columns => split(text, &[',', ';', '|', '\t', ' ', '[', ']', '{', '}']),
            Self::RedisName => without_prefix(text, scope).map(str::to_owned).into_iter().collect(),
            Self::Uuid => uuid(text).into_iter().collect(),
            Self::DecimalPoint => whole_number(text).map(str::to_owned).into_iter().collect(),
        }
    }
}

/// The other keys of `scope` that `line` may stand for.
pub(crate) fn guesses(line: &str, scope: &Scope) -> Vec<Guess> {
    let mut guesses = Vec::<Guess>::new();
    let mut seen = HashSet::from([line.to_owned()]);
    for step in Cause::STEPS {
        let so_far = guesses.iter().map(|guess| (&*guess.key, guess.cause));
        let new: Vec<_> = [(line, step)]
            .into_iter()
            .chain(so_far)
            .flat_map(|(text, cause)| {
                step.undo(text, scope).into_iter().map(move |key| Guess { key, cause })
            })
            .filter(|guess| seen.insert(guess.key.clone()))
            .collect();
        guesses.extend(new);
    }
    guesses.retain(|guess| check_key(&guess.key).is_ok());
    guesses
}

/// Splits at the `separators` that are not between double quotes. A space separates only where nothing
/// else does, since a cell may have one.
fn split(text: &str, separators: &[char]) -> Vec<String> {
    let has_others = text.contains(|it| it != ' ' && separators.contains(&it));
    let mut is_quoted = false;
    let is_separator = |it: char| {
        is_quoted ^= it == '"';
        !is_quoted && separators.contains(&it) && !(it == ' ' && has_others)
    };
    text.split(is_separator).map(str::to_owned).collect()
}

fn unquote(text: &str) -> Option<String> {
    // A spreadsheet keeps leading zeros as `="007"`.
    let text = text.strip_prefix('=').unwrap_or(text);
    let quotes = [('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’')];
    quotes.into_iter().find_map(|(open, close)| {
        let inside = text.strip_prefix(open)?.strip_suffix(close)?;
        Some(inside.replace(&format!("{close}{close}"), &close.to_string()))
    })
}

fn without_prefix<'a>(text: &'a str, scope: &Scope) -> Option<&'a str> {
    let namespace = scope.namespace();
    match text.strip_prefix("cas:v1:") {
        Some(name) => Some(name.split_once(&format!(":{}:{namespace}:", namespace.len()))?.1),
        None => text.strip_prefix(namespace)?.strip_prefix(':'),
    }
}

/// `text` with each UUID spelled as `Key` and PostgreSQL spell it, if it has any.
fn uuid(text: &str) -> Option<String> {
    let respell = |part: &str| {
        let digits = part.replace(['-', '{', '}'], "").to_ascii_lowercase();
        if digits.len() != 32 || !digits.bytes().all(|it| it.is_ascii_hexdigit()) {
            return part.to_owned();
        }
        [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
    };
    let respelled = text.split(':').map(respell).collect::<Vec<_>>().join(":");
    (respelled != text).then_some(respelled)
}

fn whole_number(text: &str) -> Option<&str> {
    let (whole, fraction) = text.split_once('.')?;
    (whole.parse::<i128>().is_ok() && fraction.bytes().all(|it| it == b'0')).then_some(whole)
}
