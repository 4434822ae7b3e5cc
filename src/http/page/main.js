// Asking the daemon, and filling in the tables. Its strings only ever become text nodes.

const INTERVAL_MS = 2000;
const HISTORY = 60;

const $ = (selector) => document.querySelector(selector);
const layout = new Layout();
const map = new MeshMap($("#map"), layout, (node) => (location.hash = node ? node.id : ""));
/** The daemon's last answer, with its counters by port and name. */
let data = null;
/** The same counters, a second. It is null until there have been two answers. */
let rates = null;
/** By port: the bytes a second in and out, oldest first. */
const traffic = new Map();

function element(tag, className, ...children) {
  const it = Object.assign(document.createElement(tag), { className });
  it.append(...children);
  return it;
}

const cell = (...children) => element("td", "", ...children);
const number = (...children) => element("td", "number", ...children);
const row = (...cells) => element("tr", "", ...cells);
const note = (text) => row(Object.assign(element("td", "note", text), { colSpan: 6 }));
const nodeLink = (id) => Object.assign(element("a", "", id), { href: `#${id}` });
const state = (text, good) => element("td", text === good ? "up" : "bad", text);
const count = (amount, noun) => `${amount.toLocaleString("en")} ${noun}${amount === 1 ? "" : "s"}`;
const key = (port, counter) => `${port} ${counter}`;
const rate = (port, counter) => (rates ? (rates.get(key(port, counter)) ?? 0) : null);

function scaled(value, unit) {
  if (value === null) return "-";
  const power = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), 4);
  const figure = Number((value / 1000 ** power).toPrecision(3));
  return `${figure < 1 ? Number(figure.toFixed(1)) : figure} ${["", "k", "M", "G", "T"][power]}${unit}`.trim();
}

/** Leaves alone what has not changed, so that a selection or the focus stays. */
function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child) || child.querySelector("canvas")) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

function sparkline(samples) {
  const canvas = Object.assign(element("canvas", ""), { width: 180, height: 60, title: "The last two minutes, or since the page opened" });
  const pen = canvas.getContext("2d");
  const most = Math.max(1000, ...samples.flat());
  ["chosen", "own"].forEach((name, way) => {
    pen.beginPath();
    samples.forEach((it, index) => {
      for (const edge of [index, index + 1]) pen.lineTo((180 * edge) / samples.length, 57 - (54 * it[way]) / most);
    });
    Object.assign(pen, { strokeStyle: colour(name), lineWidth: 2 }).stroke();
  });
  return canvas;
}

function showTables() {
  const ports = data.ports.flatMap(({ port, role, state: text, notes }) => {
    const flow = (way) =>
      number(scaled(rates && 8 * rate(port, `${way}_bytes`), "bit/s"), element("small", "", scaled(rate(port, `${way}_packets`), "pps")));
    const name = cell(port, element("small", "", role));
    return [row(name, state(text, "up"), cell(sparkline(traffic.get(port) ?? [])), flow("rx"), flow("tx")), ...notes.map(note)];
  });
  fill($("#ports"), ports);

  const drops = data.counters
    .filter(([, counter]) => counter.startsWith("drop_"))
    .map(([port, counter, total]) => ({ port, reason: counter.slice(5), total, now: rate(port, counter) }))
    .sort((a, b) => b.now - a.now || b.total - a.total)
    .map(({ port, reason, total, now }) =>
      element("tr", now > 0 ? "bad" : "", cell(port), cell(reason), number(scaled(now, "")), number(total.toLocaleString("en"))));
  fill($("#drops"), drops.length > 0 ? drops : [note("None.")]);

  const figure = (value, unit) => number(value === null ? "-" : `${value}${unit}`);
  const neighbors = data.neighbors.map((it) =>
    row(cell(nodeLink(it.node_id)), cell(it.port), state(it.state, "two-way"),
      figure(it.cost, ""), figure(it.loss_percent, "%"), figure(it.rtt_ms?.toFixed(2) ?? null, " ms")));
  fill($("#neighbors"), neighbors.length > 0 ? neighbors : [note("No other Rbridge is heard.")]);
}

/** The node after the address's #. */
function showChosen() {
  const id = location.hash.slice(1);
  const node = layout.nodes.get(Number(id));
  const path = node && layout.pathTo(node);
  const list = (nodes, separator, more) =>
    nodes.flatMap((it, index) => [index > 0 ? separator : "", nodeLink(it.id), more?.(it) ?? ""]);
  const cost = (other) => (node.links.get(other) === DEFAULT_COST ? "" : ` (cost ${node.links.get(other)})`);
  const facts = !path ? { Path: ["None: it is not in the mesh."] } : {
    Distance: [node === layout.own ? "This node" : `${count(path.nodes.length - 1, "hop")}, metric ${path.cost}`],
    Path: list(path.nodes, " \u2192 "),
    Terminals: [data.terminals[node.id] ?? 0],
    [count(node.links.size, "link")]: list([...node.links.keys()], ", ", cost),
  };
  $("#chosen").hidden = !id;
  $("#chosen h2").textContent = `Node ${id}`;
  fill($("#chosen dl"), Object.entries(facts).flatMap(([term, it]) => [element("dt", "", term), element("dd", "", ...it)]));
  map.path = path?.nodes ?? [];
  map.redraw();
}

function take(next) {
  next.totals = new Map(next.counters.map(([port, counter, total]) => [key(port, counter), total]));
  const seconds = next.seconds - data?.seconds;
  if (seconds > 0) {
    rates = new Map([...next.totals].map(([it, total]) => [it, Math.max(total - (data.totals.get(it) ?? 0), 0) / seconds]));
    for (const { port } of next.ports) {
      traffic.set(port, [...(traffic.get(port) ?? []), [rate(port, "rx_bytes"), rate(port, "tx_bytes")]].slice(-HISTORY));
    }
  }
  data = next;
  layout.update(data.node_id, data.links);
  const terminals = Object.values(data.terminals).reduce((sum, it) => sum + it, 0);
  const totals = [count(layout.nodes.size, "node"), count(data.links.length, "link"), count(terminals, "terminal")];
  if (data.routes > 0) totals.push(count(data.routes, "route"));
  document.title = `rbridge node ${data.node_id}`;
  $("#own").textContent = `node ${data.node_id}`;
  $("#totals").textContent = totals.join(" \u00b7 ");
  showTables();
  showChosen();
}

async function poll() {
  await refresh();
  setTimeout(poll, INTERVAL_MS);
}

/** A page that nobody can see does not ask. */
async function refresh() {
  if (document.hidden && data) return;
  const next = await fetch("page.json", { signal: AbortSignal.timeout(10000) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (next) take(next);
  else rates = null;
  document.body.classList.toggle("stale", !next);
  $("#alert").hidden = next && !next.id_conflict;
  $("#alert").textContent = next
    ? "Another node has this node's ID. Give one of them another node_id."
    : "The daemon does not answer. This is what it last said.";
}

onhashchange = () => data && showChosen();
$("#in").onclick = () => map.zoom(1.6);
$("#out").onclick = () => map.zoom(1 / 1.6);
$("#fit").onclick = () => map.fit();
$("#find").onkeydown = ({ key: pressed, target }) => {
  if (pressed !== "Enter") return;
  location.hash = target.value.trim();
  const node = layout.nodes.get(Number(target.value));
  if (node) map.look({ x: node.x, y: node.y, scale: Math.max(map.view.scale, 1.5 * CLOSE) });
};
poll();
