//! Results for people to read: as text in a terminal, or as a page of HTML.
//!
//! [`text`] and [`page`] show a run, with [`columns`] and [`chart`]. [`findings`] shows experiments,
//! with [`plot`]. Both draw with [`axis`] and [`svg`].

mod axis;
mod chart;
mod columns;
mod findings;
mod html;
mod page;
mod plot;
mod svg;
mod text;

pub use columns::Columns;
pub use findings::{FindingsPage, Verdicts};
pub use page::Page;
pub use plot::Plot;
pub use text::{Comparison, Summary};
