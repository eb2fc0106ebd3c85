//! Statistics are found without being asked for, stay fresh, and steer nothing but cost.

mod discovery;
mod providers;
mod skew;
mod work;
