//! Text files as editors and spreadsheets save them.

/// UTF-8 or UTF-16, with or without a byte-order mark. Other octets become the replacement character.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| "is damaged UTF-16; save it as UTF-8".to_owned())
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes)?,
        // A lone 0xA0 is the no-break space of every Windows code page.
        _ => bytes.utf8_chunks().flat_map(|chunk| [chunk.valid(), replacement(chunk.invalid())]).collect(),
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn replacement(invalid: &[u8]) -> &'static str {
    match invalid {
        [] => "",
        [0xA0] => "\u{A0}",
        _ => "\u{FFFD}",
    }
}
