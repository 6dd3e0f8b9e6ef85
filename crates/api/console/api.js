// Calls to the server. Addresses are relative, so that the console works behind a proxy that adds a prefix.

// Cookies are shared between all ports of a host, and this storage is not.
const CSRF_KEY = "keymesh-csrf";

export class Problem extends Error {
  constructor(status, body) {
    super(body?.detail ?? `the server answered with status ${status}`);
    this.status = status;
    this.code = body?.code;
  }
}

async function send(method, address, body) {
  const response = await fetch(address, {
    method,
    headers: { "keymesh-csrf": localStorage.getItem(CSRF_KEY) ?? "none", "content-type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(30_000),
  }).catch(() => Promise.reject(new Error("the server does not answer")));
  if (!response.ok) throw new Problem(response.status, await response.json().catch(() => null));
  return response.status === 204 ? null : response.json();
}

// `route` is a list of the segments after /v1.
export function call(method, route, { query = {}, body } = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return send(method, `../v1/${route.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`, body);
}

export const get = (route, query) => call("GET", route, { query });

export async function all(route) {
  const items = [];
  let after = null;
  do {
    const page = await get(route, { after });
    items.push(...page.items);
    after = page.next;
  } while (after);
  return items;
}

export const hasSession = () => localStorage.getItem(CSRF_KEY) !== null;

export async function signIn(token) {
  localStorage.setItem(CSRF_KEY, (await send("POST", "session", { token })).csrf_token);
}

export async function signOut() {
  await send("DELETE", "session");
  localStorage.removeItem(CSRF_KEY);
}
