//! Reduces a failing case by editing the choices that generated it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::check::{Verdict, check};
use super::database::{Database, Sessions};
use super::run::run;
use super::statement::Statement;
use super::tape::{Part, Tape};
use crate::property::campaign::seeds;
use crate::property::check::{Failure, Fault};
use crate::support::Mode;

/// How long one pass over the query, or over the database, may take. A long run hurries on.
fn patience() -> Duration {
    Duration::from_secs(if seeds(1).count() > 1 { 1 } else { 20 })
}

/// What stays the same while a failure shrinks: its fault and, for an error, how that begins.
pub fn symptom(failure: &Failure) -> String {
    match failure.fault {
        Fault::NewError | Fault::InternalError => {
            format!("{:?}: {}", failure.fault, gist(&failure.detail))
        }
        fault => format!("{fault:?}"),
    }
}

/// The first words of an error, without the names and numbers in them.
pub fn gist(error: &str) -> String {
    let is_word = |word: &&str| word.len() > 2 && word.chars().all(char::is_alphabetic);
    let words = error.split([' ', ':', '\n']).filter(is_word);
    words.take(6).collect::<Vec<_>>().join(" ")
}

/// A script that still shows `failure`, from the choices behind its database and its statement.
pub async fn shrink(mut tables: Part, mut query: Part, mut failure: Failure) -> String {
    let (mut database, _) = Tape::replay(tables.clone(), Database::generate);
    let write = |tape: &Tape, database: &Database| Statement::generate(tape, database);
    let (mut statement, _) = Tape::replay(query.clone(), |tape| write(tape, &database));
    // Smaller tables let more of the query go, and a smaller query lets more of the tables go.
    for _ in 0..3 {
        let sessions = database.open().await.expect("it has opened before");
        let generate = |tape: &Tape| write(tape, &database);
        let fails = async |smaller: &Statement| recurs(&sessions, smaller, &mut failure).await;
        minimize(
            &mut query,
            &mut statement,
            generate,
            Statement::script,
            fails,
        )
        .await;

        let fails = async |smaller: &Database| match smaller.open().await {
            Ok(sessions) => recurs(&sessions, &statement, &mut failure).await,
            Err(_) => false,
        };
        minimize(
            &mut tables,
            &mut database,
            Database::generate,
            Database::script,
            fails,
        )
        .await;
    }
    let force = match failure.mode {
        Mode::Forced => "SET eager.force = true;\n",
        Mode::Stock | Mode::Default => "",
    };
    let (database, statement) = (database.script(), statement.script());
    format!("{database}{force}{statement}\n/* {} */", failure.detail)
}

/// Whether the statement has the symptom of `failure`, which is then updated to describe it.
async fn recurs(sessions: &Sessions, statement: &Statement, failure: &mut Failure) -> bool {
    let Ok(expected) = run(&sessions.get(Mode::Stock), statement).await else {
        return false;
    };
    match check(sessions, statement, failure.mode, &expected).await {
        Verdict::Failed(again) if symptom(&again) == symptom(failure) => {
            *failure = again;
            true
        }
        _ => false,
    }
}

/// Keeps each edit of `choices` that gives `value` a shorter script and still `fails`.
async fn minimize<T>(
    choices: &mut Part,
    value: &mut T,
    generate: impl Fn(&Tape) -> T,
    script: fn(&T) -> String,
    mut fails: impl AsyncFnMut(&T) -> bool,
) {
    let size = |value: &T| {
        let script = script(value);
        (script.len(), script)
    };
    let (start, mut tried) = (Instant::now(), HashSet::new());
    'improved: loop {
        let candidates = edits(choices)
            .into_iter()
            .map(|edit| Tape::replay(edit, &generate));
        let mut candidates: Vec<_> = candidates.collect();
        candidates.sort_by_cached_key(|(candidate, _)| size(candidate));
        for (candidate, used) in candidates {
            if size(&candidate) >= size(value) || start.elapsed() > patience() {
                break;
            }
            if tried.insert(script(&candidate)) && fails(&candidate).await {
                (*value, *choices) = (candidate, used);
                continue 'improved;
            }
        }
        return;
    }
}

/// Each way to simplify `part` by one step.
fn edits(part: &Part) -> Vec<Part> {
    let edited = |edit: &dyn Fn(&mut Part)| {
        let mut copy = part.clone();
        edit(&mut copy);
        copy
    };
    let mut all: Vec<_> = namesakes_within(part, part.label)
        .into_iter()
        .cloned()
        .collect();
    for (position, &number) in part.numbers.iter().enumerate() {
        let lower = [0, number / 2, number * 3 / 4]
            .into_iter()
            .filter(|&lower| lower < number);
        all.extend(lower.map(|lower| edited(&|part| part.numbers[position] = lower)));
    }
    for position in 0..part.names.len() {
        all.push(edited(&|part| part.names[position].clear()));
    }
    for (position, child) in part.parts.iter().enumerate() {
        all.push(edited(&|part| drop(part.parts.remove(position))));
        for child in edits(child) {
            all.push(edited(&|part| part.parts[position] = child.clone()));
        }
    }
    all
}

/// The nearest parts below `part` that have the given label.
fn namesakes_within<'a>(part: &'a Part, label: &str) -> Vec<&'a Part> {
    let nearest = |child: &'a Part| match child.label == label {
        true => vec![child],
        false => namesakes_within(child, label),
    };
    part.parts.iter().flat_map(nearest).collect()
}
