//! Random choices that are recorded, so that they can be edited and played again.
//!
//! The record is a tree with a part for each clause or expression. An edit to one part leaves the
//! choices of the others in place. A choice that is missing on replay is the first on offer, so
//! generators list the simplest first.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::RangeInclusive;

use crate::property::dice::Dice;

/// The choices behind one piece of a case.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub label: &'static str,
    pub numbers: VecDeque<usize>,
    pub names: VecDeque<String>,
    pub parts: Vec<Part>,
}

/// A part that is being generated.
struct Frame {
    to_replay: Part,
    recorded: Part,
}

pub struct Tape {
    /// The source of new choices, unless old ones are replayed.
    dice: Option<Dice>,
    frames: RefCell<Vec<Frame>>,
}

impl Tape {
    /// What `generate` makes of random choices, and those choices.
    pub fn record<T>(seed: u64, generate: impl FnOnce(&Tape) -> T) -> (T, Part) {
        let (dice, frames) = (Some(Dice::new(seed)), RefCell::default());
        let tape = Self { dice, frames };
        tape.within("", Part::default(), || generate(&tape))
    }

    /// What `generate` makes of the given choices, and those of them that it used.
    pub fn replay<T>(choices: Part, generate: impl FnOnce(&Tape) -> T) -> (T, Part) {
        let (dice, frames) = (None, RefCell::default());
        let tape = Self { dice, frames };
        tape.within("", choices, || generate(&tape))
    }

    fn within<T>(
        &self,
        label: &'static str,
        to_replay: Part,
        make: impl FnOnce() -> T,
    ) -> (T, Part) {
        let recorded = Part {
            label,
            ..Part::default()
        };
        self.frames.borrow_mut().push(Frame {
            to_replay,
            recorded,
        });
        let value = make();
        let frame = self.frames.borrow_mut().pop().expect("pushed above");
        (value, frame.recorded)
    }

    fn frame<T>(&self, edit: impl FnOnce(&mut Frame) -> T) -> T {
        edit(self.frames.borrow_mut().last_mut().expect("an open part"))
    }

    /// Keeps the choices of `make` together. Shrinking may swap parts that have the same label.
    pub fn part<T>(&self, label: &'static str, make: impl FnOnce() -> T) -> T {
        let to_replay = self.frame(|frame| {
            let parts = &mut frame.to_replay.parts;
            let position = parts.iter().position(|part| part.label == label);
            position.map(|position| parts.remove(position))
        });
        let (value, part) = self.within(label, to_replay.unwrap_or_default(), make);
        self.frame(|frame| frame.recorded.parts.push(part));
        value
    }

    fn parts_to_replay(&self, label: &str) -> usize {
        self.frame(|frame| {
            let parts = frame.to_replay.parts.iter();
            parts.filter(|part| part.label == label).count()
        })
    }

    /// A part that is present with the given probability.
    pub fn maybe<T>(
        &self,
        label: &'static str,
        probability: f64,
        make: impl FnOnce() -> T,
    ) -> Option<T> {
        let is_present = match &self.dice {
            Some(dice) => dice.chance(probability),
            None => self.parts_to_replay(label) > 0,
        };
        is_present.then(|| self.part(label, make))
    }

    /// Several parts. Shrinking may leave just one, or none if `count` starts at zero.
    pub fn several<T>(
        &self,
        label: &'static str,
        count: RangeInclusive<usize>,
        mut make: impl FnMut() -> T,
    ) -> Vec<T> {
        let count = match &self.dice {
            Some(dice) => dice.between(count),
            None => (self.parts_to_replay(label)).clamp(1.min(*count.start()), *count.end()),
        };
        (0..count).map(|_| self.part(label, &mut make)).collect()
    }

    /// A number from `roll`. Shrinking may lower it as far as zero.
    pub fn number(&self, roll: impl FnOnce(&Dice) -> usize) -> usize {
        self.frame(|frame| {
            let replayed = frame.to_replay.numbers.pop_front().unwrap_or(0);
            let number = self.dice.as_ref().map_or(replayed, roll);
            frame.recorded.numbers.push_back(number);
            number
        })
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.number(|dice| dice.chance(probability).into()) > 0
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.number(|dice| dice.below(choices.len())) % choices.len()].clone()
    }

    /// One of `choices`, each with a chance in proportion to its weight.
    pub fn weighted<T: Clone>(&self, choices: &[(usize, T)]) -> T {
        let position = self.number(|dice| roll_weighted(dice, choices.iter().map(|c| c.0)));
        choices[position % choices.len()].1.clone()
    }

    /// One of `choices`, if there is any. `describe` gives the weight and the name of each.
    ///
    /// The choice is recorded by name, so it outlasts the removal of other choices. Where the
    /// name has gone, the same name with another qualifier will do.
    pub fn named<'a, T: 'a>(
        &self,
        choices: impl IntoIterator<Item = &'a T>,
        describe: impl Fn(&T) -> (usize, &str),
    ) -> Option<&'a T> {
        let choices: Vec<_> = choices.into_iter().collect();
        let first = *choices.first()?;
        let choice = match &self.dice {
            Some(dice) => choices[roll_weighted(dice, choices.iter().map(|c| describe(c).0))],
            None => {
                let name = self.frame(|frame| frame.to_replay.names.pop_front());
                let name = name.unwrap_or_default();
                let find = |part_of: fn(&str) -> &str| {
                    let mut choices = choices.iter().copied();
                    choices.find(|choice| part_of(describe(choice).1) == part_of(&name))
                };
                find(|name| name).or(find(unqualified)).unwrap_or(first)
            }
        };
        let name = describe(choice).1.to_string();
        self.frame(|frame| frame.recorded.names.push_back(name));
        Some(choice)
    }

    /// One of `names` that is not taken yet.
    pub fn unused(&self, names: &[&'static str], is_taken: impl Fn(&str) -> bool) -> &'static str {
        let free = names.iter().filter(|name| !is_taken(name));
        self.named(free, |name| (1, name)).expect("enough names")
    }
}

fn unqualified(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(_, rest)| rest)
}

fn roll_weighted(dice: &Dice, weights: impl Iterator<Item = usize> + Clone) -> usize {
    let roll = dice.below(weights.clone().sum());
    let totals = weights.scan(0, |total, weight| {
        *total += weight;
        Some(*total)
    });
    totals.take_while(|&total| total <= roll).count()
}
