//! `railbridge decode`: a UUI string, an EIRENE number or a floor packet, in plain words.

use clap::ValueEnum;

use crate::gsmr::{eirene, uui};
use crate::iwf::BREAKOUT;
use crate::iwf::{Location, Number, Uui};
use crate::mcptt::floor;

#[derive(Clone, Copy, ValueEnum)]
pub enum Subject {
    Uui,
    Number,
    Floor,
}

/// `text` may be a whole User-to-User header, and hex may be spaced as Wireshark copies it.
pub fn explain(text: &str, subject: Option<Subject>) -> Result<Vec<String>, String> {
    let lower = text.trim().to_ascii_lowercase();
    let data = lower.strip_prefix("user-to-user").unwrap_or(&lower).split(';').next().unwrap_or_default();
    let data: String = data.chars().filter(|letter| !letter.is_whitespace() && !":-\"".contains(*letter)).collect();
    let octets = || hex::decode(&data).map_err(|_| "this is not a number, and not hex in pairs of digits".to_owned());
    let is_number = data.parse::<Number>().is_ok() && !data.starts_with("00") && !lower.contains([';', ':']);
    let is_floor = data.get(16..24) == Some(&hex::encode("MCPT"));
    match subject.unwrap_or(if is_floor {
        Subject::Floor
    } else if is_number {
        Subject::Number
    } else {
        Subject::Uui
    }) {
        Subject::Number => number(data.parse::<Number>()?.as_str()).map(|line| vec![line]),
        Subject::Uui => {
            let read = Uui::new(octets()?).ok_or("UUI has 1 to 129 octets")?;
            let meanings = uui::presented_numbers(&read).into_iter().filter_map(|digits| number(digits.as_str()).ok());
            Ok(uui::describe(&read).into_iter().chain(meanings).chain(uui::location(&read).map(position)).collect())
        }
        Subject::Floor => {
            let messages = floor::parse(&octets()?).into_iter();
            let lines: Vec<String> = messages
                .flat_map(|(message, at)| {
                    std::iter::once(message.title()).chain(message.details()).chain(at.map(position))
                })
                .collect();
            Some(lines)
                .filter(|lines| !lines.is_empty())
                .ok_or("this is no floor message: a whole RTCP APP packet named MCPT".into())
        }
    }
}

fn number(digits: &str) -> Result<String, String> {
    let international = digits.strip_prefix(BREAKOUT).unwrap_or(digits);
    let (network, national) = match international.split_at_checked(3).filter(|_| international.starts_with('0')) {
        Some((code, national)) => (format!(", in network {code}"), national),
        None => (String::new(), digits),
    };
    Ok(format!(
        "{digits} is {}{network}",
        eirene::describe(national).map_err(|reason| format!("{digits} is no EIRENE number: {reason}"))?
    ))
}

fn position(location: Location) -> String {
    let height = location.altitude.map(|metres| format!(", height {metres} m")).unwrap_or_default();
    format!("latitude {:.5}, longitude {:.5}{height}", location.latitude(), location.longitude())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subject_is_recognised_and_explained() {
        for (text, expected) in [
            ("049 2 12345 01", "04921234501 is leading driver of train 12345, in network 049"),
            ("5012345299", "5012345299 is emergency group 299 in area 12345"),
            ("000280", "confirmation refused"),
            (
                "User-to-User: 00060E604264A170AF4426C31B00A04B20;encoding=hex",
                "train position; latitude 48.14014, longitude 11.55840, height 520 m",
            ),
            (
                "91:cc:00:04:22:22:22:22:4d:43:50:54:01:02:00:1e:0d:02:14:00",
                "floor granted, to be acknowledged; for 30 s; emergency, queueing",
            ),
        ] {
            assert_eq!(explain(text, None).unwrap().join("; "), expected);
        }
        assert_eq!(explain("04303439", Some(Subject::Uui)).unwrap()[0], "functional number 049");
        for (text, subject, reason) in [
            ("212", None, "call type 2 takes"),
            ("0g", None, "not hex"),
            ("80cc", Some(Subject::Floor), "no floor message"),
        ] {
            assert!(explain(text, subject).unwrap_err().contains(reason));
        }
    }
}
