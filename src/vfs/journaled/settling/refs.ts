/**
 * Settles a repository's refs one by one, by value, where packing has moved them between files. Their `packed-refs` stays,
 * and each ref that has a new value here becomes a loose file.
 */
import { type Name, showName } from '../../../base/names.js';
import { idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import type { CachedNode } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import { LooseRefs, WHOLE } from './loose-refs.js';
import { NO_VALUE, type OurRef, PACKED_REFS, type RepositoryFile, type TheirRef } from './ref-values.js';
import { adoptNew, recreate, releaseOriginal, type Tools } from './versions.js';

export type Ref = OurRef & TheirRef;

export interface RefTools extends Tools {
  context: Context;
  merger: Merger;
}

export class RefSettlement {
  /** The nodes that have been dealt with. */
  readonly settled: number[] = [];
  /** Our files that must get conflict names. */
  readonly conflicting: RepositoryFile[] = [];

  readonly #tools: RefTools;
  readonly #repository: number;
  readonly #packed: RepositoryFile;
  /** By ref. */
  readonly #logs = new Map<string, RepositoryFile[]>();

  constructor(tools: RefTools, repository: number, state: RepositoryFile[]) {
    this.#tools = tools;
    this.#repository = repository;
    this.#packed = state.find(({ path }) => path === PACKED_REFS) as RepositoryFile;
    for (const file of state.filter(({ path }) => path.startsWith('logs/refs/'))) {
      const ref = file.path.slice('logs/'.length);
      this.#logs.set(ref, [...(this.#logs.get(ref) ?? []), file]);
    }
  }

  run(refs: Ref[]): void {
    this.#tools.revision.begin();
    for (const ref of refs) {
      if (ref.ours === ref.base) ref.files.forEach((file) => this.#drop(file));
      else if (ref.ours === NO_VALUE) this.#delete(ref);
      else if (ref.ours === ref.theirs) ref.files.forEach((file) => this.#drop(file));
      else if (ref.theirs === ref.base && (!ref.loose || this.#hasBaseFile(ref))) this.#apply(ref);
      else this.conflicting.push(this.#looseFileOf(ref), ...this.#takeLogs(ref).filter((log) => log.isChangedHere));
    }
    for (const log of [...this.#logs.values()].flat().filter(({ isChangedThere }) => isChangedThere)) {
      if (log.isChangedHere) this.conflicting.push(log);
      else this.#drop(log);
    }
    this.#drop(this.#packed);
  }

  #hasBaseFile({ files }: Ref): boolean {
    return files.some(({ base, theirs }) => base && theirs && this.#tools.remote.comparer.hasBase(base, theirs));
  }

  #takeLogs({ name }: Ref): RepositoryFile[] {
    const logs = this.#logs.get(name) ?? [];
    this.#logs.delete(name);
    return logs;
  }

  #looseFileOf({ name, files, ours: value, loose }: Ref): RepositoryFile {
    const { context } = this.#tools;
    const { entry, ours } =
      files.find((file) => file.ours) ??
      new LooseRefs(context, this.#tools, this.#repository, this.#packed.ours as CachedNode).make(name, value);
    const base = files.find((file) => file.base)?.base;
    return { path: name, entry, base, ours, theirs: loose, isChangedHere: true, isChangedThere: true };
  }

  #apply(ref: Ref): void {
    const { store, revision, rewriter } = this.#tools;
    // The rules for files deal with a loose file that replaces another.
    if (ref.loose && ref.files.some(({ ours }) => ours)) return;
    const { entry, base, ours, theirs } = this.#looseFileOf(ref);
    const { ino } = ours as CachedNode;
    const isInSameFolder = ref.files.some((file) => file.base && file.entry.folder === entry.folder);
    if (base && base.ino !== ino && (!theirs || isInSameFolder)) {
      revision.revert(base.ino);
      if (theirs) {
        if (idOf(theirs) !== base.id || theirs.state.dataVersion !== base.dataVersion)
          revision.bind(base.ino, theirs, true);
        // `recreate` keeps this replacement, so the ref is never missing on the server.
        const [from, to] = [rewriter.freeConflictEntry(entry), { toFolder: entry.folder, toName: entry.name }];
        store.oplog.append({ kind: 'rename', node: ino, ...from, ...to, replaced: base.ino });
      }
    }
    revision.detachTemporary(ino);
    recreate(this.#tools, ino, entry, entry, WHOLE);
    this.settled.push(base?.ino ?? MISSING, ino);
  }

  #delete(ref: Ref): void {
    if (ref.theirs === NO_VALUE || (!ref.isPacked && ref.theirs === ref.base && this.#hasBaseFile(ref))) return;
    for (const file of [...ref.files, ...this.#takeLogs(ref)]) this.#drop(file);
    const how = ref.theirs === ref.base ? 'packed' : 'changed';
    const detail = `${showName(ref.name as Name)} was deleted here, but stays: it is ${how} on the server`;
    this.#tools.recorder.record('undone', this.#repository, this.#packed.entry, detail);
  }

  /** Leaves the name as the server has it. */
  #drop({ entry, base, ours, theirs }: RepositoryFile): void {
    const { store, local, revision, merger } = this.#tools;
    const isInPlace = ours?.ino === base?.ino;
    if (isInPlace && !(ours && local.isEdited(ours.ino))) return;
    revision.touch(entry);
    if (base && isInPlace) revision.cancel(base.ino);
    else if (base) releaseOriginal(this.#tools, base, false);
    this.settled.push(base?.ino ?? MISSING, ours?.ino ?? MISSING);
    if (!ours) return;
    // Our node would take the place of any other that stands for their file, and cancel the work on that one.
    const other = theirs ? store.nodes.withId(idOf(theirs)) : undefined;
    const isSpokenFor =
      other && other.ino !== ours.ino && other.ino !== base?.ino && store.oplog.index.countOnNode(other.ino) > 0;
    if (theirs && !isSpokenFor) {
      if (isInPlace) return revision.bind(ours.ino, theirs, false);
      return adoptNew(this.#tools, ours, theirs, theirs.state.attributes.mode, false, ours);
    }
    if (!isInPlace) revision.withdraw(ours.ino);
    merger.setEntry(entry, MISSING);
    merger.lose(store.nodes.get(ours.ino));
  }
}
