//! The `aws-chunked` coding, taken off as the bytes pass, whatever size a chunk claims.
//!
//! Signatures are only collected here. They are checked where the bytes are hashed, before the commit.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use ring::digest;
use s3s::{S3Error, S3Result, s3_error};

use super::signature::Chain;

const MAX_LINE_BYTES: usize = 1024;
const MAX_TRAILER_LINES: usize = 16;

/// More than a codeword has of S3's smallest chunks, which are of 8 KiB.
const MAX_UNCHECKED_CHUNKS: usize = 8192;

const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// What the coding carried besides the bytes.
#[derive(Default)]
pub struct Framing {
    /// The size and the signature of each chunk whose bytes have not been hashed.
    unchecked: VecDeque<(u64, [u8; 32])>,
    pub trailers: BTreeMap<String, String>,
}

pub struct Decoder {
    is_signed: bool,
    state: State,
    line: Vec<u8>,
    framing: Arc<Mutex<Framing>>,
}

#[derive(Clone, Copy)]
enum State {
    Header,
    Data { remaining: u64 },
    EndOfData,
    Trailers { lines: usize },
}

/// Follows the decoded bytes, and checks each chunk's signature.
pub struct SignedChunks {
    chain: Chain,
    framing: Arc<Mutex<Framing>>,
    hasher: digest::Context,
    hashed: u64,
    is_genuine: bool,
}

impl Decoder {
    pub fn new(is_signed: bool, framing: Arc<Mutex<Framing>>) -> Self {
        Self { is_signed, state: State::Header, line: Vec::new(), framing }
    }

    /// Consumes some of the input, and returns the bytes among it, which may be none.
    pub fn decode(&mut self, input: &mut Bytes) -> S3Result<Bytes> {
        while !input.is_empty() {
            if let State::Data { remaining } = self.state {
                let data = input.split_to(remaining.min(input.len() as u64) as usize);
                self.state = match remaining - data.len() as u64 {
                    0 => State::EndOfData,
                    remaining => State::Data { remaining },
                };
                return Ok(data);
            }
            let end = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n');
            let length = end.map_or(input.len(), |end| end + 1);
            if self.line.len() + length > MAX_LINE_BYTES {
                return Err(malformed("a line is too long"));
            }
            self.line.extend_from_slice(&input.split_to(length));
            if end.is_some() {
                self.end_line()?;
            }
        }
        Ok(Bytes::new())
    }

    /// Fails unless the final chunk has come.
    pub fn finish(&mut self) -> S3Result<()> {
        match self.state {
            State::Trailers { .. } => self.end_line(),
            _ => Err(s3_error!(IncompleteBody, "the body ended before its final chunk; nothing was stored")),
        }
    }

    fn end_line(&mut self) -> S3Result<()> {
        let line = std::mem::take(&mut self.line);
        let line = str::from_utf8(line.trim_ascii()).map_err(|_| malformed("a line is not text"))?;
        self.state = match self.state {
            State::Header => self.begin_chunk(line)?,
            State::EndOfData if line.is_empty() => State::Header,
            State::EndOfData | State::Data { .. } => {
                return Err(malformed("a chunk is longer than it claims"));
            }
            State::Trailers { lines: MAX_TRAILER_LINES } => {
                return Err(malformed("there are too many trailers"));
            }
            State::Trailers { lines } => {
                if !line.is_empty() {
                    let (name, value) =
                        line.split_once(':').ok_or_else(|| malformed("a trailer has no value"))?;
                    if self.framing.lock().trailers.insert(name.to_lowercase(), value.trim().into()).is_some()
                    {
                        return Err(malformed("a trailer comes twice"));
                    }
                }
                State::Trailers { lines: lines + 1 }
            }
        };
        Ok(())
    }

    fn begin_chunk(&self, header: &str) -> S3Result<State> {
        let (size, extension) = header.split_once(';').unwrap_or((header, ""));
        let size = u64::from_str_radix(size, 16).map_err(|_| malformed("a chunk's size is not a number"))?;
        if self.is_signed {
            let signature = extension
                .strip_prefix("chunk-signature=")
                .and_then(|digits| hex::FromHex::from_hex(digits).ok());
            let unchecked = &mut self.framing.lock().unchecked;
            if unchecked.len() == MAX_UNCHECKED_CHUNKS {
                return Err(s3_error!(
                    InvalidRequest,
                    "the chunks are too small; send at least 8 KiB in each"
                ));
            }
            unchecked.push_back((size, signature.ok_or_else(forged)?));
        }
        Ok(if size == 0 { State::Trailers { lines: 0 } } else { State::Data { remaining: size } })
    }
}

impl SignedChunks {
    pub fn new(chain: Chain, framing: Arc<Mutex<Framing>>) -> Self {
        Self { chain, framing, hasher: digest::Context::new(&digest::SHA256), hashed: 0, is_genuine: true }
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.is_genuine {
            let size = self.framing.lock().unchecked.front().map_or(0, |(size, _)| *size);
            let (own, rest) = bytes.split_at((size - self.hashed).min(bytes.len() as u64) as usize);
            self.hasher.update(own);
            (self.hashed, bytes) = (self.hashed + own.len() as u64, rest);
            if self.hashed == size {
                self.end_chunk();
            }
        }
    }

    /// Checks the final chunk, which is empty, and any trailers.
    pub fn finish(mut self) -> S3Result<()> {
        self.end_chunk();
        let trailers = &mut self.framing.lock().trailers;
        let signature = trailers.remove(TRAILER_SIGNATURE).and_then(|digits| hex::decode(digits).ok());
        if !trailers.is_empty() {
            let lines: String = trailers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
            self.is_genuine &=
                signature.is_some_and(|signature| self.chain.accepts_trailers(&lines, &signature));
        }
        self.is_genuine.then_some(()).ok_or_else(forged)
    }

    fn end_chunk(&mut self) {
        let hash = std::mem::replace(&mut self.hasher, digest::Context::new(&digest::SHA256)).finish();
        let (chunk, hashed) = (self.framing.lock().unchecked.pop_front(), std::mem::take(&mut self.hashed));
        self.is_genuine &= chunk
            .is_some_and(|(size, signature)| size == hashed && self.chain.accepts_chunk(hash, &signature));
    }
}

fn malformed(cause: &str) -> S3Error {
    s3_error!(InvalidRequest, "the body is not valid aws-chunked: {cause}; nothing was stored")
}

fn forged() -> S3Error {
    s3_error!(SignatureDoesNotMatch, "a chunk or a trailer does not match its signature; nothing was stored")
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"3\r\na\r\n\r\nA\r\n0123456789\r\n0\r\nX-Sum: 1\r\n\r\n";

    type Decoded = (Vec<u8>, BTreeMap<String, String>);

    fn decode(body: &[u8], frame_bytes: usize) -> S3Result<Decoded> {
        decode_with(None, body, frame_bytes)
    }

    fn decode_with(chain: Option<Chain>, body: &[u8], frame_bytes: usize) -> S3Result<Decoded> {
        let (mut decoder, mut bytes) = (Decoder::new(chain.is_some(), Arc::default()), Vec::new());
        let mut signed = chain.map(|chain| SignedChunks::new(chain, decoder.framing.clone()));
        for mut frame in body.chunks(frame_bytes).map(Bytes::copy_from_slice) {
            while !frame.is_empty() {
                let data = decoder.decode(&mut frame)?;
                signed.iter_mut().for_each(|signed| signed.update(&data));
                bytes.extend(data);
            }
        }
        decoder.finish()?;
        signed.map(SignedChunks::finish).transpose()?;
        Ok((bytes, decoder.framing.lock().trailers.clone()))
    }

    #[test]
    fn fuzz_chunks_read_the_same_in_any_frames_and_signed_ones_cannot_be_changed() {
        let mut chain = Chain::example();
        let mut header =
            |text: &str| format!("{:x};chunk-signature={}\r\n", text.len(), chain.sign("PAYLOAD", text));
        let chunks =
            format!("{}the first 1\r\n{}and 2\r\n{}", header("the first 1"), header("and 2"), header(""));
        let signed =
            format!("{chunks}x-sum:1\r\n{TRAILER_SIGNATURE}:{}\r\n\r\n", chain.sign("TRAILER", "x-sum:1\n"));
        assert!(decode_with(Some(Chain::example()), signed.as_bytes(), 7).is_ok());
        let words =
            ["0\r\n", "1\r\na\r\n", ";chunk-signature=", "x-sum:2\r\n", "x-amz-trailer-signature:00\r\n"];
        crate::fuzz::run("chunks", &[BODY, signed.as_bytes()], &words, |input, random| {
            let frame_bytes = rand::RngExt::random_range(random, 1..40);
            let whole = decode(input, usize::MAX).ok();
            assert_eq!(decode(input, frame_bytes).ok(), whole);
            if let Ok((bytes, trailers)) = decode_with(Some(Chain::example()), input, frame_bytes) {
                assert_eq!(bytes, b"the first 1and 2");
                // Whether one is missing is for whoever has read the request's head.
                assert!(trailers.iter().all(|(name, value)| name == "x-sum" && value == "1"));
            }
            whole.is_some()
        });
    }

    #[test]
    fn frames_may_end_anywhere() {
        for frame_bytes in 1..=BODY.len() {
            let expected = (b"a\r\n0123456789".to_vec(), [("x-sum".into(), "1".into())].into());
            assert_eq!(decode(BODY, frame_bytes).unwrap(), expected);
        }
    }

    #[test]
    fn a_body_cut_before_its_final_chunk_is_refused() {
        assert!((0..26).all(|length| decode(&BODY[..length], 7).is_err()));
    }

    #[test]
    fn a_huge_chunk_passes_without_being_held() {
        let mut frame = Bytes::from_static(b"ffffffffffffffff\r\nabc");
        assert_eq!(Decoder::new(false, Arc::default()).decode(&mut frame).unwrap(), "abc");
    }
}
