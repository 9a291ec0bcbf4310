// Fetches a sample each second and shows it. The rates are worked out by the server.

import { element, Plot } from "./plot.js";

const EVERY_MS = 1000;
const PATIENCE_MS = 5000;
const MAX_ROWS = 10;
// Beyond this many, the plot has only the extremes and the mean.
const MAX_SHARD_LINES = 8;
const UNKNOWN = "–";

const byId = (id) => document.getElementById(id);

function scaled(value, unit = "", gap = "") {
  if (value === null || value === undefined) return UNKNOWN;
  const prefixes = ["", "k", "M", "G", "T", "P", "E"];
  let [number, power] = [value, 0];
  for (; number >= 999.95; power += 1) number /= 1000;
  const isWhole = power === 0 && (number >= 9.95 || Number.isInteger(number));
  return `${number.toFixed(isWhole ? 0 : 1)}${gap}${prefixes[power]}${unit}`;
}

const count = (value) => scaled(value);
const perSecond = (value) => scaled(value, "/s");
const bitRate = (value) => scaled(value, "bit/s", " ");
const byteRate = (value) => bitRate(value && 8 * value);

function span(seconds) {
  const units = [
    [86_400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [size, unit] = units.find(([least]) => seconds >= least) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function throughput({ total }) {
  return new Map([
    ["received", 8 * total.received_bytes_per_second],
    ["sent", 8 * total.sent_bytes_per_second],
  ]);
}

function shardLoads({ shards }) {
  const loads = shards.map(
    ({ rates }) => 8 * (rates.received_bytes_per_second + rates.sent_bytes_per_second),
  );
  if (loads.length <= MAX_SHARD_LINES) return new Map(loads.map((load, n) => [`shard ${n}`, load]));
  return new Map([
    ["busiest", Math.max(...loads)],
    [`mean of ${loads.length}`, loads.reduce((sum, load) => sum + load) / loads.length],
    ["idlest", Math.min(...loads)],
  ]);
}

function dropRates({ drops }) {
  const rates = new Map();
  for (const { reason, per_second: rate } of drops)
    rates.set(reason, (rates.get(reason) ?? 0) + rate);
  return rates;
}

const peerCounts = ({ roles }) => new Map(roles.map(({ name, peers }) => [name, peers ?? 0]));
const ifMeasured = (read) => (sample) =>
  typeof sample.total?.packets_per_second === "number" ? read(sample) : null;

const traffic = { format: bitRate, empty: "No traffic", keepsZeros: true };
const plots = [
  ["throughput-plot", ifMeasured(throughput), traffic],
  ["shards-plot", ifMeasured(shardLoads), traffic],
  ["peers-plot", peerCounts, { format: count, empty: "Nobody is connected" }],
  ["drops-plot", ifMeasured(dropRates), { format: perSecond, empty: "No drops" }],
].map(([id, read, options]) => ({ plot: new Plot(byId(id), options), read }));

// Each row is a name, a remark on it, and figures.
function fill(id, rows) {
  const lines = rows.map(([name, remark, ...figures]) => {
    // A line may break after an underscore, but not before a number.
    const words = name.split(/(?<=_)/).flatMap((word) => [word, element("wbr")]);
    const small = element("small", remark.replace(/ (?=\d)/g, "\u00a0"));
    const first = element("td", element("bdi", ...words), small);
    return element("tr", first, ...figures.map((figure) => element("td", figure)));
  });
  byId(id).tBodies[0].replaceChildren(...lines);
}

const bothWays = (rates) =>
  [rates?.received_bytes_per_second, rates?.sent_bytes_per_second].map(byteRate);

function showTables({ roles, busiest, drops }) {
  const role = ({ name, summary, rates }) => {
    const counts = ["packets", "handshakes", "drops"].map((what) => rates?.[`${what}_per_second`]);
    return [name, summary, ...bothWays(rates), ...counts.map(count)];
  };
  fill("roles", roles.map(role));
  const drop = (own) => [own.reason, own.role, count(own.per_second), count(own.total)];
  fill("drops", drops.map(drop));
  const peers = busiest?.peers.slice(0, MAX_ROWS) ?? [];
  fill(
    "busiest",
    peers.map((peer) => [peer.name, "", ...bothWays(peer)]),
  );
  byId("busiest-section").hidden = !busiest;
  byId("active").textContent = busiest?.active ? `${count(busiest.active)} active` : "";
}

// Unchanged text is left alone, or a screen reader would repeat it.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function showState(state, label, notice) {
  document.body.dataset.state = state;
  document.title = state === "ready" ? "Penstock" : `${label} · Penstock`;
  say("state", label);
  say("notice", notice);
  byId("notice").hidden = !notice;
}

function show(sample) {
  const { total, problems } = sample;
  if (problems.length === 0) showState("ready", "Ready", "");
  else showState("not-ready", "Not ready", `Not ready: ${problems.join("; ")}.`);
  say("about", `${sample.version} · up for ${span(sample.uptime_seconds)}`);
  document.querySelector("main").hidden = false;
  document.body.classList.toggle("no-packets", !total);
  const [received, sent] = bothWays(total);
  say("received", received);
  say("sent", sent);
  say("packets", perSecond(total?.packets_per_second));
  say("dropped", perSecond(total?.drops_per_second));
  showTables(sample);
}

async function fetchSample() {
  try {
    const answer = await fetch("live.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    return answer.ok ? await answer.json() : null;
  } catch {
    return null;
  }
}

let [heardAt, version] = [new Date(), null];

async function refresh() {
  const sample = await fetchSample();
  setTimeout(refresh, EVERY_MS);
  if (sample) {
    // An upgrade brings its own page.
    version ??= sample.version;
    if (version !== sample.version) location.reload();
    heardAt = new Date();
    show(sample);
  } else {
    const notice = `No answer since ${heardAt.toLocaleTimeString()}. Trying again every second.`;
    showState("lost", "Connection lost", notice);
  }
  for (const { plot, read } of plots) plot.add(performance.now(), sample && read(sample));
}

await refresh();
