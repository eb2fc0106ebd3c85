//! The source of every random choice.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

/// Random choices through a shared reference, so that they nest inside `format!`.
pub struct Dice {
    rng: RefCell<StdRng>,
    /// How often this case takes unusual turns. Plain cases make short failure reports, and
    /// ornate ones make features meet.
    ornament: f64,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        Self {
            ornament: rng.random_range(0.15..1.0),
            rng: RefCell::new(rng),
        }
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.rng.borrow_mut().random_bool(probability)
    }

    /// True with the given probability in the most ornate cases, and less often in the others.
    pub fn sometimes(&self, probability: f64) -> bool {
        self.chance(probability * self.ornament)
    }

    pub fn between(&self, range: RangeInclusive<usize>) -> usize {
        self.rng.borrow_mut().random_range(range)
    }

    pub fn below(&self, bound: usize) -> usize {
        self.between(0..=bound - 1)
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn shuffled<T>(&self, mut items: Vec<T>) -> Vec<T> {
        items.shuffle(&mut *self.rng.borrow_mut());
        items
    }

    /// Several values from `make`.
    pub fn several<T>(&self, count: RangeInclusive<usize>, make: impl Fn() -> T) -> Vec<T> {
        (0..self.between(count)).map(|_| make()).collect()
    }
}
