//! The columns of each table.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::directory::{Alias, Group, Regroup, Rule, User};

#[derive(Clone, Copy, Debug, serde::Deserialize, utoipa::ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Table {
    Users,
    Aliases,
    Groups,
    Regroups,
    Rules,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Text,
    /// For people, and taken as it stands.
    Prose,
    Time,
    /// One of a few words, in any case.
    Word,
    Flag,
    Level,
    Number,
    Numbers,
    Names,
    /// Like `Names`, where `none` is an empty list and an empty cell is no list.
    OptionalNames,
    /// `fr=false|de=true`.
    Exceptions,
}

pub struct Column {
    pub name: &'static str,
    pub(super) form: Form,
    pub(super) is_required: bool,
    /// The field of the entry that this one is nested in.
    pub(super) parent: Option<&'static str>,
}

pub trait Tabular: Serialize + DeserializeOwned {
    /// The first holds the ID.
    const COLUMNS: &'static [Column];
}

const fn required(name: &'static str, form: Form) -> Column {
    Column { name, form, is_required: true, parent: None }
}

const fn optional(name: &'static str, form: Form) -> Column {
    Column { name, form, is_required: false, parent: None }
}

const fn permission(name: &'static str, form: Form) -> Column {
    Column { name, form, is_required: false, parent: Some("permissions") }
}

const HOME: Column = required("home", Form::Word);
const NUMBER: Column = required("number", Form::Number);
const SHARE_LOCATION: Column = optional("share_location", Form::Flag);
const SHARE_LOCATION_WITH: Column = optional("share_location_with", Form::Exceptions);
const MAY_CALL: Column = permission("may_call", Form::Flag);
const MAY_BE_CALLED: Column = permission("may_be_called", Form::Flag);
const AUTOMATIC: Column = permission("automatic_commencement", Form::Flag);
const HIGHEST_PRIORITY: Column = permission("highest_priority", Form::Level);
const MAY_TAKE_OVER: Column = permission("may_take_over", Form::Flag);
const ALLOWED_CALLERS: Column = optional("allowed_callers", Form::OptionalNames);
const ALLOWED_CALLEES: Column = optional("allowed_callees", Form::OptionalNames);
const FIRST_TO_ANSWER: Column = optional("first_to_answer", Form::Flag);
const MODE: Column = optional("mode", Form::Word);
const MEMBERS: Column = optional("members", Form::Names);
const MAY_END: Column = optional("may_end", Form::Names);

const CRITERIA: Column = optional("criteria", Form::Text);
const NAME: Column = optional("name", Form::Prose);
const NOTE: Column = optional("note", Form::Prose);

impl Tabular for User {
    const COLUMNS: &'static [Column] = &[
        required("mcptt_id", Form::Text),
        HOME,
        required("numbers", Form::Numbers),
        optional("designated_number", Form::Number),
        SHARE_LOCATION,
        SHARE_LOCATION_WITH,
        MAY_CALL,
        MAY_BE_CALLED,
        AUTOMATIC,
        HIGHEST_PRIORITY,
        MAY_TAKE_OVER,
        optional("imsi", Form::Number),
        NAME,
        NOTE,
    ];
}

impl Tabular for Alias {
    const COLUMNS: &'static [Column] = &[
        required("alias", Form::Text),
        HOME,
        NUMBER,
        optional("holders", Form::Names),
        ALLOWED_CALLERS,
        ALLOWED_CALLEES,
        FIRST_TO_ANSWER,
        optional("holders_expire_at", Form::Time),
        optional("temporary", Form::Flag),
        NAME,
        NOTE,
    ];
}

impl Tabular for Group {
    const COLUMNS: &'static [Column] = &[
        required("group_id", Form::Text),
        HOME,
        NUMBER,
        MODE,
        MEMBERS,
        MAY_END,
        optional("gateway_id", Form::Text),
        NAME,
        NOTE,
        CRITERIA,
        optional("text_numbers", Form::Numbers),
    ];
}

impl Tabular for Regroup {
    const COLUMNS: &'static [Column] = &[required("group_id", Form::Text), required("groups", Form::Names), NAME, NOTE];
}

impl Tabular for Rule {
    const COLUMNS: &'static [Column] = &[
        required("name", Form::Text),
        optional("kind", Form::Word),
        HOME,
        required("number", Form::Text),
        required("uri", Form::Text),
        SHARE_LOCATION,
        SHARE_LOCATION_WITH,
        MAY_CALL,
        MAY_BE_CALLED,
        AUTOMATIC,
        HIGHEST_PRIORITY,
        ALLOWED_CALLERS,
        ALLOWED_CALLEES,
        FIRST_TO_ANSWER,
        MODE,
        MEMBERS,
        MAY_END,
        MAY_TAKE_OVER,
        NOTE,
        CRITERIA,
    ];
}

/// Without case, spaces and punctuation.
pub fn normalise(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

pub fn find<T: Tabular>(given: &str) -> Option<&'static Column> {
    let name = normalise(given);
    match name.as_str() {
        "id" => T::COLUMNS.first(),
        "user" if T::COLUMNS[0].name == "mcptt_id" => T::COLUMNS.first(),
        "group" if T::COLUMNS[0].name == "group_id" => T::COLUMNS.first(),
        _ => T::COLUMNS
            .iter()
            .find(|column| normalise(column.name) == name || (column.name == "numbers" && name == "number")),
    }
}
