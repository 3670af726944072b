//! What depends on the processor: vector instructions, prefetching and aligned memory.

mod instruction_set;
mod memory;
pub(super) mod simd;

pub use instruction_set::InstructionSet;
pub(super) use memory::Lanes;
