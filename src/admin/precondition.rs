//! ETags, and the conditions on them (RFC 9110 §13.1).

use axum::http::{HeaderMap, HeaderName, header};

use crate::store::Precondition;

pub fn etag(version: i64) -> [(HeaderName, String); 1] {
    [(header::ETAG, format!("\"{version}\""))]
}

/// The tags that a header lists, if it is there.
fn tags(headers: &HeaderMap, name: HeaderName) -> Option<Vec<String>> {
    let lines = headers.get_all(&name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    let tags = lines.flat_map(|line| line.split(',').map(|tag| tag.trim().to_owned()).collect::<Vec<_>>());
    headers.contains_key(&name).then(|| tags.collect())
}

fn names(tags: &[String], version: Option<i64>) -> bool {
    // Shells eat quotes, so a bare number counts too.
    version.is_some_and(|version| tags.iter().any(|tag| tag == "*" || tag.trim_matches('"') == version.to_string()))
}

pub fn read(headers: &HeaderMap) -> Precondition {
    let (wanted, unwanted) = (tags(headers, header::IF_MATCH), tags(headers, header::IF_NONE_MATCH));
    Box::new(move |version| {
        wanted.as_ref().is_none_or(|tags| names(tags, version))
            && !unwanted.as_ref().is_some_and(|tags| names(tags, version))
    })
}
