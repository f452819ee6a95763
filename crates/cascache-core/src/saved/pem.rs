//! PEM that has been through an editor, a YAML file or an environment variable.

/// What a PEM text should hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PemKind {
    /// One or more certificates.
    Certificates,
    /// A private key that is not encrypted.
    PrivateKey,
}

struct Block<'a> {
    label: &'a str,
    /// `None` if it has no end.
    body: Option<&'a str>,
}

/// The blocks of this `kind` in `text`, laid out as a strict parser wants them.
///
/// # Errors
///
/// If there is none: a clause that names the cause, and quotes nothing secret.
pub fn tidy_pem(text: &str, kind: PemKind) -> Result<String, String> {
    // A certificate that somebody has commented out must stay untrusted.
    let text = without_comments(&text.replace('\0', ""));
    let text =
        ["\\n", "\\r", "\\t", "\r"].iter().fold(text, |text, space| text.replace(space, "\n"));
    let text = without_comments(&text);
    let blocks = blocks_in(&text);
    let wanted = blocks.iter().filter(|block| block.is_of(kind) && !block.is_encrypted());
    let tidy: String = wanted.filter_map(Block::tidy).collect();
    if tidy.is_empty() { Err(cause(&text, &blocks, kind)) } else { Ok(tidy) }
}

fn without_comments(text: &str) -> String {
    let is_comment = |line: &str| {
        let line = line.trim_start_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
        // Base64 can begin with `//` too, but has no spaces.
        line.starts_with(['#', ';']) || (line.starts_with("//") && line.contains("BEGIN "))
    };
    text.split_inclusive(['\n', '\r'])
        .map(|line| if is_comment(line) { "\n" } else { line })
        .collect()
}

fn blocks_in(text: &str) -> Vec<Block<'_>> {
    let is_in_label = |it: char| it.is_ascii_uppercase() || it.is_ascii_digit() || it == ' ';
    let mut blocks = Vec::new();
    let mut pieces = text.split("BEGIN ");
    let mut before = pieces.next().unwrap_or_default();
    for piece in pieces {
        if before.ends_with(['-', '–', '—']) {
            let (label, rest) = piece.split_at(piece.find(|it| !is_in_label(it)).unwrap_or(0));
            let body = rest.split_once(&format!("END {label}")).map(|(body, _)| body);
            blocks.push(Block { label, body });
        }
        before = piece;
    }
    blocks
}

impl Block<'_> {
    fn is_of(&self, kind: PemKind) -> bool {
        match kind {
            PemKind::Certificates => self.label == "CERTIFICATE",
            PemKind::PrivateKey => self.label.ends_with("PRIVATE KEY"),
        }
    }

    fn is_encrypted(&self) -> bool {
        self.label.starts_with("ENCRYPTED") || self.body.is_some_and(|it| it.contains("Proc-Type:"))
    }

    fn tidy(&self) -> Option<String> {
        let is_base64 = |it: &char| it.is_ascii_alphanumeric() || "+/=".contains(*it);
        let base64: String = self.body?.chars().filter(is_base64).collect();
        Some(format!("-----BEGIN {0}-----\n{base64}\n-----END {0}-----\n", self.label))
    }
}

fn cause(text: &str, blocks: &[Block<'_>], kind: PemKind) -> String {
    let text = text.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\"'".contains(it));
    let cause = match (blocks.iter().find(|block| block.is_of(kind)), blocks.first()) {
        (Some(block), _) if block.is_encrypted() => "the key is encrypted",
        (Some(_), _) => "the text is cut off before its END line",
        (None, Some(other)) => return format!("the text holds a {} instead", other.label),
        _ if text.is_empty() => "the text is empty",
        // Five dashes, and how DER begins, in base64.
        _ if text.starts_with("LS0tLS") => "the text is PEM in base64; decode it first",
        _ if text.starts_with("MI") => "the text lacks its BEGIN and END lines",
        _ if !text.contains('\n') => {
            "the text has no BEGIN line; pass a file's contents, not its name"
        }
        _ => "the text has no BEGIN line",
    };
    cause.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEM: &str = "-----BEGIN CERTIFICATE-----\nMIIB/w\n+AB=\n-----END CERTIFICATE-----\n";
    const TIDY: &str = "-----BEGIN CERTIFICATE-----\nMIIB/w+AB=\n-----END CERTIFICATE-----\n";

    #[test]
    fn every_saved_form_and_a_bundle_of_them_is_read() {
        let forms = [
            format!("\u{feff}{PEM}"),
            format!("    {}", PEM.replace('\n', "\n    ")),
            format!("\"{}\"", PEM.replace('\n', "\\n").replace('/', "\\/")),
            format!("CA='{}'", PEM.replace('\n', "\\r\\n")),
            format!("subject=CN = BEGIN HERE\n{PEM}"),
            PEM.replace('\n', "\r\n"),
            PEM.replace('\n', "\r"),
            PEM.replace('\n', " "),
            PEM.replace('\n', ""),
            PEM.replace('\n', " \n\n"),
            PEM.replace("-----", "——-"),
            PEM.chars().flat_map(|it| [it, '\0']).collect(),
        ];
        for form in &forms {
            assert_eq!(tidy_pem(form, PemKind::Certificates).as_deref(), Ok(TIDY), "{form:?}");
        }
        assert_eq!(tidy_pem(&forms.concat(), PemKind::Certificates), Ok(TIDY.repeat(forms.len())));
    }

    #[test]
    fn what_cannot_be_read_has_its_cause_named() {
        let key = PEM.replace("CERTIFICATE", "PRIVATE KEY");
        for (text, kind, cause) in [
            (&PEM[..40], PemKind::Certificates, "cut off"),
            (&key, PemKind::Certificates, "a PRIVATE KEY instead"),
            (&PEM.replace("CERTIFICATE", "PKCS7"), PemKind::Certificates, "a PKCS7 instead"),
            (&key.replace("PRIV", "ENCRYPTED PRIV"), PemKind::PrivateKey, "encrypted"),
            (&format!("# {}", PEM.replace('\n', "\n# ")), PemKind::Certificates, "empty"),
            (
                &format!("# CA={}", PEM.repeat(2).replace('\n', "\\n")),
                PemKind::Certificates,
                "empty",
            ),
            ("LS0tLS1CRUdJTg==", PemKind::Certificates, "decode it"),
            ("MIIB/w\n+AB=\n", PemKind::Certificates, "BEGIN and END"),
            ("/etc/ssl/ca.pem", PemKind::Certificates, "not its name"),
            ("\u{feff}\n", PemKind::Certificates, "empty"),
        ] {
            let error = tidy_pem(text, kind).unwrap_err();
            assert!(error.contains(cause) && !error.contains("MIIB"), "{text:?}: {error}");
        }
    }
}
