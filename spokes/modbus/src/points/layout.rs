//! All the points of one device.

use std::ops::Range;

use spokewise_core::{ErrorKind, Result};

use super::{Extent, Point, Table};

pub const MAX_POINTS: usize = 65_536;

/// A point is identified by its index. The points are sorted by table and address.
#[derive(Debug, PartialEq)]
pub struct Layout {
    points: Vec<Point>,
    by_name: Vec<usize>,
    /// The ranges that are declared without a gap.
    runs: Vec<Extent>,
}

impl Layout {
    pub fn new(mut points: Vec<Point>) -> Self {
        points.sort_by_key(|point| point.extent);
        let mut by_name: Vec<_> = (0..points.len()).collect();
        by_name.sort_by_key(|index| (points[*index].extent.table, &points[*index].name));
        Self { runs: runs(points.iter().map(|point| point.extent)), by_name, points }
    }

    /// Blocks may touch or overlap.
    pub fn of_blocks(blocks: &[Extent]) -> Result<Self> {
        let mut blocks = blocks.to_vec();
        blocks.sort();
        let runs = runs(blocks);
        if runs.iter().map(|run| run.count as usize).sum::<usize>() > MAX_POINTS {
            return Err(
                ErrorKind::TooLarge.because(format!("a device has at most {MAX_POINTS} points"))
            );
        }
        let points = runs.into_iter().flat_map(|run| {
            let addresses = (run.start..=u16::MAX).take(run.count as usize);
            addresses.map(move |address| Point::plain(run.table, address))
        });
        Ok(Self::new(points.collect()))
    }

    pub fn points(&self) -> &[Point] {
        &self.points
    }

    pub fn table(&self, table: Table) -> Range<usize> {
        self.points.partition_point(|point| point.extent.table < table)
            ..self.points.partition_point(|point| point.extent.table <= table)
    }

    pub fn find(&self, table: Table, name: &str) -> Option<usize> {
        let key = |index: &usize| (self.points[*index].extent.table, &*self.points[*index].name);
        self.by_name.binary_search_by_key(&(table, name), key).ok().map(|at| self.by_name[at])
    }

    /// The first undeclared address after a point.
    pub fn gap_after(&self, index: usize) -> u32 {
        let Extent { table, start, .. } = self.points[index].extent;
        let begun = self.runs.partition_point(|run| (run.table, run.start) <= (table, start));
        self.runs[begun - 1].end()
    }
}

fn runs(sorted: impl IntoIterator<Item = Extent>) -> Vec<Extent> {
    let mut runs = Vec::<Extent>::new();
    for next in sorted {
        match runs.last_mut() {
            Some(run) if run.table == next.table && u32::from(next.start) <= run.end() => {
                *run = run.through(next);
            }
            _ => runs.push(next),
        }
    }
    runs
}
