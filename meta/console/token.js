// The admin token. It is kept for this tab only, and no cookie carries it.

import { find, html } from "./dom.js";
import { field, formDialog } from "./widgets/form.js";

const KEY = "roost-admin-token";

/** @type {Promise<void> | null} */
let asking = null;

export function storedToken() {
  return sessionStorage.getItem(KEY);
}

/**
 * Returns once there is another token to try. All requests that were refused share one prompt.
 *
 * @param {string | null} refused
 */
export async function askForToken(refused) {
  if (storedToken() !== refused) return;
  sessionStorage.removeItem(KEY);
  asking ??= prompt(refused !== null).finally(() => (asking = null));
  await asking;
}

/** @param {boolean} wasRefused */
async function prompt(wasRefused) {
  const token = field("Admin token", { type: "password", required: true, autocomplete: "current-password" });
  const submit = async () => {
    const text = token.input.value.trim();
    if (!/^[ -~]+$/.test(text)) throw new Error("a token has only printable ASCII characters");
    sessionStorage.setItem(KEY, text);
  };
  const content = [
    html("p", {}, "This cluster needs its admin token. It is kept until you close this tab."),
    token.node,
  ];
  const problem = wasRefused ? "The cluster refused that token." : "";
  while (!storedToken()) {
    await formDialog({ title: "Sign in", action: "Sign in", content, submit, problem, isRequired: true });
  }
  find("#sign-out").hidden = false;
}

export function offerSignOut() {
  const button = find("#sign-out");
  button.hidden = !storedToken();
  button.addEventListener("click", () => {
    sessionStorage.removeItem(KEY);
    location.reload();
  });
}
