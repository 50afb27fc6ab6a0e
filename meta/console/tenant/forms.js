// Creating a tenant, and changing its limits. The server judges the values.

/** @import { Tenant } from "../types.js" */
import { ApiError, change } from "../api.js";
import { html } from "../dom.js";
import { exactSize, parseCount, parseSize } from "../format.js";
import { tenantAddress } from "../route.js";
import { field, formDialog, labelled } from "../widgets/form.js";
import { showConnection } from "./connect.js";

function randomPassword() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return `roost_${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

/** @param {{ quota: number | null, storage_bytes: number | null }} before */
function limitFields(before) {
  const quota = field(
    "Quota",
    { inputmode: "numeric", placeholder: "no cap", value: before.quota },
    "In request units per second. A small read costs 0.25 to 1, and a small write 1 for each replica.",
  );
  const storage = field(
    "Storage limit",
    { placeholder: "no limit", value: before.storage_bytes && exactSize(before.storage_bytes) },
    "Of one copy of the data, such as 10 GiB.",
  );

  /** Only what was edited, so that it undoes nobody else's change. */
  const changes = () => {
    const [ru, bytes] = [quota.parsed(parseCount), storage.parsed(parseSize)];
    return {
      ...(ru !== before.quota && { quota: ru }),
      ...(bytes !== before.storage_bytes && { storage_bytes: bytes }),
    };
  };
  return { nodes: [quota.node, storage.node], changes };
}

/** @param {string[]} pools */
export async function createTenant(pools) {
  const name = field("Name", { required: true }, "Clients log in with it, as their user name.");
  const password = field("Password", { required: true, value: randomPassword(), class: "secret" });
  const limits = limitFields({ quota: null, storage_bytes: null });
  const partitions = field(
    "Partitions",
    { inputmode: "numeric", placeholder: "not sharded" },
    "With a number it is sharded as Redis Cluster is: the keys of one command must share a slot.",
  );
  const pool = html(
    "select",
    {},
    ...pools.map((pool) => html("option", { selected: pool === "default" }, pool)),
  );

  const submit = async () => {
    const request = {
      name: name.input.value.trim(),
      password: password.input.value,
      pool: pool.value || null,
      settings: limits.changes(),
      partitions: partitions.parsed(parseCount),
    };
    const tenant = /** @type {Tenant} */ (await change("POST", "tenants", request));
    return { tenant, password: request.password };
  };
  const content = [
    name.node,
    password.node,
    ...limits.nodes,
    partitions.node,
    pools.length > 1 && labelled("Pool", pool),
  ];
  const created = await formDialog({ title: "New tenant", action: "Create", content, submit });
  if (created) {
    location.assign(tenantAddress(created.tenant.name));
    showConnection(created.tenant, created.password);
  }
}

/**
 * Asks first if the server says that the change needs confirmation.
 *
 * @param {string} name
 * @param {object} settings
 */
async function changeSettings(name, settings) {
  /** @param {boolean} confirmed */
  const send = (confirmed) => change("PATCH", `tenants/${encodeURIComponent(name)}`, { settings, confirmed });
  try {
    return await send(false);
  } catch (error) {
    if (!(error instanceof ApiError && error.consequence)) throw error;
    if (!(await askForName(name, error.consequence)))
      throw new Error("nothing was changed", { cause: error });
    return send(true);
  }
}

/**
 * @param {string} name
 * @param {string} consequence
 */
function askForName(name, consequence) {
  const typed = field(`Type ${name} to go on`, { required: true });
  const submit = async () => {
    if (typed.input.value.trim() !== name) throw new Error("that is not the tenant's name");
    return true;
  };
  const content = [html("p", {}, `This will ${consequence}.`), typed.node];
  return formDialog({ title: "Confirm the limit", action: "Confirm", content, submit });
}

/** @param {Tenant} tenant */
export async function changeLimits({ name, settings, scaling }) {
  const limits = limitFields(settings);
  const submit = () => changeSettings(name, limits.changes());
  const note =
    scaling.autoscale === "on" &&
    html("p", { class: "hint" }, "Autoscaling is on, and may change them again.");
  if (
    await formDialog({ title: `Limits of ${name}`, action: "Save", content: [...limits.nodes, note], submit })
  ) {
    dispatchEvent(new Event("roost:changed"));
  }
}
