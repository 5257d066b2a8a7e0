// Shows the JSON that __init__.py wrote. Positions are metres east and north; Leaflet wants north first.
// Text from the log goes into the page through `element` alone, which never parses it as HTML.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const { grid, plane, scales } = data;

function unpack(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function element(tag, content = [], properties = {}, style = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...[content].flat());
  return made;
}

function fill(id, children) {
  document.getElementById(id).replaceChildren(...children);
}

// The values

const cells = {
  station: unpack(data.cells.station, Int32Array),
  mean: unpack(data.cells.mean, Float32Array),
  std: unpack(data.cells.std, Float32Array),
  gap: unpack(data.cells.gap, Uint16Array),
  opacity: unpack(data.cells.opacity, Uint8Array),
};
const measurements = {
  at: unpack(data.measurements.at, Float32Array),
  reward: unpack(data.measurements.reward, Float32Array),
  station: unpack(data.measurements.station, Int32Array),
  count: unpack(data.measurements.count, Int32Array),
};
const indexOfCell = new Int32Array(grid.columns * grid.rows).fill(-1);
unpack(data.cells.number, Int32Array).forEach((number, index) => (indexOfCell[number] = index));

function cellAt(east, north) {
  const column = Math.floor((east - grid.corner[0]) / grid.cell);
  const row = Math.floor((north - grid.corner[1]) / grid.cell);
  const inside = column >= 0 && column < grid.columns && row >= 0 && row < grid.rows;
  return inside ? indexOfCell[row * grid.columns + column] : -1;
}

function measurementNear(east, north, reach) {
  let nearest = -1;
  for (let index = 0; index < measurements.reward.length; index++) {
    const gap = Math.hypot(measurements.at[2 * index] - east, measurements.at[2 * index + 1] - north);
    if (gap < reach) [nearest, reach] = [index, gap];
  }
  return nearest;
}

// The normal distribution function, within 1e-7: Abramowitz and Stegun, formula 26.2.17.
function normal(score) {
  const t = 1 / (1 + 0.2316419 * Math.abs(score));
  const series = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  const tail = (Math.exp((-score * score) / 2) / Math.sqrt(2 * Math.PI)) * series;
  return score > 0 ? 1 - tail : tail;
}

function probability(cell, threshold) {
  return normal((cells.mean[cell] - threshold) / Math.max(cells.std[cell], 1e-30));
}

function shade(scale, value) {
  const share = Math.min(Math.max((value - scale.low) / (scale.high - scale.low), 0), 1);
  return scale.shades[Math.round(share * (scale.shades.length - 1))];
}

const css = (colour) => `rgb(${colour})`;
const titled = (text, unit) => (unit ? `${text} (${unit})` : text);
const spell = (value, unit) => `${value.toLocaleString("en", { maximumSignificantDigits: 4 })} ${unit}`.trim();

// The layers

const map = L.map("map", {
  crs: L.CRS.Simple,
  minZoom: -12,
  maxZoom: 12,
  zoomSnap: 0.25,
  fadeAnimation: false, // a printer does not wait for tiles to fade in
});

// `paint` gets a tile's context, its north-west corner, and the metres in a pixel.
function tiles(paint, options = {}) {
  const Tiles = L.GridLayer.extend({
    createTile(place) {
      const size = this.getTileSize().x;
      const tile = element("canvas", [], { width: size, height: size });
      const metres = 2 ** -place.z;
      paint(tile.getContext("2d"), place.x * size * metres, -place.y * size * metres, metres, size);
      return tile;
    },
  });
  return new Tiles({ minZoom: -12, maxZoom: 12, ...options });
}

function cellTiles(colourOf) {
  const noService = data.colours.noService.match(/\w\w/g).map((pair) => parseInt(pair, 16));
  return tiles((context, west, north, metres, size) => {
    const image = context.createImageData(size, size);
    for (let pixel = 0; pixel < size * size; pixel++) {
      const cell = cellAt(west + ((pixel % size) + 0.5) * metres, north - (Math.floor(pixel / size) + 0.5) * metres);
      if (cell < 0) continue;
      image.data.set(cells.station[cell] < 0 ? noService : colourOf(cell), 4 * pixel);
      image.data[4 * pixel + 3] = cells.opacity[cell];
    }
    context.putImageData(image, 0, 0);
  });
}

// A rim sets each dot off from cells of its own colour. All rims go first, so that none covers a dot.
function paintMeasurements(context, west, north, metres, size) {
  const dots = [];
  measurements.reward.forEach((reward, index) => {
    const x = (measurements.at[2 * index] - west) / metres;
    const y = (north - measurements.at[2 * index + 1]) / metres;
    if (Math.min(x, y) >= -6 && Math.max(x, y) <= size + 6) dots.push({ x, y, reward });
  });
  function disc({ x, y }, radius, colour) {
    context.fillStyle = colour;
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.fill();
  }
  dots.forEach((dot) => disc(dot, 5, "#fff"));
  dots.forEach((dot) => disc(dot, 3.8, css(shade(scales.mean, dot.reward))));
}

// An end that values lie beyond is pointed, and its label has a sign.
function ramp(scale, title, ...remarks) {
  const gradient = `linear-gradient(to right, ${scale.shades.map(css)})`;
  const [below, above] = scale.clipped;
  const points = [
    below && element("span", [], { className: "below" }, { background: css(scale.shades[0]) }),
    above && element("span", [], { className: "above" }, { background: css(scale.shades.at(-1)) }),
  ];
  const ticks = scale.ticks.map(([value, label]) =>
    element("span", label, {}, { left: `${(100 * (value - scale.low)) / (scale.high - scale.low)}%` }),
  );
  return [
    element("h2", title),
    element("div", points.filter(Boolean), { className: "ramp" }, { background: gradient }),
    element("div", ticks, { className: "ticks" }),
    ...remarks.map((remark) => element("p", remark)),
  ];
}

function entry(text, style, className = "", sign = "") {
  return element("li", [element("span", sign, { className: `swatch ${className}` }, style), text]);
}

function stationKey() {
  const best = [...new Set(cells.station)].filter((station) => station >= 0).sort((a, b) => a - b);
  const entries = best.map((station) => entry(data.stations[station], { background: css(data.stationColours[station]) }));
  return [element("h2", "Best station"), element("ul", entries)];
}

const layers = [
  {
    name: "Mean",
    tiles: cellTiles((cell) => shade(scales.mean, cells.mean[cell])),
    legend: () => ramp(scales.mean, titled(`Expected ${data.quantity}`, data.unit)),
  },
  {
    name: "Uncertainty",
    tiles: cellTiles((cell) => shade(scales.std, cells.std[cell])),
    legend: () => ramp(scales.std, titled("Standard deviation", data.stdUnit)),
  },
  { name: "Best station", tiles: cellTiles((cell) => data.stationColours[cells.station[cell]]), legend: stationKey },
  ...data.thresholds.map(({ value, level, shares }) => ({
    name: `Probability of ${level}`,
    tiles: cellTiles((cell) => shade(scales.probability, probability(cell, value))),
    legend: () => ramp(scales.probability, `Probability of ${level}`, `Expected on ${shares}.`),
  })),
];

Object.assign(map.createPane("dots").style, { zIndex: 450, pointerEvents: "none" }); // over the streets, under the masts
const dots = tiles(paintMeasurements, { pane: "dots", className: "dots" });
const measuredSwitch = document.getElementById("measured");

function dotKey(layer) {
  const meaning = "Each dot is the mean of what its best station measured there.";
  if (layer === layers[0]) return [element("p", meaning)]; // it has the same colours
  return ramp(scales.mean, titled(`Measured ${data.quantity}`, data.unit), meaning);
}

// Shows what the switches say. The history keeps that, for a reader who leaves the page and comes back.
function show() {
  const chosen = layers.find((layer) => layer.choice.checked);
  const measured = measuredSwitch.checked;
  layers.forEach((layer) => (layer === chosen ? layer.tiles.addTo(map) : layer.tiles.remove()));
  if (measured) dots.addTo(map);
  else dots.remove();
  fill("legend", [...chosen.legend(), ...(measured ? dotKey(chosen) : [])]);
  history.replaceState({ layer: chosen.name, measured }, "");
}

function addSwitches() {
  const first = layers.find((layer) => layer.name === history.state?.layer) ?? layers[0];
  for (const layer of layers) {
    // Without autocomplete off, a browser sets switches back after Back, and tells no script.
    const properties = { type: "radio", name: "layer", autocomplete: "off", checked: layer === first, onchange: show };
    layer.choice = element("input", [], properties);
    document.getElementById("layers").append(element("label", [layer.choice, ` ${layer.name}`]));
  }
  measuredSwitch.checked = Boolean(history.state?.measured);
  measuredSwitch.onchange = show;
}

function pieces(packed = "") {
  const numbers = unpack(packed, Float32Array);
  const found = [[]];
  for (let at = 0; at < numbers.length; at += 2) {
    if (Number.isNaN(numbers[at])) found.push([]);
    else found.at(-1).push([numbers[at + 1], numbers[at]]);
  }
  return found.filter((piece) => piece.length);
}

// These are SVG, since a canvas that is redrawn for printing comes out opaque, and hides the cells under it.
function drawLines() {
  const inert = { interactive: false };
  const veil = { color: "#77736b", weight: 0.6, fillColor: "#dedad2", fillOpacity: 0.65, fillRule: "nonzero", ...inert };
  const outlines = pieces(data.lines.buildings).map((outline) => [outline]);
  if (outlines.length) L.polygon(outlines, veil).addTo(map); // as one shape, which thousands do not slow down
  L.polyline(pieces(data.lines.roads), { color: "#555", opacity: 0.5, weight: 0.8, ...inert }).addTo(map);
  L.polyline(pieces(data.lines.route), { color: "#222", opacity: 0.7, weight: 1, ...inert }).addTo(map);
  for (const outage of pieces(data.lines.outages)) {
    const red = { color: data.colours.outage, weight: 4, ...inert };
    L.polyline(outage, red).addTo(map);
    L.circleMarker(outage[0], { radius: 1, ...red }).addTo(map); // a line of no length is not drawn
  }
}

function drawMasts() {
  const sharing = new Map();
  data.masts.forEach(({ name, at }) => sharing.set(`${at}`, { at, names: [...(sharing.get(`${at}`)?.names ?? []), name] }));
  for (const { at, names } of sharing.values()) {
    const html = element("div", ["▲", element("span", names.join(", "), { className: "name" })]);
    const icon = L.divIcon({ className: "mast", html, iconSize: [18, 18] });
    const tooltip = element("span", `${data.mastKind}: ${names.join(", ")}`);
    L.marker([at[1], at[0]], { icon, bubblingMouseEvents: true }).bindTooltip(tooltip).addTo(map);
  }
}

// A name that would cover another waits until the reader zooms in.
function thinNames() {
  const names = [...document.querySelectorAll("#map .name")];
  const boxes = names.map((name) => name.getBoundingClientRect());
  const taken = [];
  boxes.forEach((box, index) => {
    const apart = (other) => box.left > other.right || other.left > box.right || box.top > other.bottom || other.top > box.bottom;
    const free = taken.every(apart);
    if (free) taken.push(box);
    names[index].style.visibility = free ? "visible" : "hidden";
  });
}

// What is under the pointer, or at the mark

function spellPlace(east, north) {
  const [x, y] = [east, north].map((metres, axis) => plane.origin[axis] + metres / plane.scale[axis]);
  if (!plane.geographic) return `x ${x.toFixed(1)} m, y ${y.toFixed(1)} m`;
  const lon = x - 360 * Math.round(x / 360);
  return `${Math.abs(y).toFixed(5)}°${y < 0 ? "S" : "N"} ${Math.abs(lon).toFixed(5)}°${lon < 0 ? "W" : "E"}`;
}

function cellRows(cell) {
  if (cell < 0) return [["Coverage", "Unknown"]];
  if (cells.station[cell] < 0) return [["Coverage", "No service"], ["Nearest outage", `${cells.gap[cell]} m`]];
  return [
    ["Best station", data.stations[cells.station[cell]]],
    ["Mean", spell(cells.mean[cell], data.unit)],
    ["Std", spell(cells.std[cell], data.stdUnit)],
    ...data.thresholds.map(({ value, level }) => [level, `${(100 * probability(cell, value)).toFixed(0)}%`]),
    ["Nearest data", `${cells.gap[cell]} m`],
  ];
}

function spellMeasurement(index) {
  const count = measurements.count[index];
  const pooled = count > 1 ? `, mean of ${count.toLocaleString("en")}` : "";
  return `${spell(measurements.reward[index], data.unit)} from ${data.stations[measurements.station[index]]}${pooled}`;
}

function readOut({ lng: east, lat: north }) {
  const rows = [["Place", spellPlace(east, north)], ...cellRows(cellAt(east, north))];
  const near = measurementNear(east, north, 8 * 2 ** -map.getZoom());
  if (near >= 0) rows.push(["Measured", spellMeasurement(near)]);
  fill("readout", rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

const mark = L.marker([0, 0], { icon: L.divIcon({ className: "mark", iconSize: [18, 18] }), zIndexOffset: 1000, keyboard: false });

function markSpot({ latlng }) {
  mark.setLatLng(latlng).addTo(map);
  document.body.classList.add("marked");
  fill("where", ["At the mark"]);
  readOut(latlng);
  document.getElementById("reading").scrollIntoView({ block: "nearest" });
}

function unmark() {
  mark.remove();
  document.body.classList.remove("marked");
  fill("where", ["Under the pointer"]);
  fill("readout", [element("dt", "Point at the map. Click or tap to hold a reading.", {}, { gridColumn: "span 2" })]);
}

// This listens to the browser itself, and before Leaflet does, so that no move is dropped.
function followPointer(event) {
  if (!map.hasLayer(mark)) readOut(map.mouseEventToLatLng(event));
}

// The view

const [west, south] = grid.corner;
const wholeMap = L.latLngBounds([south, west], [south + grid.rows * grid.cell, west + grid.columns * grid.cell]);

function showWholeMap() {
  map.fitBounds(wholeMap, { padding: [10, 10], animate: false });
}

function addControl(position, made) {
  L.DomEvent.disableClickPropagation(made);
  Object.assign(L.control({ position }), { onAdd: () => made }).addTo(map);
}

function addControls() {
  const whole = element("a", "⌂", { className: "whole", href: "#", role: "button", title: "Whole map", ariaLabel: "Whole map" });
  whole.onclick = (event) => {
    event.preventDefault();
    showWholeMap();
  };
  addControl("topleft", element("div", whole, { className: "leaflet-bar" }));
  addControl("topright", element("div", "▲\nN", { className: "north" }));
  map.attributionControl.setPrefix("Leaflet").addAttribution(data.credit);
  // Controls of one corner are stacked, so the credit cannot cover the scale however it wraps.
  L.control.scale({ position: "bottomright", imperial: false, maxWidth: 150 }).addTo(map);
}

let screenView = null; // kept while the page is laid out for paper

function layOutForPaper() {
  if (screenView) return;
  screenView = { centre: map.getCenter(), zoom: map.getZoom() };
  const seen = map.getBounds();
  document.body.classList.add("printing");
  map.invalidateSize({ animate: false });
  map.fitBounds(seen.contains(wholeMap) ? wholeMap : seen, { animate: false });
}

function layOutForScreen() {
  if (!screenView) return;
  document.body.classList.remove("printing");
  map.invalidateSize({ animate: false });
  map.setView(screenView.centre, screenView.zoom, { animate: false });
  screenView = null;
}

// The page

document.title = `Coverage map of ${data.quantity}`;
fill("title", [document.title]);
fill("notes", data.notes.map((note) => element("p", note)));
fill(
  "symbols",
  [
    data.lines.route && entry("Route", { height: "1px", background: "#222" }),
    data.masts.length && entry(data.mastKind, {}, "mast", "▲"),
    data.lines.outages && entry("Outage", { height: "4px", background: data.colours.outage }),
    cells.station.includes(-1) && entry("No service", { background: data.colours.noService }),
    entry("Unknown", {}, "unknown"),
  ].filter(Boolean),
);
addSwitches();
unmark();
showWholeMap();
addControls();
show();
drawLines();
drawMasts();
thinNames();

map.on("zoomend", thinNames);
map.on("click", markSpot);
map.getContainer().addEventListener("mousemove", followPointer, { capture: true });
mark.on("click", unmark);
document.getElementById("unmark").onclick = unmark;
document.addEventListener("keydown", (event) => event.key === "Escape" && unmark());
window.addEventListener("beforeprint", layOutForPaper);
window.addEventListener("afterprint", layOutForScreen);
matchMedia("print").addEventListener("change", ({ matches }) => (matches ? layOutForPaper() : layOutForScreen()));
