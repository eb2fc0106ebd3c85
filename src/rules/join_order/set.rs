//! Sets of the inputs of a join graph.

use std::ops::{BitAnd, BitOr, Sub};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Set(u128);

impl Set {
    pub const CAPACITY: usize = u128::BITS as usize;

    pub fn of(member: usize) -> Self {
        Self(1 << member)
    }

    /// The members from 0 to `last`.
    pub fn up_to(last: usize) -> Self {
        Self(u128::MAX >> (Self::CAPACITY - 1 - last))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn has(self, member: usize) -> bool {
        self.meets(Self::of(member))
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_within(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    pub fn first(self) -> Option<usize> {
        (!self.is_empty()).then(|| self.0.trailing_zeros() as usize)
    }

    /// The member of a set of one.
    pub fn only(self) -> Option<usize> {
        self.first().filter(|_| self.0.is_power_of_two())
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> + Clone {
        std::iter::from_fn(move || {
            let member = self.first()?;
            self.0 &= self.0 - 1;
            Some(member)
        })
    }

    /// Every subset but the empty one.
    pub fn subsets(self) -> impl Iterator<Item = Self> {
        let next = move |subset: &Self| {
            Some(Self(subset.0.wrapping_sub(self.0) & self.0)).filter(|s| !s.is_empty())
        };
        std::iter::successors(next(&Self(0)), next)
    }
}

impl BitOr for Set {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Set {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Set {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<Self> for Set {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        sets.into_iter().fold(Self::default(), Self::bitor)
    }
}
