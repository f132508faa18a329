//! Java's replacement texts, in which `$1` and `${name}` stand for groups and a backslash escapes.

use super::matcher::{JavaRegex, RegexMatch};
use crate::error::{Context, Result, bail};
use crate::expr::escapes::{take_char, take_number};

/// As in Java, a mistake in `replacement` is an error only if there is a match.
pub(super) fn replace_all(regex: &JavaRegex, text: &str, replacement: &str) -> Result<String> {
    let mut result = String::with_capacity(text.len());
    let mut copied = 0;
    let mut matches = regex.matches(text)?;
    while let Some(found) = matches.next_match()? {
        result.push_str(&text[copied..found.range.start]);
        expand(replacement, &found, &mut result)?;
        copied = found.range.end;
    }
    result.push_str(&text[copied..]);
    Ok(result)
}

fn expand(mut rest: &str, found: &RegexMatch<'_, '_>, result: &mut String) -> Result<()> {
    while let Some(c) = take_char(&mut rest) {
        match c {
            '\\' if rest.is_empty() => bail!(InvalidInput, "the replacement ends in a backslash"),
            '\\' => result.extend(take_char(&mut rest)),
            '$' => {
                let group = take_group(&mut rest, found)
                    .context(|| "a dollar sign in the replacement needs a backslash before it")?;
                result.push_str(group);
            }
            literal => result.push(literal),
        }
    }
    Ok(())
}

/// Consumes what follows a dollar sign. A number takes as many digits as still name a group.
fn take_group<'t>(rest: &mut &str, found: &RegexMatch<'_, 't>) -> Result<&'t str> {
    if let Some((name, after)) = rest.strip_prefix('{').and_then(|name| name.split_once('}')) {
        *rest = after;
        return found.named_group(name);
    }
    let Some(mut number) = take_digit(rest) else {
        bail!(InvalidInput, "no group follows it");
    };
    let mut after = *rest;
    while let Some(digit) = take_digit(&mut after)
        && found.has_group(number * 10 + digit)
    {
        number = number * 10 + digit;
        *rest = after;
    }
    found.group(number)
}

fn take_digit(rest: &mut &str) -> Option<i64> {
    take_number(rest, "", 1, 10).map(i64::from)
}
