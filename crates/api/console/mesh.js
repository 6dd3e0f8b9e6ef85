// The picture of the mesh, and the pairs that need attention.

import { all } from "./api.js";
import { badge, bar, card, count, el, fill, hint, table } from "./dom.js";
import { Ring } from "./ring.js";

// Where the two ends of a pair disagree, the later of these counts.
const PATHS = { direct: "direct", relay: "relayed", unreachable: "unreachable" };
const MAX_LISTED = 100;

export function mesh({ domain, address, link }) {
  const ring = new Ring((node) => (location.hash = address("nodes", node.id)));
  const search = el("input", { type: "search", placeholder: "Find a node", ariaLabel: "Find a node", oninput: show });
  const toggles = Object.keys(PATHS).map((path) => ({
    path,
    box: el("input", { type: "checkbox", checked: true, onchange: show }),
    label: el("span", { id: `${path}-pairs` }),
  }));
  const summary = el("span", { id: "summary" });
  const troubled = el("div", { id: "troubled" });
  let members = [];
  let pairs = [];

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const isWanted = (node) => node.hostname.includes(wanted) || node.mesh_ip === wanted;
    const drawn = pairs.filter((pair) => toggles.some(({ path, box }) => box.checked && path === pair.path));
    ring.show(members, drawn, wanted ? new Set(members.filter(isWanted)) : null);

    const down = members.filter((node) => node.reachability !== "healthy").length;
    fill(summary, el("strong", {}, `${count(members.length)} nodes`), down > 0 && `, ${count(down)} not healthy`);
    for (const { path, label } of toggles) {
      fill(label, badge(path, `${count(pairs.filter((pair) => pair.path === path).length)} ${PATHS[path]}`));
    }
    const listed = ["unreachable", "relay"].flatMap((path) => drawn.filter((pair) => pair.path === path && pair.ends.some(isWanted)));
    const row = ({ ends, path }) => [...ends.map((node) => link(node.id, node.hostname)), badge(path, PATHS[path])];
    fill(
      troubled,
      table(["Node", "Peer", "Path"], listed.slice(0, MAX_LISTED).map(row), "None."),
      listed.length > MAX_LISTED && hint(`And ${count(listed.length - MAX_LISTED)} more. Search to narrow them down.`),
    );
  }

  const legend = toggles.map(({ box, label }) => el("label", {}, box, " ", label));
  const picture = card(null, ring.canvas, hint("A pair shows once it has had traffic. Squares are bridges."));
  return {
    elements: [
      bar(summary, legend, search),
      el("div", { className: "split" }, picture, card("Pairs that are not direct", troubled)),
    ],
    async refresh() {
      const [found, reports] = await Promise.all([all(["domains", domain, "nodes"]), all(["domains", domain, "paths"])]);
      members = found.sort(byHostname);
      pairs = pairsOf(members, reports);
      show();
    },
  };
}

const collator = new Intl.Collator("en", { numeric: true });
export const byHostname = (one, other) => collator.compare(one.hostname, other.hostname);

function pairsOf(members, reports) {
  const byId = new Map(members.map((node) => [node.id, node]));
  const pairs = new Map();
  for (const path of Object.keys(PATHS)) {
    for (const report of reports) {
      for (const peer of report[path]) {
        const ids = [report.node_id, peer].sort();
        const ends = ids.map((id) => byId.get(id));
        if (ends.every(Boolean) && ends[0] !== ends[1]) pairs.set(ids.join(), { ends: ends.sort(byHostname), path });
      }
    }
  }
  return [...pairs.values()].sort((one, other) => byHostname(one.ends[0], other.ends[0]));
}
