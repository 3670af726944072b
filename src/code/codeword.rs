//! A whole codeword in memory.

use std::ops::Range;
use std::sync::Arc;

use super::encode::{Machine, Workspace};
use super::{CodeError, StoredCode, SymbolSource, Symbols, decode};
use crate::code::cpu::Lanes;
use crate::code::cpu::simd::{self, InstructionSet, LANE_BYTES};

/// So much memory stays with a codeword that becomes far smaller.
const KEPT_BYTES: usize = 8 << 20;

/// The N symbols of one codeword of a [`StoredCode`], some of which may be wrong or erased.
///
/// A reference to it is a [`SymbolSource`], so the local decoders can read it.
#[derive(Debug)]
pub struct Codeword {
    code: Arc<StoredCode>,
    symbol_size: usize,
    /// The symbols in slot order, and then the rest of the encoder's room, untouched until it is used.
    slots: Lanes,
    erased: Vec<bool>,
    /// Empty until it is needed, and then kept, because fresh pages cost about as much as the work on them.
    pub(super) workspace: Workspace,
}

impl Clone for Codeword {
    fn clone(&self) -> Self {
        let size = self.code.dimension() * self.symbol_size + self.code.encoding_room(self.symbol_size);
        let mut slots = Lanes::new(size.div_ceil(LANE_BYTES));
        let used = (self.code.length() * self.symbol_size).div_ceil(LANE_BYTES);
        slots[..used].copy_from_slice(&self.slots[..used]);
        Self {
            code: self.code.clone(),
            symbol_size: self.symbol_size,
            slots,
            erased: self.erased.clone(),
            workspace: Workspace::default(),
        }
    }
}

impl Codeword {
    /// The most bytes that the symbols of one codeword may take.
    pub const MAX_BYTES: usize = 256 << 20;

    /// The codeword of the all-zero message.
    ///
    /// # Errors
    ///
    /// If `symbol_size` is zero or above [`StoredCode::MAX_SYMBOL_SIZE`], or the symbols would take
    /// more than [`Self::MAX_BYTES`].
    pub fn zeroed(code: Arc<StoredCode>, symbol_size: usize) -> Result<Self, CodeError> {
        Self::check_symbol_size(&code, symbol_size)?;
        let size = code.dimension() * symbol_size + code.encoding_room(symbol_size);
        Ok(Self {
            slots: Lanes::new(size.div_ceil(LANE_BYTES)),
            erased: vec![false; code.length()],
            workspace: Workspace::default(),
            code,
            symbol_size,
        })
    }

    /// Becomes a codeword of another shape, in the same memory if that suits. Its symbols may then be anything.
    pub(crate) fn reshape(&mut self, code: &Arc<StoredCode>, symbol_size: usize) -> Result<(), CodeError> {
        Self::check_symbol_size(code, symbol_size)?;
        let lanes = (code.dimension() * symbol_size + code.encoding_room(symbol_size)).div_ceil(LANE_BYTES);
        if self.slots.len() > (4 * lanes).max(KEPT_BYTES / LANE_BYTES) {
            (self.slots, self.workspace.room) = Default::default();
        }
        self.slots.reuse(lanes);
        self.erased.clear();
        self.erased.resize(code.length(), false);
        (self.code, self.symbol_size) = (code.clone(), symbol_size);
        Ok(())
    }

    pub(super) fn check_symbol_size(code: &StoredCode, symbol_size: usize) -> Result<usize, CodeError> {
        CodeError::check("symbol_size", symbol_size, 1..=Self::max_symbol_size(code))
    }

    pub(crate) fn max_symbol_size(code: &StoredCode) -> usize {
        (Self::MAX_BYTES / code.length()).min(StoredCode::MAX_SYMBOL_SIZE)
    }

    /// The code.
    pub fn code(&self) -> &Arc<StoredCode> {
        &self.code
    }

    /// The size of a symbol in bytes.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size
    }

    /// The K message symbols.
    pub fn message(&self) -> &[u8] {
        &self.slots.as_flattened()[..self.code.dimension() * self.symbol_size]
    }

    /// The K message symbols, to be filled before [`Self::encode`].
    pub fn message_mut(&mut self) -> &mut [u8] {
        &mut self.slots.as_flattened_mut()[..self.code.dimension() * self.symbol_size]
    }

    /// Computes the parity from the message, and forgets all erasures.
    pub fn encode(&mut self) {
        self.encode_with(InstructionSet::current());
    }

    pub(super) fn encode_with(&mut self, widest: InstructionSet) {
        let (message, room) =
            self.slots.as_flattened_mut().split_at_mut(self.code.dimension() * self.symbol_size);
        self.code.fill_parity(&mut Machine::new(widest, &mut self.workspace.registers), message, room);
        self.erased.fill(false);
    }

    /// Corrects errors and erasures in place, and says whether the result is a codeword.
    ///
    /// Beyond its tolerance the decoder could settle on another codeword than the one sent, so
    /// check the message against a hash before relying on it.
    pub fn decode(&mut self) -> bool {
        self.decode_while(&|| true)
    }

    pub(crate) fn decode_while(&mut self, is_wanted: &dyn Fn() -> bool) -> bool {
        decode::whole::decode(self, is_wanted)
    }

    /// The symbol at a position, or `None` if it is erased.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    pub fn symbol(&self, position: usize) -> Option<&[u8]> {
        self.code.assert_position(position);
        self.slot(self.code.slot(position))
    }

    /// The symbol at a position, to be written. It no longer counts as erased.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    pub fn symbol_mut(&mut self, position: usize) -> &mut [u8] {
        self.code.assert_position(position);
        self.slot_mut(self.code.slot(position))
    }

    /// Marks a position as unreadable, and wipes its symbol.
    ///
    /// # Panics
    ///
    /// If the position is not below N.
    pub fn erase(&mut self, position: usize) {
        self.code.assert_position(position);
        self.set_slot(self.code.slot(position), None);
    }

    /// Starts loading a symbol, so that the waits for many can overlap.
    #[inline]
    pub(crate) fn prefetch_slot(&self, slot: usize) {
        simd::prefetch(&self.erased, slot);
        // After two lines the processor follows by itself.
        for offset in [0, LANE_BYTES.min(self.symbol_size - 1)] {
            simd::prefetch(self.slots.as_flattened(), slot * self.symbol_size + offset);
        }
    }

    #[inline]
    pub(crate) fn slot(&self, slot: usize) -> Option<&[u8]> {
        (!self.erased[slot])
            .then(|| &self.slots.as_flattened()[slot * self.symbol_size..][..self.symbol_size])
    }

    /// The symbols in some slots, unless any is erased.
    #[inline]
    pub(crate) fn readable(&self, slots: Range<usize>) -> Option<&[u8]> {
        (!self.erased[slots.clone()].contains(&true)).then(|| self.bytes(slots))
    }

    /// Writes a symbol, or erases it.
    pub(crate) fn set_slot(&mut self, slot: usize, symbol: Option<&[u8]>) {
        match symbol {
            Some(symbol) => self.slot_mut(slot).copy_from_slice(symbol),
            None => {
                self.slot_mut(slot).fill(0);
                self.erased[slot] = true;
            }
        }
    }

    /// The symbols in some slots, with zeros for the erased ones.
    #[inline]
    pub(super) fn bytes(&self, slots: Range<usize>) -> &[u8] {
        debug_assert!(slots.end <= self.erased.len());
        &self.slots.as_flattened()[slots.start * self.symbol_size..slots.end * self.symbol_size]
    }

    /// The symbols in some slots, to be written. They no longer count as erased.
    pub(crate) fn bytes_mut(&mut self, slots: Range<usize>) -> &mut [u8] {
        self.erased[slots.clone()].fill(false);
        &mut self.slots.as_flattened_mut()[slots.start * self.symbol_size..slots.end * self.symbol_size]
    }

    /// All slots, to be written. Those that are erased stay so until they are [marked](Self::mark_readable).
    pub(super) fn all_bytes_mut(&mut self) -> &mut [u8] {
        &mut self.slots.as_flattened_mut()[..self.erased.len() * self.symbol_size]
    }

    #[inline]
    pub(super) fn mark_readable(&mut self, slot: usize) {
        self.erased[slot] = false;
    }

    /// For each slot, whether it is erased.
    pub(super) fn erased(&self) -> &[bool] {
        &self.erased
    }

    pub(crate) fn erase_slots(&mut self, slots: Range<usize>) {
        self.bytes_mut(slots.clone()).fill(0);
        self.erased[slots].fill(true);
    }

    /// How many of these slots are erased.
    pub(crate) fn erasures(&self, slots: Range<usize>) -> usize {
        self.erased[slots].iter().map(|&erased| u32::from(erased)).sum::<u32>() as usize
    }

    /// Becomes a copy of a codeword of the same code and symbol size.
    pub(super) fn copy_from(&mut self, other: &Self) {
        let all = 0..self.erased.len();
        self.bytes_mut(all.clone()).copy_from_slice(other.bytes(all));
        self.erased.copy_from_slice(&other.erased);
    }

    fn slot_mut(&mut self, slot: usize) -> &mut [u8] {
        self.erased[slot] = false;
        &mut self.slots.as_flattened_mut()[slot * self.symbol_size..][..self.symbol_size]
    }
}

impl SymbolSource for &Codeword {
    fn symbol_size(&self) -> usize {
        self.symbol_size
    }

    fn fetch(&mut self, positions: &[usize], symbols: &mut Symbols) {
        // A position beyond the codeword is unreadable.
        let length = self.erased.len();
        let slots = positions
            .iter()
            .map(|&position| if position < length { self.code.slot(position) } else { length });
        let slots: Vec<usize> = slots.inspect(|&slot| self.prefetch_slot(slot)).collect();
        slots.into_iter().for_each(|slot| symbols.push(if slot < length { self.slot(slot) } else { None }));
    }
}
