// Requests to the admin API, on the origin that served the page.

import { askForToken, storedToken } from "./token.js";

const READ_TIMEOUT_MS = 20_000;
/** A change returns once it is in force, for which the server waits up to 30 s. */
const CHANGE_TIMEOUT_MS = 60_000;

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status 0 if no answer came.
   * @param {string} [consequence] What a change that was not confirmed would do.
   */
  constructor(message, status, consequence) {
    super(message);
    this.status = status;
    this.consequence = consequence;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} request
 * @param {number} timeoutMs
 * @param {string} ifSilent
 * @returns {Promise<unknown>}
 */
async function send(path, request, timeoutMs, ifSilent) {
  for (;;) {
    const [token, headers] = [storedToken(), new Headers(request.headers)];
    if (token) headers.set("Authorization", `Bearer ${token}`);
    const signal = AbortSignal.any([
      AbortSignal.timeout(timeoutMs),
      ...(request.signal ? [request.signal] : []),
    ]);
    const response = await fetch(`v1/${path}`, { ...request, headers, signal, cache: "no-store" }).catch(
      () => null,
    );
    const answer = await response?.json().catch(() => undefined);
    request.signal?.throwIfAborted();
    if (!response || (response.ok && answer === undefined)) throw new ApiError(ifSilent, 0);
    if (response.ok) return answer;
    if (response.status !== 401) {
      throw new ApiError(
        answer?.error ?? `the server answered with status ${response.status}`,
        response.status,
        answer?.consequence,
      );
    }
    await askForToken(token);
  }
}

/**
 * @param {string} path After `/v1/`.
 * @param {AbortSignal} [signal]
 */
export function read(path, signal) {
  return send(path, { signal }, READ_TIMEOUT_MS, `${location.host} does not answer`);
}

/**
 * @param {"POST" | "PATCH"} method
 * @param {string} path After `/v1/`.
 * @param {object} body
 */
export function change(method, path, body) {
  const request = { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const ifSilent = `${location.host} did not answer, so the change may or may not have been made`;
  return send(path, request, CHANGE_TIMEOUT_MS, ifSilent);
}
