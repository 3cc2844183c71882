/** The net effect of unsent operations on what the server already has: the part of the work that no copied file shows. */
import { isAclName, parseAcl, showAcl } from '../../base/acl.js';
import { PERMISSION_BITS } from '../../base/attributes.js';
import { entryRef, joinPath, type Name, nameFromBytes, showName } from '../../base/names.js';
import type { Entry, Operation } from '../../journal/operations.js';
import type { RawOperation } from '../../store/raw/raw-cache.js';
import type { Paths } from './paths.js';

/** `damaged` is a change that cannot be read, and `special` a new device, fifo or socket. */
export interface OtherChange {
  kind: 'removed' | 'renamed' | 'linked' | 'attributes' | 'special' | 'damaged';
  /** As the server has it. For a new object, as the mount had it. */
  path: Name;
  /** The new name of a rename or link, as the mount had it. */
  newPath?: Name;
  /** For `attributes`: the new values. */
  values?: Record<string, string>;
}

interface Names {
  lost: Map<string, Entry>;
  gained: Map<string, Entry>;
}

/** For each node, the names that it has lost and gained in the end. */
function netNames(operations: RawOperation[]): Map<number, Names> {
  const all = new Map<number, Names>();
  const note = (ino: number, { folder, name }: Entry, how: keyof Names): void => {
    const names = all.get(ino) ?? { lost: new Map<string, Entry>(), gained: new Map<string, Entry>() };
    const ref = entryRef(folder, name);
    if (!names[how === 'lost' ? 'gained' : 'lost'].delete(ref)) names[how].set(ref, { folder, name });
    all.set(ino, names);
  };
  for (const { node, operation } of operations) {
    if (operation?.kind === 'link') note(node, operation, 'gained');
    if (operation?.kind === 'remove' || operation?.kind === 'rename') note(node, operation, 'lost');
    if (operation?.kind !== 'rename') continue;
    const to = { folder: operation.toFolder, name: operation.toName };
    note(node, to, 'gained');
    if (operation.replaced) note(operation.replaced, to, 'lost');
  }
  return all;
}

function valuesOf(operation: Operation | undefined): [string, string][] {
  if (operation?.kind === 'setXattr' && isAclName(operation.name)) {
    const acl = operation.value && parseAcl(operation.value);
    return [[operation.name, acl ? showAcl(acl) : 'removed']];
  }
  if (operation?.kind === 'setXattr')
    return [[showName(operation.name), operation.value ? `"${showName(nameFromBytes(operation.value))}"` : 'removed']];
  if (operation?.kind !== 'change') return [];
  const { mode, uid, gid, atime, mtime } = operation.changes;
  const seconds = (time: bigint | undefined): string | undefined =>
    time === undefined ? time : `@${time / 1_000_000_000n}`;
  const octal = mode === undefined ? mode : (mode & PERMISSION_BITS).toString(8);
  const values = {
    mode: octal,
    uid: uid?.toString(),
    gid: gid?.toString(),
    atime: seconds(atime),
    mtime: seconds(mtime),
  };
  return Object.entries(values).filter((pair): pair is [string, string] => pair[1] !== undefined);
}

export interface Copied {
  /** Nodes that the server does not have at all. */
  created: ReadonlySet<number>;
  /** Nodes that are copied, with their last attributes and all their names. */
  touched: ReadonlySet<number>;
  /** Whether copying the files back replaces that node at that entry anyway. */
  overwrites: (entry: Entry, ino: number) => boolean;
}

export function otherChanges(
  operations: RawOperation[],
  paths: Paths,
  { created, touched, overwrites }: Copied,
): OtherChange[] {
  const changes: OtherChange[] = [];
  for (const [ino, names] of netNames(operations)) {
    if (created.has(ino)) continue;
    const gained = [...names.gained.values()].map((entry) => joinPath(paths.ofEntry(entry)));
    for (const entry of names.lost.values()) {
      const [path, newPath] = [paths.ofEntryOnServer(entry), gained.shift()];
      if (newPath) changes.push({ kind: 'renamed', path, newPath });
      else if (!overwrites(entry, ino)) changes.push({ kind: 'removed', path });
    }
    for (const newPath of gained) changes.push({ kind: 'linked', path: paths.onServer(ino), newPath });
  }
  const attributes = new Map<number, Record<string, string>>();
  for (const { node, operation } of operations) {
    const values = touched.has(node) ? [] : valuesOf(operation);
    if (values.length > 0) attributes.set(node, { ...attributes.get(node), ...Object.fromEntries(values) });
  }
  for (const [ino, values] of attributes) changes.push({ kind: 'attributes', path: paths.onServer(ino), values });
  for (const ino of new Set(operations.flatMap(({ node, operation }) => (operation ? [] : node))))
    changes.push({ kind: 'damaged', path: paths.onServer(ino) });
  return changes;
}
