//! What a statement's words say about how to print its result.

use sqlparser::dialect::MySqlDialect;
use sqlparser::tokenizer::{Token, Tokenizer};

use crate::screen::RowLimit;

/// The tokens of a statement that are outside any brackets.
pub struct StatementWords(Vec<Token>);

impl StatementWords {
    pub fn new(statement: &str) -> Self {
        // This dialect quotes strings and names as Spark does.
        let tokens = Tokenizer::new(&MySqlDialect {}, statement).tokenize();
        let mut depth = 0;
        let mut outermost = Vec::new();
        for token in tokens.unwrap_or_default() {
            match token {
                Token::LParen => depth += 1,
                Token::RParen => depth -= 1,
                Token::Whitespace(_) => {}
                token if depth == 0 => outermost.push(token),
                _ => {}
            }
        }
        Self(outermost)
    }

    pub fn start_with(&self, keywords: &str) -> bool {
        let mut tokens = self.0.iter();
        keywords
            .split(' ')
            .all(|keyword| tokens.next().is_some_and(|it| is_keyword(it, keyword)))
    }

    /// Whether the statement is sure to give rows, if it succeeds.
    pub fn lists_rows(&self) -> bool {
        let starts_with_any = |words: &str| words.split(' ').any(|word| self.start_with(word));
        let has = |keyword| self.0.iter().any(|token| is_keyword(token, keyword));
        if self.start_with("WITH") {
            !["INSERT", "UPDATE", "DELETE", "MERGE"].into_iter().any(has)
        } else if self.start_with("SET") {
            !self.start_with("SET TIME ZONE") && self.0.iter().all(is_part_of_key)
        } else if starts_with_any("VACUUM FSCK") {
            has("DRY") && has("RUN")
        } else {
            // A query in brackets has no words outside them.
            self.0.is_empty() || starts_with_any("SELECT VALUES EXPLAIN SHOW DESCRIBE DESC")
        }
    }

    pub fn row_limit(&self) -> RowLimit {
        let limit = self.0.windows(2).find(|pair| {
            is_keyword(&pair[0], "LIMIT")
                && (matches!(pair[1], Token::Number(..)) || is_keyword(&pair[1], "ALL"))
        });
        RowLimit::of(limit)
    }
}

fn is_part_of_key(token: &Token) -> bool {
    matches!(token, Token::Word(_) | Token::Period)
}

fn is_keyword(token: &Token, keyword: &str) -> bool {
    matches!(token, Token::Word(word) if word.value.eq_ignore_ascii_case(keyword))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_outermost_limit_counts() {
        let has_limit = |sql| StatementWords::new(sql).row_limit() == RowLimit::Given;
        assert!(has_limit("SELECT 'it\\'s' FROM t limit /* many */ 500"));
        assert!(has_limit("SELECT * FROM (SELECT 1) LIMIT ALL"));
        assert!(!has_limit("SELECT * FROM (SELECT * FROM t LIMIT 500)"));
        assert!(!has_limit("SELECT limit, 'LIMIT 5' FROM t -- LIMIT 5"));
    }
}
