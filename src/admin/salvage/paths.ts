/** The paths of a cache's objects: as the mount showed them last, and as the server still has them. */
import { joinPath, type Name } from '../../base/names.js';
import { type Entry, entriesOf } from '../../journal/operations.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { RawCache, RawOperation } from '../../store/raw/raw-cache.js';
import { groupBy } from '../../base/maps.js';

/** The stand-in for a path that cannot be traced beyond this inode. */
const orphanPath = (ino: number): Name[] => ['lost+found', String(ino)] as Name[];

function trace({ folder, name }: Entry, entryOf: (ino: number) => Entry | undefined): Name[] {
  const names = [name];
  for (const seen = new Set<number>(); folder !== ROOT_INO;) {
    const entry = entryOf(folder);
    if (!entry || seen.has(folder)) return [...orphanPath(folder), ...names];
    seen.add(folder);
    names.unshift(entry.name);
    folder = entry.folder;
  }
  return names;
}

export class Paths {
  readonly #cache: RawCache;
  readonly #entries: Map<number, Entry[]>;
  /** For each node, the entries that the operations have given it or taken from it, in order. */
  readonly #history = new Map<number, Entry[]>();

  constructor(cache: RawCache, operations: RawOperation[]) {
    this.#cache = cache;
    this.#entries = groupBy(cache.entries(), ({ ino }) => ino || undefined);
    const note = (ino: number, entries: Entry[]): unknown =>
      this.#history.get(ino)?.push(...entries) ?? this.#history.set(ino, entries);
    for (const { node, operation } of operations) {
      if (operation && operation.kind !== 'link') note(node, entriesOf(operation));
      if (operation?.kind === 'rename' && operation.replaced) note(operation.replaced, entriesOf(operation).slice(1));
    }
  }

  hasEntry(ino: number): boolean {
    return this.#entries.has(ino);
  }

  /** The cached entries. Where those are damaged, an operation or the node itself may know the name. */
  entriesOf(ino: number): Entry[] {
    const last = (): Entry | undefined => this.#history.get(ino)?.at(-1) ?? this.#cache.node(ino)?.lastEntry;
    return this.#entries.get(ino) ?? [last()].filter((entry): entry is Entry => Boolean(entry?.name));
  }

  allOf(ino: number): Name[][] {
    if (ino === ROOT_INO) return [[]];
    const entries = this.entriesOf(ino);
    return entries.length > 0 ? entries.map((entry) => this.ofEntry(entry)) : [orphanPath(ino)];
  }

  ofEntry(entry: Entry): Name[] {
    return trace(entry, (ino) => this.entriesOf(ino)[0]);
  }

  /** Where the entry is before any unsent rename of the folders above it. */
  ofEntryOnServer(entry: Entry): Name {
    return joinPath(trace(entry, (ino) => this.#firstEntryOf(ino)));
  }

  onServer(ino: number): Name {
    if (ino <= ROOT_INO) return joinPath([]);
    const entry = this.#firstEntryOf(ino);
    return entry ? this.ofEntryOnServer(entry) : joinPath(orphanPath(ino));
  }

  /** The folders above the nodes, without the root. */
  foldersAbove(inos: number[]): Set<number> {
    const parentsOf = (ino: number): number[] =>
      this.entriesOf(ino).flatMap(({ folder }) => (folder === ROOT_INO ? [] : folder));
    const folders = new Set(inos.flatMap(parentsOf));
    for (const folder of folders) for (const parent of parentsOf(folder)) folders.add(parent);
    return folders;
  }

  #firstEntryOf(ino: number): Entry | undefined {
    return this.#history.get(ino)?.[0] ?? this.entriesOf(ino)[0];
  }
}
