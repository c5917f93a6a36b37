// Moving through the recording. The place is kept in the address, so it outlives a reload.
"use strict";

const LONGEST_S = 120;
const ecgPlot = byId("ecg");
const trendPlot = byId("rate");

let view; // of the ECG: [start, end] in seconds
let overview = [0, duration]; // of the trend
let chosen = null; // what the last jump went to, while that is in view
let drawn; // the view that is on screen, its signal, and the scale of its times
let trendScale;

// What can be jumped to, by its name in the address. Each gives { start, end, text }, or nothing.
const TARGETS = {
  episode: (at) => episodes[at],
  unreadable: (at) => unreadable[at],
  beat: (at) => at in beats.times && { start: beats.times[at], end: beats.times[at], text: describeBeat(at) },
  time: (at) => at >= 0 && at <= duration && { start: at, end: at, text: "" },
};

function target(type, at) {
  const found = TARGETS[type](at);
  return found && found.start <= duration ? { ...found, type, at } : null;
}

function within(middle, span, longest) {
  const kept = Math.min(clamped(span, SHORTEST_S, longest), duration);
  const start = clamped(middle - kept / 2, 0, duration - kept);
  return [start, start + kept];
}

const viewSpan = () => view[1] - view[0];
const viewMiddle = () => (view[0] + view[1]) / 2;
const say = (text) => (byId("found").textContent = text);

function remember() {
  const place = { from: view[0].toFixed(3), span: viewSpan().toFixed(3), seek: byId("sought").value };
  if (chosen) place[chosen.type] = chosen.at;
  if (overview[1] - overview[0] < duration) place.trend = overview.map(Math.round).join("-");
  try {
    history.replaceState(null, "", `#${new URLSearchParams(place)}`);
  } catch {
    // Safari allows only so many a second, which a held key outruns.
  }
}

function markView() {
  const [left, right] = view.map(trendScale);
  trendPlot.querySelector(".here").setAttribute("x", left);
  trendPlot.querySelector(".here").setAttribute("width", Math.max(right - left, 2));
}

function redrawEcg() {
  drawn.scale = drawEcg(ecgPlot, drawn.signal, drawn.view, chosen);
  byId("place").textContent = `${clock(drawn.view[0], 1)} to ${clock(drawn.view[1], 1)}`;
}

function redrawTrend() {
  trendScale = drawTrend(trendPlot, overview);
  markView();
}

async function move(middle, span = viewSpan()) {
  const wanted = (view = within(middle, span, LONGEST_S));
  if (chosen && !overlapping([chosen], view).length) chosen = null;
  if (!chosen) say("");
  const signal = await signalBetween(view[0] - 0.02, view[1] + 0.02);
  if (wanted !== view) return;
  drawn = { view, signal };
  redrawEcg();
  if (trendScale) markView();
}

function show(middle, span) {
  const moving = move(middle, span);
  remember();
  return moving;
}

// What does not fit is shown from its start, with a little of what came before.
function choose(found, text = found.text) {
  chosen = found;
  say(text);
  const fits = found.end - found.start < 0.8 * viewSpan();
  return show(fits ? (found.start + found.end) / 2 : found.start + 0.3 * viewSpan());
}

// About what is chosen, which near an end of the recording is not in the middle.
function zoom(factor) {
  const middle = chosen ? clamped(viewMiddle(), chosen.start, chosen.end) : viewMiddle();
  show(middle, factor * viewSpan());
}

// The type and the indices of what the menu asks for.
function stops() {
  const sought = byId("sought").value;
  if (sought === "unreadable") return ["unreadable", [...unreadable.keys()]];
  if (sought === sought.toUpperCase()) return ["beat", [...beats.times.keys()].filter((at) => sought.includes(beats.labels[at]))];
  return ["episode", [...episodes.keys()].filter((at) => sought === "episode" || episodes[at].kind === sought)];
}

// From the last jump, so that nothing near an end is passed over.
function jump(direction) {
  const [type, indices] = stops();
  const startOf = (at) => (type === "beat" ? beats.times[at] : TARGETS[type](at).start);
  const from = chosen?.start ?? view[direction > 0 ? 0 : 1] - direction * 1e-6;
  const ahead = (at) => direction * (chosen?.type === type ? at - chosen.at : startOf(at) - from) > 0;
  const place = direction > 0 ? indices.findIndex(ahead) : indices.findLastIndex(ahead);
  const found = place >= 0 && target(type, indices[place]);
  if (found) choose(found, `${grouped(place + 1)} of ${grouped(indices.length)}: ${found.text}`);
  else say(indices.length ? `None ${direction > 0 ? "later" : "earlier"}.` : "There is none.");
}

function goToTypedTime(event) {
  event.preventDefault();
  const typed = byId("go").value.trim().replace(",", ".");
  const sound = /^\d+(:[0-5]?\d){0,2}(\.\d+)?$/.test(typed);
  const found = sound && target("time", typed.split(":").reduce((seconds, part) => 60 * seconds + Number(part), 0));
  byId("go").ariaInvalid = !found;
  byId("refusal").textContent = found ? "" : sound ? `The ECG ends at ${clock(duration)}.` : "Give a time such as 1:05:30, or seconds.";
  if (found) {
    choose(found);
    ecgPlot.focus({ preventScroll: true });
  }
}

function showOverview(start, end) {
  overview = within((start + end) / 2, Math.max(end - start, 10), duration);
  redrawTrend();
  remember();
}

// A link names only its target. What `remember` wrote has the view too.
function followAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const type = Object.keys(TARGETS).find((name) => asked.has(name));
  const found = type ? target(type, Number(asked.get(type))) : null;
  const sought = asked.get("seek") ?? found?.kind ?? found?.type;
  if ([...byId("sought").options].some(({ value }) => value === sought)) byId("sought").value = sought;
  const [from, span] = ["from", "span"].map((name) => parseFloat(asked.get(name)));
  if (!Number.isFinite(from + span)) return found && choose(found);
  const trend = (asked.get("trend") ?? "").split("-").map(parseFloat);
  overview = trend[0] < trend[1] ? within((trend[0] + trend[1]) / 2, trend[1] - trend[0], duration) : [0, duration];
  if (trendScale) redrawTrend();
  chosen = found;
  say(found?.text ?? "");
  return show(from + span / 2, span);
}

function listenToKeys() {
  const actions = [
    ["earlier", ["ArrowLeft"], () => show(viewMiddle() - 0.8 * viewSpan())],
    ["later", ["ArrowRight"], () => show(viewMiddle() + 0.8 * viewSpan())],
    ["zoom-in", ["+", "="], () => zoom(1 / 2)],
    ["zoom-out", ["-"], () => zoom(2)],
    ["previous", ["p", "P"], () => jump(-1)],
    ["next", ["n", "N"], () => jump(1)],
    ["whole", [], () => showOverview(0, duration)],
    ["print", [], () => print()],
  ];
  for (const [id, , action] of actions) byId(id).addEventListener("click", action);
  // No shortcut can be part of a time, so the time box keeps only the arrows, as a wide table does.
  addEventListener("keydown", (event) => {
    const action = actions.find(([, keys]) => keys.includes(event.key))?.[2];
    const kept = event.key.startsWith("Arrow") && event.target.matches("input, .wide");
    if (!action || kept || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
  byId("time").addEventListener("submit", goToTypedTime);
  byId("sought").addEventListener("change", remember);
}

function listenToPointer() {
  const secondsPerPx = () => drawn.scale.invert(1) - drawn.scale.invert(0);
  let grabbed; // the middle of the view when a drag began
  ecgPlot.addEventListener("pointerdown", () => (grabbed = viewMiddle()));
  onDrag(ecgPlot, {
    moved: (from, to) => move(grabbed + (from - to) * secondsPerPx()),
    dropped: remember,
    cancelled: remember,
    clicked(at) {
      const away = (beat) => Math.abs(drawn.scale(beats.times[beat]) - at);
      const [nearest] = beatsBetween(...view).sort((a, b) => away(a) - away(b));
      chosen = away(nearest) < 30 ? target("beat", nearest) : null;
      say(chosen?.text ?? "");
      show(viewMiddle());
    },
  });
  // The wheel alone scrolls the page. A pinch on a trackpad arrives as the wheel with Ctrl.
  const onWheel = (event) => {
    if (event.ctrlKey) zoom(2 ** clamped(event.deltaY / 100, -0.5, 0.5));
    else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) show(viewMiddle() + event.deltaX * secondsPerPx());
    else return;
    event.preventDefault();
  };
  ecgPlot.addEventListener("wheel", onWheel, { passive: false });
  onBrush(trendPlot, (edges) => showOverview(...edges.map(trendScale.invert)), (at) => show(trendScale.invert(at)));
}

function listenToLinks() {
  addEventListener("hashchange", followAddress);
  addEventListener("click", ({ target }) => {
    if (!target.closest("a[href^='#']")) return;
    byId("viewer").scrollIntoView({ block: "nearest" });
    setTimeout(() => ecgPlot.focus({ preventScroll: true })); // after the link has taken the focus
  });
}

async function start() {
  byId("cut-short").hidden = duration < data.most_s - 1;
  view = within(0, ecgPlot.clientWidth < 600 ? 5 : 10, LONGEST_S);
  await unpackBeats();
  const worst = data.worst === null ? null : target("episode", data.worst);
  await (followAddress() || (worst ? choose(worst) : move(0)));
  keepDrawn(ecgPlot, redrawEcg);
  keepDrawn(trendPlot, redrawTrend);
  listenToKeys();
  listenToPointer();
  listenToLinks();
  for (const figure of document.querySelectorAll("[data-start]")) await drawStrip(figure);
  finished();
}

start();
