//! The expander code of an inner code and a graph.

use std::sync::Arc;

use super::{CodeError, Graph, InnerCode};

/// All labellings of a graph's edges that show an inner codeword at every vertex: the paper's
/// equation (1).
#[derive(Debug, Clone)]
pub struct TannerCode {
    inner: Arc<dyn InnerCode>,
    graph: Arc<dyn Graph>,
}

impl TannerCode {
    /// The code of this inner code on this graph.
    ///
    /// # Errors
    ///
    /// Unless the graph's degree is the inner code's length.
    pub fn new(inner: Arc<dyn InnerCode>, graph: Arc<dyn Graph>) -> Result<Self, CodeError> {
        if inner.length() != graph.degree() {
            return Err(CodeError::Impossible(format!(
                "the graph has degree {}, but {} has length {}; they must be equal",
                graph.degree(),
                inner.name(),
                inner.length(),
            )));
        }
        Ok(Self { inner, graph })
    }

    /// The inner code.
    pub fn inner(&self) -> &dyn InnerCode {
        self.inner.as_ref()
    }

    /// The graph.
    pub fn graph(&self) -> &dyn Graph {
        self.graph.as_ref()
    }

    /// N, the number of positions.
    pub fn length(&self) -> usize {
        self.graph.edges()
    }
}
