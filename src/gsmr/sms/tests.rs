use proptest::prelude::*;

use super::coding::{Alphabet, Rules};
use super::fragment::Fragment;
use super::pdu::{self, Pdu};
use super::receipt::{Fate, Receipt};
use crate::iwf::Text;
use crate::testing::table;

const RULES: Rules = Rules { default: Alphabet::Gsm, ia5: Alphabet::Ascii, has_unicode: true, max_characters: 160 };

#[test]
#[ignore = "needs the reference folder"]
fn the_alphabet_and_the_cuts_are_those_of_the_vectors() {
    for row in table("messaging/gsm7.tsv") {
        let (codes, character) =
            (hex::decode(row[0].replace(' ', "")).unwrap(), u32::from_str_radix(&row[1], 16).unwrap());
        let text = RULES.decode(0, &codes).unwrap();
        assert_eq!((text.expose().parse().ok(), RULES.encode(&text).parts), (char::from_u32(character), vec![codes]));
    }
    for row in table("messaging/segments.tsv") {
        let run = |it: &str| {
            it.split_once(" x ").map_or(it.replace("U+1F600", "😀"), |(count, it)| it.repeat(count.parse().unwrap()))
        };
        let encoded = RULES.encode(&Text::from_utf8(row[0].split(", ").map(run).collect::<String>().as_bytes()));
        let sizes = Vec::from_iter(encoded.parts.iter().map(|part| part.len().to_string()));
        assert_eq!([encoded.data_coding.to_string(), sizes.join(" ")], row[1..3]);
    }
}

#[test]
#[ignore = "needs the reference folder"]
fn the_pdus_of_the_vectors_are_read() {
    let rows = table("messaging/smpp.tsv");
    let octets = |name: &str| hex::decode(&rows.iter().find(|row| row[0] == name).unwrap()[2]).unwrap();
    let sms = |name: &str| Pdu::read(&octets(name)).unwrap().sms();
    let fragment = |name: &&str| Fragment::read(&sms(name).unwrap(), &RULES).unwrap();
    for (names, text) in [
        (&["submit-gsm"][..], "@£$ü_€[]".to_owned()),
        (&["data-sm"], "Test".into()),
        (&["deliver-empty"], String::new()),
        (&["deliver-payload"], "¡Maidenman664 was it sappy? &Romantic?".into()),
        (&["submit-escape-1", "submit-escape-2"], "A".repeat(152) + "€" + &"B".repeat(10)),
        (&["submit-ucs2-1", "submit-ucs2-2"], "Ж".repeat(71)),
    ] {
        assert_eq!(Fragment::join(&Vec::from_iter(names.iter().map(|it| fragment(it).0)), &RULES).expose(), text);
    }
    assert!(
        fragment(&"deliver-udh16") == fragment(&"deliver-sar")
            && fragment(&"deliver-sar").1.unwrap().reference == 0xABCD
    );
    assert_eq!(
        ["receipt", "receipt-accepted"].map(|it| Some(Receipt::read(&sms(it).unwrap())?.fate)),
        [Some(Fate::Delivered), None]
    );
    assert!(sms("bad-sm-length").is_none() && sms("deliver").is_some() && sms("deliver-high-sequence").is_some());
    assert_eq!(Pdu::read(&octets("submit-resp")).unwrap().message_id(), "94258431594");
    let body = sms("submit").unwrap().to_body().unwrap();
    assert_eq!(Pdu { command: pdu::SUBMIT_SM, status: 0, sequence: 0x4FE8, body: &body }.to_octets(), octets("submit"));
}

proptest! {
    #![proptest_config(crate::testing::seeded(500))]

    #[test]
    fn each_part_fits_and_can_be_read_by_itself(words in "[a@€ü{]{0,400}|[a€Ж😀]{0,200}", max_characters in 1..=160_usize, is_latin: bool) {
        let rules = Rules { max_characters, default: if is_latin { Alphabet::Latin1 } else { Alphabet::Gsm }, ..RULES };
        let encoded = rules.encode(&Text::from_utf8(words.as_bytes()));
        let pieces = Vec::from_iter(encoded.parts.iter().map(|part| rules.decode(encoded.data_coding, part).unwrap()));
        assert_eq!(pieces.iter().map(Text::expose).collect::<String>(), words);
        assert!(pieces.iter().all(|piece| piece.expose().chars().count() <= max_characters));
        let bits = if is_latin || encoded.data_coding == 8 { 8 } else { 7 };
        assert!(encoded.parts.iter().all(|part| part.len() * bits + 48 * usize::from(pieces.len() > 1) <= 140 * 8));
    }
}
