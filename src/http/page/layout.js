// Where the nodes go: links pull, all nodes push, and the movement cools to a stop.

const LINK_LENGTH = 30;
const REPULSION = 60;
const GRAVITY = 0.04;
const PIVOTS = 16;
const COOLING = 0.98;
const COLD = 0.003;

class Layout {
  /** By ID. Each has its place, and its `links` as a map from neighbour to cost. */
  nodes = new Map();
  /** Each is [node, node, cost]. */
  links = [];
  heat = 0;

  /** Nodes that it has already keep their places, and a change of cost moves nothing. */
  update(ownId, links) {
    const [old, gained] = [this.nodes, links.length - this.links.length];
    this.nodes = new Map();
    const node = (id) => {
      if (!this.nodes.has(id)) {
        this.nodes.set(id, Object.assign(old.get(id) ?? { id, x: NaN, y: NaN, vx: 0, vy: 0 }, { links: new Map() }));
      }
      return this.nodes.get(id);
    };
    this.own = node(ownId);
    this.links = links.map(([a, b, cost]) => [node(a), node(b), cost]);
    for (const [a, b, cost] of this.links) {
      a.links.set(b, cost);
      b.links.set(a, cost);
    }
    const added = [...this.nodes.keys()].filter((id) => !old.has(id)).length;
    if (added > this.nodes.size / 4) {
      this.#unfold();
      this.heat = 1;
    } else if (added > 0 || gained > 0) {
      this.#placeBesideNeighbors();
      this.heat = Math.max(this.heat, Math.min(0.01 + Math.max(added, gained) / this.nodes.size, 1));
    }
  }

  /** The nodes in breadth-first order, each with its `parent` and `depth`. */
  #search(root) {
    const order = new Set([Object.assign(root, { parent: null, depth: 0 })]);
    for (const parent of order) {
      for (const next of parent.links.keys()) {
        if (!order.has(next)) order.add(Object.assign(next, { parent, depth: parent.depth + 1 }));
      }
    }
    return [...order];
  }

  /**
   * A start without folds: a node's distances from some far-flung
   * nodes are its coordinates, and the picture shows the two directions in which they vary most.
   */
  #unfold() {
    for (const node of this.nodes.values()) node.x = node.y = 0;
    const nodes = this.#search(this.own);
    const columns = [];
    const nearest = nodes.map(() => Infinity);
    for (let pivot = nodes.at(-1); columns.length < PIVOTS; ) {
      this.#search(pivot);
      const mean = nodes.reduce((sum, node) => sum + node.depth, 0) / nodes.length;
      columns.push(nodes.map((node) => node.depth - mean));
      nodes.forEach((node, at) => (nearest[at] = Math.min(nearest[at], node.depth)));
      pivot = nodes[nearest.indexOf(Math.max(...nearest))];
    }
    const dot = (a, b) => a.reduce((sum, it, at) => sum + it * b[at], 0);
    const axes = [];
    for (const name of ["x", "y"]) {
      let axis = nodes.map((node) => Math.sin(node.id * (axes.length + 1)));
      for (let round = 0; round < 20; round++) {
        const shares = columns.map((it) => dot(it, axis));
        axis = nodes.map((_, at) => columns.reduce((sum, it, index) => sum + shares[index] * it[at], 0));
        for (const [other, share] of axes.map((it) => [it, dot(it, axis)])) axis = axis.map((it, at) => it - share * other[at]);
        const length = Math.sqrt(dot(axis, axis)) || 1;
        axis = axis.map((it) => it / length);
      }
      axes.push(axis);
      // A little off, or nodes that start on one spot or in a row would stay so.
      nodes.forEach((node, at) => (node[name] = LINK_LENGTH * (0.5 * nodes.length * axis[at] + Math.sin(node.id * axes.length))));
    }
  }

  #placeBesideNeighbors() {
    const placed = [...this.nodes.values()].find((node) => !isNaN(node.x));
    for (const node of this.#search(placed).filter((it) => isNaN(it.x))) {
      node.x = node.parent.x + LINK_LENGTH * Math.cos(node.id);
      node.y = node.parent.y + LINK_LENGTH * Math.sin(node.id);
    }
    // Parts that do not reach each other are listed for the moment of a split.
    for (const node of this.nodes.values()) if (isNaN(node.x)) node.x = node.y = 0;
  }

  get moving() {
    return this.heat > COLD;
  }

  step() {
    for (const [a, b] of this.links) {
      const [dx, dy] = [b.x + b.vx - a.x - a.vx, b.y + b.vy - a.y - a.vy];
      const length = Math.hypot(dx, dy) || 1;
      // Links between hubs are slack, and of a link's ends the lesser one moves.
      const pull = ((length - LINK_LENGTH) / length / Math.min(a.links.size, b.links.size)) * this.heat;
      const share = a.links.size / (a.links.size + b.links.size);
      b.vx -= dx * pull * share;
      b.vy -= dy * pull * share;
      a.vx += dx * pull * (1 - share);
      a.vy += dy * pull * (1 - share);
    }
    const nodes = [...this.nodes.values()];
    const tree = cluster(nodes, 0);
    for (const node of nodes) repel(node, tree, this.heat);
    for (const node of nodes) {
      node.vx = (node.vx - node.x * GRAVITY * this.heat) * 0.6;
      node.vy = (node.vy - node.y * GRAVITY * this.heat) * 0.6;
      node.x += node.vx;
      node.y += node.vy;
    }
    this.heat *= COOLING;
  }

  /** The cheapest way from this node, as its cost and its nodes. Dijkstra's, by a list for each cost. */
  pathTo(target) {
    const best = new Map([[this.own, { cost: 0, from: null }]]);
    const waiting = new Map([[0, [this.own]]]);
    while (waiting.size > 0) {
      const cost = Math.min(...waiting.keys());
      const nodes = waiting.get(cost);
      waiting.delete(cost);
      for (const from of nodes.filter((node) => best.get(node).cost === cost)) {
        for (const [next, step] of from.links) {
          if (best.get(next)?.cost <= cost + step) continue;
          best.set(next, { cost: cost + step, from });
          if (!waiting.has(cost + step)) waiting.set(cost + step, []);
          waiting.get(cost + step).push(next);
        }
      }
    }
    if (!best.has(target)) return null;
    const nodes = [];
    for (let node = target; node; node = best.get(node).from) nodes.unshift(node);
    return { cost: best.get(target).cost, nodes };
  }
}

function bounds(nodes) {
  let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const { x, y } of nodes) {
    left = Math.min(left, x);
    right = Math.max(right, x);
    top = Math.min(top, y);
    bottom = Math.max(bottom, y);
  }
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

/** A Barnes-Hut quadtree, in which far nodes push as one. */
function cluster(nodes, depth) {
  const box = bounds(nodes);
  const cell = { x: 0, y: 0, mass: nodes.length, size: Math.max(box.width, box.height), nodes, parts: null };
  for (const node of nodes) {
    cell.x += node.x / nodes.length;
    cell.y += node.y / nodes.length;
  }
  if (nodes.length > 8 && depth < 20) {
    const quarters = [[], [], [], []];
    for (const node of nodes) quarters[(node.x > box.x) + 2 * (node.y > box.y)].push(node);
    cell.parts = quarters.filter((it) => it.length > 0).map((it) => cluster(it, depth + 1));
  }
  return cell;
}

function repel(node, cell, heat) {
  const dx = node.x - cell.x;
  const dy = node.y - cell.y;
  if (dx * dx + dy * dy > cell.size * cell.size) {
    push(node, dx, dy, cell.mass * heat);
  } else if (cell.parts) {
    for (const part of cell.parts) repel(node, part, heat);
  } else {
    for (const other of cell.nodes) {
      // Two on one spot must still part.
      if (other !== node) push(node, node.x - other.x || Math.sign(node.id - other.id), node.y - other.y, heat);
    }
  }
}

function push(node, dx, dy, mass) {
  const force = (REPULSION * mass) / Math.max(dx * dx + dy * dy, 25);
  node.vx += dx * force;
  node.vy += dy * force;
}
