// The ECG in view, unpacked tile by tile (see tiles.py), and the heart rate of the whole recording.
"use strict";

const GAP = -32768;
const SHORTEST_S = 0.5;
const LONGEST_S = 120;
const KEPT_TILES = 16;
const LONGEST_INTERVAL_S = 10; // beyond this, beats were missed or the signal was lost
const TICKS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400];

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const ecgPlot = byId("ecg");
const ratePlot = byId("rate");
const tiles = [...document.querySelectorAll("script[data-samples]")];
const shownHz = data.fs_hz / data.merged;
const sampleCount = tiles.reduce((sum, tile) => sum + Number(tile.dataset.samples), 0);
const duration = Math.max(sampleCount / shownHz, SHORTEST_S);
const unpackedTiles = new Map();
const beats = {}; // times, labels, percents and intervals, in order of time

let view; // of the ECG: [start, end] in seconds
let overview = [0, duration];
let marked = null; // the time of the last jump, while that is in view

async function unpack(text, Kind) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Kind(planes.length / Kind.BYTES_PER_ELEMENT);
  planes.forEach((byte, at) => {
    values[at % values.length] |= byte << (8 * Math.floor(at / values.length));
  });
  return values;
}

async function unpackTile({ dataset, textContent }) {
  const [offset, step] = [Number(dataset.offset), Number(dataset.step)];
  let level = 0;
  return Float64Array.from(await unpack(textContent, Uint16Array), (change) => {
    level = ((level + ((change >> 1) ^ -(change & 1))) << 16) >> 16;
    return level === GAP ? NaN : offset + step * level;
  });
}

function tileAt(index) {
  const samples = unpackedTiles.get(index) ?? unpackTile(tiles[index]);
  unpackedTiles.delete(index);
  unpackedTiles.set(index, samples);
  if (unpackedTiles.size > KEPT_TILES) unpackedTiles.delete(unpackedTiles.keys().next().value);
  return samples;
}

async function signalBetween(start, end) {
  const first = Math.max(0, Math.floor(start * shownHz));
  const y = new Float64Array(Math.max(0, Math.min(sampleCount, Math.ceil(end * shownHz)) - first));
  for (let done = 0; done < y.length; ) {
    const within = (first + done) % data.tile_samples;
    const samples = await tileAt(Math.floor((first + done) / data.tile_samples));
    const piece = samples.subarray(within, within + y.length - done);
    y.set(piece, done);
    done += piece.length;
  }
  // An averaged sample stands in the middle of those that it replaces.
  return { x: y.map((_, at) => (first + at) / shownHz + (data.merged - 1) / 2 / data.fs_hz), y };
}

async function unpackBeats() {
  let sample = 0;
  const steps = await unpack(data.intervals, Uint32Array);
  beats.times = Float64Array.from(steps, (step) => (sample += step) / data.fs_hz);
  beats.labels = new TextDecoder().decode(await unpack(data.labels, Uint8Array));
  beats.percents = await unpack(data.percents, Uint8Array);
  beats.intervals = beats.times.map((time, at) => time - beats.times[at - 1]);
  beats.intervals = beats.intervals.map((s) => (s > 0 && s <= LONGEST_INTERVAL_S ? s : NaN));
  for (const [start, end] of data.unreadable) {
    beats.intervals.fill(NaN, firstBeatFrom(start), firstBeatFrom(end) + 1);
  }
}

function firstBeatFrom(time) {
  let [low, high] = [0, beats.times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (beats.times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

function beatsBetween(start, end) {
  const first = firstBeatFrom(start);
  return Array.from({ length: firstBeatFrom(end) - first }, (_, at) => first + at);
}

function clock(seconds, decimals = 0) {
  const time = Number(seconds.toFixed(decimals));
  const minutes = String(Math.floor(time / 60) % 60).padStart(2, "0");
  const rest = (time % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return `${Math.floor(time / 3600)}:${minutes}:${rest}`;
}

// With ticks to either side as well, for what a drag brings into view.
function timeAxis(plot, [start, end], more) {
  const span = end - start;
  const step = TICKS_S.find((s) => span / s <= plot.clientWidth / 90) ?? TICKS_S.at(-1);
  const first = Math.max(0, Math.ceil((start - span) / step));
  const tickvals = Array.from({ length: (3 * span) / step + 1 }, (_, at) => (first + at) * step);
  const ticktext = tickvals.map((time) => clock(time, step < 1 ? 1 : 0));
  return axis("", { range: [start, end], tickvals, ticktext, tickangle: 0, ...more });
}

const unreadableBetween = (start, end) => data.unreadable.filter(([from, to]) => to > start && from < end);

// One shape for all the stretches, of which a bad day has thousands.
function shading(stretches, leastS) {
  const outlines = stretches.map(([from, to]) => `M${from},0V1H${Math.max(to, from + leastS)}V0Z`);
  const look = { yref: "paper", fillcolor: colour("shade"), fillrule: "nonzero", line: { width: 0 } };
  return stretches.length ? [{ type: "path", path: outlines.join(""), layer: "below", ...look }] : [];
}

function band(from, to, width) {
  const look = { fillcolor: colour("accent"), opacity: width ? 0.55 : 0.12 };
  return { type: "rect", x0: from, x1: to, y0: 0, y1: 1, yref: "paper", line: { width, color: colour("accent") }, ...look };
}

function describeBeat(at) {
  const label = beats.labels[at];
  return `${data.classes[label]} at ${clock(beats.times[at], 2)}, confidence ${beats.percents[at]}%`;
}

function labelTrace(shown, crowded) {
  const labels = shown.map((at) => beats.labels[at]);
  return {
    x: shown.map((at) => beats.times[at]),
    y: shown.map(() => 0),
    yaxis: "y2",
    mode: "text",
    text: labels.map((label) => (label !== "N" ? `<b>${label}</b>` : crowded ? "·" : label)),
    textfont: { size: 14, color: labels.map(colour) },
    hovertext: shown.map(describeBeat),
    hoverinfo: "text",
  };
}

function heightRange({ x, y }, [start, end]) {
  let [low, high] = [Infinity, -Infinity];
  y.forEach((value, at) => {
    if (x[at] >= start && x[at] <= end && !Number.isNaN(value)) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  });
  if (low > high) return [-1, 1];
  // A flat line in millivolts is not blown up until its noise looks like beats.
  const half = Math.max(0.55 * (high - low), data.unit === "mV" ? 0.5 : 0) || 1;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

async function drawEcg() {
  const wanted = view;
  const [start, end] = wanted;
  const span = end - start;
  const margin = Math.min(span, 20);
  const signal = await signalBetween(start - margin, end + margin);
  if (wanted !== view) return;
  const pixelsPerS = ecgPlot.clientWidth / span;
  const stretches = unreadableBetween(start - margin, end + margin);
  const reasons = unreadableBetween(start, end)
    .map(([from, to, reason]) => [Math.max(from, start), Math.min(to, end), reason])
    .filter(([from, to]) => (to - from) * pixelsPerS > 60)
    .map(([from, to, reason]) => ({ x: (from + to) / 2, y: 0.02, yref: "paper", text: plain(reason), showarrow: false }));
  const paper = { gridcolor: colour("paper-grid") };
  const minor = { showgrid: pixelsPerS > 40, dtick: 0.2, gridcolor: "#faf0ee" };
  const line = { color: colour("ink"), width: pixelsPerS > 40 ? 1.3 : 0.8 };
  const labels = labelTrace(beatsBetween(start - margin, end + margin), pixelsPerS < 25);
  await draw(
    ecgPlot,
    [{ ...signal, mode: "lines", line, hoverinfo: "skip" }, labels],
    {
      xaxis: timeAxis(ecgPlot, wanted, { ...paper, minor }),
      yaxis: axis(plain(data.unit || "no unit"), { ...paper, domain: [0, 0.91], range: heightRange(signal, wanted), fixedrange: true }),
      yaxis2: { domain: [0.91, 1], range: [-1, 1], visible: false, fixedrange: true },
      shapes: [...shading(stretches, 0), ...(marked === null ? [] : [band(marked - 0.15, marked + 0.15, 0)])],
      annotations: reasons,
      dragmode: "pan",
      margin: { l: 52, r: 10, t: 4, b: 24 },
    },
    { scrollZoom: true, doubleClick: false },
  );
  byId("place").textContent = `${clock(start, 1)} to ${clock(end, 1)}`;
}

// The mean rate and the count of each class, in bins a few pixels wide.
function rateTraces([start, end]) {
  const count = Math.ceil(ratePlot.clientWidth / 4);
  const width = (end - start) / count;
  const rate = { x: [], y: [] };
  const bars = new Map([..."SVFQ"].map((label) => [label, { x: [], y: [] }]));
  for (let bin = 0; bin < count; bin++) {
    const middle = start + (bin + 0.5) * width;
    const inside = beatsBetween(middle - width / 2, middle + width / 2);
    const known = inside.map((at) => beats.intervals[at]).filter((s) => s > 0);
    const broken = inside.length ? !known.length : width > LONGEST_INTERVAL_S;
    if (known.length || broken) {
      rate.x.push(middle);
      rate.y.push(broken ? null : (60 * known.length) / known.reduce((a, b) => a + b));
    }
    for (const [label, { x, y }] of bars) {
      const found = inside.filter((at) => beats.labels[at] === label).length;
      if (found) {
        x.push(middle);
        y.push(found);
      }
    }
  }
  const look = { mode: "lines+markers", line: { color: colour("ink"), width: 1.2 }, marker: { size: 2 } };
  const hovertext = rate.x.map((time, at) => `${Math.round(rate.y[at])} a minute at ${clock(time)}`);
  return [
    { ...rate, ...look, hovertext, hoverinfo: "text" },
    ...[...bars].map(([label, own]) => ({
      ...own,
      type: "bar",
      yaxis: "y2",
      width,
      marker: { color: colour(label) },
      hovertemplate: `%{y} ${data.classes[label]}<extra></extra>`,
    })),
  ];
}

function rateShapes() {
  const pixelS = (overview[1] - overview[0]) / ratePlot.clientWidth;
  const here = band(...view, view[1] - view[0] < 6 * pixelS ? 2 : 0);
  return [...shading(unreadableBetween(...overview), pixelS / 3), here];
}

function drawRate() {
  const layout = {
    xaxis: timeAxis(ratePlot, overview, { anchor: "y2", showgrid: false, showline: true, ticks: "outside" }),
    yaxis: axis("beats a minute", { domain: [0.3, 1], fixedrange: true }),
    yaxis2: axis("beats", { domain: [0, 0.22], fixedrange: true, rangemode: "nonnegative", nticks: 3, tickformat: "d" }),
    shapes: rateShapes(),
    barmode: "stack",
    hovermode: "x",
    hoverdistance: -1,
    margin: { l: 52, r: 10, t: 4, b: 28 },
  };
  return draw(ratePlot, rateTraces(overview), layout, { doubleClick: false });
}

function within(middle, span, longest) {
  const kept = Math.min(Math.max(span, SHORTEST_S), longest, duration);
  const start = Math.min(Math.max(middle - kept / 2, 0), duration - kept);
  return [start, start + kept];
}

const viewSpan = () => view[1] - view[0];
const viewMiddle = () => (view[0] + view[1]) / 2;

async function show(middle, span = viewSpan()) {
  view = within(middle, span, LONGEST_S);
  if (marked === null || marked < view[0] || marked > view[1]) [marked, byId("found").textContent] = [null, ""];
  await drawEcg();
  await Plotly.relayout(ratePlot, { shapes: rateShapes() });
}

// From the last jump, so that no beat near an end is passed over.
function jump(direction) {
  const sought = byId("sought").value;
  const stops =
    sought === "unreadable"
      ? data.unreadable.map(([from, to, reason]) => [from, () => `${reason}, ${clock(from)} to ${clock(to)}`])
      : beatsBetween(0, Infinity)
          .filter((at) => sought.includes(beats.labels[at]))
          .map((at) => [beats.times[at], () => describeBeat(at)]);
  const from = marked ?? view[direction > 0 ? 0 : 1] - direction * 1e-6;
  const index = direction > 0 ? stops.findIndex(([t]) => t > from) : stops.findLastIndex(([t]) => t < from);
  if (index < 0) {
    byId("found").textContent = stops.length ? `None ${direction > 0 ? "later" : "earlier"}.` : "There is none.";
    return;
  }
  const [time, describe] = stops[index];
  marked = time;
  byId("found").textContent = `${(index + 1).toLocaleString("en")} of ${stops.length.toLocaleString("en")}: ${describe()}`;
  show(time);
}

// Calls back with the middle and the span of the range that a drag or the wheel left.
function onRange(plot, callback) {
  plot.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) {
      const [start, end] = plot.layout.xaxis.range;
      callback((start + end) / 2, end - start);
    }
  });
}

function showOverview(middle, span) {
  overview = within(middle, span, duration);
  drawRate();
}

function listen() {
  const actions = [
    ["earlier", ["ArrowLeft"], () => show(viewMiddle() - 0.8 * viewSpan())],
    ["later", ["ArrowRight"], () => show(viewMiddle() + 0.8 * viewSpan())],
    ["zoom-in", ["+", "="], () => show(viewMiddle(), viewSpan() / 2)],
    ["zoom-out", ["-"], () => show(viewMiddle(), viewSpan() * 2)],
    ["previous", ["p"], () => jump(-1)],
    ["next", ["n"], () => jump(1)],
    ["whole", [], () => showOverview(duration / 2, duration)],
  ];
  for (const [id, , action] of actions) byId(id).addEventListener("click", action);
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select")) return;
    actions.find(([, keys]) => keys.includes(event.key))?.[2]();
  });
  byId("go").addEventListener("change", ({ target }) => {
    if (target.value && target.reportValidity()) {
      show(target.value.split(":").reduce((seconds, part) => 60 * seconds + Number(part), 0));
    }
  });
  onRange(ecgPlot, show);
  onRange(ratePlot, showOverview);
  ratePlot.on("plotly_click", ({ event }) => {
    const area = ratePlot.querySelector(".nsewdrag").getBoundingClientRect();
    show(overview[0] + ((event.clientX - area.left) / area.width) * (overview[1] - overview[0]));
  });
}

async function start() {
  byId("cut-short").hidden = duration < data.most_s - 1;
  view = within(0, ecgPlot.clientWidth < 600 ? 4 : 10, LONGEST_S);
  await unpackBeats();
  await drawEcg();
  await drawRate();
  listen();
  finished();
}

start();
