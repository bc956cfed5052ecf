use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::directory::{Alias, NetworkCodes, Rule, User};

const CLEAN: &str = "alias,home,number\nsip:a@x,gsmr,21234501\nsip:b@x,mcptt,04971234501\n";

fn parsed<T: Tabular>(bytes: &[u8]) -> Result<Vec<(String, T)>, Vec<String>> {
    let plan = DialPlan(vec![NetworkCodes {
        international_code: "049".into(),
        msisdn_prefix: Some("+431835".into()),
        dials_national: false,
    }]);
    let mut entries = Vec::new();
    let (mistakes, ..) = read::<T>(bytes, &plan, |row, mistakes| match (row.number, row.id.clone(), row.apply(None)) {
        (_, id, Ok(entry)) => entries.push((id, entry)),
        (number, _, Err((column, problem))) => mistakes.add(Some(number), column.as_deref(), problem),
    });
    let line = |mistake: Mistake| {
        format!("{}:{}: {}", mistake.row.unwrap_or(0), mistake.column.unwrap_or_default(), mistake.problem)
    };
    mistakes.or(entries).map_err(|mistakes| mistakes.listed.into_iter().map(line).collect())
}

#[test]
fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let mut book = rust_xlsxwriter::Workbook::new();
    book.add_worksheet().write(0, 0, "Cover").unwrap();
    let sheet = book.add_worksheet().write_row(2, 1, ["Alias", "Home", "Number"]).unwrap();
    sheet.write_row(3, 1, ["sip:a@x", "gsmr"]).unwrap().write(3, 3, 21_234_501).unwrap();
    sheet.write_row(5, 1, ["sip:b@x", "mcptt", "04971234501"]).unwrap();
    for bytes in [
        format!("\u{FEFF}{}", CLEAN.replace('\n', "\r\n")).into_bytes(),
        CLEAN.replace(',', "\t").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        b"sep=;\nNummernpl\xE4ne;;\n\n ALIAS ;Home;\"Number\";Comment\nsip:a@x;GSM-R;2\xA012345 01;gr\xFCn\n;;\nsip:b@x;MCPTT;'049-7-12345-01;\n".to_vec(),
        book.save_to_buffer().unwrap(),
    ] {
        assert_eq!(parsed::<Alias>(&bytes), parsed(CLEAN.as_bytes()));
    }
    assert_eq!(parsed::<Alias>(CLEAN.as_bytes()).unwrap()[1].1.number.as_str(), "04971234501");
}

#[test]
fn each_mistake_is_named_with_its_row_and_column() {
    for (row, expected) in [
        ("sip:a@x,gsmr,2.12E+10", "4:number: a spreadsheet has rounded"),
        ("sip:a@x,gsmr,\"2,12E+10\"", "4:number: a spreadsheet has rounded"),
        ("sip:a@x,gsmr,4921234501", "4:number: \"4921234501\" may have lost its leading 0; write '04921234501"),
        ("sip:a@x,gsmr,43183581230017", "4:number: \"43183581230017\" may have lost its leading +"),
        ("sip:a@x,gsmr,21234501.5", "4:number: \"21234501.5\" is not a number"),
        ("sip:a@x,gsmr,4 921 234 501", "4:number: \"4 921 234 501\" may have lost its leading 0"),
        ("sip:a@x,gsmr,-81231803", "4:number: a spreadsheet has worked out"),
        ("sip:a@x,gsmr,81230017 81230018", "4:number: \"81230017 81230018\" looks like several"),
        ("sip:a@x,gsmr,81230017/18", "4:number: \"81230017/18\" is not a number"),
        (
            "sip:a@x,gsmr,81230030-81230039",
            "4:number: \"81230030-81230039\" may be a range or one number; give a range as a rule",
        ),
        ("sip:a@x,gsmr,81230030 \u{2013} 39", "4:number: \"81230030 - 39\" may be a range"),
        ("sip:a@x,gsmr,8123-0030-8123-0039", "4:number: \"8123-0030-8123-0039\" may be a range"),
        ("sip:a@x,gsmr,1200-1299", "4:number: \"1200-1299\" may be a range"),
        ("sip:a@x,gsmr,1000-1999", "4:number: \"1000-1999\" may be a range"),
        ("sip:a@x,gsmr,7100000-7200000", "4:number: \"7100000-7200000\" may be a range"),
        ("sip:a@x,gsmr,8123 0030 8123 0031", "4:number: \"8123 0030 8123 0031\" looks like several"),
        ("sip:a@x,gsmr,21.000", "4:number: \"21.000\" is not a number"),
        ("sip:a@x,tetra,21234501", "4:home: unknown variant `tetra`"),
        ("sip:a@x,gsmr", "4:number: this cell must not be empty"),
        ("sip:a@x,gsmr,21,234,501", "4:: a cell stands under no column"),
    ] {
        let mistakes = parsed::<Alias>(format!("title\nalias,home,number\n\n{row}\n").as_bytes()).unwrap_err();
        assert!(matches!(&mistakes[..], [mistake] if mistake.starts_with(expected)), "{mistakes:?}");
    }
    assert!(
        parsed::<User>(b"user,home,number,share_locaton").unwrap_err()[0]
            .starts_with("1:share_locaton: unknown column")
    );
    assert!(parsed::<Alias>(b"alias,number\n").unwrap_err()[0].ends_with("has the columns alias, home, number"));
}

#[test]
fn what_is_pasted_or_written_by_a_program_reads_as_it_looks() {
    let user =
        |row: &str| parsed::<User>(format!("id,home,number,highest_priority,may_call\n{row}\n").as_bytes()).unwrap();
    for row in [
        "sip:a@x,gsmr,8123\u{2011}0017,4,0",
        "\u{200E}sip:a\u{200B}@x,gsmr,\u{202A}8123\u{AD}0017\u{202C},4.0,0.0",
        "sip:a@x,gsmr,81230017.0,\"4,00\",FALSE",
    ] {
        assert_eq!(user(row), user("sip:a@x,gsmr,81230017,4,false"), "{row}");
    }
}

#[test]
fn a_time_is_read_with_its_zone_and_otherwise_the_mistake_has_an_example() {
    let expiry = |time: &str| {
        let read = parsed::<Alias>(format!("alias,home,number,holders_expire_at\nsip:a@x,gsmr,1,{time}\n").as_bytes());
        read.map(|entries| entries[0].1.holders_expire_at.unwrap().to_string()).map_err(|mistakes| mistakes.concat())
    };
    for time in ["2027-03-01T06:00:00Z", "2027-03-01 07:00+01:00", "2027-03-01 06:00:00 UTC"] {
        assert_eq!(expiry(time).as_deref(), Ok("2027-03-01T06:00:00Z"));
    }
    for (time, lack) in [("2027-03-01 06:00:00", "has no time zone"), ("01.03.2027 06:00", "is not year first")] {
        let mistake = expiry(time).unwrap_err();
        assert!(mistake.contains(lack) && mistake.contains("like 2027-03-01T06:00:00Z"), "{mistake}");
    }
}

#[test]
fn names_keep_their_letters_in_every_encoding() {
    let file = "alias;home;number;Name;Notes\nsip:a@x;gsmr;1;'s-Hertogenbosch Süd – 2;x\n";
    let utf16: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [file.as_bytes(), &encoding_rs::WINDOWS_1252.encode(file).0, &utf16] {
        assert_eq!(parsed::<Alias>(bytes).unwrap()[0].1.name.as_ref().unwrap().as_str(), "'s-Hertogenbosch Süd – 2");
    }
    let damaged = [file.as_bytes(), b"sip:b@x;gsmr;2;S\xFCd;x\n"].concat();
    assert!(parsed::<Alias>(&damaged).unwrap_err()[0].starts_with("3:name: a letter in it is damaged"));
}

#[test]
fn a_hidden_sheet_is_never_read_and_a_workbook_may_not_grow_beyond_reason() {
    let book = |sheets: &[(bool, &str, u32)]| {
        let mut book = rust_xlsxwriter::Workbook::new();
        book.add_worksheet().write(0, 0, "Cover").unwrap();
        for (is_hidden, holders, rows) in sheets {
            let sheet = book.add_worksheet().set_hidden(*is_hidden);
            sheet.write_row(0, 0, ["alias", "home", "number", "holders"]).unwrap();
            (1..=*rows).for_each(|row| _ = sheet.write_row(row, 0, ["sip:a@x", "gsmr", "1", holders]).unwrap());
        }
        parsed::<Alias>(&book.save_to_buffer().unwrap())
    };
    assert_eq!(book(&[(true, "sip:old@x", 1), (false, "sip:new@x", 1)]).unwrap()[0].1.holders[0].as_str(), "sip:new@x");
    assert!(book(&[(true, "sip:old@x", 1)]).unwrap_err()[0].contains("only in the hidden sheet \"Sheet2\""));
    assert!(
        book(&[(false, &"sip:a@x|".repeat(4000), 1100)]).unwrap_err()[0].contains("has cells with more than 32 MiB")
    );
}

#[test]
fn a_file_that_would_lose_rows_or_values_unseen_is_refused() {
    let mut book = rust_xlsxwriter::Workbook::new();
    let sheet = book.add_worksheet().write_row(0, 0, ["alias", "home", "number", "allowed_callers"]).unwrap();
    sheet.write_row(1, 0, ["sip:a@x", "gsmr", "1"]).unwrap().write_row(2, 0, ["sip:b@x", "gsmr", "2"]).unwrap();
    sheet.merge_range(1, 3, 2, 3, "none", &rust_xlsxwriter::Format::new()).unwrap();
    let (mut formatted, percent) =
        (rust_xlsxwriter::Workbook::new(), rust_xlsxwriter::Format::new().set_num_format("0%"));
    let sheet = formatted.add_worksheet().write_row(0, 0, ["alias", "home", "number", "note"]).unwrap();
    sheet.write_row(1, 0, ["sip:a@x", "gsmr", "1"]).unwrap().write_with_format(1, 3, 1, &percent).unwrap();
    for (bytes, expected) in [
        (formatted.save_to_buffer().unwrap(), "2:note: its number format cannot be read"),
        (b"alias,home,number,note\nsip:a@x,gsmr,1,\"old\nsip:b@x,gsmr,2,x\n".to_vec(), "quote in row 2"),
        (b"alias,home,number,holders\nsip:a@x,gsmr,2123".to_vec(), "in the middle of row 2"),
        (format!("alias,home,number,holders\nsip:a@x,gsmr,1,{}", "a|".repeat(300_000)).into_bytes(), "512 KiB"),
        (book.save_to_buffer().unwrap(), "merged cells in row 2"),
    ] {
        assert!(parsed::<Alias>(&bytes).unwrap_err()[0].contains(expected), "{expected}");
    }
}

#[test]
fn an_export_is_inert_in_a_spreadsheet_and_reads_back_unchanged() {
    fn round_trip<T: Tabular + PartialEq + Clone + std::fmt::Debug>(id: &str, entry: Value) {
        let entries = vec![(id.to_owned(), serde_json::from_value::<T>(entry).unwrap())];
        let bytes = write(entries.clone());
        for cell in csv::Reader::from_reader(&bytes[..])
            .records()
            .flat_map(|record| record.unwrap().iter().map(str::to_owned).collect::<Vec<_>>())
        {
            assert!(
                cell.len() <= 1 || cell.starts_with(|first: char| first == '\'' || first.is_alphabetic()),
                "{cell}"
            );
        }
        assert!(!String::from_utf8_lossy(&bytes).contains(";="));
        assert_eq!(parsed::<T>(&bytes).unwrap(), entries);
    }
    let permissions = json!({"may_call": false, "highest_priority": 2});
    round_trip::<User>(
        "sip:=1+1,a@x",
        json!({"home": "gsmr", "numbers": ["+4312", "0498"], "share_location": false, "share_location_with": {"=fr": true}, "permissions": permissions}),
    );
    round_trip::<Alias>(
        "sip:a@x",
        json!({"home": "gsmr", "number": "491234567801", "holders": ["sip:a;b,c;=1+1;'=d;'e@x", "sip:d@x"], "allowed_callers": [],
               "name": "=cmd|' /C calc'!A0", "note": "'tis so; and so;\n=1+1; -2;' x"}),
    );
    round_trip::<Rule>(
        "1e5",
        json!({"kind": "group", "home": "gsmr", "number": "50{area:5}200", "uri": "sip:{area}@x", "mode": "chat"}),
    );
}

#[test]
fn only_what_could_be_a_formula_is_marked_after_a_semicolon() {
    assert_eq!(cell::protect("unknown; add a user; =1;@x".into()), "unknown; add a user;' =1;'@x");
}

#[test]
fn an_absent_column_keeps_its_value_and_an_empty_cell_resets_it() {
    let existing: User = serde_json::from_value(json!({"home": "gsmr", "numbers": ["1"], "share_location": true, "permissions": {"may_call": false, "may_be_called": false}})).unwrap();
    let mut users = Vec::new();
    read::<User>(b"user,home,numbers,may_call\nsip:a@x,gsmr,2,\n", &DialPlan(Vec::new()), |row, _| {
        users.push(row.apply(Some(&existing)).unwrap())
    });
    assert_eq!(
        (users[0].share_location, users[0].permissions.may_call, users[0].permissions.may_be_called),
        (Some(true), true, false)
    );
}

proptest! {
    #![proptest_config(crate::testing::seeded(1000))]

    #[test]
    fn what_is_read_from_a_damaged_file_survives_an_export(bytes in crate::testing::damaged(CLEAN.as_bytes())) {
        if let Ok(entries) = parsed::<Alias>(&bytes) {
            prop_assert_eq!(parsed::<Alias>(&write(entries.clone())), Ok(entries));
        }
    }
}
