// The recording as the page stores it (see tiles.py): its signal, its beats and its episodes.
"use strict";

const GAP = -32768;
const KEPT_TILES = 16;
const SHORTEST_S = 0.5;

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const tiles = [...document.querySelectorAll("script[data-samples]")];
const shownHz = data.fs_hz / data.merged;
const sampleCount = tiles.reduce((sum, tile) => sum + Number(tile.dataset.samples), 0);
const duration = Math.max(sampleCount / shownHz, SHORTEST_S);
const unpackedTiles = new Map();
const beats = {}; // times, labels, percents and intervals, in order of time

// Each is { start, end, kind or reason, text }, in order of start.
const episodes = data.episodes.map(([start, end, kind, bpm]) => {
  const rate = bpm ? ` at ${Math.round(bpm)} a minute` : "";
  return { start, end, kind, text: `${data.kinds[kind]} at ${clock(start)}, ${lasting(end - start)}${rate}` };
});
const unreadable = data.unreadable.map(([start, end, reason]) => {
  return { start, end, reason, text: `unreadable (${reason}) at ${clock(start)}, ${lasting(end - start)}` };
});

const overlapping = (stretches, [from, to]) => stretches.filter(({ start, end }) => end >= from && start <= to);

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
  beats.intervals = beats.times.map((time, at) => time - beats.times[at - 1] || NaN);
  // Of flutter or fibrillation only some waves are taken for beats, so they give no rate either.
  for (const { start, end } of [...unreadable, ...episodes.filter(({ kind }) => kind === "vf")]) {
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

function describeBeat(at) {
  return `${data.classes[beats.labels[at]]} beat at ${clock(beats.times[at], 2)}, confidence ${beats.percents[at]}%`;
}

// As findings.py writes them.
function clock(seconds, decimals = 0) {
  const time = decimals ? Number(seconds.toFixed(decimals)) : Math.floor(seconds + 1e-6);
  const minutes = String(Math.floor(time / 60) % 60).padStart(2, "0");
  const rest = (time % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return `${Math.floor(time / 3600)}:${minutes}:${rest}`;
}

function lasting(seconds) {
  return seconds < 120 ? `${seconds.toFixed(1)} s` : `for ${clock(seconds)}`;
}
