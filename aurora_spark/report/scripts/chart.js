// Draws a chart of chart.py as SVG.

// The places of marks and ticks run from 0 to this along each axis.
const RESOLUTION = 1000;
// In the SVG's own units, which are about pixels on a phone.
const CHART = { width: 400, height: 250, top: 8, right: 24, bottom: 42, character: 7, axisLabel: 22, gap: 6 };

function markPath({ kind, x, y }, toX, toY) {
  const points = x.map((place, at) => `${toX(place).toFixed(1)} ${toY(y[at]).toFixed(1)}`);
  // A dot is a line of no length with round ends.
  if (kind === "dots") return points.map((point) => `M${point}h0`).join("");
  return points.map((point, at) => ((kind === "segments" ? at % 2 : at) ? "L" : "M") + point).join("");
}

function markElement(mark, toX, toY) {
  const paint = mark.kind === "area" ? { fill: mark.colour } : { fill: "none", stroke: mark.colour };
  return svgElement("path", { d: markPath(mark, toX, toY), class: mark.kind, "stroke-width": mark.width, ...paint });
}

function legend(marks) {
  const swatch = ({ colour }) => svgElement("svg", { viewBox: "0 0 1 1" }, svgElement("rect", { width: 1, height: 1, fill: colour }));
  const entries = marks.filter(({ name }) => name).map((mark) => element("span", {}, swatch(mark), mark.name));
  return entries.length > 0 && element("div", { class: "legend" }, entries);
}

function chartElement({ title, caption, x, y, marks }) {
  const left = (y.label ? CHART.axisLabel : 0) + CHART.gap + CHART.character * Math.max(3, ...y.ticks.map(({ length }) => length));
  const [width, height] = [CHART.width - left - CHART.right, CHART.height - CHART.top - CHART.bottom];
  const toX = (place) => (place / RESOLUTION) * width;
  const toY = (place) => (1 - place / RESOLUTION) * height;
  const text = (words, atX, atY, anchor, more = {}) => svgElement("text", { x: atX, y: atY, "text-anchor": anchor, ...more }, words);
  const grid = [...x.places.map((place) => `M${toX(place)} 0V${height}`), ...y.places.map((place) => `M0 ${toY(place)}H${width}`)];
  const plot = svgElement(
    "g",
    { transform: `translate(${left} ${CHART.top})` },
    svgElement("path", { d: grid.join(""), class: "grid" }),
    // An inner SVG cuts off whatever lies past the axes.
    svgElement("svg", { width, height }, marks.map((mark) => markElement(mark, toX, toY))),
    x.ticks.map((tick, at) => text(tick, toX(x.places[at]), height + 2 * CHART.gap, "middle")),
    y.ticks.map((tick, at) => text(tick, -CHART.gap, toY(y.places[at]), "end")),
    text(x.label, width / 2, height + CHART.bottom - 2 * CHART.gap, "middle"),
    text(y.label, -height / 2, CHART.axisLabel / 2 - left, "middle", { transform: "rotate(-90)" }),
  );
  const drawing = svgElement("svg", { viewBox: `0 0 ${CHART.width} ${CHART.height}`, role: "img", "aria-label": title }, plot);
  return element("figure", {}, element("h4", {}, title), drawing, legend(marks), element("figcaption", { class: "how" }, caption));
}
