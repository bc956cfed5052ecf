//! A user, an alias or a group, as a look-up found it.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::entry::{Alias, AliasList, Kind, Permissions, Rule, RuleName, User};
use super::group::Group;
use super::label::{Name, Note};
use crate::iwf::{Criteria, GroupMode, McpttId, Number, Party, Side};

/// Whose settings apply.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Source {
    User(Arc<User>),
    Alias(Arc<Alias>),
    Group(Arc<Group>),
    Rule(Arc<Rule>),
}

impl Source {
    pub fn kind(&self) -> Kind {
        match self {
            Self::User(_) => Kind::User,
            Self::Alias(_) => Kind::Alias,
            Self::Group(_) => Kind::Group,
            Self::Rule(rule) => rule.kind,
        }
    }

    pub fn home(&self) -> Side {
        match self {
            Self::User(user) => user.home,
            Self::Alias(alias) => alias.home,
            Self::Group(group) => group.home,
            Self::Rule(rule) => rule.home,
        }
    }

    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::User(user) => user.name.as_ref(),
            Self::Alias(alias) => alias.name.as_ref(),
            Self::Group(group) => group.name.as_ref(),
            Self::Rule(_) => None,
        }
    }

    pub fn note(&self) -> Option<&Note> {
        match self {
            Self::User(user) => user.note.as_ref(),
            Self::Alias(alias) => alias.note.as_ref(),
            Self::Group(group) => group.note.as_ref(),
            Self::Rule(rule) => rule.note.as_ref(),
        }
    }

    pub fn listed_criteria(&self) -> Option<&Criteria> {
        // A node of an earlier release may have changed the mode, and left them.
        let Self::Group(group) = self else { return None };
        group.criteria.as_ref().filter(|_| (group.mode, group.home) == (GroupMode::Adhoc, Side::Mcptt))
    }

    pub fn held(&self) -> Option<&Arc<Alias>> {
        let Self::Alias(alias) = self else { return None };
        (alias.home == Side::Gsmr && !alias.holders.is_empty()).then_some(alias)
    }

    pub fn numbers(&self) -> &[Number] {
        match self {
            Self::User(user) => &user.numbers,
            Self::Alias(alias) => std::slice::from_ref(&alias.number),
            Self::Group(group) => std::slice::from_ref(&group.number),
            Self::Rule(_) => &[],
        }
    }

    pub fn dialled_number(&self) -> Option<&Number> {
        let designated = if let Self::User(user) = self { user.designated_number.as_ref() } else { None };
        designated.or(self.numbers().first())
    }

    pub fn location_wishes(&self, destination: &str) -> (Option<bool>, Option<bool>) {
        match self {
            Self::User(user) => (user.share_location_with.get(destination).copied(), user.share_location),
            Self::Rule(rule) => (rule.share_location_with.get(destination).copied(), rule.share_location),
            Self::Alias(_) | Self::Group(_) => (None, None),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub kind: Kind,
    pub id: McpttId,
    pub home: Side,
    /// In international form. For a user, the designated number.
    pub number: Number,
    /// The rule that stands for it, unless it is listed.
    pub rule: Option<RuleName>,
    /// Of a group, with a rule's fields filled in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub criteria: Option<Criteria>,
    pub(super) source: Source,
}

impl Entry {
    pub(super) fn new(id: McpttId, number: Number, rule: Option<RuleName>, source: Source) -> Self {
        let criteria = source.listed_criteria().cloned();
        Self { kind: source.kind(), id, home: source.home(), number, rule, criteria, source }
    }

    pub fn name(&self) -> Option<&Name> {
        self.source.name()
    }

    pub fn note(&self) -> Option<&Note> {
        self.source.note()
    }

    pub fn permissions(&self) -> Permissions {
        match &self.source {
            Source::User(user) => user.permissions,
            Source::Rule(rule) => rule.permissions,
            Source::Alias(_) | Source::Group(_) => Permissions::default(),
        }
    }

    pub fn holders(&self) -> &[McpttId] {
        if let Source::Alias(alias) = &self.source { &alias.holders } else { &[] }
    }

    pub fn may_be_used_by(&self, user: Option<&McpttId>) -> bool {
        self.holders().is_empty() || user.is_some_and(|user| self.holders().contains(user))
    }

    /// Who may call it, whom it may call, and whether its holders race to answer.
    pub(super) fn alias_settings(&self) -> (&AliasList, &AliasList, bool) {
        match &self.source {
            Source::Alias(alias) => (&alias.allowed_callers, &alias.allowed_callees, alias.first_to_answer),
            Source::Rule(rule) => (&rule.allowed_callers, &rule.allowed_callees, rule.first_to_answer),
            Source::User(_) | Source::Group(_) => (&None, &None, false),
        }
    }

    /// A caller without an alias is on no list.
    pub fn may_be_called_by(&self, alias: Option<&McpttId>) -> bool {
        allows(self.alias_settings().0, alias)
    }

    pub fn may_call(&self, alias: &McpttId) -> bool {
        allows(self.alias_settings().1, Some(alias))
    }

    pub fn is_first_to_answer(&self) -> bool {
        self.alias_settings().2
    }

    fn group_settings(&self) -> (GroupMode, &[McpttId], &[McpttId]) {
        match &self.source {
            Source::Group(group) => (group.mode, &group.members, &group.may_end),
            Source::Rule(rule) => (rule.mode, &rule.members, &rule.may_end),
            Source::User(_) | Source::Alias(_) => Default::default(),
        }
    }

    pub fn mode(&self) -> GroupMode {
        self.group_settings().0
    }

    pub fn members(&self) -> &[McpttId] {
        self.group_settings().1
    }

    pub fn text_numbers(&self) -> &[Number] {
        if let Source::Group(group) = &self.source { group.text_numbers.as_deref().unwrap_or_default() } else { &[] }
    }

    pub fn may_be_ended_by(&self, party: &Party) -> bool {
        [&party.id, &party.alias].into_iter().flatten().any(|name| is_listed(self.group_settings().2, name))
    }

    /// The MCPTT ID under which the GSM-R side of a group takes part.
    pub fn gateway_id(&self, our_domain: &str) -> McpttId {
        let configured = if let Source::Group(group) = &self.source { group.gateway_id.clone() } else { None };
        configured
            .or_else(|| format!("sip:{}@{our_domain}", self.number).parse().ok())
            .unwrap_or_else(|| self.id.clone())
    }
}

fn allows(list: &AliasList, alias: Option<&McpttId>) -> bool {
    list.as_ref().is_none_or(|list| alias.is_some_and(|alias| is_listed(list, alias)))
}

fn is_listed(patterns: &[McpttId], name: &McpttId) -> bool {
    patterns.iter().any(|pattern| pattern.domain() == name.domain() && glob(pattern.user(), name.user()))
}

fn glob(pattern: &str, text: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(prefix).and_then(|text| text.strip_suffix(suffix));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |text, piece| Some(text.split_once(piece)?.1))).is_some()
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}, homed in {}, with number {}", self.kind, self.id, self.home, self.number)?;
        match &self.rule {
            Some(rule) => write!(f, " (by rule {rule})"),
            None => f.write_str(" (listed)"),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, matches) in [
            ("driver.12", true),
            ("*", true),
            ("driver.*", true),
            ("*.1*", true),
            ("d*r*r*2", true),
            ("driver", false),
            ("driver.12*2", false),
            ("*x*", false),
        ] {
            assert_eq!(super::glob(pattern, "driver.12"), matches, "{pattern}");
        }
    }
}
