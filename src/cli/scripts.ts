import { fileURLToPath } from 'node:url';

/** The full path of one of the package's entry points. */
export const scriptPath = (name: 'main' | 'mount-helper' | 'umount-helper'): string =>
  fileURLToPath(new URL(`${name}.js`, import.meta.url));
