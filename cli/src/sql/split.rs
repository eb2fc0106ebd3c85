//! Cuts a script into statements without parsing them, so that one bad statement leaves the
//! others usable.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

#[derive(Clone, Debug)]
pub struct Statement {
    /// The SQL, without the comments before it or the semicolon after it.
    pub text: String,
    pub line: usize,
    column: usize,
}

impl Statement {
    /// The text behind as much blank space as precedes it in its file, so that the positions in
    /// a syntax error are the file's.
    pub fn in_place(&self) -> String {
        "\n".repeat(self.line - 1) + &" ".repeat(self.column - 1) + &self.text
    }

    /// The first word, in upper case.
    pub fn keyword(&self) -> String {
        let mut words = self.text.split(|c: char| !c.is_alphabetic());
        words.next().unwrap_or_default().to_uppercase()
    }
}

pub fn split(text: &str) -> Vec<Statement> {
    let (tokens, unread) = tokenize(text);
    let mut cursor = Cursor::new(text);
    let mut statements = Vec::new();
    let mut cut = |start: Location, end: Option<Location>| {
        let from = cursor.offset_of(start);
        let to = end.map_or(text.len(), |end| cursor.offset_of(end));
        statements.push(Statement {
            text: text[from..to].trim_end().to_owned(),
            line: start.line as usize,
            column: start.column as usize,
        });
    };

    let mut start = None;
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::Whitespace(_) => {}
            Token::SemiColon => {
                if let Some(start) = start.take() {
                    cut(start, Some(span.start));
                }
            }
            _ => start = start.or(Some(span.start)),
        }
    }
    // After an unclosed quote or comment the rest is one statement, which the parser will refuse.
    if let Some(start) = start.or(unread) {
        cut(start, None);
    }
    statements
}

/// The first line on which `wanted` appears outside a comment.
pub fn first_line_with(text: &str, wanted: char) -> Option<u64> {
    let (tokens, unread) = tokenize(text);
    let found = tokens.iter().find(|TokenWithSpan { token, .. }| {
        !matches!(token, Token::Whitespace(_)) && token.to_string().contains(wanted)
    });
    let in_unread =
        unread.filter(|&start| text[Cursor::new(text).offset_of(start)..].contains(wanted));
    found
        .map(|token| token.span.start)
        .or(in_unread)
        .map(|start| start.line)
}

/// The tokens, and the place from which the text could not be read, if there is one.
fn tokenize(text: &str) -> (Vec<TokenWithSpan>, Option<Location>) {
    let mut tokens = Vec::new();
    let result = Tokenizer::new(&GenericDialect, text).tokenize_with_location_into_buf(&mut tokens);
    let end = tokens
        .last()
        .map_or(Location::new(1, 1), |token| token.span.end);
    (tokens, result.is_err().then_some(end))
}

/// Turns lines and columns, asked for in ascending order, into byte offsets.
struct Cursor<'a> {
    rest: std::str::CharIndices<'a>,
    at: Location,
}

impl<'a> Cursor<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            rest: text.char_indices(),
            at: Location::new(1, 1),
        }
    }

    fn offset_of(&mut self, location: Location) -> usize {
        while self.at < location {
            match self.rest.next() {
                Some((_, '\n')) => self.at = Location::new(self.at.line + 1, 1),
                Some(_) => self.at.column += 1,
                None => break,
            }
        }
        self.rest.offset()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(script: &str) -> Vec<String> {
        split(script)
            .into_iter()
            .map(|statement| statement.text)
            .collect()
    }

    #[test]
    fn ignores_semicolons_in_quotes_and_comments() {
        let first = "SELECT 'é;''', \"a;b\", $$;$$ /* ; */ -- it's; fine\nFROM t";
        assert_eq!(texts(&format!("{first}; SELECT 2")), [first, "SELECT 2"]);
    }

    #[test]
    fn skips_empty_statements_and_comments_between_statements() {
        assert_eq!(
            texts("-- head\n;;SELECT 1;\n/* tail */ ;\n-- end"),
            ["SELECT 1"]
        );
        assert!(texts("-- nothing\n").is_empty());
    }

    #[test]
    fn keeps_the_statements_before_an_unclosed_quote() {
        assert_eq!(
            texts("SELECT 1; SELECT 'a; SELECT 2"),
            ["SELECT 1", "SELECT 'a; SELECT 2"]
        );
        assert_eq!(texts("SELECT 1; /* open"), ["SELECT 1", "/* open"]);
    }

    #[test]
    fn remembers_where_a_statement_starts() {
        let statements = split("SELECT 1;\n-- note\n  explain SELECT 2;");
        assert_eq!(statements[1].line, 3);
        assert_eq!(statements[1].in_place(), "\n\n  explain SELECT 2");
        assert_eq!(statements[1].keyword(), "EXPLAIN");
    }
}
