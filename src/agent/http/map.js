// Draws /map.json as a live map with a side panel.
// Whatever the mesh says reaches the page only as text, never as markup.

import { place } from "./layout.js";

const REFRESH_MS = 2000;
// Only this many of the nearest nodes are shown, since the layout takes time in the square of their number.
const MAX_NODES = 1500;
const MAX_ABSENT = 100;
// A link's cost is good or fair up to these limits: in milliseconds between members, and as ETX between plain routers.
const MEMBER_LIMITS = { good: 10, fair: 100 };
const PLAIN_LIMITS = { good: 1.5, fair: 3 };
// A link whose cost is not known counts as this, so that a path avoids it.
const UNKNOWN_COST = 1e6;
// Costs are written beside the links only on a map with at most this many.
const MAX_LINKS_WITH_COSTS = 20;
// Names are in smaller type on a map with more nodes than this.
const MAX_NODES_WITH_LARGE_NAMES = 60;
const COST_EXPLANATIONS = {
  quality: "A link's cost is its round trip in ms, plus 1 for the hop and more for any loss. The cheapest route wins.",
  hops: "Every link costs 1, and the route with the fewest hops wins.",
};

const MARGIN_PX = 44;
const MAX_PX_PER_HOP = 260;
// One axis may be stretched this much more than the other, which fills the page without misleading.
const MAX_STRETCH = 1.5;
const MIN_ZOOM = 0.5;
const MAX_ZOOM = 40;
const ZOOM_STEP = 1.2;
const WHOLE_VIEW = { zoom: 1, x: 0, y: 0 };

// The mesh as `readMesh` last returned it.
let mesh;
// Each node's point in the layout, by its id, and a fingerprint of the graph that was laid out.
let positions = new Map();
let laidOutGraph = "";
// The last reading of each byte counter.
const readings = new Map();
// The user's zoom, and panning in pixels.
let view = WHOLE_VIEW;

const byId = (id) => document.getElementById(id);

// Reading the mesh

// Returns the bytes a second by which the counter called `key` has grown since the last refresh.
function byteRate(key, total) {
  const last = readings.get(key);
  const time = performance.now();
  readings.set(key, { total, time });
  return last ? Math.max(0, ((total - last.total) * 1000) / (time - last.time)) : 0;
}

// Returns the nearest nodes in the order of their names, each with its index and this node's route to it.
function readNodes(topology, routes) {
  const hostRoutes = routes.filter((route) => /\/(32|128)$/.test(route.destination));
  const routeTo = new Map(hostRoutes.map((route) => [route.destination.split("/")[0], route]));
  const hops = (node) => node.route?.hops ?? 0;
  return topology.nodes
    .map(({ id, label, properties }) => ({ id, label, ...properties, route: routeTo.get(id), links: [] }))
    .sort((a, b) => hops(a) - hops(b))
    .slice(0, MAX_NODES)
    .sort((a, b) => a.label.localeCompare(b.label, "en", { numeric: true }))
    .map((node, index) => ({ ...node, index }));
}

// Returns the members that this node has no route to. They stay on the map, so that a loss can be seen.
function readAbsent(members, present) {
  const ids = new Set(present.map((node) => node.id));
  return members
    .filter(({ reachable, revoked, addresses }) => !reachable && !revoked && addresses.length > 0)
    .map(({ name, addresses, last_seen }) => ({ id: addresses[0].split("/")[0], label: name, lastSeen: last_seen }))
    .filter(({ id }) => !ids.has(id) && ids.add(id))
    .sort((a, b) => (b.lastSeen ?? 0) - (a.lastSeen ?? 0))
    .slice(0, MAX_ABSENT)
    .map((node, index) => ({ ...node, absent: true, links: [], index: present.length + index }));
}

// Returns the CSS class for a link's cost.
function gradeOf(cost, limits) {
  if (cost === undefined) return "unknown";
  if (cost > limits.fair) return "poor";
  return cost > limits.good ? "fair" : "good";
}

// Links two nodes, unless one is not shown or they are linked already.
function addLink(links, a, b, cost) {
  if (!a || !b || a === b || a.links.some((link) => link.ends.includes(b))) return;
  const link = { ends: [a, b], cost, grade: gradeOf(cost, a.plain || b.plain ? PLAIN_LIMITS : MEMBER_LIMITS) };
  links.push(link);
  a.links.push(link);
  b.links.push(link);
}

// Returns the address in an endpoint such as 192.0.2.1:698 or [fe80::1%2]:698.
const hostOf = (endpoint) => endpoint.replace(/^\[|(%\w+)?]?:\d+$/g, "");

const otherEnd = (link, node) => link.ends.find((end) => end !== node);

// Turns /map.json into a graph of nodes and links that refer to each other.
function readMesh({ status, neighbors, routes, topology, members }) {
  const nodes = readNodes(topology, routes);
  const nodeById = new Map(nodes.map((node) => [node.id, node]));
  const own = nodeById.get(topology.router_id);
  // A route names a plain next hop by the address of its interface, which need not be the router's id.
  const firstHop = (node) => {
    const nextHop = node.route?.next_hop;
    const router = neighbors.find(({ transport, endpoint }) => transport === "plain" && hostOf(endpoint) === nextHop);
    return nodeById.get(router?.address ?? nextHop);
  };

  const links = [];
  for (const { source, target, cost } of topology.links) {
    addLink(links, nodeById.get(source), nodeById.get(target), cost);
  }
  for (const neighbor of neighbors) {
    addLink(links, own, nodeById.get(neighbor.address), neighbor.cost);
    neighbor.rate = byteRate(neighbor.address, neighbor.sent_bytes + neighbor.received_bytes);
  }
  // The cluster and reactive modes know no links far away, so such a node hangs from its first hop.
  for (const node of nodes.filter((node) => node.links.length === 0)) {
    addLink(links, firstHop(node) ?? own, node);
  }

  const absent = readAbsent(members, nodes);
  // Each is laid out beside the nodes that it was last linked to, or else beside this one.
  for (const node of absent) {
    const before = mesh?.nodes.find(({ id }) => id === node.id);
    node.anchors = before?.anchors ?? before?.links.map((link) => otherEnd(link, before).id) ?? [];
  }

  return {
    status,
    neighbors,
    nodes: [...nodes, ...absent],
    absentCount: absent.length,
    links,
    nodeById,
    own,
    firstHop,
    sendRate: byteRate("sent", status.sent_bytes),
    receiveRate: byteRate("received", status.received_bytes),
    totalNodes: topology.nodes.length,
    metric: topology.metric,
  };
}

// Lays the mesh out again if its graph has changed.
function layOut() {
  const graph = mesh.links.map(({ ends }) => ends.map((node) => node.id)).join() + mesh.nodes.length;
  if (graph === laidOutGraph) return;
  laidOutGraph = graph;
  const neighbors = mesh.nodes.map((node) => node.links.map((link) => otherEnd(link, node).index));
  for (const node of mesh.nodes.filter((node) => node.absent)) {
    const anchors = node.anchors.map((id) => mesh.nodeById.get(id)).filter(Boolean);
    for (const anchor of anchors.length > 0 ? anchors : [mesh.own]) {
      neighbors[node.index].push(anchor.index);
      neighbors[anchor.index].push(node.index);
    }
  }
  const previous = mesh.nodes.map((node) => positions.get(node.id));
  const points = place(neighbors, previous);
  positions = new Map(mesh.nodes.map((node) => [node.id, points[node.index]]));
}

// Returns the node whose name or id follows the # in the page's address.
function chosenNode() {
  const wanted = location.hash.slice(1);
  return mesh.nodes.find((node) => node.label === wanted || node.id === wanted);
}

// Returns the nodes on the way to `target`: our own next hop, and from there the cheapest known path (Dijkstra).
// Only `tunhop trace` asks each node for the way that it really takes.
function pathTo(target) {
  const first = target && mesh.firstHop(target);
  if (!first) return [];
  const frontier = new Map([[first, { node: first, cost: 0, path: [mesh.own, first] }]]);
  const done = new Set([mesh.own]);
  while (frontier.size > 0) {
    const { node, cost, path } = [...frontier.values()].reduce((best, way) => (way.cost < best.cost ? way : best));
    if (node === target) return path;
    frontier.delete(node);
    done.add(node);
    for (const link of node.links) {
      const next = otherEnd(link, node);
      const nextCost = cost + (link.cost ?? UNKNOWN_COST);
      if (!done.has(next) && nextCost < (frontier.get(next)?.cost ?? Infinity)) {
        frontier.set(next, { node: next, cost: nextCost, path: [...path, next] });
      }
    }
  }
  return [mesh.own, first, target];
}

// Drawing the map

function svg(tag, attributes, ...children) {
  const element = document.createElementNS(byId("map").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

// Returns the middle of the layout along `axis`, and the scale at which it would just fit into `pixels`.
function fit(axis, pixels) {
  const values = [...positions.values()].map((point) => point[axis]);
  const least = Math.min(...values);
  const most = Math.max(...values);
  return { middle: (least + most) / 2, scale: (pixels - 2 * MARGIN_PX) / Math.max(most - least, 0.5) };
}

// Returns a function that gives a node's position in pixels.
function projection() {
  const { width, height } = byId("map").getBoundingClientRect();
  const across = fit("x", width);
  const down = fit("y", height);
  const maxScale = Math.min(MAX_STRETCH * Math.min(across.scale, down.scale), MAX_PX_PER_HOP);
  const scaleX = Math.min(across.scale, maxScale) * view.zoom;
  const scaleY = Math.min(down.scale, maxScale) * view.zoom;
  return (node) => {
    const { x, y } = positions.get(node.id);
    return {
      x: width / 2 + view.x + (x - across.middle) * scaleX,
      y: height / 2 + view.y + (y - down.middle) * scaleY,
    };
  };
}

function boxAround({ x, y }, halfWidth, halfHeight) {
  return { left: x - halfWidth, top: y - halfHeight, right: x + halfWidth, bottom: y + halfHeight };
}

const areApart = (a, b) => a.right < b.left || a.left > b.right || a.bottom < b.top || a.top > b.bottom;

// Returns as many names as fit without covering each other or a node. The `notable` nodes always get theirs.
function drawNames(pixelsOf, radius, notable) {
  const fontSize = mesh.nodes.length > MAX_NODES_WITH_LARGE_NAMES ? 11 : 14;
  const gap = radius + 2;
  const taken = mesh.nodes.map((node) => boxAround(pixelsOf(node), radius, radius));
  const isFree = (box) => taken.every((other) => areApart(box, other));
  const byPriority = (a, b) => notable.has(b) - notable.has(a) || b.links.length - a.links.length;
  const names = [];
  for (const node of [...mesh.nodes].sort(byPriority)) {
    const { x, y } = pixelsOf(node);
    // A letter is about two thirds as wide as it is high.
    const halfWidth = node.label.length * fontSize * 0.33;
    const below = { x, y: y + gap + fontSize / 2 };
    const above = { x, y: y - gap - fontSize / 2 };
    const right = { x: x + gap + halfWidth, y };
    const left = { x: x - gap - halfWidth, y };
    const boxes = [below, above, right, left].map((centre) => boxAround(centre, halfWidth, fontSize / 2));
    const box = boxes.find(isFree) ?? (notable.has(node) ? boxes[0] : undefined);
    if (!box) continue;
    taken.push(box);
    const baseline = box.bottom - fontSize * 0.15;
    const kind = node.absent ? "absent" : notable.has(node) ? "notable" : "";
    names.push(svg("text", { x: box.left + halfWidth, y: baseline, "font-size": fontSize, class: kind }, node.label));
  }
  return names;
}

function drawLine(pixelsOf, kind, nodes, ...children) {
  const points = nodes.map(pixelsOf).map(({ x, y }) => `${x},${y}`);
  return svg("path", { class: kind, d: `M${points.join("L")}` }, ...children);
}

function drawLink(pixelsOf, { ends, grade, cost }) {
  const tooltip = svg("title", {}, `${ends[0].label} – ${ends[1].label}: cost ${cost ?? "unknown"}`);
  return drawLine(pixelsOf, `link ${grade}`, ends, tooltip);
}

// Writes a link's cost just above the middle of its line.
function drawCost(pixelsOf, { ends, cost }) {
  const [a, b] = ends.map(pixelsOf);
  const upward = Math.sign(a.x - b.x || 1) / (Math.hypot(a.x - b.x, a.y - b.y) || 1);
  const x = (a.x + b.x) / 2 + 22 * upward * (a.y - b.y);
  const y = (a.y + b.y) / 2 + 4 - 14 * upward * (a.x - b.x);
  return svg("text", { class: "cost", x, y }, cost.toFixed(1));
}

// Draws a gateway as a square, and any other node as a circle.
function drawNode(pixelsOf, node, radius, target) {
  const marks = { own: node === mesh.own, chosen: node === target, mpr: node.mpr, gateway: node.gateway, plain: node.plain };
  const kind = ["node", ...Object.keys(marks).filter((mark) => marks[mark]), ...(node.absent ? ["absent"] : [])].join(" ");
  const attributes = { class: kind, "data-id": node.id };
  const tooltip = svg("title", {}, `${node.label} (${node.id})${node.absent ? `: ${describeAbsence(node)}` : ""}`);
  const { x, y } = pixelsOf(node);
  const r = marks.own || marks.chosen || marks.gateway ? Math.max(radius, 6) : radius;
  if (node.gateway) {
    return svg("rect", { ...attributes, x: x - r, y: y - r, width: 2 * r, height: 2 * r }, tooltip);
  }
  return svg("circle", { ...attributes, cx: x, cy: y, r }, tooltip);
}

const clamp = (value, least, most) => Math.min(most, Math.max(least, value));

function drawMap(target, path) {
  const pixelsOf = projection();
  // Nodes are smaller in a larger mesh, and grow with the zoom.
  const radius = clamp((60 * Math.sqrt(view.zoom)) / Math.sqrt(mesh.nodes.length + 10), 3.5, 11);
  const showsCosts = mesh.links.length <= MAX_LINKS_WITH_COSTS && mesh.metric !== "hops";
  const busyNeighbors = mesh.neighbors.filter(({ rate, address }) => rate > 0 && mesh.nodeById.has(address));
  const notable = new Set([mesh.own, ...path, ...mesh.nodes.filter((node) => node.gateway)]);
  // Later elements are drawn over earlier ones.
  byId("map").replaceChildren(
    ...(path.length > 0 ? [drawLine(pixelsOf, "route", path)] : []),
    ...mesh.links.map((link) => drawLink(pixelsOf, link)),
    ...busyNeighbors.map(({ address }) => drawLine(pixelsOf, "traffic", [mesh.own, mesh.nodeById.get(address)])),
    ...mesh.links.filter((link) => showsCosts && link.cost).map((link) => drawCost(pixelsOf, link)),
    ...mesh.nodes.map((node) => drawNode(pixelsOf, node, radius, target)),
    ...drawNames(pixelsOf, radius, notable),
  );
}

// Drawing the panel

function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function describeRate(bytesPerSecond) {
  const prefixes = ["", "k", "M", "G"];
  const bits = bytesPerSecond * 8;
  const power = Math.min(prefixes.length - 1, Math.floor(Math.log10(Math.max(1, bits)) / 3));
  return `${Number((bits / 1000 ** power).toPrecision(3))} ${prefixes[power]}bit/s`;
}

function describeAbsence({ lastSeen }) {
  return lastSeen ? `offline, last seen ${new Date(lastSeen * 1000).toLocaleString()}` : "offline, never seen";
}

function describeMesh() {
  const { status, nodes, absentCount, links, totalNodes, sendRate, receiveRate } = mesh;
  const presentCount = nodes.length - absentCount;
  const shown = presentCount < totalNodes ? `The nearest ${presentCount} of ` : "";
  const knownLinks = links.filter((link) => link.cost).length;
  const lines = [
    status.addresses.join(", "),
    `${shown}${totalNodes} nodes, ${knownLinks} links, ${status.mode}`,
    `Sending ${describeRate(sendRate)}, receiving ${describeRate(receiveRate)}`,
  ];
  if (absentCount > 0) lines.push(`${absentCount} offline`);
  if (status.exit) lines.push(`Exit: ${[status.exit, status.exit_scope].filter(Boolean).join(", ").replaceAll("`", "")}`);
  return lines.join("\n");
}

function describeRoute(target, path) {
  if (!target) return "";
  if (target.absent) return `${target.id}, ${describeAbsence(target)}`;
  if (path.length === 0) return `${target.id}\n${target === mesh.own ? "This node." : "No route at present."}`;
  const { hops, cost } = target.route;
  const names = path.map((node) => node.label);
  // The route can have more hops than the map knows of.
  const knownHops = path.length - 1;
  if (knownHops > 1 && hops > knownHops) names.splice(knownHops, 0, "…");
  const length = hops === 1 ? "direct" : `${hops} hops`;
  return `${names.join(" → ")}\n${target.id}, ${length}, cost ${Number(cost.toFixed(1))}`;
}

function neighborRow({ name, mpr, transport, rtt_ms, loss, rate }) {
  return html(
    "tr",
    html("td", mpr ? `${name} (MPR)` : name),
    html("td", transport === "plain" ? "" : `${rtt_ms.toFixed(1)} ms`),
    html("td", `${Math.round(loss * 100)}%`),
    html("td", describeRate(rate)),
  );
}

function drawPanel(target, path) {
  document.title = `${mesh.status.name} – tunhop`;
  byId("name").textContent = mesh.status.name;
  byId("summary").textContent = describeMesh();
  // The menu is left alone while the user is choosing from it.
  if (document.activeElement !== byId("target")) {
    const options = mesh.nodes.map((node) => new Option(node.label, node.id, false, node === target));
    byId("target").replaceChildren(new Option("Choose a node", ""), ...options);
  }
  byId("costs").textContent = COST_EXPLANATIONS[mesh.metric] ?? "";
  byId("route").textContent = describeRoute(target, path);
  byId("links").replaceChildren(...mesh.neighbors.map(neighborRow));
}

// Refreshing, and the user's input

function draw() {
  if (!mesh) return;
  const target = chosenNode();
  const path = pathTo(target);
  drawMap(target, path);
  drawPanel(target, path);
}

async function refresh() {
  try {
    const response = await fetch("map.json");
    if (!response.ok) throw new Error(await response.text());
    mesh = readMesh(await response.json());
    layOut();
    draw();
    byId("trouble").textContent = mesh.status.warnings.join("\n");
  } catch (error) {
    byId("trouble").textContent = `The node does not answer, so this is out of date (${error.message}).`;
  }
  setTimeout(refresh, REFRESH_MS);
}

function changeView(change) {
  view = { ...view, ...change };
  draw();
}

// Zooms in or out by one step, and keeps the point under the pointer where it is.
function handleWheel(event) {
  event.preventDefault();
  const { left, top, width, height } = byId("map").getBoundingClientRect();
  const zoom = clamp(view.zoom * ZOOM_STEP ** -Math.sign(event.deltaY), MIN_ZOOM, MAX_ZOOM);
  const factor = zoom / view.zoom;
  const x = event.clientX - left - width / 2;
  const y = event.clientY - top - height / 2;
  changeView({ zoom, x: x + (view.x - x) * factor, y: y + (view.y - y) * factor });
}

byId("map").onpointerdown = ({ target }) => {
  if (target.dataset.id) location.hash = target.dataset.id;
};
byId("map").onpointermove = ({ buttons, movementX, movementY }) => {
  if (buttons) changeView({ x: view.x + movementX, y: view.y + movementY });
};
byId("map").ondblclick = () => changeView(WHOLE_VIEW);
byId("map").onwheel = handleWheel;
byId("target").onchange = ({ target }) => {
  location.hash = target.value;
};
window.onhashchange = draw;
window.onresize = draw;
refresh();
