//! XOR on 64-byte lanes, with the instruction set chosen at run time.
//!
//! A [`Kernel`] is safe code, written once over any [`Vector`]; [`run`] compiles it for each
//! instruction set and picks the best. The only `unsafe` code of the crate is in this file.

#![allow(unsafe_code)]

pub(crate) use super::InstructionSet;

pub(crate) const LANE_BYTES: usize = 64;

pub(crate) type Lane = [u8; LANE_BYTES];

/// One lane held in registers.
pub(crate) trait Vector: Copy {
    type Part: Part;

    fn load(lane: &Lane) -> Self;
    fn store(self, lane: &mut Lane);
    fn xor(self, other: Self) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        Self::load(&[0; LANE_BYTES])
    }

    #[inline(always)]
    fn plus(self, lane: &Lane) -> Self {
        self.xor(Self::load(lane))
    }
}

/// As much of a lane as one register holds. Work that needs many values at once, or much code, is
/// done for one part after the other.
pub(crate) trait Part: Copy {
    const PER_LANE: usize;

    fn load(lane: &Lane, part: usize) -> Self;
    fn store(self, lane: &mut Lane, part: usize);
    fn xor(self, other: Self) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        Self::load(&[0; LANE_BYTES], 0)
    }
}

/// Work on lanes. `run` and all that it calls with `V` must be `#[inline(always)]`, or the
/// compiler cannot use the wider instructions in them.
pub(crate) trait Kernel {
    fn run<V: Vector>(self);
}

pub(crate) fn run(kernel: impl Kernel) {
    run_with(InstructionSet::current(), kernel);
}

/// Runs a kernel with `widest`, or the next narrower set that this processor has.
pub(crate) fn run_with(widest: InstructionSet, kernel: impl Kernel) {
    match widest {
        #[cfg(target_arch = "x86_64")]
        InstructionSet::Avx512 if is_x86_feature_detected!("avx512f") => {
            // SAFETY: the guard has just found the feature that the function enables.
            unsafe { x86::run_avx512(kernel) }
        }
        #[cfg(target_arch = "x86_64")]
        InstructionSet::Avx512 | InstructionSet::Avx2 if is_x86_feature_detected!("avx2") => {
            // SAFETY: the guard has just found the feature that the function enables.
            unsafe { x86::run_avx2(kernel) }
        }
        InstructionSet::Avx512 | InstructionSet::Avx2 | InstructionSet::Portable => {
            kernel.run::<[Portable; 4]>();
        }
    }
}

/// Runs a kernel that is compiled for AVX-512 and AVX2 alone, and says whether `widest` and the
/// processor allowed it.
pub(crate) fn try_wide(widest: InstructionSet, _kernel: impl Kernel) -> bool {
    match widest {
        #[cfg(target_arch = "x86_64")]
        InstructionSet::Avx512 if is_x86_feature_detected!("avx512f") => {
            // SAFETY: the guard has just found the feature that the function enables.
            unsafe { x86::run_avx512(_kernel) };
            true
        }
        #[cfg(target_arch = "x86_64")]
        InstructionSet::Avx512 | InstructionSet::Avx2 if is_x86_feature_detected!("avx2") => {
            // SAFETY: the guard has just found the feature that the function enables.
            unsafe { x86::run_avx2(_kernel) };
            true
        }
        InstructionSet::Avx512 | InstructionSet::Avx2 | InstructionSet::Portable => false,
    }
}

/// A lane as all of its parts.
impl<P: Part, const PARTS: usize> Vector for [P; PARTS] {
    type Part = P;

    #[inline(always)]
    fn load(lane: &Lane) -> Self {
        const { assert!(PARTS == P::PER_LANE) };
        let mut parts = [P::zero(); PARTS];
        for (number, part) in parts.iter_mut().enumerate() {
            *part = P::load(lane, number);
        }
        parts
    }

    #[inline(always)]
    fn store(self, lane: &mut Lane) {
        for (number, part) in self.iter().enumerate() {
            part.store(lane, number);
        }
    }

    #[inline(always)]
    fn xor(mut self, other: Self) -> Self {
        for number in 0..PARTS {
            self[number] = self[number].xor(other[number]);
        }
        self
    }
}

/// Compilers keep this in one register of SSE2 or NEON.
#[derive(Clone, Copy)]
struct Portable([u64; 2]);

impl Part for Portable {
    const PER_LANE: usize = 4;

    #[inline(always)]
    fn load(lane: &Lane, part: usize) -> Self {
        let words = lane.as_chunks::<16>().0[part].as_chunks::<8>().0;
        Self([u64::from_ne_bytes(words[0]), u64::from_ne_bytes(words[1])])
    }

    #[inline(always)]
    fn store(self, lane: &mut Lane, part: usize) {
        let words = lane.as_chunks_mut::<16>().0[part].as_chunks_mut::<8>().0;
        (words[0], words[1]) = (self.0[0].to_ne_bytes(), self.0[1].to_ne_bytes());
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        Self([self.0[0] ^ other.0[0], self.0[1] ^ other.0[1]])
    }
}

/// The vector types are private to this module and named only in `run_avx512` and `run_avx2`,
/// so their methods run only after the processor was found to have their feature.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Kernel, Lane, Part};

    #[target_feature(enable = "avx512f")]
    pub fn run_avx512(kernel: impl Kernel) {
        kernel.run::<[Avx512; 1]>();
    }

    #[target_feature(enable = "avx2")]
    pub fn run_avx2(kernel: impl Kernel) {
        kernel.run::<[Avx2; 2]>();
    }

    #[derive(Clone, Copy)]
    struct Avx512(__m512i);

    impl Part for Avx512 {
        const PER_LANE: usize = 1;

        #[inline(always)]
        fn load(lane: &Lane, _: usize) -> Self {
            // SAFETY: AVX-512F is present; the load is unaligned and covers just the lane.
            Self(unsafe { _mm512_loadu_si512(lane.as_ptr().cast()) })
        }

        #[inline(always)]
        fn store(self, lane: &mut Lane, _: usize) {
            // SAFETY: AVX-512F is present; the store is unaligned and covers just the lane.
            unsafe { _mm512_storeu_si512(lane.as_mut_ptr().cast(), self.0) }
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: AVX-512F is present.
            Self(unsafe { _mm512_xor_si512(self.0, other.0) })
        }
    }

    #[derive(Clone, Copy)]
    struct Avx2(__m256i);

    impl Part for Avx2 {
        const PER_LANE: usize = 2;

        #[inline(always)]
        fn load(lane: &Lane, part: usize) -> Self {
            let half = &lane.as_chunks::<32>().0[part];
            // SAFETY: AVX2 is present; the load is unaligned and covers just the half.
            Self(unsafe { _mm256_loadu_si256(half.as_ptr().cast()) })
        }

        #[inline(always)]
        fn store(self, lane: &mut Lane, part: usize) {
            let half = &mut lane.as_chunks_mut::<32>().0[part];
            // SAFETY: AVX2 is present; the store is unaligned and covers just the half.
            unsafe { _mm256_storeu_si256(half.as_mut_ptr().cast(), self.0) }
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: AVX2 is present.
            Self(unsafe { _mm256_xor_si256(self.0, other.0) })
        }
    }
}

/// Asks the processor to start loading an item that is needed soon. An index past the end is harmless.
#[inline(always)]
pub(crate) fn prefetch<Item>(items: &[Item], index: usize) {
    prefetch_address(items.as_ptr().wrapping_add(index).cast());
}

/// Likewise for any address, valid or not.
#[inline(always)]
pub(crate) fn prefetch_address(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch of any address has no effect that the program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Loads a number by itself. Left alone, the compiler loads neighbouring ones as a vector and picks
/// them out again, which takes the execution ports that the XORs need.
#[inline(always)]
pub(crate) fn load_scalar<Number: Copy>(number: &Number) -> Number {
    // SAFETY: a reference is valid, aligned and initialised.
    unsafe { std::ptr::read_volatile(number) }
}

/// `sum ^= term`, for slices of one length.
#[inline]
pub(crate) fn xor_into(sum: &mut [u8], term: &[u8]) {
    run(XorInto { sum, term });
}

/// The same, with no wider instructions than `widest`.
#[inline]
pub(crate) fn xor_into_with(widest: InstructionSet, sum: &mut [u8], term: &[u8]) {
    run_with(widest, XorInto { sum, term });
}

struct XorInto<'a> {
    sum: &'a mut [u8],
    term: &'a [u8],
}

impl Kernel for XorInto<'_> {
    #[inline(always)]
    fn run<V: Vector>(self) {
        let (sums, sum_tail) = self.sum.as_chunks_mut();
        let (terms, term_tail) = self.term.as_chunks();
        for (sum, term) in sums.iter_mut().zip(terms) {
            V::load(sum).plus(term).store(sum);
        }
        for (sum, term) in sum_tail.iter_mut().zip(term_tail) {
            *sum ^= term;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_agrees_with_bytewise_xor() {
        let bytes: Vec<u8> = (0..700u32).map(|index| (index * index / 3) as u8).collect();
        for set in InstructionSet::to_test("the XOR kernel") {
            for length in [0, 1, 63, 64, 65, 300] {
                let (mut sum, term) = (bytes[..length].to_vec(), &bytes[333..][..length]);
                let expected: Vec<u8> = sum.iter().zip(term).map(|(a, b)| a ^ b).collect();
                run_with(set, XorInto { sum: &mut sum, term });
                assert_eq!(sum, expected, "{set:?}");
            }
        }
    }
}
