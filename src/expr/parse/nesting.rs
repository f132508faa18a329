//! Measures how deep tokens nest, before sqlparser sees them.
//!
//! sqlparser has a limit of its own, but on reaching it in a NOT, a CASE or a CAST, it tries that
//! word again as a name. That hides the cause, and doubles the time with each level. Some of its
//! rules also recurse with no limit. So this pass refuses whatever is clearly too deep, and
//! `convert` applies the exact limit to the rest.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{MAX_DEPTH, too_deep};
use crate::error::Result;
use crate::expr::dialect::keyword;

/// A query has brackets around its expressions, and a number may have a sign.
const MAX_TOKEN_DEPTH: usize = MAX_DEPTH + 8;
/// sqlparser takes a level for each precedence, so its own limit is never the first to be met.
pub(super) const PARSER_DEPTH: usize = 32 * MAX_TOKEN_DEPTH;
/// Our dialect copies the left operand of these operators, so a chain of them takes quadratic time.
const MAX_COPYING_OPERATORS: usize = 4 * MAX_DEPTH;

const BASE_STACK: usize = 1 << 20;
const STACK_PER_LEVEL: usize = 128 << 10;
/// sqlparser builds a chain of operators as a tree that is as deep as the chain is long. Dropping
/// it recurses, and so does copying it.
const STACK_PER_CHAINED_TOKEN: usize = 512;
const STACK_PER_COPIED_TOKEN: usize = 16 << 10;

/// The stack that parsing `tokens` may take. Fails if they are clearly too deep.
pub(super) fn stack_to_parse(tokens: &[TokenWithSpan]) -> Result<usize> {
    let mut walk = NestingWalk::default();
    for position in 0..tokens.len() {
        walk.step(tokens, position);
        if walk.max_depth > MAX_TOKEN_DEPTH || walk.operand.copies > MAX_COPYING_OPERATORS {
            return Err(too_deep());
        }
    }
    Ok(BASE_STACK
        + walk.max_depth * STACK_PER_LEVEL
        + walk.max_copied_tokens * STACK_PER_COPIED_TOKEN
        + chained_tokens(tokens) * STACK_PER_CHAINED_TOKEN)
}

/// How many of the tokens can deepen a tree: all but the constants of lists, and their commas.
pub fn chained_tokens(tokens: &[TokenWithSpan]) -> usize {
    let is_constant = |item: &[TokenWithSpan]| match item {
        [value] => is_literal(&value.token),
        [sign, value] => sign.token == Token::Minus && is_literal(&value.token),
        _ => false,
    };
    tokens
        .split(|next| matches!(next.token, Token::Comma))
        .filter(|item| !is_constant(item))
        .map(|item| item.len() + 1)
        .sum()
}

fn is_literal(token: &Token) -> bool {
    matches!(
        token,
        Token::Number(..) | Token::SingleQuotedString(_) | Token::DoubleQuotedString(_)
    )
}

#[derive(Default)]
struct NestingWalk {
    /// The open brackets and CASEs, outermost first.
    enclosures: Vec<Enclosure>,
    operand: OpenOperand,
    /// The signs in a row, or the dots of one name, that have just been passed.
    signs: usize,
    max_depth: usize,
    /// The length of the longest operand that is copied.
    max_copied_tokens: usize,
}

struct Enclosure {
    closer: Closer,
    /// The operand of which it is a part.
    outer: OpenOperand,
}

#[derive(Clone, Copy, PartialEq)]
enum Closer {
    Bracket,
    End,
}

/// The tokens since the last comma, AND, OR or the like.
#[derive(Default)]
struct OpenOperand {
    /// The position of the first.
    start: usize,
    /// The levels around them.
    depth: usize,
    /// The operators among them that take all the rest, as NOT does.
    prefixes: usize,
    /// The CASEs that have no WHEN yet. Until then, one may be a column.
    cases: usize,
    copies: usize,
    /// Whether the next AND is a BETWEEN's.
    is_in_between: bool,
}

impl NestingWalk {
    fn step(&mut self, tokens: &[TokenWithSpan], position: usize) {
        let token = &tokens[position].token;
        let next = tokens.get(position + 1);
        let next = next.map_or(&Token::EOF, |next| &next.token);
        let signs = std::mem::take(&mut self.signs);
        match (token, keyword(token), next) {
            (Token::LParen | Token::LBracket, ..) => self.open(Closer::Bracket, position, signs),
            (Token::RParen | Token::RBracket, ..) => {
                while self.close(Closer::End) {}
                self.close(Closer::Bracket);
            }
            (_, Keyword::CASE, _) => self.operand.cases += 1,
            (_, Keyword::WHEN, _) if self.operand.cases > 0 => {
                self.operand.cases -= 1;
                self.open(Closer::End, position, 0);
            }
            (_, Keyword::END, _) => {
                self.close(Closer::End);
            }
            (_, Keyword::BETWEEN, _) => self.operand.is_in_between = true,
            (_, Keyword::AND, _) if self.operand.is_in_between => {
                self.operand.is_in_between = false;
            }
            (Token::Comma, ..)
            | (_, Keyword::AND | Keyword::OR | Keyword::SELECT | Keyword::ON, _)
            | (_, Keyword::WHEN | Keyword::THEN | Keyword::ELSE, _) => {
                self.operand = OpenOperand::at(position, self.operand.depth);
            }
            (_, Keyword::DIV | Keyword::DISTINCT, _)
            | (Token::ShiftRight, _, Token::Gt)
            | (Token::ExclamationMark, _, Token::Gt | Token::Lt) => {
                self.operand.copies += 1;
                let copied = chained_tokens(&tokens[self.operand.start..position]);
                self.max_copied_tokens = self.max_copied_tokens.max(copied);
            }
            (_, Keyword::NOT, _) if keyword(next) == Keyword::IN => {}
            (Token::ExclamationMark | Token::Arrow, ..)
            | (_, Keyword::NOT, _)
            | (_, Keyword::ARRAY, Token::Lt) => self.operand.prefixes += 1,
            (Token::Minus | Token::Plus | Token::Tilde | Token::Period, ..)
            | (_, Keyword::INTERVAL, _) => self.signs = signs + 1,
            (Token::Word(_), _, Token::Period) => self.signs = signs,
            _ => {}
        }
        self.max_depth = self.max_depth.max(self.operand.inner_depth() + self.signs);
    }

    fn open(&mut self, closer: Closer, position: usize, signs: usize) {
        let inner = OpenOperand::at(position, self.operand.inner_depth() + signs + 1);
        let outer = std::mem::replace(&mut self.operand, inner);
        self.enclosures.push(Enclosure { closer, outer });
    }

    /// Ends the innermost enclosure if it waits for `closer`, and says whether it did.
    fn close(&mut self, closer: Closer) -> bool {
        let Some(closed) = self.enclosures.pop_if(|open| open.closer == closer) else {
            return false;
        };
        self.operand = closed.outer;
        true
    }
}

impl OpenOperand {
    fn at(start: usize, depth: usize) -> Self {
        Self {
            start,
            depth,
            ..Self::default()
        }
    }

    /// The levels around the next token.
    fn inner_depth(&self) -> usize {
        self.depth + self.prefixes + self.cases
    }
}
