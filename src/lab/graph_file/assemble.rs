//! From the pairs of vertices that a file names to a bipartite graph.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail, ensure};

use super::rows::{Row, number};
use crate::code::graph::Explicit;

/// A file may list each edge twice.
const MAX_LINKS: usize = 2 * Explicit::MAX_EDGES;

/// Numbers keep their order, and names the alphabet's, when the vertices are numbered from 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name<'a> {
    Number(usize),
    Text(&'a str),
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(formatter, "{number}"),
            Self::Text(text) => write!(formatter, "`{text:.40}`"),
        }
    }
}

/// Two vertices, and the line that joins them.
pub type Link<'a> = (Name<'a>, Name<'a>, usize);

/// Links between vertices that a file knows only by their places.
#[derive(Default)]
pub struct Links(pub Vec<Link<'static>>);

impl Links {
    pub fn add(&mut self, first: usize, second: usize, line: usize) -> Result<()> {
        ensure!(self.0.len() < MAX_LINKS, "it has more than {} edges", Explicit::MAX_EDGES);
        self.0.push((Name::Number(first), Name::Number(second), line));
        Ok(())
    }

    /// Sorts them, so that the labels do not depend on the format. Each of the vertices must have one.
    pub fn covering(mut self, vertices: usize) -> Result<Vec<Link<'static>>> {
        let linked = degrees(&self.0);
        if let Some(vertex) = (0..vertices).find(|&vertex| !linked.contains_key(&Name::Number(vertex))) {
            bail!("vertex {vertex}, counting from 0, has no edges, but the graph must be regular");
        }
        self.0.sort_unstable();
        Ok(self.0)
    }
}

/// If most ends are numbers, all must be.
pub fn named<'a: 'r, 'r>(
    ends: impl Iterator<Item = Result<(&'r Row<'a>, [&'a str; 2])>>,
) -> Result<Vec<Link<'a>>> {
    let ends: Vec<_> = ends.take(MAX_LINKS + 1).collect::<Result<_>>()?;
    ensure!(ends.len() <= MAX_LINKS, "it has more than {} edges", Explicit::MAX_EDGES);
    let numbers = ends.iter().flat_map(|(_, ends)| ends).filter(|end| number(end).is_some()).count();
    let name = |row: &Row, end: &'a str| match numbers >= ends.len() {
        true => row.whole_number(end).map(Name::Number),
        false => row.refuse_error_cell(end).map(|()| Name::Text(end)),
    };
    ends.iter().map(|&(row, [first, second])| Ok((name(row, first)?, name(row, second)?, row.line))).collect()
}

/// The links are an undirected graph if that has the degree, and otherwise may lead from left to right.
pub fn graph(links: Vec<Link>, degree: usize) -> Result<Explicit> {
    ensure!(!links.is_empty(), "it has no edges");
    let mut edges = links.clone();
    let is_doubled = drop_second_listings(&mut edges);
    let vertices = degrees(&edges);
    let Some(fault) = irregularity(&vertices, degree) else { return undirected(&edges, vertices) };
    let sides = [0, 1].map(|side| side_degrees(&links, side));
    let faults = sides.each_ref().map(|side| irregularity(side, degree));
    if faults == [None, None] {
        let [left, right] = sides.map(ranks);
        return bipartite(links.iter().map(|(first, second, _)| [left[first], right[second]]));
    }
    // Blame the reading under which the file is nearer to regular.
    let share = |vertices: &Degrees| {
        vertices.values().filter(|(found, _)| *found == degree).count() as f64 / vertices.len() as f64
    };
    let requirement = format!("but the graph must be regular of degree {degree}, the inner code's length");
    let is_sided = sides.iter().all(|side| share(side) > share(&vertices).max(0.5));
    match faults {
        [Some(fault), _] if is_sided => bail!("left {fault}, {requirement}"),
        [_, Some(fault)] if is_sided => bail!("right {fault}, {requirement}"),
        _ if is_doubled => bail!("{fault}, {requirement}; every edge is listed twice, and counts once"),
        _ => bail!("{fault}, {requirement}"),
    }
}

/// The degree of each vertex, and the first line that names it.
type Degrees<'a> = BTreeMap<Name<'a>, (usize, usize)>;

fn irregularity(vertices: &Degrees, degree: usize) -> Option<String> {
    let (name, (found, line)) = vertices.iter().find(|(_, (found, _))| *found != degree)?;
    Some(format!("vertex {name}, first seen on line {line}, has degree {found}"))
}

fn ranks(vertices: Degrees<'_>) -> BTreeMap<Name<'_>, usize> {
    vertices.into_keys().zip(0..).collect()
}

/// A graph that has two sides already is taken as it is, since its double cover would fall into two parts.
fn undirected(edges: &[Link], vertices: Degrees) -> Result<Explicit> {
    let ranks = ranks(vertices);
    let edges: Vec<_> = edges.iter().map(|(first, second, _)| (ranks[first], ranks[second])).collect();
    let Some(is_right) = two_sides(&edges, ranks.len()) else { return Ok(Explicit::double_cover(&edges)?) };
    let mut sizes = [0, 0];
    let next_on_side = |&is_right: &bool| {
        sizes[usize::from(is_right)] += 1;
        sizes[usize::from(is_right)] - 1
    };
    let places: Vec<usize> = is_right.iter().map(next_on_side).collect();
    let left_first =
        |&(first, second): &(usize, usize)| if is_right[first] { [second, first] } else { [first, second] };
    bipartite(edges.iter().map(|edge| left_first(edge).map(|vertex| places[vertex])))
}

/// Whether each vertex is on the right, if every edge can lead from one side to the other.
fn two_sides(edges: &[(usize, usize)], vertices: usize) -> Option<Vec<bool>> {
    let mut neighbors = vec![Vec::new(); vertices];
    for &(first, second) in edges {
        neighbors[first].push(second);
        neighbors[second].push(first);
    }
    let mut sides = vec![None; vertices];
    for start in 0..vertices {
        let mut waiting = Vec::from_iter(sides[start].is_none().then_some((start, false)));
        while let Some((vertex, is_right)) = waiting.pop() {
            match sides[vertex].replace(is_right) {
                None => waiting.extend(neighbors[vertex].iter().map(|&neighbor| (neighbor, !is_right))),
                Some(known) if known != is_right => return None,
                Some(_) => {}
            }
        }
    }
    sides.into_iter().collect()
}

/// Each vertex labels its edges in the order in which they come.
fn bipartite(edges: impl Iterator<Item = [usize; 2]>) -> Result<Explicit> {
    let mut labels: BTreeMap<(usize, usize), usize> = BTreeMap::new();
    let mut end = |side: usize, vertex: usize| {
        (vertex, *labels.entry((side, vertex)).and_modify(|label| *label += 1).or_default())
    };
    let labelled: Vec<_> = edges.map(|[left, right]| [end(0, left), end(1, right)]).collect();
    Ok(Explicit::bipartite(&labelled)?)
}

fn side_degrees<'a>(links: &[Link<'a>], side: usize) -> Degrees<'a> {
    let mut vertices = BTreeMap::new();
    for &(first, second, line) in links {
        vertices.entry([first, second][side]).or_insert((0, line)).0 += 1;
    }
    vertices
}

fn degrees<'a>(edges: &[Link<'a>]) -> Degrees<'a> {
    let mut vertices = BTreeMap::new();
    for &(first, second, line) in edges {
        vertices.entry(first).or_insert((0, line)).0 += 1;
        vertices.entry(second).or_insert((0, line)).0 += usize::from(first != second);
    }
    vertices
}

/// If the list gives every edge in both directions, or simply twice, keeps the first of each pair.
fn drop_second_listings(edges: &mut Vec<Link>) -> bool {
    let mut counts: BTreeMap<(Name, Name), usize> = BTreeMap::new();
    let links = edges.iter().filter(|(first, second, _)| first != second);
    links.for_each(|&(first, second, _)| *counts.entry((first, second)).or_default() += 1);
    if counts.is_empty() {
        return false;
    }
    if counts.iter().all(|(&(first, second), count)| counts.get(&(second, first)) == Some(count)) {
        edges.retain(|(first, second, _)| first <= second);
        return true;
    }
    let is_repeated = counts
        .iter()
        .all(|(&(first, second), count)| count + counts.get(&(second, first)).unwrap_or(&0) == 2);
    if is_repeated {
        let mut seen = std::collections::BTreeSet::new();
        edges.retain(|&(first, second, _)| seen.insert((first.min(second), first.max(second))));
    }
    is_repeated
}
