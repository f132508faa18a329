//! URLs: their parts as Java's `URI` finds them, and the encoding of forms.

use std::net::{Ipv4Addr, Ipv6Addr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::call::RowArgs;
use super::scalar::Parameter::Text;
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use crate::error::{Result, bail};
use crate::protocol::schema::DataType;

/// What a form escapes. A space becomes a plus sign instead.
const FORM_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'*')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b' ');

const ILLEGAL_IN_URL: &str = "\"<>\\^`{|}";

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["url_encode"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(url_encode(row.text(0)))),
    },
    ScalarFunction {
        names: &["url_decode"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| url_decode(row.text(0))),
    },
    ScalarFunction {
        names: &["parse_url"],
        signature: LastOptional(&[Text, Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.nullable_strings(parse_url),
    },
];

fn url_encode(text: &str) -> String {
    let escaped = utf8_percent_encode(text, FORM_ESCAPED).to_string();
    escaped.replace(' ', "+")
}

fn url_decode(text: &str) -> Result<String> {
    if !has_valid_escapes(text) {
        bail!(
            InvalidInput,
            "'{text:.80}' has a % without two hexadecimal digits"
        );
    }
    let spaced = text.replace('+', " ");
    Ok(percent_decode_str(&spaced).decode_utf8_lossy().into_owned())
}

fn has_valid_escapes(text: &str) -> bool {
    text.split('%').skip(1).all(|after| {
        let digits = after.as_bytes().get(..2);
        digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    })
}

/// `parse_url(url, part[, key])`. The parts keep their escapes.
fn parse_url(row: RowArgs<'_>) -> Result<Option<String>> {
    if row.has(2) && row.text(1) != "QUERY" {
        return Ok(None);
    }
    let Some(url) = UrlParts::parse(row.text(0)) else {
        bail!(InvalidInput, "'{:.80}' is not a valid URL", row.text(0));
    };
    let server = url.authority.and_then(Server::parse);
    let part = match (row.text(1), url.query) {
        ("QUERY", Some(query)) if row.has(2) => query
            .split('&')
            .find_map(|pair| pair.strip_prefix(row.text(2))?.strip_prefix('=')),
        ("QUERY", query) => query,
        ("FILE", Some(query)) => return Ok(url.path.map(|path| format!("{path}?{query}"))),
        ("FILE" | "PATH", _) => url.path,
        ("PROTOCOL", _) => url.scheme,
        ("REF", _) => url.fragment,
        ("AUTHORITY", _) => url.authority,
        ("HOST", _) => server.map(|server| server.host),
        ("USERINFO", _) => server.and_then(|server| server.user_info),
        _ => None,
    };
    Ok(part.map(str::to_owned))
}

#[derive(Default)]
struct UrlParts<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: Option<&'a str>,
    query: Option<&'a str>,
    fragment: Option<&'a str>,
}

impl<'a> UrlParts<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let is_illegal =
            |c: char| c.is_control() || c.is_whitespace() || ILLEGAL_IN_URL.contains(c);
        if text.contains(is_illegal) || !has_valid_escapes(text) || text.matches('#').count() > 1 {
            return None;
        }
        let mut url = Self::default();
        let mut rest = text;
        url.fragment = take_suffix(&mut rest, '#');
        if let Some((scheme, after)) = rest.split_once(':')
            && !scheme.contains(['/', '?'])
        {
            let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
            if !is_scheme || after.is_empty() {
                return None;
            }
            url.scheme = Some(scheme);
            // Such as `mailto:`, which has no further parts.
            if !after.starts_with('/') {
                return Some(url);
            }
            rest = after;
        }
        url.query = take_suffix(&mut rest, '?');
        if let Some(after) = rest.strip_prefix("//") {
            if after.is_empty() && url.query.is_none() && url.fragment.is_none() {
                return None;
            }
            let (authority, path) = after.split_at(after.find('/').unwrap_or(after.len()));
            if authority.contains(['[', ']']) {
                Server::parse(authority)?;
            }
            url.authority = (!authority.is_empty()).then_some(authority);
            rest = path;
        }
        url.path = Some(rest);
        (!rest.contains(['[', ']'])).then_some(url)
    }
}

/// Cuts `text` at the first `separator`, and gives what followed it.
fn take_suffix<'a>(text: &mut &'a str, separator: char) -> Option<&'a str> {
    let (before, after) = text.split_once(separator)?;
    *text = before;
    Some(after)
}

/// An authority of the form `[user_info@]host[:port]`.
struct Server<'a> {
    user_info: Option<&'a str>,
    host: &'a str,
}

impl<'a> Server<'a> {
    fn parse(authority: &'a str) -> Option<Self> {
        let (user_info, address) = match authority.split_once('@') {
            Some((user_info, address)) => (Some(user_info), address),
            None => (None, authority),
        };
        let host = match address.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => address,
        };
        is_host(host).then_some(Self { user_info, host })
    }
}

fn is_host(host: &str) -> bool {
    if let Some(bracketed) = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        return bracketed.parse::<Ipv6Addr>().is_ok();
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    let ends_in_number = name
        .rsplit_once('.')
        .is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_digit()));
    host.parse::<Ipv4Addr>().is_ok() || (name.split('.').all(is_label) && !ends_in_number)
}
