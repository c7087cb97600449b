// Draws snapshot.json. Text from the network only ever goes into text nodes.
"use strict";

const POLL_MS = 500;
const STALE_MS = 3000;
const SMOOTHING_POINTS = 4;
const SVG_TAGS = new Set(["svg", "g", "path", "line", "rect", "text", "title"]);

function make(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const byId = (id) => document.getElementById(id);
const sum = (rows, key) => rows.reduce((total, row) => total + row[key], 0);
const count = (value) => (value == null ? "-" : value.toLocaleString("en"));
const fixed = (value, digits) => (Number.isFinite(value) ? value.toFixed(digits) : "-");
const ratio = (part, whole) => (!whole ? "-" : part ? (part / whole).toExponential(1) : "0");
const text = (x, y, anchor, words, kind = "") =>
  make("text", { x, y, "text-anchor": anchor, class: kind }, words);

function fill(svg, width, height, children) {
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.replaceChildren(...children);
}

function drawTotals(now) {
  const totals = {
    "Frames delivered": count(sum(now.sources, "frames_ok")),
    "Frames lost": count(sum(now.sources, "frames_lost")),
    BER: ratio(sum(now.sources, "bit_errors"), sum(now.sources, "bits_checked")),
    "Update rate": fixed(now.updates / now.symbols, 4),
    "Gaps in the samples": count(now.gaps),
    "Air time": `${fixed(now.air_seconds, 1)} s`,
  };
  byId("totals").replaceChildren(
    ...Object.entries(totals).map(([name, value]) =>
      make("div", {}, make("span", {}, name), make("b", {}, value))));
}

// Transmitters stand in columns, a hop each, with the destination's antennas in a row below.
function drawTopology(now) {
  const hops = now.groups.slice(0, -1), antennas = now.groups.at(-1);
  const width = Math.max(900, 190 * hops.length, 130 * antennas.length);
  const rows = Math.max(...hops.map((group) => group.length)), bottom = 46 * rows + 60;
  const place = new Map();
  hops.forEach((group, hop) => group.forEach((name, row) => place.set(name, {
    x: (width * (hop + 0.5)) / hops.length, y: 24 + 46 * (row + (rows - group.length) / 2) })));
  antennas.forEach((name, index) => place.set(name, {
    x: width / 2 + 130 * (index - (antennas.length - 1) / 2), y: bottom }));
  const states = new Map(now.nodes.map((node) => [node.name, node.state]));
  const isDown = (name) => ["silent", "absent"].includes(states.get(name));
  const heard = (link) => link.snr_db != null && !isDown(link.sender) && !isDown(link.listener);

  const forwarding = hops.slice(1).flatMap((group, hop) => group.flatMap((to) => hops[hop].map((from) => {
    const a = place.get(from), b = place.get(to);
    return make("line", { x1: a.x + 56, y1: a.y, x2: b.x - 56, y2: b.y, class: "grid" });
  })));
  const links = now.links.map((link) => {
    const a = place.get(link.sender), b = place.get(link.listener);
    const side = a.x <= b.x ? 56 : -56;
    const quality = !heard(link) ? "bad dashed" : link.snr_db >= 7 ? "good" : link.snr_db >= 0 ? "fair" : "bad";
    const figure = heard(link) ? `${fixed(link.snr_db, 1)} dB` : "not heard";
    const curve = `M${a.x + side} ${a.y + 8} Q${(a.x + 2 * side + 3 * b.x) / 4 + side / 2} ${a.y + 20} ${b.x} ${b.y - 18}`;
    return make("path", { d: curve, class: `line ${quality}`, opacity: 0.55 },
      make("title", {}, `${link.sender} to ${link.listener}: ${figure}`));
  });
  const boxes = [...place].map(([name, { x, y }]) => {
    const own = now.links.filter((link) => heard(link) && [link.sender, link.listener].includes(name));
    const signal = own.length ? `${fixed(Math.max(...own.map((link) => link.snr_db)), 0)} dB` : "not heard";
    const state = states.get(name) ?? (own.length ? "up" : "unknown");
    const caption = state === "up" || state === "unknown" ? signal : isDown(name) ? state : `${state}, ${signal}`;
    return make("g", { class: `node ${state === "up" && !own.length ? "fair" : state}` },
      make("rect", { x: x - 56, y: y - 18, width: 112, height: 36, rx: 6 }),
      text(x, y - 3, "middle", name, "name"), text(x, y + 12, "middle", caption, "label"));
  });
  fill(byId("topology"), width, bottom + 24, [...forwarding, ...links, ...boxes]);
}

function drawConstellations(now) {
  byId("constellations").replaceChildren(...now.constellations.map((parts, index) => {
    let dots = "";
    for (let at = 0; at < parts.length; at += 2) dots += `M${75 + 42 * parts[at]} ${75 - 42 * parts[at + 1]}h0`;
    return make("svg", { viewBox: "0 0 150 165" },
      make("path", { d: "M0 75H150M75 0V150", class: "grid" }),
      make("path", { d: dots, class: `dots series${index % 4}` }),
      text(75, 162, "middle", now.sources[index].name));
  }));
}

// Each series has a class, [x, y] points and perhaps a name. A y that is not finite breaks the line.
function drawChart(id, series, [left, right], ticks, label = String) {
  const x = (value) => 44 + (266 * (value - left)) / (right - left);
  const y = (value) => 150 - (130 * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const axes = ticks.flatMap((tick) => [
    make("line", { x1: 44, x2: 310, y1: y(tick), y2: y(tick), class: "grid" }),
    text(39, y(tick) + 4, "end", label(tick))]);
  const marks = [left, (left + right) / 2, right].map((tick) => text(x(tick), 167, "middle", fixed(tick, 0)));
  const lines = series.flatMap(({ kind, points, name }, index) => {
    let path = "", pen = "M";
    for (const [a, b] of points) {
      if (Number.isFinite(b)) path += `${pen}${x(a).toFixed(1)} ${Math.min(y(b), 150).toFixed(1)}`;
      pen = Number.isFinite(b) ? "L" : "M";
    }
    return make("g", { class: kind }, make("path", { d: path, class: "line" }),
      text(44 + 70 * index, 11, "start", name ?? "", "label"));
  });
  fill(byId(id), 326, 172, [...axes, ...marks, ...lines]);
}

function drawSpectrum(now) {
  const edge = now.sample_rate_hz / 2000, top = 10 * Math.ceil(Math.max(-150, ...now.spectra_dbfs.flat()) / 10);
  const series = now.spectra_dbfs.map((levels, index) => ({
    kind: `series${index % 4}`, name: index < 4 ? `antenna ${index + 1}` : "",
    points: levels.map((level, bin) => [edge * ((2 * bin) / levels.length - 1), level]) }));
  drawChart("spectrum", series, [-edge, edge], [top - 40, top - 30, top - 20, top - 10, top]);
}

function drawHistory(now) {
  const rate = (over, under) => now.history.slice(1).map((point, index) => {
    const before = now.history[Math.max(0, index + 1 - SMOOTHING_POINTS)];
    const part = point[over] - before[over], whole = point[under] - before[under];
    return [point.time - now.time, whole > 0 ? Math.max(part, 0) / whole : NaN];
  });
  const ticksFor = (...lists) => {
    const most = Math.max(1e-3, ...lists.flat().map(([, value]) => value || 0));
    const unit = 10 ** Math.floor(Math.log10(most)), top = unit * [1, 2, 4, 6, 8, 10].find((k) => k * unit >= most);
    return [0, top / 2, top].map((tick) => Number(tick.toPrecision(2)));
  };
  const span = [-10 * Math.max(1, Math.ceil((now.time - now.history[0].time) / 10)), 0];
  const delivered = rate("frames_ok", "time"), lost = rate("frames_lost", "time"), updates = rate("updates", "symbols");
  drawChart("frames", [{ kind: "good", points: delivered, name: "delivered" }, { kind: "bad", points: lost, name: "lost" }],
    span, ticksFor(delivered, lost));
  drawChart("updates", [{ kind: "series0", points: updates }], span, ticksFor(updates));
  const logs = rate("bit_errors", "bits_checked").map(([time, ber]) => [time, Math.log10(Math.max(ber, 1e-6))]);
  drawChart("ber", [{ kind: "series0", points: logs }], span, [-6, -4, -2, 0], (tick) => (tick === -6 ? "≤1e-6" : `1e${tick}`));
}

function drawTable(id, rows, columns) {
  const head = make("tr", {}, ...Object.keys(columns).map((name) => make("th", {}, name)));
  const body = rows.map((row) => make("tr", {}, ...Object.entries(columns).map(([name, cell]) =>
    make("td", { class: name === "State" ? row.state : "" }, cell(row)))));
  byId(id).replaceChildren(...(rows.length ? [head, ...body] : []));
}

function draw(now) {
  document.title = `${now.flowgraph} - sdrwsn`;
  byId("name").textContent = now.flowgraph;
  for (const part of [drawTotals, drawTopology, drawConstellations, drawSpectrum, drawHistory]) part(now);
  drawTable("sources", now.sources, {
    Source: (row) => row.name, Delivered: (row) => count(row.frames_ok), Lost: (row) => count(row.frames_lost),
    BER: (row) => ratio(row.bit_errors, row.bits_checked), "SINR, dB": (row) => fixed(row.sinr_db, 1) });
  drawTable("nodes", now.nodes, {
    Node: (row) => row.name, State: (row) => row.state, Restarts: (row) => count(row.restarts),
    Bursts: (row) => count(row.bursts), Late: (row) => count(row.late_bursts), Gaps: (row) => count(row.gaps),
    "Radio faults": (row) => count(row.radio_faults && Object.values(row.radio_faults).reduce((a, b) => a + b, 0)) });
  byId("events").replaceChildren(...[...now.events].reverse().map((event) =>
    make("li", {}, make("time", {}, new Date(1000 * event.time).toTimeString().slice(0, 8)), event.text)));
}

let shown = null, changedAt = Date.now();

async function poll() {
  const now = await fetch("snapshot.json").then((reply) => reply.json(), () => null).catch(() => null);
  setTimeout(poll, POLL_MS);
  if (now?.time && now.time !== shown?.time) {
    [shown, changedAt] = [now, Date.now()];
    draw(now);
  }
  const stale = Date.now() - changedAt > STALE_MS && !shown?.final;
  byId("state").className = stale ? "bad" : "";
  byId("state").textContent = !shown ? "waiting for the receiver" : shown.final ? "ended"
    : stale ? `no word from the receiver for ${Math.round((Date.now() - changedAt) / 1000)} s` : "live";
}

poll();
