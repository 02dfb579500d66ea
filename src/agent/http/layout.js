// Places nodes so that distances on the page follow distances in hops. The method is stress minimisation by
// stochastic gradient descent (Zheng, Pawar and Goodman). The same mesh always gets the same picture.
//
// A node is an index here, and `neighbors[node]` lists the nodes that it is linked to.

const ROUNDS = 30;
// The step size falls exponentially from round to round, and ends at this.
const LAST_STEP_SIZE = 0.05;
// A link grows longer once the square root of its busier end's number of links passes this.
const CROWDING = 2.5;
// These are the constants of the Park-Miller generator (MINSTD).
const MULTIPLIER = 48271;
const MODULUS = 2147483647;

// Returns a function that gives the same sequence of numbers between 0 and 1 each time.
function seededRandom() {
  let state = 1;
  return () => {
    state = (state * MULTIPLIER) % MODULUS;
    return state / MODULUS;
  };
}

// Returns the distance from `source` to each node, by a breadth-first search.
function distancesFrom(source, neighbors) {
  const distances = new Float32Array(neighbors.length).fill(Infinity);
  distances[source] = 0;
  const queue = [source];
  while (queue.length > 0) {
    const node = queue.shift();
    for (const next of neighbors[node]) {
      if (distances[next] !== Infinity) continue;
      // Links at a crowded node are longer, so that its neighbours have room.
      const degree = Math.max(neighbors[node].length, neighbors[next].length);
      distances[next] = distances[node] + Math.max(1, Math.sqrt(degree) / CROWDING);
      queue.push(next);
    }
  }
  return distances;
}

// Returns the longest distance between two connected nodes, and at least 1.
function diameterOf(distances) {
  let diameter = 1;
  for (const row of distances) {
    for (const distance of row) {
      if (distance < Infinity && distance > diameter) diameter = distance;
    }
  }
  return diameter;
}

// Puts `items` in a random order (Fisher-Yates).
function shuffle(items, random) {
  for (let index = 0; index < items.length; index++) {
    const other = Math.floor(random() * (index + 1));
    [items[index], items[other]] = [items[other], items[index]];
  }
}

// Moves two points toward or away from each other, part of the way to the `wanted` distance.
function relax(a, b, wanted, stepSize) {
  const dx = a.x - b.x;
  const dy = a.y - b.y;
  const length = Math.hypot(dx, dy) || 1e-6;
  const pull = (Math.min(stepSize / wanted ** 2, 1) * (length - wanted)) / length / 2;
  a.x -= dx * pull;
  a.y -= dy * pull;
  b.x += dx * pull;
  b.y += dy * pull;
}

// Centres the picture, and turns it so that its principal axis runs from left to right.
function turnToLandscape(points) {
  const mean = (valueOf) => points.reduce((sum, point) => sum + valueOf(point), 0) / points.length;
  const centreX = mean((point) => point.x);
  const centreY = mean((point) => point.y);
  const centred = ({ x, y }) => ({ x: x - centreX, y: y - centreY });
  const varianceDifference = mean((point) => centred(point).x ** 2 - centred(point).y ** 2);
  const twiceCovariance = mean((point) => 2 * centred(point).x * centred(point).y);
  const angle = Math.atan2(twiceCovariance, varianceDifference) / 2;
  const cos = Math.cos(angle);
  const sin = Math.sin(angle);
  return points.map(centred).map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
}

// Returns a point for each node. `previous` has the last point of each node that had one.
// If more than two thirds of the nodes had one, those move only a little.
export function place(neighbors, previous) {
  const random = seededRandom();
  const nodes = neighbors.map((_, node) => node);
  const distances = nodes.map((node) => distancesFrom(node, neighbors));
  const diameter = diameterOf(distances);
  const startsAfresh = previous.filter(Boolean).length * 3 <= previous.length * 2;

  // A new node starts beside a neighbour. The jitter keeps points from coinciding.
  const points = nodes.map((node) => {
    const known = previous[node] ?? neighbors[node].map((neighbor) => previous[neighbor]).find(Boolean);
    const start = known && !startsAfresh ? known : { x: 0, y: 0 };
    return { x: start.x + random() / 10, y: start.y + random() / 10 };
  });

  for (let round = startsAfresh ? 0 : ROUNDS / 2; round < ROUNDS; round++) {
    const stepSize = diameter ** 2 * (LAST_STEP_SIZE / diameter ** 2) ** (round / (ROUNDS - 1));
    shuffle(nodes, random);
    for (const a of nodes) {
      for (const b of nodes) {
        if (a < b) relax(points[a], points[b], Math.min(distances[a][b], diameter), stepSize);
      }
    }
  }
  return startsAfresh ? turnToLandscape(points) : points;
}
