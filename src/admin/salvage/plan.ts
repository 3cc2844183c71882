/** Works out from a cache's rows what its unsent work is: the objects to copy out, and the changes that are not files. */
import { isFile, isFolder, isSymlink } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { entryRef, joinPath, type Name } from '../../base/names.js';
import { changesContent, type Entry, type Operation } from '../../journal/operations.js';
import { type Extent, NEVER_SHIPPED } from '../../store/extents.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { RawCache, RawNode } from '../../store/raw/raw-cache.js';
import { type OtherChange, otherChanges } from './changes.js';
import { groupBy } from '../../base/maps.js';
import { Paths } from './paths.js';

/** An object that was created or written here. */
export interface UnsentObject {
  ino: number;
  /** From the root of the export. A file with hard links has several. */
  paths: Name[][];
  /** Undefined if its row is damaged. */
  node: RawNode | undefined;
  extents: Extent[];
  /** The ranges that only this cache had. Any other range is as on the server. */
  written: Range[];
}

export interface Plan {
  objects: UnsentObject[];
  /** The unchanged folders above the objects. */
  parents: Pick<UnsentObject, 'paths' | 'node'>[];
  changes: OtherChange[];
  /** The oplog and its index are both damaged, so `objects` has every file that was ever written here. */
  isOplogLost: boolean;
}

function writtenRanges(operations: (Operation | undefined)[], node: RawNode | undefined, isExact: boolean): Range[] {
  const isNew = node?.backingId === '' && !operations.some((operation) => operation?.kind === 'copy');
  if (isNew || !isExact || operations.includes(undefined)) return [{ start: 0, end: Number.MAX_SAFE_INTEGER }];
  return operations.flatMap((operation) =>
    operation?.kind === 'write' ? { start: operation.offset, end: operation.offset + operation.length } : [],
  );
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
  const unsent = cache.unsent();
  const all = [...cache.unflushed(), ...unsent];
  const unsentByNode = groupBy(unsent, ({ node }) => node);
  const isOplogLost = cache.isDamaged('operations') && cache.isDamaged('operations_by_node');
  const byNode = groupBy(all, ({ node }) => node);
  const paths = new Paths(cache, all);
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
    // The cache may have dropped the bytes of an applied write, since the server has them.
    const written = writtenRanges(unsentByNode.get(ino)?.map(({ operation }) => operation) ?? [], node, isExact);
    if (mode !== undefined && !isFile(mode) && !(node && (isFolder(mode) || isSymlink(mode))))
      changes.push({ kind: node ? 'special' : 'damaged', path: joinPath(paths.allOf(ino)[0] ?? []) });
    else objects.push({ ino, paths: paths.allOf(ino), node, extents: extents.get(ino) ?? [], written });
  }

  const isFileNode = (ino: number): boolean => isFile(cache.node(ino)?.metadata.attributes.mode ?? 0);
  const copiedFiles = new Set(
    objects
      .flatMap(({ ino }) => (isFileNode(ino) ? paths.entriesOf(ino) : []))
      .map(({ folder, name }) => entryRef(folder, name)),
  );
  const overwrites = ({ folder, name }: Entry, ino: number): boolean =>
    copiedFiles.has(entryRef(folder, name)) && isFileNode(ino);
  changes.push(...otherChanges(all, paths, { created, touched, overwrites }));
  const parents = [...paths.foldersAbove(objects.map(({ ino }) => ino))]
    .filter((ino) => !touched.has(ino))
    .map((ino) => ({ paths: paths.allOf(ino), node: cache.node(ino) }));
  return { objects, parents, changes, isOplogLost };
}
