import { createRequire } from "node:module";

// The linters are installed beside the test peers, by tests/setup.
const require = createRequire(new URL("tests/peers/", import.meta.url));
const [js, globals] = [require("@eslint/js"), require("globals")];

export default [
  { ignores: ["**/target/"] },
  js.configs.recommended,
  { files: ["tests/**", "benches/**", "*.mjs"], languageOptions: { globals: globals.node } },
  {
    files: ["hub/console/**/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe"].map((property) => ({
          property,
          message: "Names from devices must stay text: build elements with dom.js.",
        })),
      ],
    },
  },
];
