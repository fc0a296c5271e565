// Modal questions. The browser keeps the focus inside, and gives it back afterwards.

import { button, h, newId } from "./dom.js";

/**
 * @param {string} title
 * @param {HTMLElement} form
 * @param {string} role
 */
export function modal(title, form, role = "dialog") {
  const id = newId();
  const dialog = h("dialog", { role, "aria-labelledby": id }, h("h2", { id }, title), form);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Cancel has the focus, so that a second Enter does nothing to the plant.
 * @param {string} title
 * @param {string} action The label of the button that says yes.
 * @param {...import("./dom.js").Child} content
 * @returns {Promise<boolean>}
 */
export const confirm = (title, action, ...content) => choose(title, ["Cancel", action], ...content);

/**
 * Like `confirm`, where "Cancel" would be misread.
 * @param {string} title
 * @param {string[]} labels Of the buttons that say no and yes.
 * @param {...import("./dom.js").Child} content
 * @returns {Promise<boolean>}
 */
export function choose(title, [refusal, action], ...content) {
  const id = newId();
  const choices = h(
    "div",
    { class: "actions" },
    button(refusal, () => dialog.close(), { autofocus: true }),
    button(action, () => dialog.close("yes"), { class: "primary" }),
  );
  const dialog = modal(title, h("div", {}, h("div", { id, class: "stack" }, ...content), choices), "alertdialog");
  dialog.setAttribute("aria-describedby", id);
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes")));
}

/** Closes open questions, since each belongs to the page that asked it. */
export function cancelQuestions() {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.role === "alertdialog" && dialog.close());
}
