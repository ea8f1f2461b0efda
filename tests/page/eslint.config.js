import js from "@eslint/js";

// Run from the project's root. Names that are not defined are left to tsc, and in tests to the run itself.
export default [js.configs.recommended, { rules: { "no-undef": "off", eqeqeq: "error", "prefer-const": "error" } }];
