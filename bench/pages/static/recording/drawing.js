// The ECG in view, the strips for paper, and the trend of the whole recording.
"use strict";

const TICKS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400];
const LANE_PX = 17;
const PX_PER_MM = 96 / 25.4;
const STRIP_MM = [180, 30];
const STRIP_MM_PER_S = 25;
const STRIP_GAINS = [10, 5, 2.5, 1]; // mm/mV: the first at which the signal fits

function timeAxis(range, pixels) {
  const step = TICKS_S.find((s) => (range[1] - range[0]) / s <= pixels / 72) ?? TICKS_S.at(-1);
  return { range, ticks: multiples(step, range), text: (time) => clock(time, step < 1 ? 1 : 0) };
}

// One shape for all the stretches, of which a bad day has thousands.
function shade(parent, stretches, x, [top, bottom], attributes, leastPx = 0) {
  const [from, to] = [-10, 1e4]; // a browser may drop a shape that reaches far outside
  const outlines = stretches.map(({ start, end }) => {
    const left = Math.max(x(start), from);
    return `M${left.toFixed(1)},${top}V${bottom}H${clamped(x(end), left + leastPx, to).toFixed(1)}V${top}Z`;
  });
  if (stretches.length) add(parent, "path", { d: outlines.join(""), ...attributes });
}

function extent({ x, y }, [start, end]) {
  let [low, high] = [Infinity, -Infinity];
  y.forEach((value, at) => {
    if (x[at] >= start && x[at] <= end && !Number.isNaN(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  });
  return low > high ? { middle: 0, height: 0 } : { middle: (low + high) / 2, height: high - low };
}

// Squares of 0.2 s, and of 0.5 mV if the unit is known, as on ECG paper.
function paper(area, x, y, range, heights, across, down) {
  const rule = (step, kind) => {
    const upright = multiples(step, range).map((time) => `M${x(time)},${down[0]}V${down[1]}`);
    const levels = data.unit === "mV" && y(0) - y(0.5) > 4 && step === 0.2 ? multiples(0.5, heights) : [];
    add(area, "path", { d: upright.join("") + levels.map((mv) => `M${across[0]},${y(mv)}H${across[1]}`).join(""), class: kind });
  };
  if (x(0.2) - x(0) > 8) rule(0.2, "paper-minor");
  if (x(1) - x(0) > 8) rule(1, "paper-major");
}

// The labels stand on the line `top`, with the intervals in milliseconds between them.
function labelBeats(svg, x, range, top) {
  const shown = beatsBetween(...range);
  const crowded = x(1) - x(0) < 25;
  for (const at of shown) {
    const [label, left] = [beats.labels[at], x(beats.times[at])];
    const look = { class: `middle label${label === "N" ? "" : " ectopic"}`, style: `fill: var(--${label})` };
    add(svg, "text", { x: left, y: top, ...look }, crowded && label === "N" ? "·" : label);
    const gap = x(beats.intervals[at]) - x(0);
    if (gap > 42 && left - gap / 2 > x(range[0]) + 14) {
      add(svg, "text", { x: left - gap / 2, y: top, class: "middle interval" }, Math.round(1000 * beats.intervals[at]));
    }
  }
  return shown;
}

// Episodes and unreadable stretches as named bars. Those that overlap take another lane.
function nameStretches(area, x, range, bottom) {
  const ends = [];
  for (const own of [...overlapping(episodes, range), ...overlapping(unreadable, range)]) {
    const [left, right] = [x(Math.max(own.start, range[0])), x(Math.min(own.end, range[1]))];
    const free = ends.findIndex((end) => end <= left);
    const lane = free < 0 ? ends.length : free;
    const top = bottom - (lane + 1) * LANE_PX;
    const name = own.kind ? data.kinds[own.kind] : own.reason;
    ends[lane] = right;
    box(area, [left, right], [top + 1, top + LANE_PX - 1], { class: `lane ${own.kind ?? "unreadable"}` });
    if (right - left > 6.5 * name.length) add(area, "text", { x: left + 4, y: top + 13, class: "stretch" }, name);
  }
}

function trace(area, signal, x, y, range, down) {
  shade(area, overlapping(unreadable, range), x, down, { class: "unread" });
  const thin = x(1) - x(0) < 40 ? " thin" : "";
  add(area, "path", { d: outline(signal.x.map(x), signal.y.map(y)), class: `signal${thin}` });
}

// Returns the scale of its times.
function drawEcg(element, signal, range, chosen) {
  const { svg, width, height } = canvas(element);
  const [across, down] = [[50, width - 24], [22, height - 24]];
  const own = extent(signal, range);
  // A flat line in millivolts is not blown up until its noise looks like beats.
  const half = Math.max(0.55 * own.height, data.unit === "mV" ? 0.5 : 0) || 1;
  const heights = [own.middle - 1.25 * half, own.middle + half];
  const area = clipped(svg, across, down);
  const yAxis = { title: data.unit || "no unit", range: heights, grid: false };
  const { x, y } = axes(svg, across, down, timeAxis(range, across[1] - across[0]), yAxis);
  paper(area, x, y, range, heights, across, down);
  if (chosen) shade(area, [{ start: chosen.start - 0.12, end: chosen.end + 0.12 }], x, down, { class: "chosen" });
  trace(area, signal, x, y, range, down);
  nameStretches(area, x, range, down[1]);
  const shown = labelBeats(svg, x, range, 15);
  pointTips(element, shown.map((at) => ({ x: x(beats.times[at]), y: 14, text: describeBeat(at) })));
  return x;
}

// At the scale of ECG paper, whatever the screen's width. It begins a little ahead of its episode.
async function drawStrip(figure) {
  const [width, tall] = STRIP_MM.map((mm) => mm * PX_PER_MM);
  const span = STRIP_MM[0] / STRIP_MM_PER_S;
  const start = Math.max(Math.min(Number(figure.dataset.start) - 1.5, duration - span), 0);
  const range = [start, start + span];
  const signal = await signalBetween(...range);
  const own = extent(signal, range);
  const gain = data.unit === "mV" && STRIP_GAINS.find((mm) => mm * own.height <= STRIP_MM[1]);
  const half = gain ? STRIP_MM[1] / gain / 2 : 0.55 * own.height || 1;
  const heights = [own.middle - half, own.middle + half];
  const [across, down] = [[0, width], [16, 16 + tall]];
  const { svg } = canvas(figure.querySelector(".strip"), width, down[1] + 1);
  const [x, y, area] = [scale(range, across), scale(heights, down.toReversed()), clipped(svg, across, down)];
  paper(area, x, y, range, heights, across, down);
  trace(area, signal, x, y, range, down);
  labelBeats(svg, x, range, 12);
  figure.querySelector("small").textContent = `from ${clock(start, 1)}, ${STRIP_MM_PER_S} mm/s, ${gain ? `${gain} mm/mV` : "height not to scale"}`;
}

// The mean rate and the count of each class, in bins a few pixels wide.
function rateBins([start, end], count) {
  const width = (end - start) / count;
  return Array.from({ length: count }, (_, bin) => {
    const [from, to] = [start + bin * width, start + (bin + 1) * width];
    const [first, last] = [firstBeatFrom(from), firstBeatFrom(to)];
    const counts = { S: 0, V: 0, F: 0, Q: 0 };
    let [intervals, seconds] = [0, 0];
    for (let at = first; at < last; at++) {
      if (beats.labels[at] !== "N") counts[beats.labels[at]]++;
      if (beats.intervals[at] > 0) [intervals, seconds] = [intervals + 1, seconds + beats.intervals[at]];
    }
    // A bin without a beat lies within the interval that the next beat ends.
    const bpm = first === last ? 60 / beats.intervals[first] : (60 * intervals) / seconds;
    return { from, to, middle: (from + to) / 2, bpm, counts };
  });
}

function ectopyBars(area, bins, x, y) {
  const outlines = { V: "", S: "", F: "", Q: "" };
  for (const { from, to, counts } of bins) {
    let below = 0;
    for (const label of Object.keys(outlines).filter((own) => counts[own])) {
      outlines[label] += `M${x(from)},${y(below)}V${y((below += counts[label]))}H${x(to) - 0.5}V${y(below - counts[label])}Z`;
    }
  }
  for (const [label, d] of Object.entries(outlines)) add(area, "path", { d, fill: `var(--${label})` });
}

function describeBin({ middle, bpm, counts }) {
  const others = Object.entries(counts).filter(([, count]) => count);
  const rate = Number.isFinite(bpm) ? `${Math.round(bpm)} a minute` : "no rate";
  return [`${rate} at ${clock(middle)}`, ...others.map(([label, count]) => `${count} ${data.classes[label]}`)].join("\n");
}

// The rate, beneath it a lane for each kind of episode, and the beats that are not normal.
function drawTrend(element, range) {
  const kinds = Object.keys(data.kinds).filter((kind) => episodes.some((own) => own.kind === kind));
  const { svg, width, height } = canvas(element);
  const across = [50, width - 28];
  const barsDown = [height - 68, height - 24];
  const lanesTop = barsDown[0] - 10 - kinds.length * LANE_PX;
  const rateDown = [8, lanesTop - 8];
  const bins = rateBins(range, Math.ceil((across[1] - across[0]) / 3));
  const rates = bins.map(({ bpm }) => bpm).filter(Number.isFinite);
  const rateRange = [Math.max(Math.min(55, ...rates) - 8, 0), Math.max(95, ...rates) + 8];
  const most = Math.max(1, ...bins.map(({ counts }) => counts.S + counts.V + counts.F + counts.Q));
  const { x, y } = axes(svg, across, rateDown, { range, ticks: [] }, { title: "beats a minute", range: rateRange });
  const counted = axes(svg, across, barsDown, timeAxis(range, across[1] - across[0]), { title: "beats", range: [0, most], ticks: [0, most] });
  const area = clipped(svg, across, [0, barsDown[1]]);
  shade(area, overlapping(unreadable, range), x, rateDown, { class: "unread" }, 0.4);
  add(area, "path", { d: outline(bins.map(({ middle }) => x(middle)), bins.map(({ bpm }) => y(bpm))), class: "signal" });
  shade(area, overlapping(episodes, range).filter(({ kind }) => kind === "vf"), x, rateDown, { class: "lane vf" }, 1);
  kinds.forEach((kind, lane) => {
    const down = [lanesTop + lane * LANE_PX + 2, lanesTop + (lane + 1) * LANE_PX - 2];
    box(area, across, down, { fill: "var(--faint)" });
    shade(area, overlapping(episodes, range).filter((own) => own.kind === kind), x, down, { class: `tick ${kind}` }, 1.5);
    add(svg, "text", { x: across[0] - 6, y: down[1] - 2, class: "end" }, data.short_kinds[kind]);
  });
  ectopyBars(area, bins, x, counted.y);
  add(area, "rect", { class: "here", y: 1, height: barsDown[1] - 2 });
  pointTips(element, bins.map((bin) => ({ x: x(bin.middle), y: y(bin.bpm) || 40, text: describeBin(bin) })));
  return x;
}
