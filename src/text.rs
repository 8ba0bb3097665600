//! Text files as people save them.

use crate::units::{MIB, show_name, show_size};
use anyhow::{Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Deserialize, Deserializer};
use std::io::Read;
use std::path::Path;

/// A hundred times a catalogue of 5,000 clips.
const LARGEST: u64 = 32 * MIB;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in a line feed.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LARGEST + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LARGEST, "it is larger than {}, which is the limit", show_size(LARGEST));
    decode(&bytes)
}

/// An error names its line.
pub fn toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        anyhow!(
            "line {}: {}",
            line_at(text, error.span().map_or(0, |span| span.start)),
            show_name(error.message().as_bytes())
        )
    })
}

/// Reads a keyword in whichever case it is written.
pub fn any_case<'de, D: Deserializer<'de>, T: Deserialize<'de>>(word: D) -> Result<T, D::Error> {
    let word = toml::Value::String(String::deserialize(word)?.to_lowercase());
    T::deserialize(word).map_err(|error| serde::de::Error::custom(error.message()))
}

pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

fn decode(bytes: &[u8]) -> Result<String> {
    let unmarked = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let (text, is_garbled) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // Code pages cannot be told apart, and a wrong guess would name the wrong files.
    match text.lines().position(|line| line.contains('\0') || is_garbled && line.contains('\u{fffd}')) {
        Some(line) => bail!("line {} is not UTF-8 or UTF-16 text; save the file as UTF-8", line + 1),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_make_no_difference_and_a_code_page_is_refused() {
        let wide =
            |text: &str, order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
        for bytes in [
            "\u{feff}a\r\né\r".into(),
            wide("\u{feff}a\r\né\n", u16::to_be_bytes),
            wide("a\né\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a\né\n");
        }
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().to_string().contains("line 2"));
    }
}
