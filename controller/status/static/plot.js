// Elements and small line charts. Text only ever enters the page as text nodes.

const WIDTH = 330, HEIGHT = 170, LEFT = 38, RIGHT = 14, TOP = 8, BOTTOM = 22;

export function el(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.classList.add(...classes);
  node.append(...children.flat().filter(Boolean));
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// An axis of round numbers that holds the values, and is at least `leastSpan` long.
function axis(values, leastSpan) {
  let low = Math.min(...values), high = Math.max(...values);
  const missing = Math.max(leastSpan - (high - low), 0);
  low = low < 0 ? low - missing / 2 : Math.max(low - missing / 2, 0);
  high = Math.max(high, low + leastSpan);
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = [1, 2, 5, 10].map((digit) => digit * power).find((size) => (high - low) / size <= 4.5);
  const ticks = [];
  for (let k = Math.floor(low / step); k <= Math.ceil(high / step); k++) {
    ticks.push([k * step, (k * step).toLocaleString("en", { maximumFractionDigits: 2 })]);
  }
  return { low: ticks[0][0], high: ticks.at(-1)[0], ticks };
}

// A series is {label, style, points: [[x, y]], dot}. A null leaves a gap. `x` is {low, high, ticks}, or is found.
export function plot(title, allSeries, x = null) {
  const known = ([a, b]) => a != null && b != null;
  const series = allSeries.filter((one) => one.points.some(known));
  if (!series.length) return el("figure", el("h4", title), el("p.empty", "No readings"));
  const points = series.flatMap((one) => one.points.filter(known));
  const y = axis(points.map((point) => point[1]), 2);
  x ??= axis(points.map((point) => point[0]), 1);
  const across = (value) => (LEFT + ((value - x.low) / (x.high - x.low)) * (WIDTH - LEFT - RIGHT)).toFixed(1);
  const up = (value) => (HEIGHT - BOTTOM - ((value - y.low) / (y.high - y.low)) * (HEIGHT - TOP - BOTTOM)).toFixed(1);

  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title });
  for (const [value, label] of y.ticks) {
    svg.append(
      shape("path", { class: "grid", d: `M${LEFT} ${up(value)}H${WIDTH - RIGHT}` }),
      shape("text", { x: LEFT - 5, y: up(value), dy: 3.5, "text-anchor": "end" }, label),
    );
  }
  for (const [value, label] of x.ticks) {
    svg.append(shape("text", { x: across(value), y: HEIGHT - 6, "text-anchor": "middle" }, label));
  }
  for (const one of series) {
    if (one.dot) {
      const [a, b] = one.points[0];
      svg.append(shape("circle", { class: `dot ${one.style}`, cx: across(a), cy: up(b), r: 4.5 }));
      continue;
    }
    const steps = one.points.map((point, i) => {
      if (!known(point)) return "";
      const place = `${across(point[0])} ${up(point[1])}`;
      return i && known(one.points[i - 1]) ? `L${place}` : `M${place}h0.1`;
    });
    svg.append(shape("path", { class: `line ${one.style}`, d: steps.join("") }));
  }
  const keys = series.filter((one) => one.label).map((one) => el("li", el(`i.${one.dot ? "dot" : "line"}.${one.style}`), one.label));
  return el("figure", el("h4", title), svg, el("ul.legend", keys));
}
