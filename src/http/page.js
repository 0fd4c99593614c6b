// @ts-check
// Draws /status and /route. Whatever comes from the ring or the user is set as text, never as markup.

/**
 * @typedef {{name: string, state: string, up: boolean, capacity: number, leads: number[],
 *   hosts: number[], share: ?number, capped: boolean, health: ?string}} RingNode
 * @typedef {[number, number]} Point
 * @typedef {{node: string, state: string}} Replica
 * @typedef {{id: number, keys: ?number, live: boolean, leader: ?string, replicas: Replica[]}} Process
 * @typedef {{m: number, replicas: number, partition: string, placement: string, settled: boolean,
 *   storage_factor: ?number, failures_tolerated: ?number, steps_left: number, nodes: RingNode[],
 *   processes: Process[]}} Status
 */

const REFRESH_MILLIS = 1000;
const MOVES_SHOWN = 6;
/** Radii: the outside of the leaders' band, its inside, and the innermost replica's inside. */
const [OUTSIDE, LEADERS, INSIDE] = [232, 198, 168];
/** The radius of a stop on a route. */
const STOP = 13;
const PALETTE = ["#2a78d6", "#eb6834", "#1baf7a", "#c98500", "#d55181", "#7a5fd0", "#4d8b1f", "#17879c"];

/** A node keeps its colour while others come and go. @type {Map<string, string>} */
const colours = new Map();
/** @type {{processes: number, drawn: string, asked: ?URLSearchParams}} */
const shown = { processes: 1, drawn: "", asked: null };

/** @param {string} node @returns {string} */
function colourOf(node) {
  const colour = colours.get(node) ?? PALETTE[colours.size] ?? `hsl(${colours.size * 137} 50% 52%)`;
  colours.set(node, colour);
  return colour;
}

/** @param {string} id @returns {HTMLElement} */
function part(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id @returns {HTMLInputElement} */
function input(id) {
  return /** @type {HTMLInputElement} */ (part(id));
}

/** @param {string} tag @param {string} className @param {(Node | string)[]} children @returns {HTMLElement} */
function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children @returns {SVGElement} */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/** @param {number} count @param {string} one @param {string} many @returns {string} */
function counted(count, one, many = `${one}s`) {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

/** Process 0 begins at the top. @param {number} place @param {number} radius @returns {Point} */
function point(place, radius) {
  const angle = (2 * Math.PI * place) / shown.processes;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)];
}

/** In two halves, as one arc cannot be a whole circle. @param {number} id @param {number} outer @param {number} inner @returns {string} */
function sector(id, outer, inner) {
  /** @type {(radius: number, place: number, sweep: number) => string} */
  const arc = (radius, place, sweep) => `A${radius} ${radius} 0 0 ${sweep} ${point(place, radius)}`;
  return `M${point(id, outer)}${arc(outer, id + 0.5, 1)}${arc(outer, id + 1, 1)}` +
    `L${point(id + 1, inner)}${arc(inner, id + 0.5, 0)}${arc(inner, id, 0)}Z`;
}

/** @param {Status} status @returns {void} */
function drawRing(status) {
  const down = new Set(status.nodes.filter((node) => !node.up).map((node) => node.name));
  const lanes = Math.max(2, ...status.processes.map((it) => it.replicas.length - Number(it.leader !== null)));
  const width = (LEADERS - INSIDE) / lanes;
  const shapes = status.processes.flatMap(({ id, live, leader, replicas }) => {
    const followers = replicas.filter((replica) => replica.node !== leader);
    const title = `process ${id}: ${replicas.map((it) => `${it.node} ${it.node === leader ? "leads" : it.state}`).join(", ")}`;
    return replicas.map((replica) => {
      const lane = followers.indexOf(replica);
      const [outer, inner] = lane < 0 ? [OUTSIDE, LEADERS] : [LEADERS - lane * width - 2, LEADERS - (lane + 1) * width];
      const state = down.has(replica.node) ? "down" : replica.state;
      const attributes = { d: sector(id, outer, inner), fill: colourOf(replica.node), class: live ? state : `free ${state}` };
      return svg("path", attributes, svg("title", {}, title));
    });
  });
  const labels = status.processes.filter(({ id }) => id % Math.max(1, shown.processes / 8) === 0).map(({ id }) => {
    const [x, y] = point(id + 0.5, OUTSIDE + 15);
    return svg("text", { x, y }, String(id));
  });
  const gap = Math.min(1, 64 / shown.processes);
  part("processes").replaceChildren(svg("g", { "stroke-width": gap }, ...shapes), ...labels);
}

/** @param {Status} status @param {RingNode} node @returns {HTMLElement} */
function nodeRow(status, node) {
  const [swatch, held, share] = [html("span", "swatch"), html("span", ""), html("span", "share")];
  swatch.style.background = held.style.background = colourOf(node.name);
  held.style.width = `${(100 * node.hosts.length) / shown.processes}%`;
  share.style.width = `${Math.min(100, (100 * (node.share ?? 0)) / shown.processes)}%`;
  const keys = node.leads.reduce((sum, id) => sum + (status.processes[id].keys ?? 0), 0);
  const trouble = !node.up ? ", down" : node.health === "sick" ? ", sick" : "";
  const against = `${node.hosts.length} of ${Math.round(node.share ?? 0)}${node.capped ? ", capped" : ""}`;
  return html("tr", "",
    html("td", "", swatch, node.name),
    html("td", trouble ? "alarm" : "", node.state + trouble),
    ...[String(node.capacity), String(node.leads.length), keys.toLocaleString("en")].map((it) => html("td", "number", it)),
    html("td", "", html("span", "bar", held, share), against));
}

/** @param {Status} status @returns {string[]} */
function moves(status) {
  const all = status.processes.flatMap(({ id, replicas }) => replicas
    .filter((replica) => replica.state !== "available")
    .map((replica) => `process ${id} is ${replica.state} ${replica.node}`));
  const more = all.length > MOVES_SHOWN ? [`and ${all.length - MOVES_SHOWN} more`] : [];
  const summary = status.settled ? "None: the ring is settled." : `Not settled: ${counted(status.steps_left, "step")} left.`;
  return [summary, ...all.slice(0, MOVES_SHOWN), ...more];
}

/** @param {Status} status @returns {void} */
function showStatus(status) {
  shown.processes = status.processes.length;
  input("via").max = String(shown.processes - 1);
  const factor = status.storage_factor === null ? "" : `, storage factor ${status.storage_factor}`;
  part("settings").textContent = `${counted(shown.processes, "process", "processes")}, ` +
    `${counted(status.replicas, "replica")} each, ${status.partition} partition${factor}, ${status.placement} placement`;
  const spare = status.failures_tolerated;
  part("safety").className = spare ? "" : "alarm";
  part("safety").textContent = spare === null
    ? "Some processes have lost their majority."
    : `The ring can take ${spare ? counted(spare, "node failure") : "no node failure"} now.`;
  part("nodes").replaceChildren(...status.nodes.map((node) => nodeRow(status, node)));
  part("moves").replaceChildren(...moves(status).map((line) => html("li", "", line)));
  // A large ring is dear to draw, and counts of keys do not show in it.
  const drawn = JSON.stringify(status, (name, value) => (name === "keys" || name === "copied_bytes" ? undefined : value));
  if (drawn !== shown.drawn) {
    shown.drawn = drawn;
    drawRing(status);
  }
}

/** @param {Point} from @param {Point} to @returns {number} */
function distance(from, to) {
  return Math.hypot(to[0] - from[0], to[1] - from[1]);
}

/** Where a line from a stop's centre leaves its circle. @param {Point} stop @param {Point} towards @returns {Point} */
function edge(stop, towards) {
  const fraction = (STOP + 1) / (distance(stop, towards) || 1);
  return [stop[0] + (towards[0] - stop[0]) * fraction, stop[1] + (towards[1] - stop[1]) * fraction];
}

/** @param {number[]} path @returns {void} */
function drawRoute(path) {
  // The last hops are the shortest, so a stop that would cover a later one steps inwards.
  /** @type {Point[]} */
  const places = [];
  for (const id of [...path].reverse()) {
    const choices = [0, 1, 2, 3].map((step) => point(id + 0.5, INSIDE - STOP - 4 - step * 3.4 * STOP));
    places.unshift(choices.find((it) => places.every((taken) => distance(it, taken) > 3 * STOP)) ?? choices[0]);
  }
  const hops = places.slice(1).map((to, hop) => {
    const from = places[hop];
    const pull = 2 + distance(from, to) / 400;
    /** @type {Point} */
    const bend = [(from[0] + to[0]) / pull, (from[1] + to[1]) / pull];
    return svg("path", { d: `M${edge(from, bend)}Q${bend} ${edge(to, bend)}` });
  });
  const stops = places.flatMap(([x, y], place) => [svg("circle", { cx: x, cy: y, r: STOP }), svg("text", { x, y }, String(path[place]))]);
  part("route").replaceChildren(...hops, ...stops);
}

/** @param {string} path @returns {Promise<any>} */
async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(10 * REFRESH_MILLIS) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {unknown} error @returns {string} */
function causeOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @returns {Promise<void>} */
async function showRoute() {
  if (!shown.asked) return;
  try {
    /** @type {{path: number[]}} */
    const { path } = await get(`route?${shown.asked}`);
    drawRoute(path);
    part("path").textContent = `${shown.asked.get("key")}: ${path.join(" → ")}, ${counted(path.length - 1, "hop")}`;
  } catch (error) {
    drawRoute([]);
    part("path").textContent = `No route: ${causeOf(error)}`;
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  let trouble = "";
  try {
    showStatus(await get("status"));
    await showRoute();
  } catch (error) {
    trouble = `No news from this node: ${causeOf(error)}`;
  }
  Object.assign(part("trouble"), { hidden: !trouble, textContent: trouble });
  document.body.classList.toggle("stale", Boolean(trouble));
  setTimeout(refresh, REFRESH_MILLIS);
}

/** @returns {void} */
function ask() {
  shown.asked = new URLSearchParams({ key: input("key").value, via: input("via").value });
  history.replaceState(null, "", `?${shown.asked}`);
}

part("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  ask();
  void showRoute();
});
const linked = new URLSearchParams(location.search);
if (linked.has("key")) {
  input("key").value = linked.get("key") ?? "";
  input("via").value = linked.get("via") ?? "0";
  ask();
}
void refresh();
