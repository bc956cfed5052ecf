//! Delivery receipts (SMPP 3.4 2.11, appendix B), and which part each is for.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::pdu::Sms;

const STATES: [&str; 8] = ["ENROUTE", "DELIVRD", "EXPIRED", "DELETED", "UNDELIV", "ACCEPTD", "UNKNOWN", "REJECTD"];
const MAX_UNPLACED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Delivered,
    Expired,
    /// With the state's name.
    Failed(&'static str),
}

pub struct Receipt {
    id: String,
    /// The ID is from the TLV, which has it as the response had.
    is_exact: bool,
    recipient: String,
    pub fate: Fate,
}

impl Receipt {
    /// `None` unless it tells of an end.
    pub fn read(sms: &Sms) -> Option<Self> {
        // What follows `text:` is the sender's own, and could say anything.
        let whole = String::from_utf8_lossy(&sms.data).to_ascii_uppercase();
        let fields = whole.split("TEXT:").next().unwrap_or_default();
        let field = |name: &str| fields.split_ascii_whitespace().find_map(|word| word.strip_prefix(name));
        let by_number = sms.state.and_then(|number| STATES.get(usize::from(number).checked_sub(1)?));
        let fate = match *by_number.or_else(|| STATES.iter().find(|name| field("STAT:") == Some(name)))? {
            "ENROUTE" | "ACCEPTD" | "UNKNOWN" => return None,
            "DELIVRD" => Fate::Delivered,
            "EXPIRED" => Fate::Expired,
            state => Fate::Failed(state),
        };
        let exact = sms.receipted_id.as_deref().filter(|id| !id.is_empty());
        let id = normal(exact.or(field("ID:")).filter(|id| (1..=64).contains(&id.len()))?);
        Some(Self { id, is_exact: exact.is_some(), recipient: sms.source.text.clone(), fate })
    }
}

fn normal(id: &str) -> String {
    id.trim_start_matches('0').to_ascii_uppercase()
}

/// How a centre writes in a receipt the ID that it has given in its response.
#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Same,
    HexAsDecimal,
    DecimalAsHex,
}

impl Habit {
    fn id_in_response(self, in_receipt: &str) -> Option<String> {
        match self {
            Self::Same => Some(in_receipt.into()),
            Self::HexAsDecimal => in_receipt.parse::<u128>().ok().map(|id| format!("{id:X}")),
            Self::DecimalAsHex => u128::from_str_radix(in_receipt, 16).ok().map(|id| id.to_string()),
        }
    }
}

/// The parts that wait for a receipt. `M` names a message to one recipient.
pub struct Awaited<M> {
    /// By ID: the message, the part and the recipient's address.
    parts: HashMap<String, BTreeSet<(M, u8, String)>>,
    habit: Option<Habit>,
    /// Whether an ID has had a letter, in a response and in a receipt. Until then, hexadecimal is not guessed.
    has_shown_hex: [bool; 2],
    /// Receipts that have overtaken their response, or that could be for more than one message.
    unplaced: VecDeque<Receipt>,
}

impl<M> Default for Awaited<M> {
    fn default() -> Self {
        Self { parts: HashMap::new(), habit: None, has_shown_hex: [false; 2], unplaced: VecDeque::new() }
    }
}

impl<M: Copy + Ord> Awaited<M> {
    pub fn insert(&mut self, id: &str, part: (M, u8, String)) {
        self.has_shown_hex[0] |= id.contains(char::is_alphabetic);
        self.parts.entry(normal(id)).or_default().insert(part);
    }

    pub fn remove(&mut self, id: &str, part: &(M, u8, String)) {
        let id = normal(id);
        if self.parts.get_mut(&id).is_some_and(|parts| parts.remove(part) && parts.is_empty()) {
            self.parts.remove(&id);
        }
    }

    /// For a part that has had no receipt. One that may be its own must not be left to another part.
    pub fn abandon(&mut self, id: &str, part: &(M, u8, String)) {
        self.keep_unplaced(|found| !found.iter().any(|(_, message, nth)| (*message, *nth) == (part.0, part.1)));
        self.remove(id, part);
    }

    /// False if no part is known that it could be for.
    pub fn offer(&mut self, receipt: Receipt) -> bool {
        self.has_shown_hex[1] |= receipt.id.contains(char::is_alphabetic);
        let is_expected = !self.candidates(&receipt).is_empty();
        self.unplaced.drain(..self.unplaced.len().saturating_sub(MAX_UNPLACED - 1));
        self.unplaced.push_back(receipt);
        is_expected
    }

    /// For when no response is outstanding: a receipt without a part is then stale, and must not meet a later one
    /// with the same ID.
    pub fn forget_strays(&mut self) {
        self.keep_unplaced(|found| !found.is_empty());
    }

    /// By their candidates.
    fn keep_unplaced(&mut self, is_kept: impl Fn(&[(Habit, M, u8)]) -> bool) {
        let mut unplaced = std::mem::take(&mut self.unplaced);
        unplaced.retain(|receipt| is_kept(&self.candidates(receipt)));
        self.unplaced = unplaced;
    }

    fn candidates(&self, receipt: &Receipt) -> Vec<(Habit, M, u8)> {
        // The two may differ in their prefix.
        let digits = receipt.recipient.trim_start_matches(['+', '0']);
        let is_theirs = |ours: &str| ours.ends_with(digits) || digits.ends_with(ours.trim_start_matches('0'));
        let by = |habit: Habit| {
            let parts = habit.id_in_response(&receipt.id).and_then(|id| self.parts.get(&id)).into_iter().flatten();
            parts.filter(|(.., to)| is_theirs(to)).take(256).map(move |(message, part, _)| (habit, *message, *part))
        };
        match self.habit {
            _ if receipt.is_exact => by(Habit::Same).collect(),
            Some(habit) => by(habit).collect(),
            None => [Habit::Same, Habit::HexAsDecimal, Habit::DecimalAsHex].into_iter().flat_map(by).collect(),
        }
    }

    /// The next receipt that can be for one message only. Its part is for the caller to remove. While a response
    /// `is_outstanding`, no other base is guessed, as that may bring the very ID.
    pub fn place(&mut self, is_outstanding: bool) -> Option<(M, u8, Fate)> {
        let (index, found) =
            self.unplaced.iter().map(|receipt| self.candidates(receipt)).enumerate().find(|(_, found)| {
                found.first().is_some_and(|(habit, first, _)| {
                    let is_guess = self.habit.is_none() && *habit != Habit::Same;
                    let is_founded = !is_outstanding && self.has_shown_hex[usize::from(*habit == Habit::DecimalAsHex)];
                    (!is_guess || is_founded) && found.iter().all(|(_, message, _)| message == first)
                })
            })?;
        let (receipt, (habit, message, part)) = (self.unplaced.remove(index)?, found[0]);
        if !receipt.is_exact && found.iter().all(|(other, ..)| *other == habit) {
            self.habit = Some(habit);
        }
        Some((message, part, receipt.fate))
    }
}
