//! Reads the file, and words each mistake as `file:line: key: what to do`.
//!
//! No line of the file is ever quoted, since it may hold a secret.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::Config;
use super::checks::Findings;
use super::file::read_text;

/// One line for each mistake.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct ConfigError(Vec<String>);

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&read_config(path)?, path)
    }

    /// For a copy of the file on another host, which lacks the files that it names.
    pub fn load_without_secrets(path: &Path) -> Result<Self, ConfigError> {
        Self::read(&read_config(path)?, path, |config| config.check_peers())
    }

    /// `path` is for the messages, and relative paths start beside it.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        Self::read(text, path, |config| config.complete(path.parent().unwrap_or(Path::new(""))))
    }

    fn read(text: &str, path: &Path, check: impl FnOnce(&mut Self) -> Findings) -> Result<Self, ConfigError> {
        let place = |offset: Option<usize>| match offset.and_then(|offset| text.as_bytes().get(..offset)) {
            Some(before) => format!("{}:{}", path.display(), 1 + before.iter().filter(|byte| **byte == b'\n').count()),
            None => path.display().to_string(),
        };
        let start = |error: &toml::de::Error| error.span().map(|span| span.start);
        let table = DeTable::parse(text).map_err(|error| {
            ConfigError(vec![format!("{}: this is not valid TOML: {}", place(start(&error)), error.message())])
        })?;

        let mut config: Self =
            serde_path_to_error::deserialize(Deserializer::from(table.clone())).map_err(|error| {
                let (key, problem) = explain(&error.path().to_string(), error.inner().message());
                ConfigError(vec![format!("{}: {key}: {problem}", place(locate(&table, &key).or(start(error.inner()))))])
            })?;
        config.source = text.parse().unwrap_or_default();
        let findings = check(&mut config).0;
        let lines: Vec<String> =
            findings.iter().map(|(key, problem)| format!("{}: {key}: {problem}", place(locate(&table, key)))).collect();
        if lines.is_empty() { Ok(config) } else { Err(ConfigError(lines)) }
    }
}

/// Text that has been pasted from a document or a web page has spaces that TOML does not know.
fn read_config(path: &Path) -> Result<String, ConfigError> {
    let text = read_text(path).map_err(|reason| ConfigError(vec![format!("{}: {reason}", path.display())]))?;
    let plain = |letter: char| if letter.is_whitespace() && !letter.is_ascii() { ' ' } else { letter };
    let is_visible = |letter: &char| !matches!(letter, '\u{200B}' | '\u{FEFF}');
    Ok(text.trim_end_matches(['\0', '\x1A']).chars().filter(is_visible).map(plain).collect())
}

/// Turns serde's wording into a key and a fix.
fn explain(path: &str, message: &str) -> (String, String) {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (first, accepted) = (quoted.next().unwrap_or_default(), quoted.collect::<Vec<_>>());
    let closest = accepted
        .iter()
        .map(|name| (strsim::jaro_winkler(&first.to_lowercase(), &name.to_lowercase()), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    let hint = closest
        .filter(|(similarity, _)| *similarity > 0.8)
        .map(|(_, name)| format!("did you mean `{name}`? "))
        .unwrap_or_default();
    if message.starts_with("missing field") {
        (
            format!("{path}.{first}").trim_start_matches('.').to_owned(),
            "this is required; add it, as config/railbridge.toml shows".into(),
        )
    } else if message.starts_with("unknown field") {
        (path.into(), format!("unknown key; {hint}The keys here are {}", accepted.join(", ")).replace("; The", "; the"))
    } else if message.starts_with("unknown variant") {
        (path.into(), format!("{first:?} is not known; use one of \"{}\"", accepted.join("\", \"")))
    } else {
        let plain = [
            ("i64", "a whole number"),
            ("u8", "a whole number"),
            ("u64", "a whole number"),
            ("a sequence", "a list in [ ]"),
            ("a string", "text in double quotes"),
        ];
        // What was found in the wrong place might be a secret, so only its place is given.
        match message.split_once(", expected ").filter(|_| message.starts_with("invalid type")) {
            Some((_, kind)) if kind.starts_with("struct") => (path.into(), "write a table here".into()),
            Some((_, kind)) => (
                path.into(),
                format!("write {} here", plain.iter().find(|(name, _)| *name == kind).map_or(kind, |(_, words)| words)),
            ),
            None => (path.into(), message.into()),
        }
    }
}

/// The offset of `key`, written like `a.b[0].c`, or else of the nearest table above it.
fn locate(root: &Spanned<DeTable<'_>>, key: &str) -> Option<usize> {
    let mut steps = key.split(['.', '[', ']']).filter(|step| !step.is_empty());
    let mut value = root.get_ref().get(steps.next()?)?;
    for step in steps {
        let next = match value.get_ref() {
            DeValue::Table(table) => table.get(step),
            DeValue::Array(array) => step.parse().ok().and_then(|index: usize| array.get(index)),
            _ => None,
        };
        let Some(next) = next else { break };
        value = next;
    }
    Some(value.span().start)
}
