/** Records conflicts for the user, with what it takes to resolve them. Call every method within a transaction. */
import { isFolder } from '../../../base/attributes.js';
import { type Name, NO_NAME, showName } from '../../../base/names.js';
import { changesContent, type Entry, entriesOf } from '../../../journal/operations.js';
import type { ObjectRecord } from '../../../journal/records.js';
import {
  type Conflict,
  type ConflictFacts,
  type ConflictKind,
  fullDetail,
  type SetMember,
} from '../../../store/conflicts.js';
import { MISSING } from '../../../store/entries.js';
import { modeOf, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import { repositoryOf } from '../../cache/file-sets.js';

/** What stands in for the missing parts of a partial version. */
export const FILLED_IN = {
  fromTheirs: "parts that were never cached here are from the server's version, or zeros beyond its end",
  withZeros: 'parts that were never cached here are zeros',
} as const;

export interface Particulars {
  copyName?: Name;
  filledIn?: string;
  /** The record of the server's version. */
  theirs?: ObjectRecord | null;
  /** The content that both versions began with. */
  base?: Buffer;
  members?: SetMember[];
}

const msOf = (time: bigint): number => Number(time / 1_000_000n);

export class ConflictRecorder {
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
  }

  record(
    kind: ConflictKind,
    ino: number,
    { folder, name }: Entry,
    detail: string,
    particulars: Particulars = {},
  ): void {
    const { store, clock, log } = this.#context;
    const { copyName = NO_NAME, filledIn = '', base } = particulars;
    const facts = this.#factsOf(kind, ino, particulars);
    store.conflicts.add({ kind, ino, folder, name, copyName, detail, filledIn, timeMs: clock.now(), facts }, base);
    log.warn({ kind, name: showName(name), detail: fullDetail(detail, filledIn) }, 'conflict');
  }

  /** The node has gone to a conflict name, because `taken` is the server's. That replaces what was recorded of either. */
  recordCopy(ino: number, taken: Entry, copyName: Name, particulars: Particulars = {}): void {
    const { conflicts } = this.#context.store;
    const isOfCopy = ({ folder, copyName: earlier, facts }: Conflict): boolean =>
      folder === taken.folder && earlier === taken.name && !facts.members;
    const superseded = [...conflicts.at(taken), ...conflicts.ofNode(ino)].filter(
      (conflict) => conflict.kind !== 'refused' && (conflict.kind !== 'both' || isOfCopy(conflict)),
    );
    for (const { number } of superseded) conflicts.remove(number);
    const name = superseded.find(({ kind }) => kind === 'both')?.name ?? taken.name;
    const filledIn = particulars.filledIn || superseded.find((conflict) => conflict.filledIn !== '')?.filledIn;
    this.record('both', ino, { ...taken, name }, 'changed on both sides', { ...particulars, copyName, filledIn });
  }

  /** The file has been made anew, as `name`, because the server no longer has the version that it was based on there. */
  recordRecreation(ino: number, place: Entry, name: Name, particulars: Particulars): void {
    if (name === place.name)
      this.record('restored', ino, place, 'removed or moved on the server, but changed here', particulars);
    else
      this.record('both', ino, place, 'replaced or removed on the server, but changed here', {
        ...particulars,
        copyName: name,
      });
  }

  /** A folder that is put back within a repository is no conflict, since removing it again would break the repository. */
  recordFolder(ino: number, { lastEntry, name }: { lastEntry: Entry; name: Name }): void {
    const { store } = this.#context;
    if (store.nodes.get(ino).liveness !== 'alive') return;
    if (name === lastEntry.name && repositoryOf(store, lastEntry.folder)) return;
    if (name === lastEntry.name) this.record('restored', ino, lastEntry, 'removed on the server, but added to here');
    else this.record('both', ino, lastEntry, 'replaced on the server, but added to here', { copyName: name });
  }

  /** The source of a copy has gone before the copy was made, and the copy has moved from `entry` to `copyName`. */
  recordPartial(ino: number, entry: Entry, copyName: Name, earlier: Conflict | undefined): void {
    const filledIn = FILLED_IN.withZeros;
    if (!earlier || earlier.facts.members)
      return this.record('both', ino, entry, "the server's version is gone", { copyName, filledIn });
    this.#context.store.conflicts.save({
      ...earlier,
      kind: 'both',
      folder: entry.folder,
      copyName,
      filledIn,
      reported: 0,
    });
  }

  #factsOf(kind: ConflictKind, ino: number, { theirs, members }: Particulars): ConflictFacts {
    const node = this.#context.store.nodes.find(ino);
    const facts: ConflictFacts = { members };
    if (node?.liveness === 'alive') facts.mine = { size: sizeOf(node), timeMs: msOf(node.metadata.attributes.mtime) };
    if (theirs?.state)
      facts.theirs = {
        size: theirs.state.attributes.size,
        timeMs: msOf(theirs.state.attributes.mtime),
        cache: theirs.origin,
        host: theirs.originHost,
      };
    if (!node || members || (kind !== 'both' && kind !== 'restored')) return facts;
    const first = this.#context.store.oplog
      .ofNode(ino)
      .find(({ operation }) => entriesOf(operation).length > 0)?.operation;
    if (first?.kind === 'rename') facts.cameFrom = { folder: first.folder, name: first.name };
    else if (isFolder(modeOf(node))) facts.made = this.#madeBelow(ino, kind);
    return facts;
  }

  /** In a folder that is put back, the files that have only been edited here are about to be made anew too. */
  #madeBelow(folder: number, kind: ConflictKind): number[] {
    const { store } = this.#context;
    return [...store.subtree(folder)].filter((ino) => {
      if (ino === folder || ino === MISSING) return false;
      const operations = store.oplog.ofNode(ino).map(({ operation }) => operation);
      if (operations[0]?.kind === 'create') return true;
      return (
        kind === 'restored' &&
        operations.some(changesContent) &&
        operations.every((each) => entriesOf(each).length === 0)
      );
    });
  }
}
