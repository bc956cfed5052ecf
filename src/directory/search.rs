//! Who has a number or an identity, whether an entry lists it or a rule covers it.

use std::collections::BTreeSet;

use super::found::Source;
use super::{Directory, Entry};
use crate::iwf::{McpttId, Number};

impl Directory {
    /// `text` is a number as any network would write it, or an identity with or without `sip:`.
    pub fn owners_of(&self, text: &str) -> Vec<Entry> {
        let digits: String = text.chars().filter(|letter| letter.is_alphanumeric() || *letter == '+').collect();
        let in_each_network =
            |number: Number| (0..self.plan.0.len()).map(move |network| self.number_from(network, &number));
        let numbers: BTreeSet<String> =
            digits.parse().into_iter().flat_map(in_each_network).map(|it| it.to_string()).collect();
        let id = text.parse().or_else(|_| format!("sip:{}", text.trim()).parse::<McpttId>());
        let by_number = numbers.iter().filter_map(|number| self.by_number(&number.parse().ok()?));
        id.iter().filter_map(|id| self.by_id(id)).chain(by_number).collect()
    }

    /// The first `limit` of the listed entries with `text` in their identity, numbers, name or note. It reads them all.
    pub fn mentioning(&self, text: &str, limit: usize) -> Vec<Entry> {
        let text = text.to_lowercase();
        let has_it = |words: &str| words.to_lowercase().contains(&text);
        let mentions = |id: &McpttId, source: &Source| {
            let imsi = if let Source::User(user) = source { user.imsi.as_ref() } else { None };
            let mut numbers = source.numbers().iter().chain(imsi);
            has_it(id.as_str())
                || numbers.any(|number| number.as_str().contains(&text))
                || source.name().is_some_and(|name| has_it(name.as_str()))
                || source.note().is_some_and(|note| has_it(note.as_str()))
        };
        let mut first = BTreeSet::new();
        for (id, _) in self.listed.iter().filter(|(id, source)| mentions(id, source)) {
            first.insert(id);
            if first.len() > limit {
                first.pop_last();
            }
        }
        first.into_iter().filter_map(|id| self.by_id(id)).collect()
    }
}
