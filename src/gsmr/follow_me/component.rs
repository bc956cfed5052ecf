//! USSD's components, in BER (TS 24.080 3.6, TS 29.002 17.7.4).

use asn1_rs::{Any, Class, FromBer, Header, Length, OctetString, Sequence, Tag, ToDer};

const INVOKE: u32 = 1;
const RETURN_RESULT: u32 = 2;
const RETURN_ERROR: u32 = 3;
const PROCESS_UNSTRUCTURED_SS_REQUEST: i32 = 59;
/// The default alphabet, in no particular language (TS 23.038 5).
const SEVEN_BIT: u8 = 0x0F;
const MAX_STRING_OCTETS: usize = 160;
const CARRIAGE_RETURN: u8 = 0x0D;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    ServiceNotAvailable = 18,
    FacilityNotSupported = 21,
    System = 34,
    UnexpectedValue = 36,
    UnknownAlphabet = 71,
    Busy = 72,
}

#[derive(Debug, PartialEq)]
pub struct Invoke {
    pub id: i8,
    pub text: Result<String, Failure>,
}

/// `None` if it is no invoke, which leaves nothing to answer to.
pub fn read_invoke(component: &[u8]) -> Option<Invoke> {
    let (_, invoke) = Any::from_ber(component).ok()?;
    (invoke.class() == Class::ContextSpecific && invoke.tag() == Tag(INVOKE)).then_some(())?;
    let (rest, id) = i8::from_ber(invoke.data).ok()?;
    Some(Invoke { id, text: read_argument(rest) })
}

fn read_argument(bytes: &[u8]) -> Result<String, Failure> {
    let (rest, operation) = i32::from_ber(bytes).map_err(|_| Failure::UnexpectedValue)?;
    if operation != PROCESS_UNSTRUCTURED_SS_REQUEST {
        return Err(Failure::FacilityNotSupported);
    }
    let (_, argument) = Sequence::from_ber(rest).map_err(|_| Failure::UnexpectedValue)?;
    let (rest, scheme) = OctetString::from_ber(&argument.content).map_err(|_| Failure::UnexpectedValue)?;
    let (_, string) = OctetString::from_ber(rest).map_err(|_| Failure::UnexpectedValue)?;
    match (scheme.as_ref(), string.as_ref()) {
        // The low four bits only name a language.
        ([..=SEVEN_BIT], octets) if octets.len() <= MAX_STRING_OCTETS => Ok(unpack(octets)),
        ([..=SEVEN_BIT], _) => Err(Failure::UnexpectedValue),
        _ => Err(Failure::UnknownAlphabet),
    }
}

/// The answer to the invoke `id`. Its text has digits and spaces only.
pub fn write_answer(id: i8, answer: Result<&str, Failure>) -> Vec<u8> {
    let (tag, content) = match answer {
        Ok(text) => {
            let result = sequence(&[der(&OctetString::new(&[SEVEN_BIT])), der(&OctetString::new(&pack(text)))]);
            (RETURN_RESULT, sequence(&[der(&PROCESS_UNSTRUCTURED_SS_REQUEST), result]))
        }
        Err(failure) => (RETURN_ERROR, der(&(failure as u8))),
    };
    let content = [der(&id), content].concat();
    let header = Header::new(Class::ContextSpecific, true, Tag(tag), Length::Definite(content.len()));
    [der(&header), content].concat()
}

fn der(value: &impl ToDer) -> Vec<u8> {
    value.to_der_vec().expect("a short value of a plain type can be written to a Vec")
}

fn sequence(items: &[Vec<u8>]) -> Vec<u8> {
    der(&Sequence::new(items.concat().into()))
}

/// TS 23.038 6.1.2.3.1: seven bits each, from the low bit on. A last CR fills seven spare bits.
fn unpack(octets: &[u8]) -> String {
    let bit = |index: usize| octets[index / 8] >> (index % 8) & 1;
    let septet = |place: usize| (0..7).fold(0, |septet, shift| septet | bit(7 * place + shift) << shift);
    let text: String = (0..octets.len() * 8 / 7).map(|place| char::from(septet(place))).collect();
    // Some mobiles fill with zeros.
    text.trim_end_matches([char::from(CARRIAGE_RETURN), '\0']).to_owned()
}

fn pack(text: &str) -> Vec<u8> {
    let septets: Vec<u8> = text.bytes().chain((text.len() % 8 == 7).then_some(CARRIAGE_RETURN)).collect();
    let bit = |index: usize| septets.get(index / 7).map_or(0, |septet| septet >> (index % 7) & 1);
    let octet = |place: usize| (0..8).fold(0, |octet, shift| octet | bit(8 * place + shift) << shift);
    (0..(septets.len() * 7).div_ceil(8)).map(octet).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const REGISTER: &str = "A12002010102013B301804010F04132A952C4653C16839594C36A3D56031954A3502";

    #[test]
    fn components_match_those_that_tshark_decodes() {
        let read = |text: &str| read_invoke(&hex::decode(text).unwrap());
        assert_eq!(read(REGISTER), Some(Invoke { id: 1, text: Ok("**214*04921234501***#".into()) }));
        assert_eq!(read(&REGISTER.replace("04010F", "040148")).unwrap().text, Err(Failure::UnknownAlphabet));
        assert_eq!(read("A10E0201010201763006800101810100").unwrap().text, Err(Failure::FacilityNotSupported));
        assert_eq!(read("A306020101020122"), None);
        assert_eq!(hex::encode_upper(write_answer(1, Ok("01"))), "A211020101300C02013B300704010F0402B018");
        assert_eq!(hex::encode_upper(write_answer(1, Err(Failure::System))), "A306020101020122");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]
        #[test]
        fn text_of_any_length_survives_packing(text in "[0-9*# ]{0,40}") {
            prop_assert_eq!(unpack(&pack(&text)), text);
        }

        #[test]
        fn a_damaged_component_gives_no_more_text_than_it_has_room_for(
            bytes in crate::testing::damaged(&hex::decode(REGISTER).unwrap()),
        ) {
            let text = read_invoke(&bytes).and_then(|invoke| invoke.text.ok());
            prop_assert!(text.is_none_or(|text| text.len() < bytes.len()));
        }
    }
}
