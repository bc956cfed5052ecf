//! A number as its cell shows it (ECMA-376 part 1, 18.8.31). A format can put digits before a telephone number, and
//! its user then believes that they are there.

/// A spreadsheet keeps 15 digits of a number, and turns the rest into zeros.
const FIRST_INEXACT: f64 = 1e15;

/// Stands between a number and a format that cannot be applied to it, so that no column takes the cell.
const UNREAD: &str = " in the cell format ";

enum Piece {
    /// `0` is padded, and `#` and `?` are not.
    Digit {
        is_padded: bool,
    },
    Literal(char),
}

pub fn shown(number: f64, format: &str) -> String {
    if number.abs() >= FIRST_INEXACT {
        return format!("{number:E}");
    }
    if number.fract() != 0.0 || number < 0.0 || ["", "general", "@"].contains(&format.to_lowercase().as_str()) {
        return number.to_string();
    }
    let Some(pieces) = pieces(format) else { return format!("{number}{UNREAD}{format}") };
    let (mut digits, mut text) = (number.to_string(), Vec::new());
    let first_digit = pieces.iter().position(|piece| matches!(piece, Piece::Digit { .. }));
    for (place, piece) in pieces.iter().enumerate().rev() {
        match piece {
            Piece::Literal(letter) => text.push(*letter),
            Piece::Digit { is_padded } => text.extend(digits.pop().or(is_padded.then_some('0'))),
        }
        if Some(place) == first_digit {
            text.extend(digits.drain(..).rev());
        }
    }
    text.into_iter().rev().collect::<String>().trim().to_owned()
}

pub fn is_unread(text: &str) -> bool {
    text.split_once(UNREAD).is_some_and(|(number, _)| number.parse::<f64>().is_ok())
}

/// A format's last section may put something around a text, as `"0"@` does.
pub fn shown_text(text: String, format: &str) -> String {
    let Some((before, after)) = format.rsplit(';').next().and_then(|section| section.split_once('@')) else {
        return text;
    };
    let literals = |part: &str| -> String {
        let literal = |piece| if let Piece::Literal(letter) = piece { letter } else { '0' };
        pieces(&format!("#{part}")).unwrap_or_default().into_iter().skip(1).map(literal).collect()
    };
    if text.is_empty() { text } else { format!("{}{text}{}", literals(before), literals(after)).trim().to_owned() }
}

/// Of the whole part of a positive number. `None` for what is more than digits and text, such as a condition.
fn pieces(format: &str) -> Option<Vec<Piece>> {
    let (mut letters, mut pieces) = (format.chars(), Vec::new());
    while let Some(letter) = letters.next() {
        match letter {
            '0' | '#' | '?' => pieces.push(Piece::Digit { is_padded: letter == '0' }),
            '"' => pieces.extend(letters.by_ref().take_while(|it| *it != '"').map(Piece::Literal)),
            '\\' => pieces.extend(letters.next().map(Piece::Literal)),
            // Room, and what fills it.
            '_' | '*' => drop(letters.next()),
            // A colour or a locale.
            '[' => drop(
                letters.by_ref().take_while(|it| *it != ']').try_for_each(|it| (!"<=>".contains(it)).then_some(()))?,
            ),
            // Thousands. At the end it would scale the number.
            ',' if letters.as_str().starts_with(['0', '#', '?']) => {}
            // Decimals and an exponent add nothing to a whole number.
            ';' | '.' | 'E' if !letters.as_str().split(';').next()?.contains(['%', ',', '.']) || letter == ';' => break,
            '1'..='9' | ' ' | '-' | '+' | '(' | ')' => pieces.push(Piece::Literal(letter)),
            _ => return None,
        }
    }
    pieces.iter().any(|piece| matches!(piece, Piece::Digit { .. })).then_some(pieces)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_text_is_read_with_what_its_format_adds() {
        for (format, expected) in
            [("@", "33"), ("0.00", "33"), (r#""0"@"#, "033"), (r"\0@\-01", "033-01"), ("#,##0;-0;0;_(@_)", "33")]
        {
            assert_eq!(super::shown_text("33".into(), format), expected, "{format}");
        }
    }

    #[test]
    fn a_number_is_read_with_the_digits_that_its_format_adds() {
        for (number, format, expected) in [
            (3_320_077_701.0, "00000000000", "03320077701"),
            (3_320_077_701.0, r"\0#", "03320077701"),
            (3_320_077_701.0, r#""0"0"#, "03320077701"),
            (4_921_234_501.0, r"000\ 0\-00000\-00", "049 2-12345-01"),
            (43_183_581_230_017.0, "+0", "+43183581230017"),
            (81_230_017.0, "General", "81230017"),
            (81_230_017.0, "#,##0.00_ ;[Red]-#,##0.00", "81230017"),
            (81_230_017.0, "0.00E+00", "81230017"),
            (4.0, "0.0", "4"),
            (0.0, "0", "0"),
            (1.5, "000", "1.5"),
            (7.0, "0%", "7 in the cell format 0%"),
            (7.0, "#,##0,", "7 in the cell format #,##0,"),
            (7.0, "[<=99]00;000", "7 in the cell format [<=99]00;000"),
        ] {
            assert_eq!(super::shown(number, format), expected, "{format}");
        }
    }
}
