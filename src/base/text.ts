/** Makes text and paths safe to print: control characters and invalid UTF-8 are escaped. */
import { join } from 'node:path';
import { type Name, nameFromText, showName } from './names.js';

export const showText = (text: string): string => showName(nameFromText(text));

/** The full path of `path`, which is relative to the root of the mount. */
export const showPath = (mountpoint: string, path: Name): string => join(showText(mountpoint), showName(path));
