// What the plots of every page share. They are SVG, so that they print as they are drawn.
"use strict";

const SVG = "http://www.w3.org/2000/svg";
const DRAG_PX = 5; // a press that moves less is a click

const grouped = (value, decimals = 0) => value.toLocaleString("en", { maximumFractionDigits: decimals });
const clamped = (value, low, high) => Math.min(Math.max(value, low), high);

// Text goes in as text, so a name that holds markup is shown as written.
function add(parent, tag, attributes = {}, text = "") {
  const element = parent.appendChild(document.createElementNS(SVG, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

const box = (parent, [left, right], [top, bottom], attributes) =>
  add(parent, "rect", { x: left, y: top, width: Math.max(right - left, 0), height: Math.max(bottom - top, 0), ...attributes });

// The outline of a line through points, which breaks where a value is NaN.
function outline(xs, ys) {
  let [path, drawing] = ["", false];
  xs.forEach((x, at) => {
    const known = Number.isFinite(ys[at]);
    if (known) path += `${drawing ? "L" : "M"}${x.toFixed(2)},${ys[at].toFixed(2)}${drawing ? "" : "h0"}`;
    drawing = known;
  });
  return path;
}

// From values to pixels, and back with `invert`.
function scale([low, high], [from, to], log = false) {
  const [there, back] = log ? [Math.log, Math.exp] : [Number, Number];
  const slope = (to - from) / (there(high) - there(low));
  const place = (value) => from + (there(value) - there(low)) * slope;
  place.invert = (pixel) => back(there(low) + (pixel - from) / slope);
  return place;
}

function multiples(step, [low, high]) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, at) => (first + at) * step + 0);
}

function roundTicks(range, most, leastStep = 0) {
  const rough = Math.max((range[1] - range[0]) / most, leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  return multiples(decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999), range);
}

function logTicks([low, high], most) {
  if (high < 8 * low) return roundTicks([low, high], most - 1);
  const powers = multiples(1, [Math.log10(low) - 1, Math.log10(high)]);
  const of = (factors) => powers.flatMap((power) => factors.map((f) => f * 10 ** power)).filter((v) => v >= low && v <= high);
  return [of([1, 2, 5]), of([1, 3])].find((ticks) => ticks.length <= most) ?? of([1]);
}

const tickText = (value) => value.toLocaleString("en", { maximumSignificantDigits: 6 });

// Replaces what `element` shows with an empty drawing of its size.
function canvas(element, width = element.clientWidth, height = element.clientHeight) {
  element.replaceChildren();
  return { svg: add(element, "svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true }), width, height };
}

// A group whose contents are cut off at the edges of a rectangle.
function clipped(svg, [left, right], [top, bottom]) {
  const [width, height] = [right - left, bottom - top];
  return add(svg, "svg", { x: left, y: top, width, height, viewBox: `${left} ${top} ${width} ${height}` });
}

// Each axis is { range, title, log, ticks, text, grid }, of which only the range is needed.
function axes(svg, across, down, xAxis, yAxis) {
  const x = scale(xAxis.range, across, xAxis.log);
  const y = scale(yAxis.range, down.toReversed());
  const room = (across[1] - across[0]) / 64;
  for (const tick of xAxis.ticks ?? (xAxis.log ? logTicks : roundTicks)(xAxis.range, room)) {
    add(svg, "path", { d: `M${x(tick)},${xAxis.grid ? down[0] : down[1]}V${down[1] + 4}`, class: "grid" });
    add(svg, "text", { x: x(tick), y: down[1] + 17, class: "middle" }, (xAxis.text ?? tickText)(tick));
  }
  for (const tick of yAxis.ticks ?? roundTicks(yAxis.range, (down[1] - down[0]) / 34)) {
    if (yAxis.grid !== false) add(svg, "path", { d: `M${across[0]},${y(tick)}H${across[1]}`, class: "grid" });
    add(svg, "text", { x: across[0] - 6, y: y(tick) + 4, class: "end" }, (yAxis.text ?? tickText)(tick));
  }
  add(svg, "path", { d: `M${across[0]},${down[1]}H${across[1]}`, class: "grid" });
  if (xAxis.title) add(svg, "text", { x: (across[0] + across[1]) / 2, y: down[1] + 35, class: "middle" }, xAxis.title);
  if (yAxis.title) add(svg, "text", { transform: `translate(11,${(down[0] + down[1]) / 2})rotate(-90)`, class: "middle" }, yAxis.title);
  return { x, y };
}

function pointerIn(element, event) {
  const { left, top } = element.getBoundingClientRect();
  return [event.clientX - left, event.clientY - top];
}

function showTip(element, tip) {
  element.querySelector(".tip")?.remove();
  if (!tip) return;
  const note = Object.assign(document.createElement("div"), { className: "tip", role: "status", textContent: tip.text });
  element.append(note);
  note.style.left = `${clamped(tip.x - note.offsetWidth / 2, 0, element.clientWidth - note.offsetWidth)}px`;
  note.style.top = `${tip.y > note.offsetHeight + 12 ? tip.y - note.offsetHeight - 12 : tip.y + 14}px`;
}

// Pointing shows the nearest of `tips`, each { x, y, text }. `weight` is that of the height.
function pointTips(element, tips, weight = 0) {
  element.onpointerdown = element.onpointermove = (event) => {
    const [x, y] = pointerIn(element, event);
    const away = (tip) => Math.hypot(tip.x - x, weight * (tip.y - y));
    showTip(element, tips.reduce((best, tip) => (away(tip) < (best ? away(best) : 40) ? tip : best), null));
  };
  element.onpointerleave = (event) => event.pointerType === "touch" || showTip(element, null);
  element.onblur = () => showTip(element, null);
}

// Calls `moved` and then `dropped` with the pixels across where a drag began and is, or `clicked`.
// The style sheet leaves up and down to the browser, so a finger on a plot still scrolls the page.
function onDrag(element, { moved, dropped, clicked = () => {}, cancelled = () => {} }) {
  let [from, dragging] = [null, false];
  element.addEventListener("pointerdown", (event) => {
    if (event.button || !event.isPrimary) return;
    [from, dragging] = [pointerIn(element, event)[0], false];
    element.setPointerCapture(event.pointerId);
  });
  element.addEventListener("pointermove", (event) => {
    const [at] = pointerIn(element, event);
    if (from !== null && (dragging ||= Math.abs(at - from) > DRAG_PX)) moved(from, at);
  });
  element.addEventListener("pointerup", (event) => {
    if (from !== null) (dragging ? dropped : clicked)(from, pointerIn(element, event)[0]);
    from = null;
  });
  element.addEventListener("pointercancel", () => {
    from = null;
    cancelled();
  });
}

// A drag shades a stretch of the plot, and `chosen` is called with its two edges in pixels.
function onBrush(element, chosen, clicked) {
  const clear = () => element.querySelector(".brush")?.remove();
  const edges = (from, to) => [Math.min(from, to), Math.max(from, to)];
  onDrag(element, {
    moved(from, to) {
      clear();
      box(element.firstChild, edges(from, to), [0, element.clientHeight], { class: "brush" });
    },
    dropped: (from, to) => (Math.abs(to - from) > DRAG_PX ? chosen(edges(from, to)) : clear()),
    cancelled: clear,
    clicked,
  });
}

const drawings = new Map();
const drawnWidths = new WeakMap();

function drawResized(element) {
  if (element.clientWidth && element.clientWidth !== drawnWidths.get(element)) {
    drawnWidths.set(element, element.clientWidth);
    drawings.get(element)();
  }
}

const resizes = new ResizeObserver((changes) => changes.forEach(({ target }) => drawResized(target)));

// Calls `draw` now, and whenever the element gets another width.
function keepDrawn(element, draw) {
  drawings.set(element, draw);
  drawResized(element);
  resizes.observe(element);
}

// A browser runs no script once it has laid the paper out, so the page takes that width first.
const unfolded = [];
addEventListener("beforeprint", () => {
  unfolded.push(...document.querySelectorAll("details:not([open], .screen)"));
  for (const details of unfolded) details.open = true;
  document.body.classList.add("paper");
  for (const element of drawings.keys()) drawResized(element);
});
addEventListener("afterprint", () => {
  for (const details of unfolded.splice(0)) details.open = false;
  document.body.classList.remove("paper");
});

// A table that scrolls sideways must be within reach of the keyboard.
const overflows = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    if (target.scrollWidth > target.clientWidth) target.tabIndex = 0;
    else target.removeAttribute("tabindex");
  }
});
document.querySelectorAll(".wide").forEach((element) => overflows.observe(element));

function finished() {
  document.querySelector("main").removeAttribute("aria-busy");
}
