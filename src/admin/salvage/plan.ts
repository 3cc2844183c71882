/** Works out from a cache's rows what its unsent work is: the objects to copy out, and the changes that are not files. */
import { isFile, isFolder, isSymlink } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { joinPath, type Name } from '../../base/names.js';
import { changesContent, type Entry, entriesOf, type Operation } from '../../journal/operations.js';
import { type Extent, NEVER_SHIPPED } from '../../store/extents.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { RawCache, RawNode, RawOperation } from '../../store/raw/raw-cache.js';

/** An object that was created or written here. */
export interface UnsentObject {
  /** From the root of the export. A file with hard links has several. */
  paths: Name[][];
  /** Undefined if its row is damaged. */
  node: RawNode | undefined;
  extents: Extent[];
  /** The ranges that only this cache had. Any other range is as on the server. */
  written: Range[];
}

/** A change that no copied file stands for. `damaged` is a change that cannot be read. */
export interface OtherChange {
  kind: 'removed' | 'renamed' | 'linked' | 'attributes' | 'special' | 'damaged';
  path: Name;
  from?: Name;
}

export interface Plan {
  objects: UnsentObject[];
  changes: OtherChange[];
  /** The oplog and its index are both damaged, so `objects` has every file that was ever written here. */
  isOplogLost: boolean;
}

/** The stand-in for a path that cannot be traced beyond this inode. */
const orphanPath = (ino: number): Name[] => ['lost+found', String(ino)] as Name[];

function groupBy<T>(items: Iterable<T>, groupOf: (item: T) => number | undefined): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const group = groupOf(item);
    if (group === undefined) continue;
    if (!groups.has(group)) groups.set(group, []);
    groups.get(group)?.push(item);
  }
  return groups;
}

/** Finds paths by the cached entries. Where those are damaged, an operation or the node itself may know the name. */
class Paths {
  readonly #cache: RawCache;
  readonly #operations: Map<number, RawOperation[]>;
  readonly #entries: Map<number, Entry[]>;

  constructor(cache: RawCache, operations: Map<number, RawOperation[]>) {
    this.#cache = cache;
    this.#operations = operations;
    this.#entries = groupBy(cache.entries(), ({ ino }) => ino || undefined);
  }

  hasEntry(ino: number): boolean {
    return this.#entries.has(ino);
  }

  allOf(ino: number): Name[][] {
    if (ino === ROOT_INO) return [[]];
    const entries = this.#entriesOf(ino);
    return entries.length > 0 ? entries.map((entry) => this.ofEntry(entry)) : [orphanPath(ino)];
  }

  anyOf(ino: number): Name {
    return joinPath(this.allOf(ino)[0] ?? []);
  }

  ofEntry({ folder, name }: Entry): Name[] {
    const names = [name];
    for (const seen = new Set<number>(); folder !== ROOT_INO;) {
      const [entry] = this.#entriesOf(folder);
      if (!entry || seen.has(folder)) return [...orphanPath(folder), ...names];
      seen.add(folder);
      names.unshift(entry.name);
      folder = entry.folder;
    }
    return names;
  }

  #entriesOf(ino: number): Entry[] {
    const known = this.#entries.get(ino);
    if (known) return known;
    const named = this.#operations.get(ino)?.flatMap(({ operation }) => (operation ? entriesOf(operation) : []));
    const last = named?.at(-1) ?? this.#cache.node(ino)?.lastEntry;
    return last?.name ? [last] : [];
  }
}

function writtenRanges(operations: (Operation | undefined)[], node: RawNode | undefined, isExact: boolean): Range[] {
  const isNew = node?.backingId === '' && !operations.some((operation) => operation?.kind === 'copy');
  if (isNew || !isExact || operations.includes(undefined)) return [{ start: 0, end: Number.MAX_SAFE_INTEGER }];
  return operations.flatMap((operation) =>
    operation?.kind === 'write' ? { start: operation.offset, end: operation.offset + operation.length } : [],
  );
}

function changeFor({ node, operation }: RawOperation, paths: Paths): OtherChange | undefined {
  if (!operation) return { kind: 'damaged', path: paths.anyOf(node) };
  const [path, to] = entriesOf(operation).map((entry) => joinPath(paths.ofEntry(entry)));
  if (operation.kind === 'remove' && path) return { kind: 'removed', path };
  if (operation.kind === 'rename' && to) return { kind: 'renamed', path: to, from: path };
  if (operation.kind === 'link' && path) {
    const from = paths
      .allOf(node)
      .map(joinPath)
      .find((other) => other !== path);
    return { kind: 'linked', path, from };
  }
  const isAttribute = operation.kind === 'change' || operation.kind === 'setXattr';
  return isAttribute ? { kind: 'attributes', path: paths.anyOf(node) } : undefined;
}

/** Without an oplog, only the nodes and extents tell what may be unsent. */
function touchedHere(cache: RawCache): Set<number> {
  const inos = new Set([...cache.inos()].filter((ino) => ino !== ROOT_INO && cache.node(ino)?.backingId === ''));
  for (const { ino, operation } of cache.extents())
    if (operation !== null && operation !== NEVER_SHIPPED) inos.add(ino);
  return inos;
}

/** Unflushed operations count as unsent, since the server may be gone with them. */
export function planSalvage(cache: RawCache): Plan {
  const all = [...cache.unflushed(), ...cache.unsent()];
  const isOplogLost = cache.isDamaged('operations') && cache.isDamaged('operations_by_node');
  const byNode = groupBy(all, ({ node }) => node);
  const paths = new Paths(cache, byNode);
  const created = new Set(all.flatMap(({ node, operation }) => (operation?.kind === 'create' ? node : [])));
  const touched = new Set([...created, ...(isOplogLost ? touchedHere(cache) : [])]);
  for (const { node, operation } of all)
    if (node > ROOT_INO && (!operation || changesContent(operation))) touched.add(node);

  const extents = groupBy(cache.extents(), ({ ino }) => (touched.has(ino) ? ino : undefined));
  const isExact = !isOplogLost && !cache.isDamaged('extents');
  const objects: UnsentObject[] = [];
  const changes: OtherChange[] = [];
  for (const ino of touched) {
    const [node, operations] = [cache.node(ino), byNode.get(ino)?.map(({ operation }) => operation) ?? []];
    if (!paths.hasEntry(ino) && (node?.isUnlinked ?? operations.at(-1)?.kind === 'remove')) continue;
    const creation = operations.find((operation) => operation?.kind === 'create');
    const mode = node?.metadata.attributes.mode ?? creation?.what.mode;
    const written = writtenRanges(operations, node, isExact);
    if (mode !== undefined && !isFile(mode) && !(node && (isFolder(mode) || isSymlink(mode))))
      changes.push({ kind: node ? 'special' : 'damaged', path: paths.anyOf(ino) });
    else objects.push({ paths: paths.allOf(ino), node, extents: extents.get(ino) ?? [], written });
  }

  for (const row of all) {
    // A copied object already has its last names and attributes. Only the loss of an old name is left to say.
    const { kind } = row.operation ?? {};
    const isShown =
      kind && (created.has(row.node) || (touched.has(row.node) && kind !== 'remove' && kind !== 'rename'));
    const change = isShown ? undefined : changeFor(row, paths);
    if (change) changes.push(change);
  }
  const distinct = new Map(changes.map((change) => [JSON.stringify(change), change]));
  return { objects, changes: [...distinct.values()], isOplogLost };
}
