//! Results for people to read: as text in a terminal, or as a page of HTML.
//!
//! [`text`] and [`page`] show a run, with [`columns`] and its [`origin`]. [`findings`] shows
//! experiments, with [`plot`]. Both pages draw with [`graph`].

mod columns;
mod findings;
mod graph;
mod html;
mod origin;
mod page;
mod plot;
mod text;

pub use columns::Columns;
pub use findings::{FindingsPage, Verdicts};
pub use origin::Origin;
pub use page::Page;
pub use plot::Plot;
pub use text::{Comparison, Summary};
