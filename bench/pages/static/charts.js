// What the plots of every page share.
"use strict";

const pageStyle = getComputedStyle(document.body);
const colour = (name) => pageStyle.getPropertyValue(`--${name}`).trim();

// Plotly reads tags and entities in any text, so every name passes through here.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 8 },
    gridcolor: colour("rule"),
    linecolor: colour("rule"),
    zeroline: false,
    automargin: true,
    ...more,
  };
}

function draw(element, traces, layout, config = {}) {
  const usual = {
    font: { family: pageStyle.fontFamily, size: 12, color: colour("muted") },
    margin: { l: 52, r: 10, t: 8, b: 40 },
    hoverlabel: { bgcolor: "#fff", bordercolor: colour("rule"), font: { color: colour("ink") } },
    hovermode: "closest",
    showlegend: false,
  };
  const bare = { displayModeBar: false, showTips: false, responsive: true };
  return Plotly.react(element, traces, { ...usual, ...layout }, { ...bare, ...config });
}

function finished() {
  document.querySelector("main").removeAttribute("aria-busy");
}
