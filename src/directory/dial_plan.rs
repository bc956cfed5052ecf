//! The forms of one number (EIRENE SRS 9.6, 9.7.3), and which network it belongs to.

use crate::iwf::{BREAKOUT, Number};

const E164_PREFIX: &str = "00";
const SUBSCRIBER_CALL_TYPE: char = '8';
const SHORT_CODE_CALL_TYPE: char = '1';

#[derive(PartialEq)]
pub struct NetworkCodes {
    pub international_code: String,
    /// What makes an MSISDN of a call type 8 number, such as `+491835`.
    pub msisdn_prefix: Option<String>,
    /// Whether the network wants its own numbers without the international code.
    pub dials_national: bool,
}

/// The networks in their configured order. A national number in the directory is the first one's.
#[derive(PartialEq)]
pub struct DialPlan(pub Vec<NetworkCodes>);

impl DialPlan {
    /// The one form in which numbers are compared.
    pub fn international(&self, number: &Number) -> Number {
        self.international_from(0, number)
    }

    /// The same, for a number that `network` has sent.
    pub fn international_from(&self, network: usize, number: &Number) -> Number {
        self.expand(network, number.as_str()).parse().unwrap_or_else(|_| number.clone())
    }

    /// What `number` is if it begins with the international code of a network that is not configured.
    pub(super) fn as_international_eirene(&self, number: &Number) -> Option<Number> {
        Some(self.international(&format!("{BREAKOUT}{number}").parse().ok()?))
    }

    /// Also serves for the leading digits of a pattern.
    pub(super) fn expand(&self, network: usize, text: &str) -> String {
        let eirene = text.strip_prefix(BREAKOUT).unwrap_or(text);
        if self.0.iter().any(|codes| eirene.starts_with(&codes.international_code)) {
            return eirene.to_owned();
        }
        if text.starts_with(BREAKOUT) {
            // An international code is any three digits. Most would read as another kind of number without the prefix.
            let is_unmistakable = eirene.starts_with('0') && !eirene.starts_with(E164_PREFIX);
            return if is_unmistakable { eirene } else { text }.to_owned();
        }
        if let Some(digits) = text.strip_prefix('+').or(text.strip_prefix(E164_PREFIX)) {
            let subscriber = self.0.iter().find_map(|codes| {
                let rest = digits.strip_prefix(codes.msisdn_prefix.as_ref()?.trim_start_matches('+'))?;
                rest.starts_with(SUBSCRIBER_CALL_TYPE).then(|| format!("{}{rest}", codes.international_code))
            });
            return subscriber.unwrap_or_else(|| format!("+{digits}"));
        }
        // A leading 0 opens a public number, or the code of a network that is not ours.
        let own_code =
            self.0.get(network).filter(|_| !text.starts_with('0')).map_or("", |codes| &codes.international_code);
        format!("{own_code}{text}")
    }

    /// The network of a number in international form, and its national form.
    pub fn locate<'a>(&self, number: &'a Number) -> Option<(usize, &'a str)> {
        self.0
            .iter()
            .enumerate()
            .find_map(|(network, codes)| Some((network, number.as_str().strip_prefix(&codes.international_code)?)))
    }

    /// A number in international form, as `network` is to be sent it.
    pub fn dialled_in(&self, network: usize, number: &Number) -> Number {
        let national = self.locate(number).filter(|(home, national)| {
            *home == network && (self.0[network].dials_national || national.starts_with(SHORT_CODE_CALL_TYPE))
        });
        national.and_then(|(_, national)| national.parse().ok()).unwrap_or_else(|| number.clone())
    }

    /// The MSISDN for a number in international form, or else that number.
    pub fn msisdn(&self, number: &Number) -> Number {
        let subscriber = self.locate(number).filter(|(_, national)| national.starts_with(SUBSCRIBER_CALL_TYPE));
        let msisdn = subscriber.and_then(|(network, national)| {
            format!("{}{national}", self.0[network].msisdn_prefix.as_ref()?).parse().ok()
        });
        msisdn.unwrap_or_else(|| number.clone())
    }

    /// Every way in which the directory could hold `number`.
    pub fn spellings(&self, number: &Number) -> Vec<String> {
        let number = self.international(number);
        let mut spellings = vec![number.to_string(), format!("{BREAKOUT}{number}")];
        if let Some((network, national)) = self.locate(&number) {
            spellings.push(national.to_owned());
            spellings.extend(self.0[network].msisdn_prefix.iter().map(|prefix| format!("{prefix}{national}")));
        }
        let dialled: Vec<String> =
            spellings.iter().filter_map(|text| Some(format!("{E164_PREFIX}{}", text.strip_prefix('+')?))).collect();
        spellings.extend(dialled);
        spellings.retain(|text| text.parse().is_ok_and(|spelling| self.international(&spelling) == number));
        spellings
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn plan() -> DialPlan {
        DialPlan(vec![
            NetworkCodes {
                international_code: "049".into(),
                msisdn_prefix: Some("+491835".into()),
                dials_national: false,
            },
            NetworkCodes { international_code: "043".into(), msisdn_prefix: None, dials_national: true },
        ])
    }

    fn number(text: &str) -> Number {
        text.parse().unwrap()
    }

    #[test]
    fn all_forms_of_a_number_are_one() {
        for form in ["81230017", "04981230017", "90004981230017", "+49183581230017", "0049183581230017"] {
            assert_eq!(plan().international(&number(form)), number("04981230017"), "{form}");
        }
        assert_eq!(plan().international_from(1, &number("21234501")), number("04321234501"));
        assert_eq!(plan().international(&number("90003321234501")), number("03321234501"));
        assert_eq!(plan().international(&number("030123456")), number("030123456"));
    }

    #[test]
    fn a_network_gets_only_its_own_numbers_in_national_form() {
        assert_eq!(plan().dialled_in(1, &number("04321234501")), number("21234501"));
        assert_eq!(plan().dialled_in(1, &number("04921234501")), number("04921234501"));
        assert_eq!(plan().dialled_in(0, &number("04921234501")), number("04921234501"));
        assert_eq!(plan().dialled_in(0, &number("0491200")), number("1200"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn the_spellings_of_a_number_include_the_one_given(text in r"(|049|043|900049|900|00|\+|\+491835|00491835)[0-9]{4,8}") {
            prop_assert!(plan().spellings(&number(&text)).contains(&text));
        }
    }
}
