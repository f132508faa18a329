//! Java's named sets of characters, such as `\d` and `\p{Alpha}`, as classes of the `regex` crate.

/// Whether a rule knows only ASCII, as Java's do by default, or all of Unicode.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repertoire {
    Ascii,
    Unicode,
}

/// Java's names, which in lower case are also the crate's for the same ASCII characters.
const POSIX_CLASSES: [&str; 13] = [
    "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank",
    "Cntrl", "XDigit", "Space",
];

/// Names that follow `Is` and mean something else to the crate.
const OTHER_MEANINGS: [&str; 6] = ["alnum", "blank", "graph", "print", "hexdigit", "hex_digit"];

/// `\d`, `\w`, `\s`, `\h` or `\v` by its letter, which in upper case means the complement.
pub(super) fn shorthand(letter: char, repertoire: Repertoire) -> Option<String> {
    let members = match (letter.to_ascii_lowercase(), repertoire) {
        ('d', Repertoire::Ascii) => "0-9",
        ('w', Repertoire::Ascii) => "0-9A-Za-z_",
        ('s', Repertoire::Ascii) => r"\t-\r\x20",
        ('d', Repertoire::Unicode) => r"\d",
        ('w', Repertoire::Unicode) => r"\w",
        ('s', Repertoire::Unicode) => r"\s",
        ('h', _) => r"\t\x20\xA0\u1680\u180E\u2000-\u200A\u202F\u205F\u3000",
        ('v', _) => r"\n-\r\x85\u2028\u2029",
        _ => return None,
    };
    let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
    Some(format!("[{negation}{members}]"))
}

/// The members of `\p{name}`, to go between brackets. `None` if the crate has no such set.
pub(super) fn property(name: &str, repertoire: Repertoire) -> Option<String> {
    if POSIX_CLASSES.contains(&name) {
        let members = format!("[:{}:]", name.to_ascii_lowercase());
        return (repertoire == Repertoire::Ascii).then_some(members);
    }
    let unicode_name = match (name.split_once('='), name.strip_prefix("Is")) {
        (Some(("sc" | "script" | "gc" | "general_category", value)), _) => value,
        (None, Some(rest)) if !OTHER_MEANINGS.contains(&rest.to_lowercase().as_str()) => rest,
        // A general category, such as `Lu`.
        (None, None) if name.len() <= 2 => name,
        _ => return None,
    };
    let members = format!(r"\p{{{unicode_name}}}");
    regex::Regex::new(&members).is_ok().then_some(members)
}

/// The property that `name` stands for where case is ignored.
pub(super) fn without_case(name: &str) -> &str {
    match name {
        "Lower" | "Upper" => "Alpha",
        "Lu" | "Ll" | "Lt" | "IsLu" | "IsLl" | "IsLt" => "LC",
        "IsLowercase" | "IsUppercase" | "IsLower" | "IsUpper" => "IsCased",
        other => other,
    }
}
