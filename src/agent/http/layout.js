// Places nodes so that distances on the page follow distances in hops: stress minimisation by stochastic
// gradient descent (Zheng, Pawar and Goodman). The same mesh always gets the same picture.

const ROUNDS = 30;

function generator() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

// Links at a crowded node are longer, so that its neighbours have room.
function distancesFrom(source, neighbors) {
  const distances = new Float32Array(neighbors.length).fill(Infinity);
  distances[source] = 0;
  for (const queue = [source]; queue.length; ) {
    const node = queue.shift();
    for (const next of neighbors[node].filter((next) => distances[next] === Infinity)) {
      distances[next] = distances[node] + Math.max(1, Math.sqrt(Math.max(neighbors[node].length, neighbors[next].length)) / 2.5);
      queue.push(next);
    }
  }
  return distances;
}

// Turns the picture so that it is widest from left to right.
function level(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean((point) => point.x), mean((point) => point.y)];
  const [across, skew] = [mean(({ x, y }) => (x - cx) ** 2 - (y - cy) ** 2), mean(({ x, y }) => 2 * (x - cx) * (y - cy))];
  const [cos, sin] = [Math.cos, Math.sin].map((of) => of(Math.atan2(skew, across) / 2));
  return points.map(({ x, y }) => ({ x: (x - cx) * cos + (y - cy) * sin, y: (y - cy) * cos - (x - cx) * sin }));
}

// `before` has the last position of each node that had one. Those move only a little.
export function place(neighbors, before) {
  const random = generator();
  const distances = neighbors.map((_, node) => distancesFrom(node, neighbors));
  const widest = distances.reduce((most, row) => row.reduce((most, it) => (it < Infinity && it > most ? it : most), most), 1);
  const isFresh = before.filter(Boolean).length * 3 <= before.length * 2;
  const near = (node) => (isFresh ? undefined : before[node] ?? neighbors[node].map((it) => before[it]).find(Boolean));
  const points = neighbors.map((_, node) => ({ x: (near(node)?.x ?? 0) + random() / 10, y: (near(node)?.y ?? 0) + random() / 10 }));
  const order = points.map((_, node) => node);

  for (let round = isFresh ? 0 : ROUNDS / 2; round < ROUNDS; round++) {
    const rate = widest ** 2 * (0.05 / widest ** 2) ** (round / (ROUNDS - 1));
    order.forEach((node, at) => {
      const other = Math.floor(random() * (at + 1));
      [order[at], order[other]] = [order[other], node];
    });
    for (const a of order) {
      for (const b of order) {
        if (a >= b) continue;
        const wanted = Math.min(distances[a][b], widest);
        const [dx, dy] = [points[a].x - points[b].x, points[a].y - points[b].y];
        const length = Math.hypot(dx, dy) || 1e-6;
        const pull = (Math.min(rate / wanted ** 2, 1) * (length - wanted)) / length / 2;
        points[a].x -= dx * pull;
        points[a].y -= dy * pull;
        points[b].x += dx * pull;
        points[b].y += dy * pull;
      }
    }
  }
  return isFresh ? level(points) : points;
}
