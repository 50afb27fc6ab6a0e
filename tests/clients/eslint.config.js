// Patterns are relative to the root of the repository, where `make lint` runs it.

import js from "@eslint/js";
import globals from "globals";

const MARKUP = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "write"];

export default [
  js.configs.recommended,
  { files: ["tests/clients/**/*.js"], languageOptions: { globals: globals.node } },
  { files: ["meta/console/**/*.js", "tests/clients/console/*.js"], languageOptions: { globals: globals.browser } },
  {
    files: ["meta/console/**/*.js"],
    rules: {
      eqeqeq: "error",
      "prefer-const": "error",
      "no-restricted-properties": ["error", ...MARKUP.map((property) => ({ property, message: "Use dom.js." }))],
    },
  },
];
