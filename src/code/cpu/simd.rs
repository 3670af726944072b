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
            kernel.run::<Portable>();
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

#[derive(Clone, Copy)]
struct Portable([u64; 8]);

impl Vector for Portable {
    #[inline(always)]
    fn load(lane: &Lane) -> Self {
        let words = lane.as_chunks::<8>().0;
        Self(std::array::from_fn(|index| u64::from_ne_bytes(words[index])))
    }

    #[inline(always)]
    fn store(self, lane: &mut Lane) {
        for (bytes, word) in lane.as_chunks_mut::<8>().0.iter_mut().zip(self.0) {
            *bytes = word.to_ne_bytes();
        }
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] ^ other.0[index]))
    }
}

/// The vector types are private to this module and named only in `run_avx512` and `run_avx2`,
/// so their methods run only after the processor was found to have their feature.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Kernel, Lane, Vector};

    #[target_feature(enable = "avx512f")]
    pub fn run_avx512(kernel: impl Kernel) {
        kernel.run::<Avx512>();
    }

    #[target_feature(enable = "avx2")]
    pub fn run_avx2(kernel: impl Kernel) {
        kernel.run::<Avx2>();
    }

    #[derive(Clone, Copy)]
    struct Avx512(__m512i);

    impl Vector for Avx512 {
        #[inline(always)]
        fn load(lane: &Lane) -> Self {
            // SAFETY: AVX-512F is present; the load is unaligned and covers just the lane.
            Self(unsafe { _mm512_loadu_si512(lane.as_ptr().cast()) })
        }

        #[inline(always)]
        fn store(self, lane: &mut Lane) {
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
    struct Avx2(__m256i, __m256i);

    impl Vector for Avx2 {
        #[inline(always)]
        fn load(lane: &Lane) -> Self {
            let halves = lane.as_ptr().cast::<__m256i>();
            // SAFETY: AVX2 is present; the two unaligned loads cover just the lane.
            unsafe { Self(_mm256_loadu_si256(halves), _mm256_loadu_si256(halves.add(1))) }
        }

        #[inline(always)]
        fn store(self, lane: &mut Lane) {
            let halves = lane.as_mut_ptr().cast::<__m256i>();
            // SAFETY: AVX2 is present; the two unaligned stores cover just the lane.
            unsafe {
                _mm256_storeu_si256(halves, self.0);
                _mm256_storeu_si256(halves.add(1), self.1);
            }
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: AVX2 is present.
            unsafe { Self(_mm256_xor_si256(self.0, other.0), _mm256_xor_si256(self.1, other.1)) }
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
