// The URL that a tenant's clients connect with.

/** @import { Tenant } from "../types.js" */
import { html } from "../dom.js";
import { button } from "../widgets/basics.js";
import { labelled, openDialog } from "../widgets/form.js";

const NO_PASSWORD =
  "It has no password, so only clients on the proxy's own machine get in. " +
  "With TLS or off loopback, even they need the proxy's --open-default-tenant.";

/**
 * @param {Tenant} tenant
 * @param {string} endpoint
 * @param {string} password
 */
function url(tenant, endpoint, password) {
  // A proxy that listens on every address is taken to be where the console is.
  const address = endpoint.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  const escaped = encodeURIComponent(password).replace(
    /[!'()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16)}`,
  );
  return `${tenant.tls ? "rediss" : "redis"}://${tenant.has_password ? `${tenant.name}:${escaped}@` : ""}${address}/0`;
}

/**
 * @param {string} label
 * @param {string} text
 */
function copyable(label, text) {
  const box = html("textarea", { readonly: true, rows: 2, spellcheck: "false" }, text);
  const copy = button("Copy", async () => {
    box.select();
    // A page that came over plain HTTP from another host has no clipboard.
    const isCopied = await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    );
    copy.textContent = isCopied ? "Copied" : "Selected";
  });
  return html("div", { class: "copyable" }, labelled(label, box), copy);
}

/**
 * @param {Tenant} tenant
 * @param {string} [password] Known only to the page that has just set it.
 */
export function showConnection(tenant, password) {
  const endpoints = tenant.endpoints.length > 0 ? tenant.endpoints : ["PROXY:PORT"];
  const [first, ...others] = endpoints;
  const address = url(tenant, first, password ?? "PASSWORD");
  const note = password
    ? "Copy it now. Roost keeps only a hash of the password, and cannot show it again."
    : "Put its password in place of PASSWORD. Roost keeps only a hash of it.";
  const dialog = openDialog(
    `Connect to ${tenant.name}`,
    html("p", {}, tenant.has_password ? note : NO_PASSWORD),
    copyable("URL", address),
    copyable("Try it", `redis-cli -u '${address}' PING`),
    tenant.tls &&
      html("p", { class: "hint" }, "With a private authority, give redis-cli its certificate with --cacert."),
    tenant.endpoints.length === 0 && html("p", { class: "problem" }, "No proxy is live."),
    others.length > 0 &&
      html("p", { class: "hint" }, `Any proxy serves it. The others are at ${others.join(", ")}.`),
    html(
      "footer",
      {},
      button("Done", () => dialog.close(), true),
    ),
  );
}
