// Draws /map.json. Whatever the mesh says reaches the page only as text, never as markup.

import { place } from "./layout.js";

const REFRESH_MS = 2000;
// Laying out takes the square of this. The nearest are shown.
const MAX_NODES = 1500;
const MARGIN = 44;
// Where a link's cost stops being good, and then fair: in milliseconds, and as ETX.
const GRADES = { member: [10, 100], plain: [1.5, 3] };

const $ = (id) => document.getElementById(id);
let mesh;
let shape = "";
let positions = new Map();
let counted = new Map();
let view = { zoom: 1, x: 0, y: 0 };

function svg(tag, attributes, ...children) {
  const element = document.createElementNS($("map").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function bitRate(bytesPerSecond) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bytesPerSecond * 8)) / 3));
  return `${Number(((bytesPerSecond * 8) / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G"][power]}bit/s`;
}

// Bytes a second since the last refresh.
function rate(key, total) {
  const [before, now] = [counted.get(key), performance.now()];
  counted.set(key, { total, now });
  return before ? Math.max(0, ((total - before.total) * 1000) / (now - before.now)) : 0;
}

function digest({ status, neighbors, routes, topology }) {
  const routeTo = new Map(routes.filter((route) => /\/(32|128)$/.test(route.destination)).map((it) => [it.destination.split("/")[0], it]));
  const all = topology.nodes.map(({ id, label, properties }) => ({ id, label, ...properties, route: routeTo.get(id), links: [] }));
  const nodes = all.sort((a, b) => (a.route?.hops ?? 0) - (b.route?.hops ?? 0)).slice(0, MAX_NODES);
  nodes.sort((a, b) => a.label.localeCompare(b.label, "en", { numeric: true }));
  const byId = new Map(nodes.map((node, index) => [node.id, Object.assign(node, { index })]));
  const own = byId.get(topology.router_id);
  const firstHop = (node) => byId.get(neighbors.find((it) => it.endpoint.includes(node.route?.next_hop) && it.transport === "plain")?.address ?? node.route?.next_hop);

  const links = [];
  const join = (a, b, cost) => {
    if (!a || !b || a === b || a.links.some((link) => link.ends.includes(b))) return;
    const grades = GRADES[a.plain || b.plain ? "plain" : "member"];
    const link = { ends: [a, b], cost, grade: cost === undefined ? "unknown" : ["good", "fair", "poor"][grades.filter((limit) => cost > limit).length] };
    [links, a.links, b.links].forEach((list) => list.push(link));
  };
  topology.links.forEach(({ source, target, cost }) => join(byId.get(source), byId.get(target), cost));
  neighbors.forEach((neighbor) => join(own, byId.get(neighbor.address), neighbor.cost));
  // The cluster and reactive modes know no links far away.
  nodes.filter((node) => !node.links.length).forEach((node) => join(firstHop(node) ?? own, node));

  neighbors.forEach((it) => (it.rate = rate(it.address, it.sent_bytes + it.received_bytes)));
  const rates = [rate("sent", status.sent_bytes), rate("received", status.received_bytes)];
  return { status, neighbors, nodes, links, byId, own, firstHop, rates, total: all.length, metric: topology.metric };
}

function layOut() {
  const now = mesh.links.map(({ ends }) => ends.map((node) => node.id)).join() + mesh.nodes.length;
  if (now === shape) return;
  shape = now;
  const neighbors = mesh.nodes.map((node) => node.links.map(({ ends }) => ends.find((end) => end !== node).index));
  const points = place(neighbors, mesh.nodes.map((node) => positions.get(node.id)));
  positions = new Map(mesh.nodes.map((node) => [node.id, points[node.index]]));
}

const chosen = () => mesh.nodes.find((node) => [node.label, node.id].includes(location.hash.slice(1)));

// Our own next hop, and from there the cheapest known way. `tunhop trace` asks each node on it.
function pathTo(target) {
  const first = target && mesh.firstHop(target);
  if (!first) return [];
  const [best, done] = [new Map([[first, { cost: 0, path: [mesh.own, first] }]]), new Set([mesh.own])];
  while (best.size) {
    const [node, { cost, path }] = [...best].reduce((a, b) => (b[1].cost < a[1].cost ? b : a));
    if (node === target) return path;
    best.delete(node);
    done.add(node);
    for (const link of node.links) {
      const [next, sum] = [link.ends.find((end) => end !== node), cost + (link.cost ?? 1e6)];
      if (!done.has(next) && sum < (best.get(next)?.cost ?? Infinity)) best.set(next, { cost: sum, path: [...path, next] });
    }
  }
  return [mesh.own, first, target];
}

// Positions in pixels.
function projection() {
  const { width, height } = $("map").getBoundingClientRect();
  const spans = ["x", "y"].map((axis) => [Math.min, Math.max].map((pick) => pick(...[...positions.values()].map((point) => point[axis]))));
  const fits = [width, height].map((side, axis) => (side - 2 * MARGIN) / Math.max(spans[axis][1] - spans[axis][0], 0.5));
  // A little stretch fills the page without misleading.
  const [sx, sy] = fits.map((fit) => Math.min(fit, 1.5 * Math.min(...fits), 260) * view.zoom);
  const [cx, cy] = spans.map(([least, most]) => (least + most) / 2);
  return (node) => [width / 2 + view.x + (positions.get(node.id).x - cx) * sx, height / 2 + view.y + (positions.get(node.id).y - cy) * sy];
}

// As many names as fit without covering each other or a node, the notable ones first.
function labels(at, radius, notable) {
  const size = mesh.nodes.length > 60 ? 11 : 14;
  const taken = mesh.nodes.map(at).map(([x, y]) => [x - radius, y - radius, x + radius, y + radius]);
  const isFree = ([left, top, right, bottom]) => taken.every((box) => right < box[0] || left > box[2] || bottom < box[1] || top > box[3]);
  const weight = (node) => (notable.has(node) ? 1e6 : 0) + node.links.length;
  return [...mesh.nodes].sort((a, b) => weight(b) - weight(a)).flatMap((node) => {
    const [[x, y], half, gap] = [at(node), node.label.length * size * 0.33, radius + 2];
    const centres = [[x, y + gap + size / 2], [x, y - gap - size / 2], [x + gap + half, y], [x - gap - half, y]];
    const boxes = centres.map(([x, y]) => [x - half, y - size / 2, x + half, y + size / 2]);
    const box = boxes.find(isFree) ?? (notable.has(node) && boxes[0]);
    if (!box) return [];
    taken.push(box);
    return svg("text", { x: box[0] + half, y: box[3] - size * 0.15, "font-size": size, class: notable.has(node) ? "notable" : "" }, node.label);
  });
}

function drawMap(target, path) {
  const at = projection();
  const radius = Math.min(11, Math.max(3.5, (60 * Math.sqrt(view.zoom)) / Math.sqrt(mesh.nodes.length + 10)));
  const line = (kind, nodes, ...children) => svg("path", { class: kind, d: `M${nodes.map(at).join("L")}` }, ...children);
  const links = mesh.links.map(({ ends, grade, cost }) => line(`link ${grade}`, ends, svg("title", {}, `${ends[0].label} – ${ends[1].label}: cost ${cost ?? "unknown"}`)));
  const costs = mesh.links.filter(({ cost }) => mesh.links.length <= 20 && cost && mesh.metric !== "hops").map(({ ends, cost }) => {
    const [[ax, ay], [bx, by]] = ends.map(at);
    const aside = Math.sign(ax - bx || 1) / (Math.hypot(ax - bx, ay - by) || 1);
    return svg("text", { class: "cost", x: (ax + bx) / 2 + 22 * aside * (ay - by), y: (ay + by) / 2 + 4 - 14 * aside * (ax - bx) }, cost.toFixed(1));
  });
  const busy = mesh.neighbors.filter((it) => it.rate > 0 && mesh.byId.has(it.address)).map((it) => line("traffic", [mesh.own, mesh.byId.get(it.address)]));
  const nodes = mesh.nodes.map((node) => {
    const marks = { own: node === mesh.own, chosen: node === target, mpr: node.mpr, gateway: node.gateway, plain: node.plain };
    const kind = ["node", ...Object.keys(marks).filter((mark) => marks[mark])].join(" ");
    const [[x, y], r] = [at(node), marks.own || marks.chosen || node.gateway ? Math.max(radius, 6) : radius];
    const outline = node.gateway ? { x: x - r, y: y - r, width: 2 * r, height: 2 * r } : { cx: x, cy: y, r };
    return svg(node.gateway ? "rect" : "circle", { class: kind, "data-id": node.id, ...outline }, svg("title", {}, `${node.label} (${node.id})`));
  });
  const notable = new Set([mesh.own, ...path, ...mesh.nodes.filter((node) => node.gateway)]);
  $("map").replaceChildren(...(path.length ? [line("route", path)] : []), ...links, ...busy, ...costs, ...nodes, ...labels(at, radius, notable));
}

function describeRoute(target, path) {
  if (!target) return "";
  if (!path.length) return `${target.id}\n${target === mesh.own ? "This node." : "No route at present."}`;
  const { hops, cost } = target.route;
  const names = path.map((node, index) => (index > 1 && index === path.length - 1 && hops > index ? "… → " : "") + node.label);
  return `${names.join(" → ")}\n${target.id}, ${hops === 1 ? "direct" : `${hops} hops`}, cost ${Number(cost.toFixed(1))}`;
}

function drawPanel(target, path) {
  const { status, nodes, total, rates } = mesh;
  document.title = `${status.name} – tunhop`;
  $("name").textContent = status.name;
  const count = `${nodes.length < total ? `The nearest ${nodes.length} of ` : ""}${total} nodes, ${mesh.links.filter((link) => link.cost).length} links, ${status.mode}`;
  $("summary").textContent = `${status.addresses.join(", ")}\n${count}\nSending ${bitRate(rates[0])}, receiving ${bitRate(rates[1])}${status.exit ? `\nExit: ${status.exit}` : ""}`;
  if (document.activeElement !== $("target")) {
    $("target").replaceChildren(new Option("Choose a node", ""), ...nodes.map((node) => new Option(node.label, node.id, false, node === target)));
  }
  $("route").textContent = describeRoute(target, path);
  const cells = (it) => [it.name + (it.mpr ? " (MPR)" : ""), it.transport === "plain" ? "" : `${it.rtt_ms.toFixed(1)} ms`, `${Math.round(it.loss * 100)}%`, bitRate(it.rate)];
  $("links").replaceChildren(...mesh.neighbors.map((it) => html("tr", ...cells(it).map((cell) => html("td", cell)))));
}

function draw() {
  if (!mesh) return;
  const [target, path] = [chosen(), pathTo(chosen())];
  drawMap(target, path);
  drawPanel(target, path);
}

async function refresh() {
  try {
    const response = await fetch("map.json");
    if (!response.ok) throw new Error(await response.text());
    mesh = digest(await response.json());
    layOut();
    draw();
    $("trouble").textContent = mesh.status.warnings.join("\n");
  } catch (error) {
    $("trouble").textContent = `The node does not answer, so this is out of date (${error.message}).`;
  }
  setTimeout(refresh, REFRESH_MS);
}

function look(change) {
  view = { ...view, ...change };
  draw();
}

$("map").onpointerdown = ({ target }) => target.dataset.id && (location.hash = target.dataset.id);
$("map").onpointermove = ({ buttons, movementX, movementY }) => buttons && look({ x: view.x + movementX, y: view.y + movementY });
$("map").ondblclick = () => look({ zoom: 1, x: 0, y: 0 });
$("map").onwheel = (event) => {
  event.preventDefault();
  const { left, top, width, height } = $("map").getBoundingClientRect();
  const zoom = Math.min(40, Math.max(0.5, view.zoom * 1.2 ** -Math.sign(event.deltaY)));
  const [x, y, factor] = [event.clientX - left - width / 2, event.clientY - top - height / 2, zoom / view.zoom];
  look({ zoom, x: x + (view.x - x) * factor, y: y + (view.y - y) * factor });
};
$("target").onchange = ({ target }) => (location.hash = target.value);
window.onhashchange = window.onresize = draw;
refresh();
