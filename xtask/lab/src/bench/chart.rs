//! The ratios as a bar chart in SVG.

use super::measure::Work;

const LEFT: f64 = 430.0;
/// The width of a ratio of one.
const UNIT: f64 = 170.0;
const ROW: usize = 28;

pub(super) fn draw(results: &[(Work, f64)]) -> String {
    let height = ROW * results.len() + 70;
    let one = LEFT + UNIT;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 860 {height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='16' y='24' font-weight='bold'>Cost relative to the peer: shorter is better, and a red tick is the goal</text>\n\
         <path d='M{one} 38V{}' stroke='#888' stroke-dasharray='3'/>\n\
         <text x='{one}' y='{}' text-anchor='middle' fill='#555'>the peer</text>\n",
        height - 26,
        height - 10,
    );
    for (row, (work, ratio)) in results.iter().enumerate() {
        let top = 42 + row * ROW;
        let limit = work.limit.unwrap_or(0.0);
        let label = format!("{}, against {}", work.name, work.against).replace('`', "");
        svg += &format!(
            "<text x='{}' y='{text}' text-anchor='end'>{label}</text>\n\
             <rect x='{LEFT}' y='{top}' width='{:.0}' height='18' fill='#3b7ea1'/>\n\
             <path d='M{:.0} {}v24' stroke='#c0392b' stroke-width='2'/>\n\
             <text x='{}' y='{text}' fill='white'>{ratio:.2}</text>\n",
            LEFT - 10.0,
            ratio * UNIT,
            LEFT + limit * UNIT,
            top - 3,
            LEFT + 4.0,
            text = top + 14,
        );
    }
    svg + "</svg>\n"
}
