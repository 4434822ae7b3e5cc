// Drawing the layout, and moving about in it. Nothing runs while nothing changes.

const DEFAULT_COST = 10;
const MAX_SCALE = 16;
/** From this scale on there is room for every node's label and every link's cost. */
const CLOSE = 1.2;

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

class MeshMap {
  /** The point of the layout that is in the middle, and the pixels for each of its units. */
  view = { x: 0, y: 0, scale: 1 };
  /** Until the reader takes over, the view holds the whole mesh. */
  fitting = true;
  /** The nodes from this one to the chosen one. */
  path = [];
  #hovered = null;
  #requested = false;

  constructor(canvas, layout, choose) {
    Object.assign(this, { canvas, layout });
    let drag = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      drag = { x: event.offsetX, y: event.offsetY, view: { ...this.view }, moved: false };
    };
    canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
      if (drag && (drag.moved ||= Math.hypot(x - drag.x, y - drag.y) > 4)) {
        const { view } = drag;
        this.look({ ...view, x: view.x - (x - drag.x) / view.scale, y: view.y - (y - drag.y) / view.scale });
      } else if (this.#hovered !== this.#nodeAt(x, y)) {
        this.#hovered = this.#nodeAt(x, y);
        canvas.style.cursor = this.#hovered ? "pointer" : "";
        this.redraw();
      }
    };
    canvas.onpointerup = (event) => {
      if (drag && !drag.moved) choose(this.#nodeAt(event.offsetX, event.offsetY));
      drag = null;
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoom(2 ** (-pixels / 300), event.offsetX - this.width / 2, event.offsetY - this.height / 2);
    };
    new ResizeObserver(() => this.redraw()).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.redraw();
  }

  look(view) {
    Object.assign(this, { view, fitting: false });
    this.redraw();
  }

  /** The point that is this far from the middle stays where it is. */
  zoom(factor, dx = 0, dy = 0) {
    const { x, y, scale: old } = this.view;
    const scale = Math.min(Math.max(old * factor, 0.01), MAX_SCALE);
    this.look({ x: x + dx / old - dx / scale, y: y + dy / old - dy / scale, scale });
  }

  fit() {
    this.fitting = true;
    this.redraw();
  }

  redraw() {
    if (this.#requested) return;
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      for (const start = performance.now(); this.layout.moving && performance.now() - start < 30; ) {
        this.layout.step();
      }
      if (this.layout.own) this.#draw();
      this.canvas.ariaBusy = this.layout.moving;
      if (this.layout.moving) this.redraw();
    });
  }

  #nodeAt(x, y) {
    let [nearest, least] = [null, 14];
    for (const node of this.layout.nodes.values()) {
      const distance = Math.hypot(node.left - x, node.top - y);
      if (distance < least) [nearest, least] = [node, distance];
    }
    return nearest;
  }

  /** Gives each node its `left`, `top` and `radius` in pixels. Returns those that are in view. */
  #project() {
    const nodes = [...this.layout.nodes.values()];
    const [width, height] = ([this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight]);
    if (this.fitting) {
      const box = bounds(nodes);
      const scale = Math.min((width - 100) / box.width, (height - 100) / box.height, MAX_SCALE / 2);
      this.view = { x: box.x, y: box.y, scale: Math.max(scale, 0.01) };
    }
    const { x, y, scale } = this.view;
    const unit = Math.min(Math.max(2.6 * Math.sqrt(scale), 1.2), 6);
    for (const node of nodes) {
      node.left = width / 2 + (node.x - x) * scale;
      node.top = height / 2 + (node.y - y) * scale;
      node.radius = unit * (1 + Math.log2(node.links.size || 1) / 4);
    }
    return nodes.filter(({ left, top }) => left > -20 && left < width + 20 && top > -20 && top < height + 20);
  }

  #draw() {
    const visible = this.#project();
    const { canvas, layout, path } = this;
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    // One at a time: a path of thousands of crossing lines is far slower to fill.
    const lines = (links, name, width) => {
      Object.assign(pen, { strokeStyle: colour(name), lineWidth: width });
      for (const [a, b] of links) {
        pen.beginPath();
        pen.moveTo(a.left, a.top);
        pen.lineTo(b.left, b.top);
        pen.stroke();
      }
    };
    const dots = (nodes, name, extra) => {
      pen.fillStyle = colour(name);
      for (const node of nodes) {
        pen.beginPath();
        pen.arc(node.left, node.top, node.radius + extra, 0, 2 * Math.PI);
        pen.fill();
      }
    };
    const width = Math.min(Math.max(this.view.scale, 0.6), 1.5);
    const costly = layout.links.filter((link) => link[2] > DEFAULT_COST);
    const marked = [path.at(-1), this.#hovered].filter((node) => layout.nodes.has(node?.id));
    lines(layout.links.filter((link) => link[2] <= DEFAULT_COST), "link", width);
    lines(costly, "costly", width * 1.4);
    lines(marked.flatMap((node) => [...node.links.keys()].map((other) => [node, other])), "ink", width);
    lines(path.slice(1).map((node, index) => [path[index], node]), "chosen", 3);
    dots(visible, "node", 0);
    dots(path, "chosen", 2);
    dots([layout.own], "own", 4);

    const label = labeller(pen);
    const name = (nodes, ink) => {
      pen.fillStyle = colour(ink);
      for (const node of nodes) label(node.id, node.left + node.radius + 5, node.top);
    };
    name([layout.own], "own");
    name([...marked, ...path], "chosen");
    const isClose = this.view.scale >= CLOSE;
    const hubsFirst = visible.sort((a, b) => b.links.size - a.links.size);
    const isHub = (node) => node.links.size > (4 * layout.links.length) / layout.nodes.size;
    name(isClose ? hubsFirst : hubsFirst.slice(0, 12).filter(isHub), "ink");
    pen.fillStyle = colour("costly");
    for (const [a, b, cost] of isClose ? costly : []) label(cost, (a.left + b.left) / 2, (a.top + b.top) / 2);
  }
}

/** Returns a function that writes a label, unless an earlier one is in its way. */
function labeller(pen) {
  const [taken, cell] = [new Set(), 8];
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle" });
  const ground = colour("ground");
  return (text, x, y) => {
    const cells = [];
    for (let column = Math.floor(x / cell); column * cell < x + String(text).length * 7; column++) {
      for (let row = Math.floor((y - 6) / cell); row * cell < y + 6; row++) cells.push(`${column},${row}`);
    }
    if (cells.some((it) => taken.has(it))) return;
    for (const it of cells) taken.add(it);
    pen.save();
    Object.assign(pen, { fillStyle: ground, globalAlpha: 0.85 }).fillRect(x - 1, y - 6, pen.measureText(text).width + 2, 12);
    pen.restore();
    pen.fillText(text, x, y);
  };
}
