//! Statistics are found without being asked for, stay fresh, and steer nothing but cost.

mod budget;
mod discovery;
mod hosts;
mod providers;
mod skew;
mod work;
