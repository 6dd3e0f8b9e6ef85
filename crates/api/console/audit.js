// The audit trail, the newest entry first.

import { get } from "./api.js";
import { badge, bar, card, code, count, el, fill, moment, table } from "./dom.js";

const PAGE = 100;

export function audit(context) {
  const { domain, action } = context;
  const list = el("div", { id: "audit" });
  const verdict = el("span", { id: "verdict" });
  // Where each page begins, up to the one that is shown.
  const starts = [null];
  let next = null;

  const verify = action(async () => {
    const { intact, anchor, breach } = await get(["domains", domain, "audit", "verify"]);
    const broken = () => badge("refused", `Broken at entry ${count(breach.position)}: ${breach.fault}`);
    fill(verdict, intact ? [badge("success", "Intact"), anchor && [", up to the anchor ", code(anchor)]] : broken());
  });
  const newer = el("button", { hidden: true, onclick: action(async () => starts.pop()) }, "Newer");
  const older = el("button", { id: "older", hidden: true, onclick: action(async () => starts.push(next)) }, "Older");

  return {
    elements: [bar(el("button", { id: "verify", onclick: verify }, "Verify the chain"), verdict), card(null, list), bar(newer, older)],
    async refresh() {
      const after = starts.at(-1);
      const page = await get(["domains", domain, "audit"], { newest_first: true, limit: PAGE, after });
      if (after !== starts.at(-1)) return;
      next = page.next;
      newer.hidden = after === null;
      older.hidden = next === null;
      fill(list, entries(page.items, context, { withSubject: true }));
    },
  };
}

export function entries(items, { link }, { withSubject }) {
  // Ids that are made at about the same time differ only at their ends.
  const party = (name) => {
    const [, kind, id] = name.match(/^(node|token|domain|operator-token):([0-9a-f-]{36})$/) ?? [];
    const short = id && `${kind}\u00a0…${id.slice(-6)}`;
    return kind === "node" ? link(id, short) : el("bdi", { title: name }, short ?? name);
  };
  const detail = (facts) => el("bdi", { className: "hint" }, Object.entries(facts ?? {}).map(([name, value]) => `${name}=${value}`).join(" "));
  const row = (entry) => [
    entry.position,
    moment(entry.occurred_at),
    party(entry.actor),
    badge(entry.outcome, entry.outcome === "success" ? entry.action : `${entry.action} (${entry.outcome})`),
    withSubject ? party(entry.subject) : "",
    detail(entry.detail),
  ];
  return table(["#", "Time", "Actor", "Action", withSubject ? "Subject" : "", "Detail"], items.map(row), "None.");
}
