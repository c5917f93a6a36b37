// Draws each element that has a `data-plot`.
"use strict";

const COSTS = { latency_us: ["latency, µs", 1], bytes: ["weights, kB", 1e3] };
const MARKS = {
  circle: "M-5.5,0a5.5,5.5 0 1 0 11,0a5.5,5.5 0 1 0 -11,0Z",
  square: "M-5,-5H5V5H-5Z",
  diamond: "M0,-7L7,0L0,7L-7,0Z",
  star: "M0,-9L2.6,-3.2L8.6,-2.8L4,1.4L5.3,7.3L0,4.2L-5.3,7.3L-4,1.4L-8.6,-2.8L-2.6,-3.2Z",
};

function mark(parent, { symbol, hollow, colour }, x = 0, y = 0, size = 1) {
  const look = { class: `mark ${symbol}${hollow ? " hollow" : ""}`, style: `color: var(--${colour})` };
  return add(parent, "path", { d: MARKS[symbol], transform: `translate(${x},${y})scale(${size})`, ...look });
}

function frame(element, xAxis, yAxis) {
  const { svg, width, height } = canvas(element);
  const longest = Math.max(...roundTicks(yAxis.range, height / 40).map((tick) => tickText(tick).length));
  const across = [Math.max(56, 26 + 8 * longest), width - 16];
  const down = [8, height - 42];
  const placing = axes(svg, across, down, xAxis, yAxis);
  return { ...placing, across, down, area: clipped(svg, across, down) };
}

// As `pointTips`, and the arrow keys step through them too.
function withTips(element, tips, weight) {
  let at = -1;
  pointTips(element, tips, weight);
  element.onkeydown = (event) => {
    const next = { ArrowRight: at + 1, ArrowLeft: at - 1, Home: 0, End: tips.length - 1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    showTip(element, tips[(at = clamped(next, 0, tips.length - 1))]);
  };
}

// Those that nothing else beats in both cost and score, cheapest first.
function paretoFront(points, sign) {
  const front = [];
  for (const point of points.toSorted((a, b) => a.x - b.x || sign * (b.y - a.y))) {
    if (!front.length || sign * (point.y - front.at(-1).y) > 0) front.push(point);
  }
  return front;
}

// A share's axis is at least two points high, so that a few beats do not fill the plot.
function scoreRange(values, { factor }) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const least = factor === 100 ? 2 : 0.02 * Math.abs(high) || 1;
  const room = Math.max(0.08 * (high - low), (least - (high - low)) / 2);
  const top = factor === 100 ? 100 + 0.06 * (high - low + 2 * room) : Infinity;
  return [low - room, Math.min(high + room, top)];
}

function front(element, { cost, points, limits, scores }) {
  const section = element.closest("section");
  const key = section.querySelector(".score").value;
  const [score, [costName, costUnit]] = [scores[key], COSTS[cost]];
  const hidden = [...section.querySelectorAll("[aria-pressed=false]")].map(({ dataset }) => dataset.tag);
  const placed = points
    .filter((point) => point[cost] > 0 && key in point && !point.tags.some((tag) => hidden.includes(tag)))
    .map((point) => ({ ...point, x: point[cost] / costUnit, y: score.factor * point[key] }))
    .sort((a, b) => a.x - b.x);
  if (!placed.length) {
    const { svg, width, height } = canvas(element);
    add(svg, "text", { x: width / 2, y: height / 2, class: "middle" }, "Nothing is shown.");
    return withTips(element, []);
  }
  const costLimits = limits[cost] ? [limits[cost] / costUnit] : [];
  const scoreLimits = limits[key] ? [score.factor * limits[key]] : [];
  const costs = [...placed.map(({ x }) => x), ...costLimits];
  const range = element.zoomed ?? [Math.min(...costs) / 1.3, Math.max(...costs) * 1.3];
  const seen = placed.filter(({ x }) => x >= range[0] && x <= range[1]);
  const heights = [...(seen.length ? seen : placed).map(({ y }) => y), ...scoreLimits];
  const { x, y, area, across, down } = frame(
    element,
    { title: costName, range, log: true, grid: true },
    { title: score.title, range: scoreRange(heights, score) },
  );
  for (const group of new Set(score.sign ? placed.map(({ fronts }) => fronts[cost]) : [])) {
    const alike = placed.filter(({ fronts }) => fronts[cost] === group);
    const steps = paretoFront(alike, score.sign).map((point, at) => (at ? `H${x(point.x)}V` : `M${x(point.x)},`) + y(point.y));
    add(area, "path", { d: `${steps.join("")}H${x(alike.at(-1).x)}`, class: "front" });
  }
  for (const limit of costLimits) add(area, "path", { d: `M${x(limit)},${down[0]}V${down[1]}`, class: "limit" });
  for (const limit of scoreLimits) add(area, "path", { d: `M${across[0]},${y(limit)}H${across[1]}`, class: "limit" });
  // A point that later ones would hide is drawn larger, to show around them.
  const covers = (a, b) => a.hollow === b.hollow && Math.hypot(x(a.x) - x(b.x), y(a.y) - y(b.y)) < 2;
  seen.forEach((point, at) => {
    const above = seen.slice(at + 1).filter((other) => covers(other, point));
    mark(area, point, x(point.x), y(point.y), 1 + 0.6 * Math.min(above.length, 3));
  });
  const text = (point) => `${point.name}\n${score.title}: ${point.y.toPrecision(4)}\n${costName}: ${grouped(point.x, 1)}`;
  withTips(element, seen.map((point) => ({ x: x(point.x), y: y(point.y), text: text(point) })), 1);
  element.costAt = x.invert;
}

function bars(element, xAxis, yAxis, { first, step, values, texts, colour }) {
  const { x, y, area } = frame(element, xAxis, yAxis);
  const tips = values.map((value, at) => {
    const middle = first + at * step;
    box(area, [x(middle - 0.43 * step), x(middle + 0.43 * step)], [y(value), y(0)], { class: "column", fill: `var(--${colour})` });
    return { x: x(middle), y: y(value), text: texts[at] };
  });
  withTips(element, tips);
}

const upTo = (values) => [0, 1.05 * Math.max(...values) || 1];

function layers(element, { values, names, unit, most }) {
  const range = [0.5, values.length + 0.5];
  const texts = names.map((name, at) => `${name}\n${values[at].toFixed(2)} ${unit}`);
  bars(
    element,
    { title: "layer, from first to last", range, ticks: roundTicks(range, element.clientWidth / 48, 1) },
    { title: unit, range: most ? [0, most] : upTo(values) },
    { first: 1, step: 1, values, texts, colour: "accent" },
  );
}

function histogram(element, { counts, reach, shown, before }) {
  const step = (2 * reach) / counts.length;
  const first = step / 2 - reach;
  const texts = counts.map((count, at) => `${grouped(count)} weights near ${(first + at * step).toPrecision(3)}`);
  bars(
    element,
    { title: "weight", range: [-shown, shown], ticks: roundTicks([-shown, shown], 7) },
    { title: "non-zero weights", range: upTo(counts) },
    { first, step, values: counts, texts, colour: before ? "before" : "accent" },
  );
}

function beat(element, { signal, fs_hz, peak, heat }) {
  const { svg, width, height } = canvas(element);
  const [step, down] = [1 / (fs_hz ?? 1), [2, height - 20]];
  const range = [0, step * Math.max(signal.length - 1, 1)];
  const xAxis = { range, ticks: roundTicks(range, 4), text: (tick) => tickText(tick) + (fs_hz ? " s" : "") };
  const { x, y } = axes(svg, [12, width - 14], down, xAxis, { range: [-160, 1060], ticks: [] });
  if (heat) {
    const id = `heat-${[...drawings.keys()].indexOf(element)}`;
    const shades = add(svg, "linearGradient", { id });
    heat.forEach((percent, at) => {
      if (percent === heat[at - 1] && percent === heat[at + 1]) return;
      add(shades, "stop", { offset: at / (heat.length - 1), style: `stop-color: color-mix(in srgb, var(--heat) ${0.7 * percent}%, white)` });
    });
    box(svg, range.map(x), down, { class: "heat", fill: `url(#${id})` });
  }
  add(svg, "path", { d: outline(signal.map((_, at) => x(at * step)), signal.map(y)), class: "signal" });
  if (peak !== null) add(svg, "path", { d: `M${x(step * peak)},${y(-60)}l4.5,8h-9Z`, fill: "var(--accent)" });
}

function listenToFronts(section) {
  const plots = section.querySelectorAll("[data-plot]");
  const redraw = () => plots.forEach((plot) => drawings.get(plot)());
  const choice = section.querySelector(".score");
  const explain = () => section.querySelectorAll("[data-score]").forEach((note) => (note.hidden = note.dataset.score !== choice.value));
  choice.addEventListener("change", () => (explain(), redraw()));
  explain();
  for (const button of section.querySelectorAll("[data-tag]")) {
    mark(add(button.firstElementChild, "svg", { viewBox: "-10 -10 20 20" }), JSON.parse(button.dataset.mark));
    button.addEventListener("click", () => {
      button.ariaPressed = button.ariaPressed === "false";
      redraw();
    });
  }
  for (const plot of plots) {
    const zoom = (range) => {
      plot.zoomed = range;
      redraw();
    };
    onBrush(plot, (edges) => zoom(plot.costAt && edges.map(plot.costAt)));
    plot.addEventListener("dblclick", () => zoom(null));
    plot.addEventListener("keydown", ({ key }) => key === "Escape" && zoom(null));
  }
}

function unfoldRun(hash) {
  const run = /^#run-\d+$/.test(hash) && document.querySelector(hash);
  if (run) run.open = true;
}

for (const element of document.querySelectorAll("[data-plot]")) {
  const plot = JSON.parse(element.dataset.plot);
  keepDrawn(element, () => ({ front, layers, histogram, beat })[plot.kind](element, plot));
}
document.querySelectorAll("section:has(.score)").forEach(listenToFronts);
for (const link of document.querySelectorAll("a[href^='#run-']")) link.addEventListener("click", () => unfoldRun(link.hash));
unfoldRun(location.hash);
finished();
