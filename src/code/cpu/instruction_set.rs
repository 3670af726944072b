//! The choice of vector instructions.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::code::CodeError;

/// The vector instructions that the encoders and decoders use. All give the same results.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InstructionSet {
    /// AVX-512F, on x86-64.
    Avx512,
    /// AVX2, on x86-64.
    Avx2,
    /// Plain Rust, which the compiler turns into SSE2 or NEON.
    Portable,
}

/// An index into [`InstructionSet::ALL`], or beyond it until the first use.
static CURRENT: AtomicU8 = AtomicU8::new(u8::MAX);

impl InstructionSet {
    /// Every instruction set, the widest first.
    pub const ALL: [Self; 3] = [Self::Avx512, Self::Avx2, Self::Portable];

    /// The one in use: the widest that this processor has, unless another was [forced](Self::force).
    #[inline]
    pub fn current() -> Self {
        Self::ALL.get(usize::from(CURRENT.load(Ordering::Relaxed))).copied().unwrap_or_else(Self::detect)
    }

    #[cold]
    fn detect() -> Self {
        let widest = Self::ALL.into_iter().find(|set| set.is_available()).unwrap_or(Self::Portable);
        // Another thread may have forced one meanwhile, and that stands.
        _ = CURRENT.compare_exchange(u8::MAX, widest as u8, Ordering::Relaxed, Ordering::Relaxed);
        widest
    }

    /// Whether this processor has it.
    #[inline]
    pub fn is_available(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => is_x86_feature_detected!("avx512f"),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => is_x86_feature_detected!("avx2"),
            #[cfg(not(target_arch = "x86_64"))]
            Self::Avx512 | Self::Avx2 => false,
            Self::Portable => true,
        }
    }

    /// Makes the whole process use it from now on.
    ///
    /// # Errors
    ///
    /// If this processor does not have it.
    pub fn force(self) -> Result<(), CodeError> {
        if !self.is_available() {
            return Err(CodeError::Impossible(format!("this processor does not have {self}")));
        }
        CURRENT.store(self as u8, Ordering::Relaxed);
        Ok(())
    }

    /// Those that this processor has. Says what `test` skips, past the test runner's capture of output.
    #[cfg(test)]
    pub(in crate::code) fn to_test(test: &str) -> Vec<Self> {
        let (present, absent): (Vec<_>, Vec<_>) = Self::ALL.into_iter().partition(|set| set.is_available());
        for set in absent {
            let notice = format!("skipped: {test} with {set}, because this processor does not have it\n");
            std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
        }
        present
    }
}

impl fmt::Display for InstructionSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(["avx512", "avx2", "portable"][*self as usize])
    }
}

impl FromStr for InstructionSet {
    type Err = CodeError;

    fn from_str(name: &str) -> Result<Self, CodeError> {
        Self::ALL.into_iter().find(|set| set.to_string() == name).ok_or_else(|| {
            CodeError::Impossible(format!("{name:?} is no instruction set: use avx512, avx2 or portable"))
        })
    }
}
