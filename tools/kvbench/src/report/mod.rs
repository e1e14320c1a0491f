//! An outcome for people to read: as text in a terminal, or as one page of HTML.

mod chart;
mod columns;
mod page;
mod text;

pub use columns::Columns;
pub use page::Page;
pub use text::{Comparison, Summary};
