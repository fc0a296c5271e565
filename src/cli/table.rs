//! Rows in columns that line up.

use unicode_width::UnicodeWidthStr;

use super::text::on_one_line;

/// A wider cell shifts the rest of its row, and does not widen the column.
const MAX_COLUMN_WIDTH: usize = 64;

pub fn lines<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| on_one_line(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let all = rows.iter().map(|row| row[column].width());
        all.filter(|width| *width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let padded = row.iter().zip(widths).map(|(cell, width)| {
            format!("{cell}{}  ", " ".repeat(width.saturating_sub(cell.width())))
        });
        padded.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn wide_letters_and_escapes_line_up() {
        let rows = [["泵站", "a"], ["x\ny", "b"], ["z", ""]].map(|row| row.map(str::to_owned));
        assert_eq!(super::lines(rows), ["泵站  a", "x\\ny  b", "z"]);
    }
}
