// Dialogs, and forms that stay open to show what went wrong.

/** @import { Attributes, Child } from "../dom.js" */
import { html } from "../dom.js";
import { explain } from "../format.js";
import { button } from "./basics.js";

let lastId = 0;

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} hint
 */
export function labelled(label, control, hint = "") {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const help = hint && html("p", { class: "hint", id: `${control.id}-hint` }, hint);
  return html("div", { class: "field" }, html("label", { for: control.id }, label), control, help);
}

/**
 * @param {string} label
 * @param {Attributes} attributes
 */
export function field(label, attributes, hint = "") {
  const input = html("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });

  /**
   * @param {(text: string) => number} parse
   * @returns {number | null} `null` if it is empty.
   */
  const parsed = (parse) => {
    try {
      return input.value.trim() === "" ? null : parse(input.value.trim());
    } catch (cause) {
      input.focus();
      throw new Error(`${label}: ${cause instanceof Error ? cause.message : cause}`, { cause });
    }
  };
  return { node: labelled(label, input, hint), input, parsed };
}

/**
 * It is removed when it closes.
 *
 * @param {string} title
 * @param {...Child} content
 */
export function openDialog(title, ...content) {
  const dialog = html("dialog", { "aria-label": title }, html("h2", {}, title), ...content);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * @template Outcome
 * @param {object} form
 * @param {string} form.title
 * @param {string} form.action
 * @param {Child[]} form.content
 * @param {() => Promise<Outcome>} form.submit What it throws is shown.
 * @param {string} [form.problem] Shown from the start.
 * @param {boolean} [form.isRequired] Whether it lacks a way to cancel.
 * @returns {Promise<Outcome | null>} Once it has closed; `null` if it was not carried out.
 */
export function formDialog({ title, action, content, submit, problem = "", isRequired = false }) {
  const alert = html("p", { class: "problem", role: "alert" }, problem);
  const [confirm, cancel] = [
    html("button", { class: "primary" }, action),
    button("Cancel", () => dialog.close()),
  ];
  const form = html("form", {}, ...content, alert, html("footer", {}, !isRequired && cancel, confirm));
  const dialog = openDialog(title, form);
  /** @type {Promise<Outcome | null>} */
  let outcome = Promise.resolve(null);

  const attempt = async () => {
    [form.ariaBusy, alert.textContent] = ["true", ""];
    try {
      const done = await submit();
      dialog.close();
      return done;
    } catch (error) {
      alert.textContent = explain(error);
      return null;
    } finally {
      form.ariaBusy = null;
    }
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (!form.ariaBusy) outcome = attempt();
  });
  // A request that is under way goes on after the dialog has closed, and so decides the outcome.
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(outcome)));
}
