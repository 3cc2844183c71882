/** Reads the oplog, or a slice of it, as a whole: what each name held in the base, and what has become of each file. It changes nothing. */
import { isFile } from '../../../base/attributes.js';
import { pushTo } from '../../../base/maps.js';
import {
  changesContent,
  changesNothing,
  entriesOf,
  type Entry,
  refOf,
  sameEntry,
  subjectsOf,
} from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, serverSizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { isNewVersion } from '../write/saves.js';

export interface NameHistory {
  entry: Entry;
  /** The node that the first operation expects there, or `MISSING`. */
  base: number;
  /** The operations that change the name, in order. */
  rows: OplogRow[];
}

/** What has become, here, of one file of the base. */
export interface FileChange {
  /** The file's name in the base. */
  entry: Entry;
  original: CachedNode;
  /** The original, or the new file that a save has put under its name. Undefined if the file has been removed. */
  current: CachedNode | undefined;
  /** The name of `current`. */
  place: Entry;
  /** How many names the original had in the base. */
  links: number;
  /** The work changes several of the original's names, so the file is judged by its inode alone. */
  isTangled: boolean;
}

/** The entries that the operation takes from the node and gives to it. */
function stepOf({ operation }: OplogRow, ino: number): { drops?: Entry; adds?: Entry } {
  const [first, second] = entriesOf(operation);
  if (operation.kind === 'rename') return operation.node === ino ? { drops: first, adds: second } : { drops: second };
  return operation.kind === 'remove' ? { drops: first } : { adds: first };
}

export class LocalChanges {
  /** By ref. */
  readonly names = new Map<string, NameHistory>();
  readonly rows: OplogRow[] = [];
  readonly rechecks: OplogRow[] = [];

  readonly #store: Store;
  /** By node: the operations that act on it or replace it. */
  readonly #rows = new Map<number, OplogRow[]>();

  /** `rows` are in oplog order, and have all operations of any node or name of which they have one. */
  constructor(store: Store, rows: Iterable<OplogRow>) {
    this.#store = store;
    for (const row of rows) {
      const { operation } = row;
      if (operation.kind === 'sync') continue;
      this.rows.push(row);
      if (changesNothing(operation)) this.rechecks.push(row);
      else this.#add(row);
    }
  }

  get inos(): Iterable<number> {
    return this.#rows.keys();
  }

  rowsOf(ino: number): readonly OplogRow[] {
    return this.#rows.get(ino) ?? [];
  }

  /** The node that the entry led to in the base. Undefined if that is not known. */
  baseOf(entry: Entry): number | undefined {
    return this.names.get(refOf(entry))?.base ?? this.#store.lookup(entry);
  }

  /** The entry at which the oplog creates the node, if it does. */
  creationOf(ino: number): Entry | undefined {
    const first = this.rowsOf(ino)[0]?.operation;
    return first?.kind === 'create' ? { folder: first.folder, name: first.name } : undefined;
  }

  /** Whether the oplog renames or removes the node. A new folder that only passes through a name must not merge there. */
  leavesItsName(ino: number): boolean {
    return this.rowsOf(ino).some(({ operation }) => operation.kind === 'rename' || operation.kind === 'remove');
  }

  isEdited(ino: number): boolean {
    return this.rowsOf(ino).some(({ operation }) => changesContent(operation));
  }

  onlyAppends(node: CachedNode): boolean {
    return this.rowsOf(node.ino).every(
      ({ operation }) =>
        !changesContent(operation) || (operation.kind === 'write' && operation.offset >= serverSizeOf(node)),
    );
  }

  /** The files of the base that the oplog changes. Removed ones come first, since the rename of another may replace them. */
  files(): FileChange[] {
    const changes = [...this.#rows.keys()].flatMap((ino) => this.changeOf(ino) ?? []);
    const saved = new Set(
      changes.flatMap(({ original, current }) => (current && current !== original ? current.ino : [])),
    );
    const rank = ({ current }: FileChange): number => (current ? 1 : 0);
    return changes.filter(({ original }) => !saved.has(original.ino)).sort((one, other) => rank(one) - rank(other));
  }

  /** Undefined unless the node is a file of the base. */
  changeOf(ino: number): FileChange | undefined {
    const { nodes, entries } = this.#store;
    const original = nodes.get(ino);
    if (!isFile(modeOf(original)) || this.creationOf(ino)) return undefined;
    const { dropped, added } = this.#netNamesOf(ino);
    const older = entries.entriesOf(ino).find((name) => !added.some((each) => sameEntry(each, name)));
    const entry = dropped[0] ?? original.baseEntry ?? older ?? this.#store.entryOf(ino);
    // A lost node no longer knows its count, and has a base entry only if that was its only name.
    const least = original.liveness === 'lost' && !original.baseEntry && dropped.length === 0 ? 2 : 1;
    const links = Math.max(least, original.metadata.attributes.nlink + dropped.length - added.length);
    const isTangled =
      dropped.length > 1 || added.length > dropped.length || (links > 1 && dropped.length > 0 && this.isEdited(ino));
    const stays = isTangled || dropped.length === 0 ? original.liveness !== 'unlinked' : added.length > 0;
    const saved = isTangled || dropped.length === 0 ? undefined : this.#savedAt(entry, ino);
    const kept = isTangled ? older : undefined;
    const place = saved ? entry : (kept ?? added[0] ?? entry);
    return { entry, original, current: saved ?? (stays ? original : undefined), place, links, isTangled };
  }

  #add(row: OplogRow): void {
    const { operation } = row;
    for (const ino of subjectsOf(operation)) pushTo(this.#rows, ino, row);
    for (const [index, entry] of entriesOf(operation).entries()) {
      const isDeparture = operation.kind === 'remove' || operation.kind === 'rename';
      const base = (isDeparture ? subjectsOf(operation)[index] : undefined) ?? MISSING;
      const history = this.names.get(refOf(entry)) ?? { entry, base, rows: [] };
      history.rows.push(row);
      this.names.set(refOf(entry), history);
    }
  }

  /** The names of the base that the operations take from the node, and those that they leave it with. A name can be both. */
  #netNamesOf(ino: number): { dropped: Entry[]; added: Entry[] } {
    const [dropped, added]: [Entry[], Entry[]] = [[], []];
    for (const row of this.rowsOf(ino)) {
      const { drops, adds } = stepOf(row, ino);
      const index = drops ? added.findIndex((each) => sameEntry(each, drops)) : -1;
      if (index >= 0) added.splice(index, 1);
      else if (drops) dropped.push(drops);
      if (adds) added.push(adds);
    }
    return { dropped, added };
  }

  /** The new file that has the original's name. */
  #savedAt(entry: Entry, original: number): CachedNode | undefined {
    const store = this.#store;
    const node = store.nodes.find(store.lookup(entry) ?? MISSING);
    return node && node.ino !== original && isNewVersion(store, node, entry, this.rowsOf(node.ino)) ? node : undefined;
  }
}
