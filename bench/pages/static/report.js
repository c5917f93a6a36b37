// Draws each element that has a `data-plot`, once it is on the page and not folded away.
"use strict";

const COSTS = { latency_us: ["latency, µs", 1], bytes: ["weights, kB", 1e3] };
const SCORES = { macro_f1: "macro-F1, %", accuracy: "accuracy, %" };

// Those that nothing else beats in both cost and score, cheapest first.
function paretoFront(points) {
  const front = [];
  for (const point of [...points].sort((a, b) => a.x - b.x || b.y - a.y)) {
    if (!front.length || point.y > front.at(-1).y) front.push(point);
  }
  return front;
}

function limitLine(side, other, at) {
  const line = { color: colour("bad"), width: 1, dash: "dash" };
  return { type: "line", [`${side}0`]: at, [`${side}1`]: at, [`${other}ref`]: "paper", [`${other}0`]: 0, [`${other}1`]: 1, line };
}

// Round numbers in full, and few enough to read, over any number of decades.
function logAxis(title, values) {
  const [low, high] = [Math.log10(Math.min(...values)) - 0.12, Math.log10(Math.max(...values)) + 0.12];
  const ticks = high - low > 2.5 ? { dtick: 1 } : high - low > 0.9 ? { dtick: "D2" } : { nticks: 5 };
  return axis(title, { type: "log", range: [low, high], tickformat: ",~r", ...ticks });
}

function front(element, { cost, points, limits }) {
  const score = element.closest("section").querySelector(".score").value;
  const [costName, costUnit] = COSTS[cost];
  const placed = points
    .filter((point) => point[cost] > 0)
    .map((point) => ({ ...point, x: point[cost] / costUnit, y: 100 * point[score] }));
  const columns = (some) => ({ x: some.map(({ x }) => x), y: some.map(({ y }) => y) });
  const lines = [...new Set(placed.map(({ fronts }) => fronts[cost]))].map((key) => {
    const alike = placed.filter(({ fronts }) => fronts[cost] === key);
    const best = paretoFront(alike);
    const end = { x: Math.max(...alike.map(({ x }) => x)), y: best.at(-1).y };
    const line = { shape: "hv", color: colour("before"), width: 1.5 };
    return { ...columns([...best, end]), mode: "lines", line, hoverinfo: "skip" };
  });
  const marks = {
    ...columns(placed),
    mode: "markers",
    marker: {
      size: placed.map(({ symbol }) => (symbol === "star" ? 16 : 11)),
      symbol: placed.map(({ symbol, hollow }) => (symbol ?? "circle") + (hollow ? "-open" : "")),
      color: placed.map(({ series }) => colour(`series-${series % 8}`)),
      opacity: 1,
      line: { color: "#fff", width: placed.map(({ hollow }) => (hollow ? 2 : 1)) },
    },
    hovertext: placed.map(({ name, x, y }) => {
      return `${plain(name)}<br>${SCORES[score]}: ${y.toFixed(2)}<br>${costName}: ${x.toLocaleString("en", { maximumFractionDigits: 1 })}`;
    }),
    hoverinfo: "text",
  };
  const costLimits = limits[cost] ? [limits[cost] / costUnit] : [];
  const scoreLimits = limits[score] ? [100 * limits[score]] : [];
  // At least two points high, so that a difference of a few beats does not fill the plot.
  const [low, high] = [Math.min, Math.max].map((end) => end(...marks.y, ...scoreLimits));
  const room = Math.max(0.08 * (high - low), 1 - (high - low) / 2);
  const top = Math.min(high + room, 100 + 0.06 * (high - low + 2 * room));
  return draw(element, [...lines, marks], {
    xaxis: logAxis(costName, [1, ...marks.x, ...costLimits].slice(marks.x.length ? 1 : 0)),
    yaxis: axis(SCORES[score], { range: [low - room, top] }),
    shapes: [...costLimits.map((x) => limitLine("x", "y", x)), ...scoreLimits.map((y) => limitLine("y", "x", y))],
  });
}

const fixed = { fixedrange: true };

function layers(element, { values, names, unit, most }) {
  const hovertext = names.map((name, at) => `${plain(name)}<br>${values[at].toFixed(2)} ${unit}`);
  const bars = { type: "bar", x0: 1, y: values, marker: { color: colour("accent") }, hovertext, hoverinfo: "text" };
  return draw(element, [bars], {
    xaxis: axis("layer, from first to last", { showgrid: false, ...(values.length < 12 && { dtick: 1 }), ...fixed }),
    yaxis: axis(unit, { range: most && [0, most], ...fixed }),
    hovermode: "x",
  });
}

function histogram(element, { counts, reach, shown, before }) {
  const dx = (2 * reach) / counts.length;
  const marker = { color: colour(before ? "before" : "accent") };
  const hovertemplate = "%{y:,} weights near %{x:.3~g}<extra></extra>";
  return draw(element, [{ type: "bar", x0: dx / 2 - reach, dx, y: counts, marker, hovertemplate }], {
    xaxis: axis("weight", { range: [-shown, shown], showgrid: false, ...fixed }),
    yaxis: axis("non-zero weights", fixed),
    bargap: 0.1,
  });
}

function beat(element, { signal, fs_hz, peak, heat }) {
  const dx = 1 / (fs_hz ?? 1);
  const range = [-160, 1060];
  const traces = [{ y: signal, dx, mode: "lines", line: { color: colour("ink"), width: 1.3 } }];
  if (peak !== null) {
    traces.push({ x: [dx * peak], y: [-110], mode: "markers", marker: { symbol: "triangle-up", size: 8, color: colour("accent") } });
  }
  if (heat) {
    const colorscale = [[0, "#fff"], [1, colour("heat")]];
    traces.push({ type: "heatmap", z: [heat], x0: 0, dx, y: range, zmin: 0, zmax: 100, colorscale, opacity: 0.7, showscale: false });
  }
  const layout = {
    xaxis: axis("", { range: [0, dx * (signal.length - 1)], ticksuffix: fs_hz ? " s" : "", nticks: 4, showgrid: false, showline: true, automargin: false }),
    yaxis: { range, visible: false },
    margin: { l: 10, r: 10, t: 2, b: 20 },
  };
  return draw(element, traces, layout, { staticPlot: true });
}

function drawPlot(element) {
  const plot = JSON.parse(element.dataset.plot);
  return { front, layers, histogram, beat }[plot.kind](element, plot);
}

async function drawUnfolded() {
  for (const element of document.querySelectorAll("[data-plot]")) {
    if (!element.layout && !element.closest("details:not([open])")) {
      await drawPlot(element);
      await new Promise((resume) => setTimeout(resume)); // the page scrolls meanwhile
    }
  }
}

for (const choice of document.querySelectorAll(".score")) {
  choice.addEventListener("change", () => choice.closest("section").querySelectorAll("[data-plot]").forEach(drawPlot));
}
for (const link of document.querySelectorAll("a[href^='#run-']")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).closest("details").open = true));
}
document.addEventListener("toggle", drawUnfolded, true);
drawUnfolded().then(finished);
