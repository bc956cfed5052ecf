//! Lists, a page at a time. The cursor is a position, so changes between pages shift nothing.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::problem::Problem;
use crate::store::Found;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// Text to look for in identities and numbers.
    #[param(pattern = r"^[^\x00]*$")]
    pub q: Option<String>,
    /// The `next` of the page before.
    #[param(pattern = "^([2-7][0-9A-Fa-f])*$")]
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    items: Vec<T>,
    /// The cursor of the next page; null on the last.
    #[schema(required)]
    next: Option<String>,
}

pub struct Window {
    pub search: String,
    /// The key of the last item seen, or empty.
    pub after: String,
    limit: usize,
}

/// PostgreSQL's text cannot hold a NUL.
pub fn plain_text(name: &str, text: String) -> Result<String, Problem> {
    if text.contains('\0') { Err(Problem::bad_request(format!("{name}: remove the NUL character"))) } else { Ok(text) }
}

impl TryFrom<PageQuery> for Window {
    type Error = Problem;

    fn try_from(PageQuery { q, cursor, limit }: PageQuery) -> Result<Self, Problem> {
        let is_text = |text: &String| text.bytes().all(|byte| (0x20..0x80).contains(&byte));
        let after =
            hex::decode(cursor.unwrap_or_default()).ok().and_then(|key| String::from_utf8(key).ok()).filter(is_text);
        let limit = Some(limit.unwrap_or(DEFAULT_LIMIT)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
        Ok(Self {
            search: plain_text("q", q.unwrap_or_default().trim().to_owned())?,
            after: after.ok_or_else(|| Problem::bad_request("cursor: use the `next` of a page, unchanged"))?,
            limit: limit.ok_or_else(|| Problem::bad_request(format!("limit: use 1 to {MAX_LIMIT}")))?,
        })
    }
}

impl Window {
    /// One more than a page, which tells whether there is another.
    pub fn to_fetch(&self) -> usize {
        self.limit + 1
    }

    pub fn page<T>(&self, items: Vec<T>, key: impl Fn(&T) -> &str) -> Page<T> {
        self.partial_page(Found { items, searched_to: None }, |item| key(item).to_owned())
    }

    /// For a search that may have stopped before the oldest row.
    pub fn partial_page<T>(&self, Found { mut items, searched_to }: Found<T>, key: impl Fn(&T) -> String) -> Page<T> {
        let has_more = items.len() > self.limit;
        items.truncate(self.limit);
        Page { next: items.last().filter(|_| has_more).map(key).or(searched_to).map(hex::encode), items }
    }
}
