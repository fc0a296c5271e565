//! Decides which register ranges go into one read.

use std::ops::Range;

use crate::points::Extent;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReadRange {
    pub extent: Extent,
    /// The first undeclared address after the extent. A read must not bridge it.
    pub gap: u32,
}

/// Groups sorted ranges into as few reads as the protocol's limits and the gaps allow. No range is
/// split, since the parts of its value would then come from different moments.
pub fn group(sorted: &[ReadRange]) -> Vec<Range<usize>> {
    let (mut groups, mut open) = (Vec::<Range<usize>>::new(), None::<ReadRange>);
    for (index, next) in sorted.iter().enumerate() {
        let joined = open
            .filter(|open| open.extent.table == next.extent.table)
            .filter(|open| u32::from(next.extent.start) <= open.gap)
            .map(|open| open.with(*next))
            .filter(|both| both.extent.count <= both.extent.table.max_per_read());
        match joined.and(groups.last_mut()) {
            Some(group) => group.end += 1,
            None => groups.push(index..index + 1),
        }
        open = joined.or(Some(*next));
    }
    groups
}

/// Returns the one read that covers a group.
pub fn cover(group: &[ReadRange]) -> ReadRange {
    group.iter().copied().reduce(ReadRange::with).expect("no group is empty")
}

/// Splits a read that the device refused, since only one half may be at fault.
pub fn halve(group: &Range<usize>) -> Option<[Range<usize>; 2]> {
    let middle = group.start.midpoint(group.end);
    (group.len() > 1).then_some([group.start..middle, middle..group.end])
}

impl ReadRange {
    fn with(self, later: Self) -> Self {
        Self { extent: self.extent.through(later.extent), gap: self.gap.max(later.gap) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads(wanted: &[(&str, u32)]) -> Vec<String> {
        let wanted =
            wanted.iter().map(|(at, gap)| ReadRange { extent: at.parse().unwrap(), gap: *gap });
        let wanted: Vec<_> = wanted.collect();
        group(&wanted).into_iter().map(|group| cover(&wanted[group]).extent.to_string()).collect()
    }

    #[test]
    fn declared_registers_are_bridged_and_gaps_are_not() {
        let wanted = [("3:0:1", 10), ("3:9:1", 10), ("3:11:1", 12), ("4:12:1", 13)];
        assert_eq!(reads(&wanted), ["3:0:10", "3:11:1", "4:12:1"]);
    }

    #[test]
    fn no_value_is_cut_at_the_limit() {
        let wanted = [("3:0:2", 999), ("3:123:1", 999), ("3:124:2", 999)];
        assert_eq!(reads(&wanted), ["3:0:124", "3:124:2"]);
        let coils = [("1:0:1", 9999), ("1:1999:1", 9999), ("1:2000:1", 9999)];
        assert_eq!(reads(&coils), ["1:0:2000", "1:2000:1"]);
    }
}
