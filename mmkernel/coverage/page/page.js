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

const map = L.map("map", { crs: L.CRS.Simple, minZoom: -12, maxZoom: 12, zoomSnap: 0.25, preferCanvas: true });

// `paint` gets a tile's context, its north-west corner, and the metres in a pixel.
function tiles(paint) {
  const Tiles = L.GridLayer.extend({
    createTile(place) {
      const size = this.getTileSize().x;
      const tile = element("canvas", [], { width: size, height: size });
      const metres = 2 ** -place.z;
      paint(tile.getContext("2d"), place.x * size * metres, -place.y * size * metres, metres, size);
      return tile;
    },
  });
  return new Tiles({ minZoom: -12, maxZoom: 12 });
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

function measurementTiles() {
  return tiles((context, west, north, metres, size) => {
    for (let index = measurements.reward.length - 1; index >= 0; index--) {
      const x = (measurements.at[2 * index] - west) / metres;
      const y = (north - measurements.at[2 * index + 1]) / metres;
      if (Math.min(x, y) < -6 || Math.max(x, y) > size + 6) continue;
      context.fillStyle = css(shade(scales.mean, measurements.reward[index]));
      context.beginPath();
      context.arc(x, y, 4.5, 0, 2 * Math.PI);
      context.fill();
    }
  });
}

function ramp(scale, title, ...remarks) {
  const gradient = `linear-gradient(to right, ${scale.shades.map(css)})`;
  const ticks = scale.ticks.map(([value, label]) =>
    element("span", label, {}, { left: `${(100 * (value - scale.low)) / (scale.high - scale.low)}%` }),
  );
  return [
    element("h2", title),
    element("div", [], { className: "ramp" }, { background: gradient }),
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
  {
    name: "Measurements",
    tiles: measurementTiles(),
    legend: () => ramp(scales.mean, titled(`Measured ${data.quantity}`, data.unit), "The best at each spot."),
  },
  ...data.thresholds.map(({ value, level, shares }) => ({
    name: `Probability of ${level}`,
    tiles: cellTiles((cell) => shade(scales.probability, probability(cell, value))),
    legend: () => ramp(scales.probability, `Probability of ${level}`, `Expected on ${shares}.`),
  })),
];

function show(chosen) {
  layers.forEach((layer) => (layer === chosen ? layer.tiles.addTo(map) : layer.tiles.remove()));
  fill("legend", chosen.legend());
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

function drawLines() {
  const inert = { interactive: false };
  const veil = { color: "#77736b", weight: 0.6, fillColor: "#dedad2", fillOpacity: 0.65, ...inert };
  pieces(data.lines.buildings).forEach((outline) => L.polygon(outline, veil).addTo(map));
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
    const icon = L.divIcon({ className: "mast", html: "▲", iconSize: [18, 18] });
    L.marker([at[1], at[0]], { icon }).bindTooltip(element("span", `${data.mastKind}: ${names.join(", ")}`)).addTo(map);
  }
}

// What is under the pointer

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

function readOut({ latlng: { lng: east, lat: north } }) {
  const rows = [["Place", spellPlace(east, north)], ...cellRows(cellAt(east, north))];
  const near = measurementNear(east, north, 8 * 2 ** -map.getZoom());
  if (near >= 0) {
    rows.push(["Measured", `${spell(measurements.reward[near], data.unit)} from ${data.stations[measurements.station[near]]}`]);
  }
  fill("readout", rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

// The page

document.title = `Coverage map of ${data.quantity}`;
fill("title", [document.title]);
fill("notes", data.notes.map((note) => element("p", note)));
fill("readout", [element("dt", "Point at the map.", {}, { gridColumn: "span 2" })]);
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
for (const layer of layers) {
  const choice = element("input", [], { type: "radio", name: "layer", checked: layer === layers[0], onchange: () => show(layer) });
  document.getElementById("layers").append(element("label", [choice, ` ${layer.name}`]));
}

const [west, south] = grid.corner;
map.fitBounds([[south, west], [south + grid.rows * grid.cell, west + grid.columns * grid.cell]], { padding: [10, 10] });
map.attributionControl.setPrefix("Leaflet").addAttribution(data.credit);
L.control.scale({ imperial: false, maxWidth: 150 }).addTo(map);
Object.assign(L.control({ position: "topright" }), { onAdd: () => element("div", "▲\nN", { className: "north" }) }).addTo(map);
map.on("mousemove click", readOut);
show(layers[0]);
drawLines();
drawMasts();
