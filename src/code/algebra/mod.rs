//! Finite fields and the linear algebra over them.

mod bit_matrix;
mod checks;
mod equations;
mod field;
mod prime_matrix;

pub(super) use bit_matrix::{BitMatrix, has_bit, ones};
pub(super) use checks::{eliminate_sets, independent_checks, invert_checks, sets_of};
pub(super) use equations::Equations;
pub(super) use field::Field;
pub(super) use prime_matrix::{Packed, Packing, PrimeMatrix, free_columns};
