//! A line chart over time, as inline SVG. All of its text is ours: none comes from the workload.

use std::fmt::{self, Display};

use super::axis::{Axis, label};
use super::svg::{COLOURS, LEFT, WIDTH, grid, text};

const HEIGHT: f64 = 260.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 26.0;

pub struct Line {
    pub label: String,
    /// Which of the [`COLOURS`] it takes.
    pub colour: usize,
    pub dashed: bool,
    /// Seconds and value.
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub enum Scale {
    Linear,
    Logarithmic,
    Percent,
}

pub struct Chart {
    pub title: &'static str,
    pub scale: Scale,
    pub seconds: f64,
    pub lines: Vec<Line>,
}

impl Chart {
    fn value_axis(&self) -> Axis {
        let values = self.lines.iter().flat_map(|line| &line.points).map(|point| point.1);
        let max = values.clone().fold(0.0, f64::max);
        match self.scale {
            Scale::Linear => Axis::linear(max),
            Scale::Logarithmic => Axis::logarithmic(values.fold(max, f64::min), max),
            Scale::Percent => Axis::linear(100.0),
        }
    }
}

impl Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = || self.lines.iter().filter(|line| !line.points.is_empty());
        if lines().next().is_none() {
            return Ok(());
        }
        let (time, values) = (Axis::linear(self.seconds), self.value_axis());
        let x = |seconds| time.place(seconds, LEFT, RIGHT);
        let y = |value| values.place(value, BOTTOM, TOP);
        let look = |line: &Line| {
            let dashed = if line.dashed { " dashed" } else { "" };
            format!(r#"class="line{dashed}" style="color:{}""#, COLOURS[line.colour])
        };

        writeln!(f, r#"<h2>{}</h2><p class="legend">"#, self.title)?;
        for line in lines() {
            writeln!(f, r#"<span><i {}></i>{}</span>"#, look(line), line.label)?;
        }
        writeln!(
            f,
            r#"</p><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{}">"#,
            self.title
        )?;
        grid(f, &values, RIGHT, TOP..BOTTOM)?;
        for &tick in &time.ticks {
            text(f, (x(tick), BOTTOM + 16.0), "middle", &format!("{} s", label(tick)))?;
        }
        for line in lines() {
            write!(f, r#"<path {} d="M"#, look(line))?;
            for &(seconds, value) in &line.points {
                write!(f, "{:.1} {:.1} ", x(seconds), y(value))?;
            }
            // With round caps, this last stroke makes a line of one point a dot.
            writeln!(f, r#"h0.1"/>"#)?;
        }
        writeln!(f, "</svg>")
    }
}
