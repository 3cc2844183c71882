import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** What each folder of src may import. docs/architecture.md gives their jobs. */
const LAYERS = {
  base: [],
  styx: ['base'],
  journal: ['base', 'styx'],
  tree: ['base', 'styx'],
  controller: ['base', 'styx', 'journal', 'tree'],
  store: ['base', 'journal'],
  remote: ['base', 'styx', 'journal', 'tree'],
  vfs: ['base', 'journal', 'store', 'remote'],
  fuse: ['base', 'vfs'],
};

const layering = Object.entries(LAYERS).map(([layer, allowed]) => {
  const forbidden = [...Object.keys(LAYERS), 'cli'].filter((other) => other !== layer && !allowed.includes(other));
  const pattern = {
    regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
    message: `${layer} may import: ${allowed.join(', ') || 'nothing'}`,
  };
  return { files: [`src/${layer}/**`], rules: { 'no-restricted-imports': ['error', { patterns: [pattern] }] } };
});

export default typescript.config(
  { ignores: ['dist', '.tap', 'native-deps/build'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': ['error', { destructuring: 'all' }] },
  },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      // An interface that may wait is also implemented by things that never do.
      '@typescript-eslint/require-await': 'off',
    },
  },
  ...layering,
);
