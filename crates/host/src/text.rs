//! Text as people save it, and text that is safe to show them.

use zeroize::Zeroizing;

/// The bytes are neither UTF-8 nor UTF-16.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16 text; save it as UTF-8")]
pub struct NotText {
    line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every kind of line end into `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<Zeroizing<String>, NotText> {
    let decoded = match bytes {
        // Our files start with ASCII, so a zero in the first pair gives UTF-16 away when there is no mark.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // Files from DOS tools may end in Ctrl-Z.
    let body = decoded.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    let unix = Zeroizing::new(body.replace("\r\n", "\n"));
    Ok(Zeroizing::new(unix.replace('\r', "\n")))
}

/// Escapes control and direction-changing characters, so that the text cannot steer a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_steering(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The same JSON, with escapes for the characters that [`printable`] hides and JSON allows.
pub fn printable_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for character in json.chars() {
        // Outside its strings, JSON has no character past the tilde.
        if character > '~' && is_steering(character) {
            shown.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    shown
}

fn is_steering(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn utf8(bytes: &[u8]) -> Result<Zeroizing<String>, NotText> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(Zeroizing::new(text.to_owned())),
        Err(error) => Err(not_text_after(&bytes[..error.valid_up_to()])),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Zeroizing<String>, NotText> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = character.map_err(|_| not_text_after(text.as_bytes()))?;
        text.push(character);
    }
    // `echo >>` adds a single-byte line end to any file.
    if !rest.iter().all(u8::is_ascii_whitespace) {
        return Err(not_text_after(text.as_bytes()));
    }
    Ok(text)
}

fn not_text_after(readable: &[u8]) -> NotText {
    NotText { line: 1 + readable.iter().filter(|&&byte| byte == b'\n').count() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
        for saved in ["a ü\nb\n", "a ü\r\nb\r\n", "a ü\rb\r", "\u{feff}a ü\r\nb\r\n", "a ü\r\nb\r\n\u{1a}"] {
            for bytes in [saved.as_bytes().to_vec(), little(saved), big(saved)] {
                assert_eq!(decode_text(&bytes).unwrap().as_str(), "a ü\nb\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode_text(b"a\nb\xfc\n"), Err(NotText { line: 2 }));
    }

    #[test]
    fn control_characters_are_shown_as_escapes() {
        assert_eq!(printable("ü\u{1b}[2J\n\u{202e}"), r"ü\u{1b}[2J\n\u{202e}");
    }
}
