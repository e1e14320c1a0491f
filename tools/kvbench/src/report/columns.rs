//! A table whose first column is names and whose others are figures.

use std::fmt::{self, Display};

/// The first row is the heading.
pub struct Columns(pub(super) Vec<Vec<String>>);

impl Columns {
    pub fn new<'a>(heading: impl IntoIterator<Item = &'a str>) -> Self {
        Self(vec![heading.into_iter().map(str::to_owned).collect()])
    }

    pub fn row(&mut self, name: &str, figures: impl IntoIterator<Item = String>) {
        self.0.push([name.to_owned()].into_iter().chain(figures).collect());
    }
}

impl Display for Columns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column| {
            let cells = self.0.iter().filter_map(|row| row.get(column));
            cells.map(|cell: &String| cell.chars().count()).max().unwrap_or(0)
        };
        for row in &self.0 {
            write!(f, "{:<1$}", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, "   {cell:>0$}", width(column))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
