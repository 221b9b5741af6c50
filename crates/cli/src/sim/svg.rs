//! Draws a [`Timeline`].

use std::fmt::{Display, Write};
use std::mem;
use std::ops::Range;

use super::timeline::{Axis, Cell, Lane, SpanKind, Timeline};
use crate::stdio::grouped;

const WIDTH: f64 = 920.0;
const MARGIN: f64 = 20.0;
/// Where the axis starts and ends.
const LEFT: f64 = 104.0;
const RIGHT: f64 = WIDTH - MARGIN - 8.0;
const LANE: f64 = 24.0;
const FILL_HEIGHT: f64 = 72.0;
/// Room for a chart's three labels.
const LOWEST_CHART: f64 = 40.0;
const LINE: f64 = 18.0;
/// A generous width for a letter, since the viewer picks the font.
const LETTER: f64 = 6.8;
const LABEL_ROWS: usize = 3;

/// The picture paints its own background, so it reads on any page in either colour scheme.
const STYLE: &str = "\
text{font:12px system-ui,'Segoe UI',Helvetica,Arial,sans-serif;fill:#1f2328}\
.title{font-size:15px;font-weight:600}.dim{fill:#59636e}.end{text-anchor:end}.mid{text-anchor:middle}\
.page{fill:#fff;stroke:#d1d9e0}.grid{fill:#d1d9e0}.waiting{fill:#dde2e8}.pending{fill:#6cb0f5}\
.data{fill:#1a7f37}.nothing{fill:#bc4c00}.reused{fill:#8250df}.fill{fill:#1b9aaa}\
.lost{fill:#d1242f}\
.note{fill:#e3a008;fill-opacity:.16}.power{fill:#d6409f;fill-opacity:.2}\
@media(prefers-color-scheme:dark){text{fill:#e6edf3}.dim{fill:#9198a1}\
.page{fill:#0d1117;stroke:#3d444d}.grid{fill:#3d444d}.waiting{fill:#2f3742}.pending{fill:#2f6fc4}\
.data{fill:#56d364}.nothing{fill:#f0883e}.lost{fill:#f85149}.reused{fill:#d2a8ff}}";

const LEGEND: [(&str, &str); 6] = [
    ("pending", "pending below"),
    ("data", "completed with data"),
    ("nothing", "completed with none"),
    ("reused", "reused"),
    ("waiting", "waiting"),
    ("dim", "handle closed"),
];

pub fn draw(timeline: &Timeline) -> String {
    let mut canvas = Canvas {
        timeline,
        body: String::new(),
        y: MARGIN + 12.0,
    };
    let title = format!(
        "{} pool requests, reused {} times, in the simulator",
        timeline.requests.len(),
        grouped(timeline.reuses)
    );
    canvas.text("title", MARGIN, canvas.y, &title);
    canvas.legend();
    let tops = canvas.span_labels();
    let lanes_top = canvas.y;
    canvas.lanes();
    canvas.amounts();
    canvas.closes(lanes_top);
    // The bands go behind, but their height is known only now.
    let in_front = mem::take(&mut canvas.body);
    canvas.span_bands(&tops);
    canvas.body += &in_front;
    canvas.axis();
    let (height, body) = ((canvas.y + MARGIN - 4.0).round(), canvas.body);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" width=\"{WIDTH}\" \
         height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\">\n<title>{}</title>\n\
         <style>{STYLE}</style>\n\
         <rect class=\"page\" x=\".5\" y=\".5\" width=\"{}\" height=\"{}\" rx=\"6\"/>\n{body}</svg>\n",
        escaped(&title),
        WIDTH - 1.0,
        height - 1.0,
    )
}

fn escaped(text: &str) -> String {
    let text = text.replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

/// Rounded to a tenth of a pixel, which keeps the file small.
fn px(length: f64) -> f64 {
    (length * 10.0).round() / 10.0
}

struct Canvas<'a> {
    timeline: &'a Timeline,
    body: String,
    /// How far down the drawing has come.
    y: f64,
}

impl Canvas<'_> {
    fn x(&self, position: u64) -> f64 {
        let end = self.timeline.end.max(1);
        LEFT + (RIGHT - LEFT) * position.min(end) as f64 / end as f64
    }

    fn column_x(&self, column: usize) -> f64 {
        self.x(column as u64 * self.timeline.column_width)
    }

    fn push(&mut self, element: impl Display) {
        writeln!(self.body, "{element}").expect("a string takes any text");
    }

    fn text(&mut self, class: &str, x: f64, y: f64, text: &str) {
        let (x, y, text) = (px(x), px(y), escaped(text));
        self.push(format!(
            r#"<text class="{class}" x="{x}" y="{y}">{text}</text>"#
        ));
    }

    /// A row of rectangles as one path. None is too thin to see.
    fn bars(&mut self, class: &str, y: f64, height: f64, xs: impl IntoIterator<Item = Range<f64>>) {
        let (y, height) = (px(y), px(height));
        let bar = |x: Range<f64>| {
            let width = px((x.end - x.start).max(1.0));
            format!("M{} {y}h{width}v{height}h-{width}z", px(x.start))
        };
        let path: String = xs.into_iter().map(bar).collect();
        if !path.is_empty() {
            self.push(format!(r#"<path class="{class}" d="{path}"/>"#));
        }
    }

    fn legend(&mut self) {
        self.y += LINE + 6.0;
        let mut x = MARGIN;
        for (class, text) in LEGEND {
            // A close is drawn as a line.
            let left = if class == "dim" { x + 9.0 } else { x };
            self.bars(class, self.y - 9.0, 10.0, Some(left..x + 10.0));
            self.text("dim", x + 15.0, self.y, text);
            x += 34.0 + text.len() as f64 * LETTER;
        }
        self.y += 14.0;
    }

    /// Puts each label in the first row with room for it, and returns where each band starts.
    fn span_labels(&mut self) -> Vec<f64> {
        let mut row_ends: Vec<f64> = Vec::new();
        let mut rows = Vec::new();
        for span in &self.timeline.spans {
            let width = span.text.chars().count() as f64 * LETTER;
            let middle = (self.x(span.range.start) + self.x(span.range.end)) / 2.0;
            let left = (middle - width / 2.0).min(RIGHT - width).max(MARGIN);
            let free = row_ends.iter().position(|&end| end < left);
            let row = free.unwrap_or(row_ends.len());
            if row < LABEL_ROWS {
                row_ends.resize(row_ends.len().max(row + 1), 0.0);
                row_ends[row] = left + width;
                let y = self.y + row as f64 * LINE + 13.0;
                self.text("mid", left + width / 2.0, y, &span.text);
            }
            rows.push(row.min(LABEL_ROWS - 1));
        }
        let top = self.y;
        self.y += row_ends.len() as f64 * LINE + 4.0;
        let band_top = |row: usize| top + (row + 1) as f64 * LINE;
        rows.into_iter().map(band_top).collect()
    }

    fn span_bands(&mut self, tops: &[f64]) {
        for (span, &top) in self.timeline.spans.iter().zip(tops) {
            let class = match span.kind {
                SpanKind::Power => "power",
                SpanKind::Note => "note",
            };
            let left = self.x(span.range.start);
            let right = self.x(span.range.end).max(left + 3.0);
            self.bars(class, top, self.y - top, Some(left..right));
        }
    }

    fn lanes(&mut self) {
        self.lane(&self.timeline.client, LANE, Some("client"));
        self.y += 8.0;
        let requests = &self.timeline.requests;
        let height = (16.0 * LANE / requests.len() as f64)
            .floor()
            .clamp(6.0, LANE);
        let labelled_every = (LINE / height).ceil() as usize;
        for (index, lane) in requests.iter().enumerate() {
            let label = (index % labelled_every == 0).then(|| format!("request {}", index + 1));
            self.lane(lane, height, label.as_deref());
        }
    }

    /// A bar for the state, with completions above it and reuses below.
    fn lane(&mut self, lane: &Lane, height: f64, label: Option<&str>) {
        let (top, unit) = (self.y, height / 24.0);
        if let Some(label) = label {
            self.text("end", LEFT - 10.0, top + height / 2.0 + 3.0, label);
        }
        self.bars("waiting", top + 6.0 * unit, 9.0 * unit, Some(LEFT..RIGHT));
        let width = self.timeline.column_width;
        let mut mark = |class, offset: f64, thickness: f64, applies: &dyn Fn(&Cell) -> bool| {
            let mut column = 0;
            let mut runs = Vec::new();
            for run in lane.cells.chunk_by(|a, b| applies(a) == applies(b)) {
                if applies(&run[0]) {
                    runs.push(self.column_x(column)..self.column_x(column + run.len()));
                }
                column += run.len();
            }
            self.bars(class, top + offset * unit, thickness * unit, runs);
        };
        mark("pending", 6.0, 9.0, &|cell| cell.pending_for * 2 >= width);
        mark("data", 1.0, 5.0, &|cell| cell.brought_data);
        mark("nothing", 1.0, 5.0, &|cell| cell.brought_nothing);
        mark("reused", 15.0, 5.0, &|cell| cell.reused);
        self.y += height;
    }

    /// The bytes held and the bytes lost, on one scale.
    fn amounts(&mut self) {
        let Timeline { fill, lost, .. } = self.timeline;
        let peak = fill.iter().chain(lost).copied().max().unwrap_or(0);
        self.area("fill", "buffer", fill, peak);
        if lost.iter().any(|&bytes| bytes != 0) {
            self.area("lost", "lost", lost, peak);
        }
    }

    /// A chart that is as high as its own peak needs, when `full_scale` takes [`FILL_HEIGHT`].
    fn area(&mut self, class: &str, label: &str, columns: &[u64], full_scale: u64) {
        let height_of = |bytes: u64| FILL_HEIGHT * bytes as f64 / full_scale.max(1) as f64;
        let peak = columns.iter().copied().max().unwrap_or(0);
        let (top, height) = (self.y + 14.0, px(height_of(peak).max(LOWEST_CHART)));
        self.y = top + height;
        self.bars("grid", self.y, 1.0, Some(LEFT..RIGHT));
        let mut path = format!("M{LEFT} {}", px(self.y));
        let mut column = 0;
        for run in columns.chunk_by(|a, b| a == b) {
            column += run.len();
            let y = self.y - height_of(run[0]);
            path += &format!("V{}H{}", px(y), px(self.column_x(column)));
        }
        let bottom = px(self.y);
        self.push(format!(r#"<path class="{class}" d="{path}V{bottom}z"/>"#));
        self.text("end", LEFT - 10.0, top + height / 2.0 + 4.0, label);
        let scale = format!("{} B", grouped(peak));
        self.text("end dim", LEFT - 10.0, top + 8.0, &scale);
        self.text("end dim", LEFT - 10.0, self.y, "0");
    }

    fn closes(&mut self, top: f64) {
        let xs: Vec<f64> = self.timeline.closes.iter().map(|&at| self.x(at)).collect();
        self.bars("dim", top, self.y - top, xs.into_iter().map(|x| x..x));
    }

    fn axis(&mut self) {
        let (unit, caption) = match self.timeline.axis {
            Axis::Time => (1_000_000, "simulated time, in milliseconds"),
            Axis::Calls => (1, "the filter's framework calls, in order"),
        };
        let end = self.timeline.end / unit;
        let mut round_steps =
            (0..18).flat_map(|power| [1, 2, 5].map(|lead| lead * 10_u64.pow(power)));
        let step = round_steps.find(|step| end / step < 9).unwrap_or(end);
        self.bars("grid", self.y, 1.0, Some(LEFT..RIGHT));
        for tick in (0..=end / step).map(|count| count * step) {
            let x = self.x(tick * unit);
            self.bars("grid", self.y, 5.0, Some(x..x));
            self.text("mid dim", x, self.y + LINE, &grouped(tick));
        }
        self.y += 2.0 * LINE;
        self.text("mid dim", (LEFT + RIGHT) / 2.0, self.y, caption);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_note_stays_text() {
        let mut timeline = Timeline::new(Axis::Time);
        timeline.annotate(Duration::ZERO..Duration::ZERO, "<script>&</script>");
        let picture = draw(&timeline.finish());
        assert!(picture.contains(">&lt;script&gt;&amp;&lt;/script&gt;</text>"));
    }
}
