//! Codes and graphs by name.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use rand::{Rng, RngExt};

use super::{Progress, graph_file};
use crate::code::graph::{Cayley, Complete, Explicit};
use crate::code::inner::{self, AffineCode, MultiplicityCode};
use crate::code::pinned::PinnedRandom;
use crate::code::{
    Alphabet, ArrayShape, CodeError, CodeInfo, CodeSpec, Codeword, EliminationEncoder, Graph, GraphKind,
    InnerCode, Letter, Plane, StoredCode, TannerCode, VertexHashes, Word,
};

/// For graphs that store nothing, but whose edges may all be written out.
const MAX_EDGES: usize = 1 << 22;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InnerSpec {
    Plane(Plane),
    Affine([usize; 3]),
    Multiplicity([usize; 3]),
}

impl FromStr for InnerSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = |list: &str| {
            let numbers: Option<Vec<usize>> =
                list.split(',').map(|number| number.trim().parse().ok()).collect();
            numbers?.try_into().ok()
        };
        let spec = match text.to_lowercase().split_once(':') {
            Some(("affine", list)) => numbers(list).map(Self::Affine),
            Some(("multiplicity", list)) => numbers(list).map(Self::Multiplicity),
            _ if text.contains('+') => return array(text).map(|shape| Self::Plane(Plane::Array(shape))),
            _ => <Plane as ValueEnum>::from_str(text, true).ok().map(Self::Plane),
        };
        spec.ok_or_else(|| {
            "expected ag8, ag16, ag32, 12+4, affine:r,m,h or multiplicity:m,s,q, such as affine:1,2,9".into()
        })
    }
}

/// `4+2` counts devices, as a store's status does. `array8+4` and `array:8+4` count strips, as a message's code does.
fn array(name: &str) -> Result<ArrayShape, String> {
    let name = name.trim().to_lowercase();
    let strips = name.strip_prefix("array").map(|shape| shape.trim_start_matches(':').trim());
    let numbers = strips.unwrap_or(&name).split_once('+');
    let (data, parity): (u8, u8) = numbers
        .and_then(|(data, parity)| data.parse().ok().zip(parity.parse().ok()))
        .ok_or("expected an array code such as 12+4, 4+2 or array8+4")?;
    let (data, parity) = (usize::from(data), usize::from(parity));
    let shape = match strips {
        Some(_) => ArrayShape::new(data, parity),
        None => ArrayShape::for_devices(data + parity, parity),
    };
    shape.map_err(|error| error.to_string())
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum GraphSpec {
    Cayley,
    Complete,
    Random,
    File(PathBuf),
}

impl FromStr for GraphSpec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_lowercase().as_str() {
            "ramanujan" | "cayley" => Ok(Self::Cayley),
            "complete" => Ok(Self::Complete),
            "random" => Ok(Self::Random),
            _ if std::path::Path::new(text).exists() => Ok(Self::File(text.into())),
            _ => Err(
                "expected ramanujan (or cayley), complete, random, or a graph's file; there is no such file",
            ),
        }
    }
}

/// How the right vertices of a Cayley graph label their edges.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Labels {
    /// As the left ones do
    Same,
    /// By one random permutation of the left labels
    Shuffled,
}

/// An inner code, and its dimension over F_p.
#[derive(Debug)]
pub struct Inner {
    spec: InnerSpec,
    pub code: Arc<dyn InnerCode>,
    pub dimension: usize,
}

impl Inner {
    pub fn new(spec: InnerSpec) -> Result<Self> {
        let code: Arc<dyn InnerCode> = match spec {
            InnerSpec::Plane(plane) => Arc::new(plane.code()?),
            InnerSpec::Affine([r, m, h]) => Arc::new(AffineCode::new(r, m, h)?),
            InnerSpec::Multiplicity([m, s, q]) => Arc::new(MultiplicityCode::new(m, s, q)?),
        };
        Ok(Self { spec, dimension: inner::dimension(code.as_ref())?, code })
    }

    /// The number of digits in a codeword.
    pub fn columns(&self) -> usize {
        self.code.length() * self.code.alphabet().digits()
    }
}

/// Everything that picks an expander code but its size.
#[derive(Debug)]
pub struct Family {
    pub inner: Inner,
    pub graph: GraphSpec,
    pub labels: Option<Labels>,
    pub seed: u64,
}

/// An expander code. It is the service's own wherever the service has one by that name.
#[derive(Debug, Clone)]
pub enum Construction {
    Stored(Arc<StoredCode>),
    General(TannerCode),
}

impl Family {
    pub fn build(&self, vertices: Option<usize>) -> Result<Construction> {
        ensure!(
            self.labels.is_none() || self.graph == GraphSpec::Cayley,
            "--labels is only for the Cayley family"
        );
        let degree = self.inner.code.length();
        let construction = match self.stored_spec(vertices) {
            Some(spec) => Construction::Stored(StoredCode::get(spec)?),
            None => {
                let graph: Arc<dyn Graph> = match &self.graph {
                    GraphSpec::Cayley => Arc::new(self.cayley(vertices)?),
                    GraphSpec::Complete => {
                        CodeError::check("the number of edges", degree * degree, 1..=MAX_EDGES)?;
                        Arc::new(Complete::new(degree))
                    }
                    GraphSpec::Random => {
                        let vertices = vertices.context("a random graph needs --vertices")?;
                        Arc::new(Explicit::random(vertices, degree, self.seed)?)
                    }
                    GraphSpec::File(path) => Arc::new(graph_file::load(path, degree)?),
                };
                Construction::General(TannerCode::new(self.inner.code.clone(), graph)?)
            }
        };
        let graph = construction.tanner().graph();
        if let Some(asked) = vertices.filter(|&asked| asked != graph.vertices()) {
            bail!(
                "--vertices is {asked}, but this graph of degree {degree} has {} on each side; leave it out",
                graph.vertices()
            );
        }
        Ok(construction)
    }

    /// [`Self::build`] for a code that is to be encoded, which fails at once if it is too large.
    pub fn build_encodable(&self, vertices: Option<usize>) -> Result<Construction> {
        // Of the graphs whose size is given, only a random one is slow to build.
        if let (GraphSpec::Random, Some(vertices @ 1..)) = (&self.graph, vertices) {
            self.check_size(vertices)?;
        }
        let construction = self.build(vertices)?;
        if let Construction::General(code) = &construction {
            self.check_size(code.graph().vertices())?;
        }
        Ok(construction)
    }

    fn check_size(&self, vertices: usize) -> Result<()> {
        let (code, redundancy) = (&self.inner.code, self.inner.columns() - self.inner.dimension);
        Ok(EliminationEncoder::check_size(code.length(), code.alphabet(), redundancy, vertices)?)
    }

    fn stored_spec(&self, vertices: Option<usize>) -> Option<CodeSpec> {
        let (InnerSpec::Plane(inner), None) = (self.inner.spec, self.labels) else { return None };
        let (graph, vertices) = match self.graph {
            GraphSpec::Cayley if inner.as_array().is_some() => {
                (GraphKind::Ramanujan, vertices.unwrap_or(128))
            }
            GraphSpec::Complete if inner.as_array().is_some() => return None,
            GraphSpec::Cayley => (GraphKind::Ramanujan, vertices.unwrap_or(default_vertices(inner.order()))),
            GraphSpec::Complete => (GraphKind::Complete, self.inner.code.length()),
            GraphSpec::Random | GraphSpec::File(_) => return None,
        };
        Some(CodeSpec { inner, graph, vertices })
    }

    /// Label x gets the generator of the plane's point x, or of point x + 1 if the origin is left out.
    fn cayley(&self, vertices: Option<usize>) -> Result<Cayley> {
        let degree = self.inner.code.length();
        let order = (degree + 1).isqrt();
        ensure!(
            order.is_power_of_two() && order > 1 && order * order >= degree,
            "the Cayley family has degree h² or h² − 1 for a power of two h, but {} has length {degree}; use --graph random",
            self.inner.code.name()
        );
        let (vertices, most) =
            (vertices.unwrap_or(default_vertices(order)), order.pow(3).min(MAX_EDGES / (order * order)));
        CodeError::check("vertices", vertices, 1..=most)?;
        let generators = Cayley::quadric_generators(order)?.split_off(order * order - degree);
        let mut right_labels: Vec<usize> = (0..degree).collect();
        if self.labels == Some(Labels::Shuffled) {
            PinnedRandom::new(self.seed).shuffle(&mut right_labels);
        }
        Ok(Cayley::new(vertices, &generators, right_labels)?)
    }
}

fn default_vertices(order: usize) -> usize {
    order.pow(3).min(CodeSpec::default().vertices)
}

/// A codeword from either encoder.
#[derive(Debug)]
pub enum Sent {
    Stored(Codeword),
    General(Word),
}

impl Sent {
    pub fn hashes(&self, code: &TannerCode) -> Result<VertexHashes, CodeError> {
        match self {
            Self::Stored(codeword) => Ok(VertexHashes::of(codeword)),
            Self::General(word) => VertexHashes::of_source(code, &mut &*word),
        }
    }

    pub fn symbol(&self, position: usize) -> &[u8] {
        match self {
            Self::Stored(codeword) => codeword.symbol(position).unwrap_or_default(),
            Self::General(word) => word.symbol(position),
        }
    }
}

impl Construction {
    pub fn tanner(&self) -> &TannerCode {
        match self {
            Self::Stored(code) => code.tanner(),
            Self::General(code) => code,
        }
    }

    pub fn graph_name(&self) -> String {
        match self {
            Self::Stored(code) => code.info().graph,
            Self::General(code) => code.graph().name(),
        }
    }

    /// The code's parameters, with its true dimension in whole symbols.
    pub fn info(&self, progress: &dyn Progress) -> Result<CodeInfo> {
        let code = match self {
            Self::Stored(code) => return Ok(code.info()),
            Self::General(code) => code,
        };
        let (encoder, graph) = (eliminate(code, progress)?, code.graph());
        Ok(CodeInfo {
            inner: code.inner().name(),
            graph: graph.name(),
            vertices: graph.vertices(),
            degree: graph.degree(),
            length: code.length(),
            dimension: encoder.dimension() / code.inner().alphabet().digits(),
            rate: encoder.rate(),
            lambda: graph.lambda(),
        })
    }

    /// Encodes a random message.
    pub fn encode_random(
        &self,
        symbol_size: usize,
        random: &mut impl Rng,
        progress: &dyn Progress,
    ) -> Result<Sent> {
        match self {
            Self::Stored(code) => {
                let mut codeword = Codeword::zeroed(code.clone(), symbol_size)?;
                random.fill_bytes(codeword.message_mut());
                codeword.encode();
                Ok(Sent::Stored(codeword))
            }
            Self::General(code) => {
                let alphabet = code.inner().alphabet();
                ensure!(
                    alphabet == Alphabet::BINARY || symbol_size.is_multiple_of(2),
                    "a letter of {} takes two bytes, so the symbol size must be even",
                    code.inner().name()
                );
                let encoder = eliminate(code, progress)?;
                let mut message = || -> Vec<Letter> {
                    (0..encoder.dimension())
                        .map(|_| random.random_range(0..alphabet.prime() as Letter))
                        .collect()
                };
                let messages: Vec<_> = (0..alphabet.planes(symbol_size)).map(|_| message()).collect();
                Ok(Sent::General(encoder.encode(&messages)?))
            }
        }
    }
}

fn eliminate(code: &TannerCode, progress: &dyn Progress) -> Result<EliminationEncoder> {
    let stage = format!("elimination, N = {}", code.length());
    Ok(EliminationEncoder::with_progress(code, &mut |done| progress.report(&stage, done))?)
}
