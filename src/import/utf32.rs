//! UTF-32, which encoding_rs leaves out because the web does.

const UNIT_BYTES: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Utf32 {
    LittleEndian,
    BigEndian,
}

impl Utf32 {
    pub const BOM_BYTES: usize = UNIT_BYTES;

    pub fn for_bom(start: &[u8]) -> Option<Self> {
        match start {
            [0xff, 0xfe, 0, 0, ..] => Some(Self::LittleEndian),
            [0, 0, 0xfe, 0xff, ..] => Some(Self::BigEndian),
            _ => None,
        }
    }

    /// A label that names no byte order leaves it to the text's `start`.
    pub fn for_label(label: &str, start: &[u8]) -> Option<Self> {
        let label = label.trim().to_ascii_lowercase().replace(['-', '_'], "");
        match label.as_str() {
            "utf32le" => Some(Self::LittleEndian),
            "utf32be" => Some(Self::BigEndian),
            "utf32" => Some(Self::guess(start).unwrap_or(Self::BigEndian)),
            _ => None,
        }
    }

    /// Few runs of four bytes are characters, so a text that is all such runs is UTF-32.
    pub fn guess(start: &[u8]) -> Option<Self> {
        let (units, _) = start.as_chunks::<UNIT_BYTES>();
        let has_characters = units.iter().any(|unit| *unit != [0; UNIT_BYTES]);
        [Self::LittleEndian, Self::BigEndian]
            .into_iter()
            .find(|order| has_characters && units.iter().all(|unit| order.char(*unit).is_some()))
    }

    /// Appends the characters up to the first that is invalid or cut, and returns the other bytes.
    pub fn decode<'a>(self, bytes: &'a [u8], text: &mut String) -> &'a [u8] {
        let mut rest = bytes;
        while let Some((unit, after)) = rest.split_first_chunk()
            && let Some(character) = self.char(*unit)
        {
            text.push(character);
            rest = after;
        }
        rest
    }

    /// Whether `rest`, which [`Self::decode`] left, may be the start of a character.
    pub fn is_partial(rest: &[u8]) -> bool {
        rest.len() < UNIT_BYTES
    }

    fn char(self, unit: [u8; UNIT_BYTES]) -> Option<char> {
        char::from_u32(match self {
            Self::LittleEndian => u32::from_le_bytes(unit),
            Self::BigEndian => u32::from_be_bytes(unit),
        })
    }
}
