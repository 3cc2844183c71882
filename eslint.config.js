import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

const WRITABLE_FIELD = {
  selector:
    'ClassBody :matches(PropertyDefinition, TSParameterProperty)[readonly!=true]' +
    '[key.type!="PrivateIdentifier"][accessibility!="private"]',
  message: 'Only an object sets its own fields: make this readonly, or private behind a getter or a method',
};

export default typescript.config(
  { ignores: ['dist', '.tap', 'native-deps/build', 'release'] },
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
      'no-restricted-syntax': ['error', WRITABLE_FIELD],
      // An interface that may wait is also implemented by things that never do.
      '@typescript-eslint/require-await': 'off',
    },
  },
);
