//! SET and RESET, which change how the session's later statements run.

use std::collections::BTreeMap;

use super::configuration::{KeyEffect, SessionConfiguration, TIME_ZONE};
use super::listing::map_as_rows;
use super::output::{Output, StatementReport};
use super::session::Session;
use crate::error::{HasWarnings, Result, bail, warning};
use crate::expr::tokens::TokenCursor;

impl Session {
    pub(super) async fn set(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.is_done() {
            return map_as_rows("key", "value", self.configuration.values());
        }
        if cursor.eat("TIME ZONE LOCAL") {
            cursor.finish()?;
            return self.reset_key(TIME_ZONE);
        }
        if cursor.eat("TIME ZONE") {
            let zone = if cursor.eat("INTERVAL") {
                parse_offset(cursor)?
            } else {
                cursor.string()?
            };
            cursor.finish()?;
            return self.set_key(TIME_ZONE, &zone);
        }
        let text = cursor.rest()?;
        if let Some((key, value)) = text.split_once('=') {
            return self.set_key(parse_key(key)?, unquote(value));
        }
        let key = parse_key(text)?;
        let value = self.configuration.get(key, &self.catalog.options.settings);
        let value = value.unwrap_or_else(|| "<undefined>".to_owned());
        map_as_rows("key", "value", &BTreeMap::from([(key.to_owned(), value)]))
    }

    pub(super) async fn reset(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if !cursor.is_done() {
            return self.reset_key(parse_key(cursor.rest()?)?);
        }
        self.reconfigure(SessionConfiguration::default());
        Ok(Output::done("Reset every setting."))
    }

    fn set_key(&mut self, key: &str, value: &str) -> Result<Output> {
        let mut configuration = self.configuration.clone();
        let effect = configuration.set(key, value)?;
        self.reconfigure(configuration);
        let mut report = StatementReport::new(format!("Set {key}."));
        if effect == KeyEffect::None {
            report.warn(warning!(
                NoEffect,
                "this setting of {key} has no effect here"
            ));
        }
        Ok(Output::Done(report))
    }

    fn reset_key(&mut self, key: &str) -> Result<Output> {
        self.reconfigure(self.configuration.without(key)?);
        Ok(Output::done(format!("Reset {key}.")))
    }

    fn reconfigure(&mut self, configuration: SessionConfiguration) {
        self.catalog.configure(configuration.overrides.clone());
        self.configuration = configuration;
    }
}

fn parse_key(text: &str) -> Result<&str> {
    let key = unquote(text);
    let is_allowed = |c: char| c.is_alphanumeric() || "._-:".contains(c);
    if !key.starts_with(char::is_alphabetic) || !key.chars().all(is_allowed) {
        bail!(
            InvalidInput,
            "expected SET key = value, SET key or SET TIME ZONE 'zone'"
        );
    }
    Ok(key)
}

fn unquote(text: &str) -> &str {
    let text = text.trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    ['\'', '"', '`']
        .into_iter()
        .find_map(inside)
        .unwrap_or(text)
}

/// `'-08:00' HOUR TO MINUTE` or `n HOURS [m MINUTES]`, as a zone's name.
fn parse_offset(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let mut minutes = 0i64;
    loop {
        let amount = cursor.string().or_else(|_| cursor.number())?;
        let (hours, past_hour) = amount.split_once(':').unwrap_or((&amount, ""));
        let Ok(count) = hours.parse::<i16>().map(i64::from) else {
            bail!(InvalidInput, "{amount} is not a whole number");
        };
        if cursor.eat("HOUR TO MINUTE") || cursor.eat("HOUR TO SECOND") {
            let sign = if amount.starts_with('-') { '-' } else { '+' };
            let past_hour = past_hour.trim_end_matches(":00");
            return Ok(format!("{sign}{:02}:{past_hour}", count.abs()));
        } else if past_hour.is_empty() && (cursor.eat("HOURS") || cursor.eat("HOUR")) {
            minutes += count * 60;
        } else if past_hour.is_empty() && (cursor.eat("MINUTES") || cursor.eat("MINUTE")) {
            minutes += count;
        } else {
            return Err(cursor.expected("HOURS, MINUTES or HOUR TO MINUTE"));
        }
        if cursor.is_done() {
            let sign = if minutes < 0 { '-' } else { '+' };
            let size = minutes.abs();
            return Ok(format!("{sign}{:02}:{:02}", size / 60, size % 60));
        }
    }
}
