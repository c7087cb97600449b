// Draws snapshot.json. Text from the network only ever goes into text nodes.
"use strict";

const POLL_MS = 500;
const STALE_SECONDS = 5;  // As for deploy status.
const MOST_LINKS_DRAWN = 48;
const MOST_NODES_NAMED = 16;
const SIGNS = { up: "✓", finished: "■", fair: "▲", stalled: "▲", bad: "✕", silent: "✕", absent: "✕" };
const SMOOTHING_POINTS = 4;
const SVG_TAGS = new Set(["svg", "g", "path", "line", "rect", "circle", "text", "title"]);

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
const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
const unitFor = (seconds) => UNITS.find(([, length]) => seconds >= 2.5 * length) ?? UNITS.at(-1);

function duration(seconds) {
  const [unit, length] = unitFor(seconds);
  return `${Math.round(Math.max(seconds, 0) / length)} ${unit}`;
}

// With the date, unless that is today's.
function clock(unixTime) {
  const date = new Date(1000 * unixTime), time = date.toTimeString().slice(0, 8);
  return date.toDateString() === new Date().toDateString() ? time : `${date.toDateString().slice(4, 10)} ${time}`;
}

function fill(svg, width, height, children) {
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.replaceChildren(...children);
}

function messageTotals(rows) {
  const delivered = sum(rows, "delivered");
  const latency = rows.reduce((total, row) => total + row.latency_mean_s * row.delivered, 0) / delivered;
  return rows.length ? {
    "Messages delivered": count(delivered),
    "Messages lost": count(sum(rows, "lost")),
    "Message latency": `${fixed(1000 * latency, 0)} ms`,
  } : {};
}

function drawTotals(now) {
  const totals = {
    "Frames delivered": count(sum(now.sources, "frames_ok")),
    "Frames lost": count(sum(now.sources, "frames_lost")),
    BER: ratio(sum(now.sources, "bit_errors"), sum(now.sources, "bits_checked")),
    "Update rate": fixed(now.updates / now.symbols, 4),
    "Gaps in the samples": count(now.gaps),
    "Air time": now.air_seconds < 150 ? `${fixed(now.air_seconds, 1)} s` : duration(now.air_seconds),
    ...messageTotals(now.sources.flatMap((source) => source.messages ?? [])),
  };
  byId("totals").replaceChildren(
    ...Object.entries(totals).map(([name, value]) =>
      make("div", {}, make("span", {}, name), make("b", {}, value))));
}

// Each node's state, and a caption that says it in a sign and in words.
function describeNodes(now) {
  const states = new Map(now.nodes.map((node) => [node.name, node.state]));
  const isDown = (name) => ["silent", "absent"].includes(states.get(name));
  const links = now.links.map((link) => {
    const heard = link.snr_db != null && !isDown(link.sender) && !isDown(link.listener);
    const figure = heard ? `${fixed(link.snr_db, 1)} dB` : "not heard";
    return { ...link, heard, title: `${link.sender} to ${link.listener}: ${figure}` };
  });
  const nodes = new Map(now.groups.flat().map((name) => {
    const own = links.filter((link) => link.sender === name || link.listener === name);
    const levels = own.filter((link) => link.heard).map((link) => link.snr_db);
    const state = states.get(name) ?? "up";
    const kind = state === "up" && !levels.length ? "fair" : state;
    const words = !["up", "finished"].includes(state) ? state
      : levels.length ? `${Math.round(Math.max(...levels))} dB` : "not heard";
    return [name, { kind, caption: `${SIGNS[kind]} ${words}`, title: own.map((link) => link.title).join("\n") }];
  }));
  return { nodes, links };
}

function drawNetwork(now) {
  const network = describeNodes(now);
  const fits = network.links.length <= MOST_LINKS_DRAWN && Math.max(...now.groups.map((group) => group.length)) <= 8
    && byId("tiles").clientWidth >= 0.8 * graphWidth(now.groups);
  byId("topology").replaceChildren();
  byId("tiles").replaceChildren();
  const placed = Object.keys(now.positions_m ?? {}).length, named = placed <= MOST_NODES_NAMED;
  if (placed) drawMap(now.positions_m, network, named);
  else if (fits) drawGraph(now.groups, network);
  if (placed ? !named || placed < network.nodes.size : !fits) drawTiles(now.groups, network);
  const lines = placed ? network.links.length <= MOST_LINKS_DRAWN : fits;
  byId("key").textContent = (placed ? "Nodes stand at their positions, seen from above. " : "") + (lines
    ? "Solid from 7 dB, dashed from 0 dB, dotted below; sparse dots are not heard." : "Each node shows its best link.");
}

function linkPath(link, path) {
  const quality = !link.heard ? "bad stroke3" : link.snr_db >= 7 ? "good" : link.snr_db >= 0 ? "fair stroke1" : "bad stroke2";
  return make("path", { d: path, class: `line ${quality}`, opacity: 0.6 }, make("title", {}, link.title));
}

// To scale, with one unit to a pixel so that names stay legible. A name moves up or down until it covers nothing.
function drawMap(positions, { nodes, links }, named) {
  const width = byId("tiles").clientWidth, margin = 56, most = { x: width - 2 * margin, y: 260 };
  const [xs, ys] = [0, 1].map((axis) => Object.values(positions).map((position) => position[axis]));
  const left = Math.min(...xs), top = Math.max(...ys), span = { x: Math.max(...xs) - left, y: top - Math.min(...ys) };
  const scale = span.x || span.y ? Math.min(most.x / span.x, most.y / span.y) : 1;
  const place = (name) => ({
    x: width / 2 + scale * (positions[name][0] - left - span.x / 2), y: 40 + scale * (top - positions[name][1]) });
  const lines = links.length > MOST_LINKS_DRAWN ? [] : links.filter((link) => positions[link.sender] && positions[link.listener]).map((link) => {
    const a = place(link.sender), b = place(link.listener);
    return linkPath(link, `M${a.x} ${a.y}L${b.x} ${b.y}`);
  });
  const labels = [], names = Object.keys(positions).sort((a, b) => place(a).y - place(b).y);
  const meets = (label, others, across, down) =>
    others.some((other) => Math.abs(other.x - label.x) < across && Math.abs(other.y - label.y) < down);
  const isFree = (label) => !meets(label, labels, 84, 28) && !meets({ ...label, y: label.y + 2 }, names.map(place), 46, 18);
  const marks = names.map((name) => {
    const { x, y } = place(name), { kind, caption } = nodes.get(name);
    const label = [{ x, y: y + 20 }, { x, y: y - 24 }].find(isFree) ?? { x, y: y + 20 };
    while (named && !isFree(label)) label.y += 4;
    if (named) labels.push(label);
    const words = [make("line", { x1: x, y1: y, x2: x, y2: Math.max(y, label.y - 12), class: "grid" }),
      text(x, label.y, "middle", name, "name"), text(x, label.y + 13, "middle", caption, "label")];
    return make("g", { class: `node ${kind}` }, ...(named ? words : []),
      make("circle", { cx: x, cy: y, r: 5 }, make("title", {}, `${name} at ${positions[name].join(", ")} m: ${caption}`)));
  });
  const bottom = Math.max(40 + scale * span.y, ...labels.map((label) => label.y + 13)) + 26;
  const metres = 10 ** Math.floor(Math.log10(most.x / scale / 1.5));
  const ruler = [make("path", { d: `M8 ${bottom - 5}v5h${scale * metres}v-5`, class: "line" }),
    text(14 + scale * metres, bottom + 2, "start", `${Number(metres.toPrecision(1))} m`)];
  fill(byId("topology"), width, bottom + 8, [...lines, ...marks, ...ruler]);
}

const graphWidth = (groups) => Math.max(900, 190 * (groups.length - 1), 130 * groups.at(-1).length);

// Transmitters stand in columns, a hop each, with the destination's antennas in a row below.
function drawGraph(groups, { nodes, links }) {
  const hops = groups.slice(0, -1), antennas = groups.at(-1), width = graphWidth(groups);
  const rows = Math.max(...hops.map((group) => group.length)), bottom = 46 * rows + 60;
  const place = new Map();
  hops.forEach((group, hop) => group.forEach((name, row) => place.set(name, {
    x: (width * (hop + 0.5)) / hops.length, y: 24 + 46 * (row + (rows - group.length) / 2) })));
  antennas.forEach((name, index) => place.set(name, {
    x: width / 2 + 130 * (index - (antennas.length - 1) / 2), y: bottom }));

  const forwarding = hops.slice(1).flatMap((group, hop) => group.flatMap((to) => hops[hop].map((from) => {
    const a = place.get(from), b = place.get(to);
    return make("line", { x1: a.x + 56, y1: a.y, x2: b.x - 56, y2: b.y, class: "grid" });
  })));
  const curves = links.map((link) => {
    const a = place.get(link.sender), b = place.get(link.listener);
    const side = a.x <= b.x ? 56 : -56;
    const curve = `M${a.x + side} ${a.y + 8} Q${(a.x + 2 * side + 3 * b.x) / 4 + side / 2} ${a.y + 20} ${b.x} ${b.y - 18}`;
    return linkPath(link, curve);
  });
  const boxes = [...place].map(([name, { x, y }]) => make("g", { class: `node ${nodes.get(name).kind}` },
    make("rect", { x: x - 56, y: y - 18, width: 112, height: 36, rx: 6 }),
    text(x, y - 3, "middle", name, "name"), text(x, y + 12, "middle", nodes.get(name).caption, "label")));
  fill(byId("topology"), width, bottom + 24, [...forwarding, ...curves, ...boxes]);
}

// For many nodes, or a narrow screen.
function drawTiles(groups, { nodes }) {
  byId("tiles").replaceChildren(...groups.flatMap((group, hop) => [
    make("h3", {}, hop === 0 ? "Sources" : hop === groups.length - 1 ? "Antennas" : `Relay group ${hop}`),
    make("div", { class: "group" }, ...group.map((name) => {
      const { kind, caption, title } = nodes.get(name);
      return make("div", { class: `tile ${kind}`, title }, make("span", {}, name), caption);
    }))]));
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
function drawChart(id, series, [left, right], ticks, label = String, mark = (tick) => fixed(tick, 0)) {
  const x = (value) => 44 + (266 * (value - left)) / (right - left);
  const y = (value) => 150 - (130 * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const axes = ticks.flatMap((tick) => [
    make("line", { x1: 44, x2: 310, y1: y(tick), y2: y(tick), class: "grid" }),
    text(39, y(tick) + 4, "end", label(tick))]);
  const marks = [left, (left + right) / 2, right].map((tick, index) =>
    text(x(tick), 167, index === 2 ? "end" : "middle", mark(tick)));
  const lines = series.flatMap(({ kind, points, name }, index) => {
    let path = "", pen = "M";
    for (const [a, b] of points) {
      if (Number.isFinite(b)) path += `${pen}${x(a).toFixed(1)} ${Math.min(y(b), 150).toFixed(1)}`;
      pen = Number.isFinite(b) ? "L" : "M";
    }
    const keyAt = 44 + (270 * index) / Math.max(3, Math.min(series.length, 4));
    return make("g", { class: kind },
      make("path", { d: name ? `M${keyAt} 7h17${path}` : path, class: `line stroke${index % 4}` }),
      text(keyAt + 20, 11, "start", name ?? "", "label"));
  });
  fill(byId(id), 326, 172, [...axes, ...marks, ...lines]);
}

function drawSpectrum(now) {
  const edge = now.sample_rate_hz / 2000, top = 10 * Math.ceil(Math.max(-150, ...now.spectra_dbfs.flat()) / 10);
  const series = now.spectra_dbfs.map((levels, index) => ({
    kind: `series${index % 4}`, name: index < 4 ? `ant. ${index + 1}` : "",
    points: levels.map((level, bin) => [edge * ((2 * bin) / levels.length - 1), level]) }));
  drawChart("spectrum", series, [-edge, edge], [top - 40, top - 30, top - 20, top - 10, top]);
}

function drawHistory(now) {
  const wholeRun = location.hash === "#run";
  const history = wholeRun ? now.trend : now.history.filter((point) => point.time >= now.time - 120);
  byId("whole").setAttribute("aria-current", wholeRun);
  byId("recent").setAttribute("aria-current", !wholeRun);
  const rate = (over, under) => history.slice(1).map((point, index) => {
    const before = history[Math.max(0, index + 1 - SMOOTHING_POINTS)];
    const part = point[over] - before[over], whole = point[under] - before[under];
    return [point.time - now.time, whole > 0 ? Math.max(part, 0) / whole : NaN];
  });
  const ticksFor = (...lists) => {
    const most = Math.max(1e-3, ...lists.flat().map(([, value]) => value || 0));
    const unit = 10 ** Math.floor(Math.log10(most)), top = unit * [1, 2, 4, 6, 8, 10].find((k) => k * unit >= most);
    return [0, top / 2, top].map((tick) => Number(tick.toPrecision(2)));
  };
  const seconds = now.time - (history[0]?.time ?? now.time), [unit, length] = unitFor(seconds);
  const step = length > 1 ? 2 * length : 10, span = [-step * Math.max(1, Math.ceil(seconds / step)), 0];
  const mark = (tick) => (tick ? `${fixed(tick / length, 0)} ${unit}` : clock(now.time));
  const delivered = rate("frames_ok", "time"), lost = rate("frames_lost", "time"), updates = rate("updates", "symbols");
  drawChart("frames", [{ kind: "good", points: delivered, name: "delivered" }, { kind: "bad", points: lost, name: "lost" }],
    span, ticksFor(delivered, lost), String, mark);
  drawChart("updates", [{ kind: "series0", points: updates }], span, ticksFor(updates), String, mark);
  const logs = rate("bit_errors", "bits_checked").map(([time, ber]) => [time, Math.log10(Math.max(ber, 1e-6))]);
  drawChart("ber", [{ kind: "series0", points: logs }], span, [-6, -4, -2, 0], (tick) => (tick === -6 ? "≤1e-6" : `1e${tick}`), mark);
}

function drawTable(id, rows, columns) {
  const head = make("tr", {}, ...Object.keys(columns).map((name) => make("th", {}, name)));
  const body = rows.map((row) => make("tr", {}, ...Object.entries(columns).map(([name, cell]) =>
    make("td", { class: name === "State" ? row.state : "" }, cell(row)))));
  byId(id).replaceChildren(...(rows.length ? [head, ...body] : []));
}

function draw(now) {
  byId("name").textContent = now.flowgraph;
  for (const part of [drawTotals, drawNetwork, drawConstellations, drawSpectrum, drawHistory]) part(now);
  drawTable("sources", now.sources, {
    Source: (row) => row.name, Delivered: (row) => count(row.frames_ok), Lost: (row) => count(row.frames_lost),
    BER: (row) => ratio(row.bit_errors, row.bits_checked), "SINR, dB": (row) => fixed(row.sinr_db, 1) });
  const isWell = (row) => ["up", "finished"].includes(row.state);
  drawTable("nodes", [...now.nodes].sort((a, b) => isWell(a) - isWell(b)), {
    Node: (row) => row.name, State: (row) => `${SIGNS[row.state]} ${row.state}`,
    Since: (row) => (row.since ? clock(row.since) : "-"), Restarts: (row) => count(row.restarts),
    Bursts: (row) => count(row.bursts), Late: (row) => count(row.late_bursts), Gaps: (row) => count(row.gaps),
    "Radio faults": (row) => count(row.radio_faults && Object.values(row.radio_faults).reduce((a, b) => a + b, 0)) });
  byId("events").replaceChildren(...[...now.events].reverse().map((event) =>
    make("li", {}, make("time", {}, clock(event.time)), event.text)));
}

// Freshness comes first: old figures can vouch for nothing.
function drawVerdict() {
  const sinceReply = (performance.now() - repliedAt) / 1000, age = shown.age_s + sinceReply;
  const ended = shown.final && !shown.cut_short, stale = shown.cut_short || (age > STALE_SECONDS && !ended);
  const problems = shown.problems ?? [], hostTime = (shown.progress_time ?? shown.time) + age;
  const trouble = `${problems.length} problem${problems.length === 1 ? "" : "s"}`;
  const [kind, state] = stale ? ["bad", "stale"] : problems.length ? ["fair", `${ended ? "ended" : "live"}, ${trouble}`]
    : ended ? ["finished", "ended"] : ["up", "live"];
  const cause = sinceReply > STALE_SECONDS ? "this page's server does not answer"
    : shown.cut_short ? "the receiver has failed or been stopped"
    : hostTime - shown.time > STALE_SECONDS ? "no word from the receiver" : "the receiver makes no progress";
  // No problem in itself: a node may well be out of the destination's range.
  const unheard = [...describeNodes(shown).nodes.values()].filter((node) => node.kind === "fair").length;
  document.body.className = stale ? "stale" : "";
  document.title = `${SIGNS[kind]} ${state}: ${shown.flowgraph} - sdrwsn`;
  byId("verdict").className = kind;
  byId("sign").textContent = SIGNS[kind];
  if (byId("state").textContent !== state) byId("state").textContent = state;  // Screen readers say each change.
  byId("age").textContent = ended ? `at ${clock(shown.time)}`
    : stale ? `${cause}; figures are ${duration(age)} old, from ${clock(hostTime - age)}`
    : `${unheard ? `${unheard} node${unheard > 1 ? "s" : ""} not heard; ` : problems.length ? "" : "all is well; "}figures are ${duration(age)} old`;
  byId("problems").replaceChildren(...problems.map(({ since, text: words }) => make("li", {}, make("b", {}, words), " ",
    make("time", {}, `since ${clock(since)}${ended ? "" : `, for ${duration(hostTime - since)}`}`))));
}

let shown = null, repliedAt = 0;

async function poll() {
  const now = await fetch("snapshot.json", { signal: AbortSignal.timeout(1000 * STALE_SECONDS) })
    .then((reply) => reply.json()).catch(() => null);
  setTimeout(poll, POLL_MS);
  if (!now?.time) return;
  const changed = now.time !== shown?.time;
  [shown, repliedAt] = [now, performance.now()];
  drawVerdict();
  if (changed) draw(now);
}

for (const event of ["resize", "hashchange"]) addEventListener(event, () => shown && draw(shown));
setInterval(() => shown && drawVerdict(), POLL_MS);
poll();
