// Bootstrap tokens.

import { all, call } from "./api.js";
import { badge, bar, card, code, count, el, fill, hint, relative, table } from "./dom.js";

const LIFETIMES = { "1 hour": 3600, "15 minutes": 900, "1 day": 86_400, "7 days": 604_800, "30 days": 2_592_000 };
const MAX_ROWS = 200;

export function tokens({ domain, isAdmin, action }) {
  const choice = (names) => el("select", {}, names.map((name) => el("option", {}, name)));
  const [kind, lifetime] = [choice(["node", "bridge"]), choice(Object.keys(LIFETIMES))];
  const uses = el("input", { id: "uses", type: "number", min: 1, max: 1_000_000, value: 1, required: true });
  const issued = el("div");
  const list = el("div", { id: "tokens" });

  const create = action(async () => {
    const body = { kind: kind.value, ttl_seconds: LIFETIMES[lifetime.value], uses: uses.valueAsNumber };
    const { join_command } = await call("POST", ["domains", domain, "tokens"], { body });
    const copy = action(() => navigator.clipboard.writeText(join_command));
    issued.replaceChildren(
      hint("Run this as root on each machine. The server keeps only a hash, so it is shown only now."),
      el("pre", { id: "join-command" }, join_command),
      bar(navigator.clipboard && el("button", { onclick: copy }, "Copy")),
    );
  });
  const fields = Object.entries({ Kind: kind, "Valid for": lifetime, Uses: uses });
  const submit = el("button", { id: "create", className: "primary" }, "Create token");
  const form = el("form", { onsubmit: create }, bar(fields.map(([name, input]) => el("label", {}, name, " ", input)), submit));

  const revoke = (token) => action(() => call("POST", ["tokens", token.id, "revoke"]));
  const row = (token) => [
    code(token.id),
    token.kind,
    badge(token.status),
    `${count(token.used)} of ${count(token.uses)}`,
    relative(token.expires_at),
    isAdmin && token.status === "active" ? el("button", { className: "danger", onclick: revoke(token) }, "Revoke") : "",
  ];

  return {
    elements: [isAdmin && card("Add nodes", form, issued), card("Tokens", list)].filter(Boolean),
    async refresh() {
      const newest = (await all(["domains", domain, "tokens"])).reverse();
      const spent = newest.filter((token) => token.status !== "active");
      const shown = [...newest.filter((token) => token.status === "active"), ...spent.slice(0, MAX_ROWS)];
      fill(
        list,
        table(["Id", "Kind", "Status", "Used", "Expires", ""], shown.map(row), "None yet."),
        spent.length > MAX_ROWS && hint(`And ${count(spent.length - MAX_ROWS)} older ones that admit nobody.`),
      );
    },
  };
}
