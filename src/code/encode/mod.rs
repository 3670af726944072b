//! Systematic encoders: `lift`, `halving` and `product` for the stored codes, and `elimination` for any code.
//!
//! A symbol is many binary codewords side by side, so the stored codes' encoders work on 64 bytes of every
//! symbol at a time, and do nothing but XOR. They are lent some *room*, and leave the parity at its start.

mod elimination;
mod halving;
pub(super) mod left;
mod lift;
mod product;
mod program;
#[cfg(test)]
mod reference;
mod schedule;
mod solver;
mod stripe;
#[cfg(test)]
mod tests;
mod unrolled;
mod upcoming;

use std::sync::Arc;

pub use elimination::EliminationEncoder;
use halving::HalvingSolver;
pub(super) use lift::LiftSolver;
pub(super) use product::ProductEncoder;
pub(super) use schedule::Machine;
pub(super) use solver::Solver;

use super::{CodeError, Codeword, StoredCode};
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{InstructionSet, LANE_BYTES};

/// Memory that the encoders and the solver work in.
#[derive(Debug, Default)]
pub(super) struct Workspace {
    pub registers: Lanes,
    pub room: Lanes,
}

/// Computes parity for messages that lie in the caller's own memory, as a Reed-Solomon library
/// does. It keeps its working memory between calls.
#[derive(Debug)]
pub struct Encoder {
    code: Arc<StoredCode>,
    workspace: Workspace,
}

impl Encoder {
    /// An encoder for one code.
    pub fn new(code: Arc<StoredCode>) -> Self {
        Self { code, workspace: Workspace::default() }
    }

    /// From K symbols of any one size, computes the other N - K, in the order of
    /// [`StoredCode::position_of_symbol`].
    ///
    /// # Errors
    ///
    /// If the message's size is not K times a symbol size that [`Codeword::zeroed`] accepts.
    pub fn encode(&mut self, message: &[u8]) -> Result<&[u8], CodeError> {
        let (code, dimension) = (&self.code, self.code.dimension());
        if !message.len().is_multiple_of(dimension) {
            let size = message.len();
            return Err(CodeError::Impossible(format!(
                "{size} bytes are not {dimension} symbols of one size"
            )));
        }
        let symbol_size = Codeword::check_symbol_size(code, message.len() / dimension)?;
        let room = self
            .workspace
            .room
            .reuse(code.encoding_room(symbol_size).div_ceil(LANE_BYTES))
            .as_flattened_mut();
        code.fill_parity(
            &mut Machine::new(InstructionSet::current(), &mut self.workspace.registers),
            message,
            room,
        );
        Ok(&room[..(code.length() - dimension) * symbol_size])
    }
}
