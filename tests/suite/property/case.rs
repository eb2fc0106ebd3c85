//! One generated query, with all that is needed to run it.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use super::dice::Dice;
use super::tables::Table;
use crate::support::{Mode, execute};

/// `a IS NOT DISTINCT FROM b`, in a form that [`Case::new`] spells out in two ways.
///
/// Stock gives wrong rows for nested null-safe joins, so the oracle gets the long spelling.
pub fn null_safe(a: &str, b: &str) -> String {
    format!("{{{a}~{b}}}")
}

fn spell_null_safe(sql: &str, spell: fn(&str, &str) -> String) -> String {
    let mut pieces = sql.split('{');
    let mut spelled = pieces.next().unwrap_or_default().to_string();
    for piece in pieces {
        let (operands, rest) = piece.split_once('}').expect("a closing brace");
        let (a, b) = operands.split_once('~').expect("two operands");
        spelled += &spell(a, b);
        spelled += rest;
    }
    spelled
}

#[derive(Clone, Debug)]
pub struct Case {
    pub tables: Vec<Table>,
    pub query: String,
    /// A query with the same answer, which stock can be trusted with.
    pub oracle: String,
    partitions: usize,
    settings: Vec<String>,
}

impl Case {
    pub fn new(dice: &Dice, tables: Vec<Table>, query: &str) -> Self {
        Self::with_oracle(dice, tables, query, query)
    }

    pub fn with_oracle(dice: &Dice, mut tables: Vec<Table>, query: &str, oracle: &str) -> Self {
        let words: HashSet<_> = query.split(|c: char| !c.is_alphanumeric()).collect();
        tables.retain(|table| words.contains(table.name.as_str()));
        for table in &mut tables {
            table.retain_columns(|name| words.contains(name));
        }
        let partitions = dice.pick(&[1, 1, 3]);
        Self {
            tables,
            query: spell_null_safe(query, |a, b| format!("({a} IS NOT DISTINCT FROM {b})")),
            oracle: spell_null_safe(oracle, |a, b| {
                format!("({a} = {b} OR ({a} IS NULL AND {b} IS NULL))")
            }),
            partitions,
            settings: vec![format!(
                "datafusion.execution.target_partitions = {partitions}"
            )],
        }
    }

    /// Adds `SET {setting}`, with the given probability.
    pub fn maybe_set(mut self, dice: &Dice, probability: f64, setting: &str) -> Self {
        if dice.chance(probability) {
            self.settings.push(setting.to_string());
        }
        self
    }

    fn set_statements(&self, mode: Mode) -> String {
        self.settings
            .iter()
            .filter(|setting| mode != Mode::Stock || !setting.starts_with("eager."))
            .map(|setting| format!("SET {setting};\n"))
            .collect()
    }

    pub async fn session(&self, mode: Mode) -> Result<SessionContext> {
        let ctx = mode.session().await?;
        execute(&ctx, &self.set_statements(mode)).await?;
        for table in &self.tables {
            ctx.register_table(&table.name, Arc::new(table.provider(self.partitions)?))?;
        }
        Ok(ctx)
    }

    /// The case as SQL that needs nothing else.
    pub fn script(&self, mode: Mode) -> String {
        let tables: String = self.tables.iter().map(Table::script).collect();
        let settings = self.set_statements(mode);
        let force = match mode {
            Mode::Forced => "SET eager.force = true;\n",
            Mode::Stock | Mode::Default => "",
        };
        format!("{tables}{settings}{force}{};", self.query)
    }
}
