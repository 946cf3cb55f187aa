//! Places in a configuration file, and what a key there may have meant.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::anyhow;

use super::schema;

/// Names that are less alike than this are no suggestion.
const ALIKE: f64 = 0.8;
/// No key or value is quoted beyond this many characters.
const MAX_QUOTED: usize = 300;

/// The file that some keys come from.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    pub path: PathBuf,
    /// Where each line ends.
    line_ends: Vec<usize>,
}

impl Origin {
    pub fn new(path: &Path, text: &str) -> Self {
        Self { path: path.into(), line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    /// From 0.
    fn line_index(&self, span: &Range<usize>) -> usize {
        self.line_ends.partition_point(|&end| end < span.start)
    }

    /// The file and the line, for a message.
    pub fn place(&self, span: &Range<usize>) -> String {
        format!("{}, line {}", self.path.display(), self.line_index(span) + 1)
    }

    pub fn error(&self, span: &Range<usize>, problem: &str) -> anyhow::Error {
        match problem.char_indices().nth(2 * MAX_QUOTED) {
            Some((end, _)) => anyhow!("{}: {}...", self.place(span), &problem[..end]),
            None => anyhow!("{}: {problem}", self.place(span)),
        }
    }

    /// For a `key` that stands where only the `known` ones may.
    pub fn unknown_key<'a>(
        &self,
        key: &str,
        span: &Range<usize>,
        known: impl IntoIterator<Item = &'a str>,
    ) -> anyhow::Error {
        let key: String = key.chars().take(MAX_QUOTED).collect();
        let plain = key.trim_start_matches('-').to_lowercase().replace(['_', ' '], "-");
        let known: Vec<_> = known.into_iter().collect();
        let scores = known.iter().map(|name| (strsim::jaro_winkler(&plain, name), name));
        let nearest = scores.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(score, _)| *score > ALIKE);
        let advice = match (schema::home_of(&plain).filter(|_| !known.contains(&&*plain)), nearest)
        {
            (Some(home), _) => format!(" here; it belongs {home}"),
            (None, Some((_, name))) => format!("; did you mean `{name}`?"),
            (None, None) => format!("; here there are {}", known.join(", ")),
        };
        self.error(span, &format!("`{key}` is no known key{advice}"))
    }

    /// For what the TOML reader has refused.
    pub fn refusal(&self, error: &toml::de::Error, text: &str) -> anyhow::Error {
        let (span, message) = (error.span().unwrap_or_default(), error.message());
        if let Some(names) = message.strip_prefix("unknown field `") {
            let mut names = names.split('`').step_by(2);
            return self.unknown_key(names.next().unwrap_or_default(), &span, names);
        }
        let line = text.lines().nth(self.line_index(&span)).unwrap_or_default().trim_ascii();
        let hint = if line.contains(['\u{201C}', '\u{201D}', '\u{2018}', '\u{2019}']) {
            "; use straight quotes"
        } else if line.contains(['\u{A0}', '\u{202F}']) {
            "; the line has a no-break space"
        } else if message.contains("i128") {
            return self.error(&span, &format!("the number is too large: {line}"));
        } else if message.contains("invalid") && line.contains('=') && !line.contains(['"', '\'']) {
            "; a text or a time needs quotes"
        } else {
            ""
        };
        let message = message.replace("expected f64", "expected a number without quotes");
        self.error(&span, &format!("{message}{hint}: {line}"))
    }
}
