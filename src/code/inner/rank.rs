//! The rank of an inner code's checks.

use super::{InnerCode, ParityCheck};
use crate::code::CodeError;
use crate::code::algebra::PrimeMatrix;

/// The most digits that an inner codeword may have where its checks are to be solved.
pub(super) const MAX_COLUMNS: usize = 4096;

/// The dimension of an inner code over F_p, from its checks. Its rate is this over `length * digits`.
///
/// # Errors
///
/// If a codeword has more than 4,096 digits, there are more than 65,536 checks, or a check names a
/// column that does not exist.
pub fn dimension(code: &dyn InnerCode) -> Result<usize, CodeError> {
    let redundancy = check_basis(code)?.len();
    Ok(code.length() * code.alphabet().digits() - redundancy)
}

/// Checks that are independent and define the same code.
pub(crate) fn check_basis(code: &dyn InnerCode) -> Result<Vec<ParityCheck>, CodeError> {
    let columns = code.length().saturating_mul(code.alphabet().digits());
    CodeError::check("the number of digits in an inner codeword", columns, 1..=MAX_COLUMNS)?;
    let checks = code.parity_checks();
    CodeError::check("the number of checks", checks.len(), 0..=16 * MAX_COLUMNS)?;
    let mut matrix = PrimeMatrix::new(code.alphabet().prime(), checks.len(), columns);
    for (row, check) in checks.into_iter().enumerate() {
        for (column, factor) in check {
            matrix.add(row, CodeError::check("a column of a check", column, 0..=columns - 1)?, factor);
        }
    }
    Ok((0..matrix.eliminate().len()).map(|row| matrix.entries(row).collect()).collect())
}
