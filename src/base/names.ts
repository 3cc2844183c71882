import { FsError } from './errors.js';

/**
 * A file name or other byte string, held with one character for each byte (Latin-1). Unlike decoded text it loses
 * nothing, and unlike a Buffer it can be compared with === and can index a Map.
 */
export type Name = string & { readonly bytes: unique symbol };

export const MAX_NAME_BYTES = 255;
export const NO_NAME = '' as Name;

export function nameFromBytes(bytes: Buffer, start?: number, end?: number): Name {
  return bytes.toString('latin1', start, end) as Name;
}

export function nameToBytes(name: Name): Buffer {
  return Buffer.from(name, 'latin1');
}

export function nameFromText(text: string): Name {
  return nameFromBytes(Buffer.from(text));
}

/** Formats a name for display. Invalid UTF-8 and control characters are escaped, so it cannot control a terminal. */
export function showName(name: Name): string {
  const text = nameToBytes(name).toString();
  const escape = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return nameFromText(text) === name ? text.replace(/\p{Cc}/gu, escape) : name.replace(/[^ -~]/g, escape);
}

export function isFileName(name: Name): boolean {
  return (
    name !== '' &&
    name !== '.' &&
    name !== '..' &&
    name.length <= MAX_NAME_BYTES &&
    !name.includes('/') &&
    !name.includes('\0')
  );
}

/** Returns the name if it is valid for an entry of a folder, and otherwise throws. */
export function checkName(name: Name): Name {
  if (name.length > MAX_NAME_BYTES) throw new FsError('ENAMETOOLONG');
  if (!isFileName(name)) throw new FsError('EINVAL', `"${showName(name)}" is not a file name`);
  return name;
}

export function splitPath(path: Name): Name[] {
  return path.split('/').filter((part) => part !== '') as Name[];
}

export function joinPath(names: readonly Name[]): Name {
  return names.join('/') as Name;
}

/** A string that stands for an entry of a folder in a Map or a Set. */
export function entryRef(folder: number, name: Name): string {
  return `${folder}/${name}`;
}
