//! Lets a cast name a struct, map or array type, for which sqlparser has no rule in our dialect.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::Result;
use crate::expr::ddl;
use crate::expr::tokens::TokenCursor;

const NESTED_TYPE_STARTS: [&str; 3] = ["struct <", "map <", "array <"];

/// The `tokens` of `text`, with each nested type after `AS` or `::` joined into one word. sqlparser
/// passes that on as the name of a type.
pub(super) fn join_nested_types(
    text: &str,
    tokens: Vec<TokenWithSpan>,
) -> Result<Vec<TokenWithSpan>> {
    if !tokens
        .iter()
        .any(|next| matches!(next.token, Token::Gt | Token::ShiftRight))
    {
        return Ok(tokens);
    }
    let mut cursor = TokenCursor::new(text)?;
    let mut joined = Vec::with_capacity(tokens.len());
    let mut follows_cast = false;
    for (position, mut next) in tokens.into_iter().enumerate() {
        if position < cursor.position {
            continue;
        }
        if follows_cast && NESTED_TYPE_STARTS.iter().any(|start| cursor.next_is(start)) {
            let data_type = ddl::declared_type(&mut cursor)?.data_type;
            next.token = Token::make_word(&data_type.to_string(), None);
            follows_cast = false;
        } else {
            follows_cast = cursor.next_is("AS") || next.token == Token::DoubleColon;
            cursor.position += 1;
        }
        joined.push(next);
    }
    Ok(joined)
}
