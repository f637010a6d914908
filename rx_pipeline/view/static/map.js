// The floor plan, to scale.

import { css, dot, label, line, multiples, prepare, roundStep, userColour } from "./canvas.js";

const TRAIL_UPDATES = 160;
const [CLOSE_UP_M, CLOSE_UP_SPREADS] = [0.3, 12]; // it is at least this wide, and holds the scatter of the fixes
const ELLIPSE_95 = Math.sqrt(-2 * Math.log(0.05));

export class FloorPlan {
  #canvas;
  #trails = new Map();
  #frame = null;
  #camera = null; // {x, y, span}: the centre, and the metres across the shorter side; null shows the whole site
  #shown = { x: 0, y: 0, span: 1 };
  #following = false;
  #spread = 0; // of the selected user's fix, in metres

  constructor(canvas) {
    this.#canvas = canvas;
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(event.deltaY / 400), event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2);
    });
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
      if (!buttons) return;
      const { x, y, span } = this.#camera ?? this.#shown;
      this.#camera = { x: x - movementX / this.#scale(span), y: y + movementY / this.#scale(span), span };
      this.#following = false;
    });
  }

  /** Keeps the point this many pixels from the centre where it is. */
  zoom(factor, right = 0, down = 0) {
    const { x, y, span } = this.#camera ?? this.#shown;
    const next = Math.min(Math.max(span * factor, 0.01), 1e5);
    const shift = 1 / this.#scale(span) - 1 / this.#scale(next);
    this.#camera = { x: x + right * shift, y: y - down * shift, span: next };
  }

  closeUp() {
    const span = Math.max(CLOSE_UP_M, CLOSE_UP_SPREADS * this.#spread);
    [this.#camera, this.#following] = [{ ...this.#shown, span }, true];
  }

  whole() {
    [this.#camera, this.#following] = [null, false];
  }

  #scale(span) {
    return Math.min(this.#canvas.clientWidth, this.#canvas.clientHeight) / span;
  }

  remember(pos, truth) {
    if (pos.stream !== this.#frame?.stream) this.#trails.clear();
    else if (pos.seq === this.#frame.seq) return;
    this.#frame = pos;
    for (const user of pos.users) {
      const moment = { track: place(user.track ?? user), fix: place(user), truth: truth.get(user.id) };
      const trail = moment.track ? [...(this.#trails.get(user.id) ?? []), moment] : [];
      this.#trails.set(user.id, trail.slice(-TRAIL_UPDATES));
    }
  }

  draw(layout, users, truth, selected) {
    const { pen, width, height } = prepare(this.#canvas);
    const chosen = users.find((user) => user.id === selected);
    if (chosen?.cov_m2) this.#spread = Math.sqrt(chosen.cov_m2[0] + chosen.cov_m2[2]);
    if (this.#following && chosen?.x_m != null) {
      const { x_m, y_m } = chosen.track ?? chosen;
      this.#camera = { ...this.#camera, x: x_m, y: y_m };
    }
    const view = (this.#shown = this.#camera ?? wholeSite(layout));
    const scale = this.#scale(view.span);
    const at = ([x, y]) => [width / 2 + (x - view.x) * scale, height / 2 - (y - view.y) * scale];
    drawGrid(pen, at, view, scale, width, height);
    drawSite(pen, at, layout);
    users.forEach((user, index) => {
      const colour = userColour(index);
      const past = (key) => (this.#trails.get(user.id) ?? []).flatMap((moment) => (moment[key] ? [at(moment[key])] : []));
      const near = this.#camera !== null && user === chosen;
      pen.globalAlpha = 0.55;
      line(pen, past("track"), colour, near ? 5 : 2);
      if (near) for (const fix of past("fix")) dot(pen, fix, 3, colour);
      pen.globalAlpha = 1;
      if (near) line(pen, past("truth"), css("--ink"), 1);
      if (user.x_m !== null) drawFix(pen, at([user.x_m, user.y_m]), scale, user, colour, user === chosen);
      if (truth.has(user.id)) drawCross(pen, at(truth.get(user.id)));
    });
  }
}

function place({ x_m, y_m }) {
  return x_m === null ? null : [x_m, y_m];
}

function wholeSite({ area, waveguides }) {
  const spots = waveguides.flatMap((guide) => [guide.sink_m, ...guide.antennas_m]);
  const [across, along] = [area.x_m, area.y_m].map((ends, axis) => {
    const values = [...ends, ...spots.map((spot) => spot[axis])];
    return { middle: (Math.min(...values) + Math.max(...values)) / 2, size: Math.max(...values) - Math.min(...values) };
  });
  return { x: across.middle, y: along.middle, span: 1.25 * Math.max(across.size, along.size) };
}

function drawGrid(pen, at, view, scale, width, height) {
  const step = roundStep(60 / scale);
  const text = (metres) => metres.toFixed(Math.max(0, -Math.floor(Math.log10(step))));
  for (const x of multiples(step, view.x - width / 2 / scale, view.x + width / 2 / scale)) {
    const [column] = at([x, 0]);
    line(pen, [[column, 0], [column, height]], css("--rule"));
    if (column > 36) label(pen, text(x), column + 3, 14, css("--faint"));
  }
  for (const y of multiples(step, view.y - height / 2 / scale, view.y + height / 2 / scale)) {
    const [, row] = at([0, y]);
    line(pen, [[0, row], [width, row]], css("--rule"));
    if (row < height - 56) label(pen, text(y), 4, row - 3, css("--faint"));
  }
  const length = step < 1 ? `${+(100 * step).toPrecision(1)} cm` : `${step} m`;
  line(pen, [[10, height - 10], [10 + step * scale, height - 10]], css("--ink"), 3);
  label(pen, length, 10, height - 17, css("--ink"));
}

function drawSite(pen, at, { area, waveguides }) {
  const [[left, right], [bottom, top]] = [area.x_m, area.y_m];
  pen.setLineDash([5, 4]);
  line(pen, [[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]].map(at), css("--faint"));
  pen.setLineDash([]);
  waveguides.forEach(({ sink_m, antennas_m, along_m }, index) => {
    const [x, y] = at(sink_m);
    pen.setLineDash(along_m ? [2, 5] : []); // a cable's route is not known, only its length
    for (const antenna of antennas_m) line(pen, [[x, y], at(antenna)], css("--faint"), along_m ? 1.5 : 3);
    pen.setLineDash([]);
    along_m?.forEach((length_m, number) => {
      const [across, down] = at(antennas_m[number]);
      label(pen, `${length_m} m`, across + 9, down - 4, css("--ink"));
    });
    label(pen, `waveguide ${index + 1}`, x + 10, y + 17, css("--ink"));
    pen.fillRect(x - 5, y - 5, 10, 10);
    for (const [across, down] of antennas_m.map(at)) {
      line(pen, [[across, down - 7], [across + 6, down + 5], [across - 6, down + 5], [across, down - 7]], css("--ink"));
      pen.fill();
    }
  });
}

function drawFix(pen, [x, y], scale, user, colour, selected) {
  const [xx, xy, yy] = user.cov_m2;
  const [mean, spread] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  const [major, minor] = [mean + spread, Math.max(mean - spread, 0)].map((v) => ELLIPSE_95 * scale * Math.sqrt(v));
  pen.beginPath();
  pen.ellipse(x, y, major, minor, -Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI); // the canvas's y points down
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = [colour, `${colour}22`, 1.5];
  pen.setLineDash(user.status === "ok" ? [] : [4, 3]);
  pen.fill();
  pen.stroke();
  pen.setLineDash([]);
  dot(pen, [x, y], selected ? 8 : 6, colour);
  pen.font = "600 13px system-ui, sans-serif";
  label(pen, user.status === "ok" ? user.id : `${user.id} (${user.status})`, x + 11, y - 8, colour);
}

function drawCross(pen, [x, y]) {
  for (const tilt of [-4, 4]) line(pen, [[x - 4, y - tilt], [x + 4, y + tilt]], css("--ink"), 1.5);
}
