// What is shown is all in the address, after `#`, so that a link can be shared.

export function currentRoute() {
  const [, path, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? ["", "", ""];
  return { path, query: new URLSearchParams(query) };
}

/**
 * The current address with some of its query changed. An empty value removes its parameter.
 *
 * @param {Record<string, string | number>} changes
 */
export function withQuery(changes) {
  const { path, query } = currentRoute();
  for (const [name, value] of Object.entries(changes)) {
    if (value === "") query.delete(name);
    else query.set(name, String(value));
  }
  return `#/${path}${query.size > 0 ? `?${query}` : ""}`;
}

/** @param {string} name */
export function tenantAddress(name) {
  return `#/tenants/${encodeURIComponent(name)}`;
}
