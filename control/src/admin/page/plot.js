// A line plot of the last few minutes, with a legend that follows the pointer.

const MIN_SPAN_MS = 60_000;
const MAX_SPAN_MS = 300_000;
// Samples further apart than this are not joined.
const MAX_STEP_MS = 5000;
const MARGIN = { left: 68, right: 4, top: 8, bottom: 20 };
const COLOURS = 10;
const DIVISIONS = 4;

// Strings become text nodes, never markup.
export function element(name, ...children) {
  const node = document.createElement(name);
  node.append(...children);
  return node;
}

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);

// The least round step with which the axis reaches `most`.
function stepFor(most) {
  const least = Math.max(most / DIVISIONS, 1);
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 3, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}

export class Plot {
  #points = [];
  // By name. A line keeps its colour for as long as it is shown.
  #colours = new Map();
  #pointer = null;
  #svg = shape("svg", { role: "img" });
  #legend = element("figcaption");
  #options;

  // With `keepsZeros`, a line that has been flat at zero is still shown beside the others.
  constructor(figure, options) {
    this.#options = options;
    this.#svg.setAttribute("aria-label", figure.previousElementSibling.textContent);
    figure.append(this.#svg, this.#legend);
    const follow = (event) => {
      const { left } = this.#svg.getBoundingClientRect();
      this.#pointer = event.type === "pointerleave" ? null : event.clientX - left;
      this.#draw();
    };
    this.#svg.addEventListener("pointermove", follow);
    this.#svg.addEventListener("pointerleave", follow);
    new ResizeObserver(() => this.#draw()).observe(this.#svg);
  }

  // `values` maps names to numbers, and lacks those that are zero. Null leaves a gap.
  add(time, values) {
    this.#points = this.#points.filter((point) => time - point.time <= MAX_SPAN_MS);
    this.#points.push({ time, values });
    this.#draw();
  }

  // The largest, if there are more lines than colours.
  #choose() {
    const peaks = new Map();
    for (const [name, value] of this.#points.flatMap(({ values }) => [...(values ?? [])])) {
      peaks.set(name, Math.max(peaks.get(name) ?? 0, value));
    }
    const most = Math.max(0, ...peaks.values());
    const worthy = [...peaks].filter(([, peak]) => (this.#options.keepsZeros ? most : peak) > 0);
    const largest = new Map(worthy.toSorted((a, b) => b[1] - a[1]).slice(0, COLOURS));
    const names = [...peaks.keys()].filter((name) => largest.has(name));
    this.#colours = new Map([...this.#colours].filter(([name]) => largest.has(name)));
    for (const name of names.filter((own) => !this.#colours.has(own))) {
      const taken = new Set(this.#colours.values());
      this.#colours.set(
        name,
        [...Array(COLOURS).keys()].find((colour) => !taken.has(colour)),
      );
    }
    return { names, most };
  }

  #paint(node, name) {
    node.style.setProperty("--colour", `var(--c${this.#colours.get(name)})`);
    return node;
  }

  #draw() {
    const { width, height } = this.#svg.getBoundingClientRect();
    const last = this.#points.at(-1);
    if (!last || width === 0) return;
    const { format, empty } = this.#options;
    const { names, most } = this.#choose();
    if (names.length === 0) {
      const middle = { x: "50%", y: "50%", "text-anchor": "middle", class: "empty" };
      this.#svg.replaceChildren(shape("text", middle, empty));
      this.#legend.replaceChildren();
      return;
    }

    const span = Math.ceil((last.time - this.#points[0].time || 1) / MIN_SPAN_MS) * MIN_SPAN_MS;
    const [right, bottom, step] = [width - MARGIN.right, height - MARGIN.bottom, stepFor(most)];
    const x = (time) => right - ((last.time - time) / span) * (right - MARGIN.left);
    const y = (value) => bottom - (value / (step * DIVISIONS)) * (bottom - MARGIN.top);
    const parts = [
      label(MARGIN.left, height - 4, "start", `${span / 60_000} min ago`),
      label(right, height - 4, "end", "now"),
    ];
    for (let value = 0; value <= step * DIVISIONS; value += step) {
      parts.push(shape("line", { x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }));
      parts.push(label(MARGIN.left - 6, y(value) + 4, "end", format(value).replace(".0", "")));
    }
    for (const name of names) {
      parts.push(this.#paint(shape("path", { d: this.#trace(name, x, y) }), name));
    }

    let shown = last;
    if (this.#pointer !== null) {
      const distance = (point) => Math.abs(x(point.time) - this.#pointer);
      shown = this.#points.reduce((best, one) => (distance(one) < distance(best) ? one : best));
      const at = x(shown.time);
      parts.push(shape("line", { x1: at, x2: at, y1: MARGIN.top, y2: bottom, class: "cursor" }));
    }
    this.#svg.replaceChildren(...parts);
    const entries = names.map((name) => {
      const value = format(shown.values && (shown.values.get(name) ?? 0));
      return this.#paint(element("span", `${name} `, element("b", value)), name);
    });
    this.#legend.replaceChildren(...entries);
  }

  #trace(name, x, y) {
    const steps = this.#points.map(({ time, values }, index) => {
      if (!values) return "";
      const before = this.#points[index - 1];
      const place = `${x(time).toFixed(1)},${y(values.get(name) ?? 0).toFixed(1)}`;
      // A line of no length shows a lone sample as a dot.
      return before?.values && time - before.time <= MAX_STEP_MS ? `L${place}` : `M${place}h0`;
    });
    return steps.join("");
  }
}
