//! The tree behind a local read.

use serde::{Serialize, Serializer};

use crate::code::{Side, Vertex};

/// A position that a decoder considered.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TraceNode {
    /// The position.
    pub position: usize,
    /// What storage returned, in hex. Left out if unreadable, and below the members of the
    /// root's lines, where it would swamp the trace.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_hex")]
    #[cfg_attr(feature = "service", schema(value_type = Option<String>))]
    pub stored: Option<Vec<u8>>,
    /// What the decoder concluded, in hex, if anything.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_hex")]
    #[cfg_attr(feature = "service", schema(value_type = Option<String>))]
    pub value: Option<Vec<u8>>,
    /// The witnesses that it consulted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "service", schema(no_recursion, required = false))]
    pub lines: Vec<TraceLine>,
}

/// Edges at one vertex that together give the value of another edge there.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "service", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TraceLine {
    /// The side of the vertex.
    pub side: Side,
    /// The number of the vertex.
    pub vertex: usize,
    /// Set where the decoder read the vertex's remaining edges and decoded it as a whole.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "service", schema(required = false))]
    pub whole_vertex: bool,
    /// The value that the members give, in hex, if they give one.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_hex")]
    #[cfg_attr(feature = "service", schema(value_type = Option<String>))]
    pub vote: Option<Vec<u8>>,
    /// The edges.
    pub members: Vec<TraceNode>,
}

impl TraceNode {
    pub(super) fn leaf(position: usize) -> Self {
        Self { position, stored: None, value: None, lines: Vec::new() }
    }
}

impl TraceLine {
    pub(super) fn new(
        vertex: Vertex,
        vote: Option<Vec<u8>>,
        members: impl IntoIterator<Item = TraceNode>,
    ) -> Self {
        Self {
            side: vertex.side,
            vertex: vertex.index,
            whole_vertex: false,
            vote,
            members: members.into_iter().collect(),
        }
    }
}

fn as_hex<S: Serializer>(bytes: &Option<Vec<u8>>, serializer: S) -> Result<S::Ok, S::Error> {
    bytes.as_ref().map(hex::encode).serialize(serializer)
}
