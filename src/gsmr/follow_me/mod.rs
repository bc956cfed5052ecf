//! Follow Me over USSD (EIRENE SRS 11.3.7, TS 23.094 annex B), as an HLR passes it on.

pub mod component;
pub mod gsup;

use crate::iwf::{FollowMeAction, FollowMeOutcome, FollowMeRequest};

/// The supplementary information that makes a deregistration a forced one.
const FORCED: &str = "88";

/// `None` if the string is not for Follow Me. Operator data before the last `#` is passed over.
pub fn read_request(text: &str) -> Option<Result<FollowMeRequest, FollowMeOutcome>> {
    let (procedure, rest) = text.split_at_checked(2)?;
    let fields = rest.strip_prefix("214").filter(|fields| fields.starts_with(['*', '#']))?.strip_suffix('#');
    let mut fields = fields.unwrap_or_default().split('*').skip(1);
    let [number, forced, holder] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    let read = |digits: &str| match digits.parse() {
        _ if digits.is_empty() => Err(FollowMeOutcome::Incomplete),
        number => number.map_err(|_| FollowMeOutcome::InvalidNumber),
    };
    let action = match (procedure, forced) {
        ("**", _) => Ok(FollowMeAction::Register),
        ("*#", _) => Ok(FollowMeAction::Interrogate),
        ("##", "") => Ok(FollowMeAction::Deregister),
        ("##", FORCED) => read(holder).map(FollowMeAction::Force),
        ("##", _) => Err(FollowMeOutcome::Incomplete),
        _ => return None,
    };
    Some(read(number).and_then(|number| Ok(FollowMeRequest { action: action?, number })))
}

/// The codes are unverified, and so is the space before the MSISDN.
pub fn write_outcome(outcome: &FollowMeOutcome) -> String {
    match outcome {
        FollowMeOutcome::Registered => "01",
        FollowMeOutcome::Deregistered => "02",
        FollowMeOutcome::HeldBy(Some(number)) => return format!("03 {}", number.as_str().trim_start_matches('+')),
        FollowMeOutcome::HeldBy(None) => "03",
        FollowMeOutcome::NotAuthorised => "22",
        FollowMeOutcome::UnknownNumber => "41",
        FollowMeOutcome::NotSubscribed => "42",
        FollowMeOutcome::AlreadyRegistered => "61",
        FollowMeOutcome::NotRegistered => "62",
        FollowMeOutcome::HeldByAnother => "63",
        FollowMeOutcome::InvalidNumber => "80",
        FollowMeOutcome::Incomplete => "81",
    }
    .into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_four_strings_of_the_srs_are_read_and_others_are_told_apart() {
        let request = |action| Some(Ok(FollowMeRequest { action, number: "04921234501".parse().unwrap() }));
        for (text, expected) in [
            ("**214*04921234501***#", request(FollowMeAction::Register)),
            ("**214*04921234501***OPERATOR#", request(FollowMeAction::Register)),
            ("##214*04921234501***#", request(FollowMeAction::Deregister)),
            ("*#214*04921234501#", request(FollowMeAction::Interrogate)),
            ("##214*04921234501*88*4918358123*#", request(FollowMeAction::Force("4918358123".parse().unwrap()))),
            ("##214*04921234501*88**#", Some(Err(FollowMeOutcome::Incomplete))),
            ("##214*04921234501*77*4918358123*#", Some(Err(FollowMeOutcome::Incomplete))),
            ("**214#", Some(Err(FollowMeOutcome::Incomplete))),
            ("**214*04921234501", Some(Err(FollowMeOutcome::Incomplete))),
            ("**214*0492x***#", Some(Err(FollowMeOutcome::InvalidNumber))),
            ("**2140*1#", None),
            ("*#100#", None),
        ] {
            assert_eq!(read_request(text), expected, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]
        #[test]
        fn only_a_whole_string_is_a_request(bytes in crate::testing::damaged(b"##214*04921234501*88*4918358123*#")) {
            let text = String::from_utf8_lossy(&bytes);
            prop_assert!(!matches!(read_request(&text), Some(Ok(_))) || text.ends_with('#'));
        }
    }
}
