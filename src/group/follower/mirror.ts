/** Keeps a follower's folder equal to its catalog: it applies entries, and undoes what anyone else does there. Call one method at a time. */
import { isFile, isFolder } from '../../base/attributes.js';
import { type Clock, MS_IN_NS, sleep } from '../../base/clock.js';
import type { Statement } from '../../base/database.js';
import { unless } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { entryRef, type Name } from '../../base/names.js';
import { ROOT_ID } from '../../controller/state/catalog.js';
import type { Entry } from '../../journal/operations.js';
import type { Tree, TreeFile } from '../../tree/tree.js';
import { CONTENT_KINDS, type FrameOf } from '../state/entries.js';
import type { MemberState } from '../state/member-state.js';
import { LocalObjects } from './local-objects.js';
import { Names, type Plan } from './names.js';
import type { SetAside } from './set-aside.js';
import { zeroRange } from './zeros.js';

/** Long work lets the event loop run after this many items. */
const ITEMS_PER_TURN = 128;
const MAX_TOUCHED = 2048;
const MAX_SUSPECTS = 100_000;
/** File times come from a coarse clock, and a change reaches the catalog a moment after the file. */
const RACY_MS = 2000;

type Changes = Omit<FrameOf<'changes'>, 'kind'>;

export interface MirrorParts {
  tree: Tree;
  state: MemberState;
  setAside: SetAside;
  clock: Clock;
  log: Log;
}

export class Mirror {
  readonly objects: LocalObjects;
  readonly names: Names;

  readonly #parts: MirrorParts;
  readonly #onStep: () => void;
  readonly #statements = new Map<string, Statement>();
  /** By ref: the entries that events have named. An empty name stands for the folder. */
  readonly #suspects = new Map<string, Entry>();
  #items = 0;
  #uncommitted = 0;
  #needsSurvey = true;

  /** `onStep` is called as long work advances. It may throw to end that work. */
  constructor(parts: MirrorParts, onStep: () => void) {
    this.#onStep = onStep;
    const { tree, state, setAside, log } = (this.#parts = parts);
    this.objects = new LocalObjects(tree, state, setAside);
    this.names = new Names(tree, state, this.objects, setAside, log);
  }

  /** Whether the folder may differ from the catalog in ways that no event will tell of. */
  get needsSurvey(): boolean {
    return this.#needsSurvey;
  }

  requestSurvey(): void {
    this.#needsSurvey = true;
  }

  get hasSuspects(): boolean {
    this.#collectEvents();
    return this.#suspects.size > 0;
  }

  /** Applies the next entry. Resolves to whether it changes the keys. */
  async apply(index: number): Promise<boolean> {
    const { state } = this.#parts;
    const changes = this.#changesOf(index);
    const [created, removed] = [new Set(changes.created), new Set(changes.removed)];
    const plan = { created, removed, absent: this.#absentOf(index, changes) };
    state.database.begin();
    for (const { folder: id, name, id: wanted } of changes.entries) {
      const folder = created.has(id) || removed.has(id) ? undefined : await this.#findOrMiss(id);
      if (folder) await this.names.clear(folder, name, wanted || undefined, plan);
      await this.#next();
    }
    this.#updateState(index, changes, plan.absent);
    for (const id of created) await this.names.createNameless(id);
    const depthOf = ({ folder }: Entry): number => this.objects.pathOf(folder)?.length ?? 0;
    const filled = changes.entries.filter(({ id }) => id !== 0).map((entry) => ({ ...entry, depth: depthOf(entry) }));
    await this.#placeAll(
      filled.sort((one, other) => one.depth - other.depth),
      plan,
    );
    await this.#writeContents(index);
    await this.#touchAll(changes.changed);
    await this.objects.finish();
    state.database.commit();
    return changes.hasKeys;
  }

  /** Puts right the entries that events have named. Most are the follower's own, and are found to be right. */
  async checkSuspects(): Promise<void> {
    const { state } = this.#parts;
    const suspects = [...this.#suspects.values()];
    this.#suspects.clear();
    state.database.begin();
    const pass = this.#newPass({});
    const [folders, displaced] = [new Set<number>(), [] as Entry[]];
    for (const { folder: id, name } of suspects) {
      const folder = await this.objects.find(id);
      if (!folder) displaced.push({ folder: id, name });
      if (folder && !folders.has(id)) await this.#checkFolder(id);
      folders.add(id);
      if (folder && name !== '') await pass.check(id, [name]);
      await this.#next();
    }
    await pass.end();
    state.database.commit();
    // Someone may have edited a folder and then moved it. Its names can be checked only now that it is back.
    let hasReturned = false;
    for (const entry of displaced) {
      if (!(await this.objects.find(entry.folder))) continue;
      this.#suspects.set(entryRef(entry.folder, entry.name), entry);
      hasReturned = true;
      this.objects.closeSome();
    }
    this.objects.closeAll();
    if (hasReturned) await this.checkSuspects();
  }

  /** Has `checkSuspects` look at all of a folder. */
  async suspectFolder(id: number): Promise<void> {
    for (const name of ['' as Name, ...(await this.#namesOf(id))])
      this.#suspects.set(entryRef(id, name), { folder: id, name });
    this.objects.closeAll();
  }

  /** Compares the whole folder with the catalog. After a crash, it also applies the entries that may be half applied. */
  async survey(): Promise<void> {
    const { state, tree } = this.#parts;
    const { led, redoAfter } = state.membership;
    this.#needsSurvey = false;
    tree.watcher.take();
    this.#suspects.clear();
    state.database.begin();
    const redo = redoAfter === undefined ? undefined : await this.#redoState(redoAfter);
    const uniqueFrom = led?.mayHaveOwn ? BigInt(Math.floor(led.settledMs - RACY_MS)) * MS_IN_NS : undefined;
    const unique = new Map<number, string>();
    const pass = this.#newPass({
      created: redo?.created,
      isOriginal: led !== undefined,
      onFound({ id, backingId }, { attributes }) {
        if (uniqueFrom === undefined || attributes.ctime < uniqueFrom || !isFile(attributes.mode)) return;
        unique.set(id, backingId);
      },
    });
    await this.objects.touch(await this.objects.root());
    await pass.end(ROOT_ID);
    for (let index = (redoAfter ?? Infinity) + 1; index <= state.membership.applied.index; index++)
      await this.#writeContents(index);
    await this.#touchAll([...this.objects.interrupted]);
    await this.objects.finish();
    this.objects.noteInterrupted(new Set());
    for (const [id, key] of unique) {
      state.copies.distrust(key);
      state.wanted.add(id, 'wrong');
    }
    state.database.commit();
  }

  /** Gives a file that has been fetched its names. Call it within a transaction. */
  async placeNew(id: number): Promise<void> {
    const pass = this.#newPass({});
    for (const { folder, name } of this.#parts.state.catalog.entriesOf(id)) await pass.check(folder, [name]);
    await this.#placeAll(pass.missing, {}, false);
  }

  close(): void {
    this.objects.closeAll();
    for (const node of this.objects.nameless.values()) node.close();
    this.objects.nameless.clear();
  }

  /** `end` goes through the folders that `check` has found in a new place, or through all from `top` down, and then fills the names. */
  #newPass(given: Plan): {
    missing: Entry[];
    check(id: number, names: Name[]): Promise<void>;
    end(top?: number): Promise<void>;
  } {
    const { state, tree } = this.#parts;
    const [missing, folders] = [[] as Entry[], new Set<number>()];
    let isWhole = false;
    const plan: Plan = {
      ...given,
      onFound: (object, stat) => {
        given.onFound?.(object, stat);
        // A folder that has no watch has just been adopted.
        const isWanted = isFolder(stat.attributes.mode) && (isWhole || !tree.watcher.isWatching(object.id));
        if (isWanted) folders.add(object.id);
      },
    };
    const check = async (id: number, names: Name[]): Promise<void> => {
      for (const name of names) {
        const [folder, wanted] = [await this.objects.find(id), state.catalog.entry(id, name)];
        const isRight = !folder || (await this.names.clear(folder, name, wanted, plan));
        if (!isRight && wanted !== undefined) missing.push({ folder: id, name });
        await this.#next();
      }
    };
    const end = async (top?: number): Promise<void> => {
      isWhole = top !== undefined;
      if (top !== undefined) folders.add(top);
      for (const id of folders) {
        const folder = await this.objects.find(id);
        if (folder) this.names.watch(folder);
        await check(id, await this.#namesOf(id));
        await this.#commitSometimes();
      }
      await this.#placeAll(missing, given);
      await this.objects.finish();
    };
    return { missing, check, end };
  }

  async #checkFolder(id: number): Promise<void> {
    const [folder, object] = [await this.objects.find(id), this.#parts.state.catalog.get(id)];
    if (folder && object && !this.objects.isIntact(object, await folder.node.stat())) await this.objects.touch(folder);
  }

  async #namesOf(id: number): Promise<Name[]> {
    const folder = await this.objects.find(id);
    const found = folder && (await unless(['EACCES'], folder.node.names()));
    const known = this.#parts.state.catalog.entries(id).map(({ name }) => name);
    return found ? [...new Set([...found, ...known])].sort() : [];
  }

  async #placeAll(entries: Entry[], plan: Plan, dropsParked = true): Promise<void> {
    // A folder that is missing or parked is placed before the names that `place` returns for it.
    for (let round = entries; round.length > 0;) {
      const inside: Entry[][] = [];
      for (const { folder: id, name } of round) {
        const folder = await this.#findOrMiss(id);
        if (folder) inside.push(await this.names.place(folder, name, plan));
        await this.#next();
        // An entry of the log is applied in one transaction.
        if (!plan.removed) await this.#commitSometimes();
      }
      round = inside.flat();
    }
    if (dropsParked) await this.names.dropParked(plan);
  }

  async #touchAll(ids: number[]): Promise<void> {
    const { state } = this.#parts;
    for (const id of ids) {
      const found = await this.#findOrMiss(id);
      if (found) await this.objects.touch(found);
      // The copy may turn up with its earlier attributes and bytes.
      else if (this.#needsSurvey && state.catalog.isNamed(id) && !state.wanted.get(id)?.isNew)
        state.wanted.add(id, 'wrong');
      await this.#next();
    }
  }

  async #writeContents(index: number): Promise<void> {
    let open: { id: number; file: TreeFile | undefined } | undefined;
    try {
      for (const content of this.#parts.state.log.framesOf(index, CONTENT_KINDS)) {
        if (open?.id !== content.id) {
          open?.file?.close();
          open = undefined;
          const found = await this.#findOrMiss(content.id);
          open = { id: content.id, file: found && (await this.objects.openForWriting(found)) };
        }
        if (content.kind === 'size') await open.file?.truncate(content.size);
        else if (content.kind === 'bytes') await open.file?.write(content.offset, content.data);
        else if (open.file) await zeroRange(open.file, content);
        await this.#next(content.kind === 'bytes' ? Math.ceil(content.data.length / 32_768) : 1);
      }
    } finally {
      open?.file?.close();
    }
  }

  /** A copy that should be there and is not has been moved or removed by someone else, and a survey must find out. */
  async #findOrMiss(id: number): ReturnType<LocalObjects['find']> {
    const found = await this.objects.find(id);
    if (!found && this.objects.pathOf(id) && !this.#parts.state.wanted.get(id)?.isNew) this.#needsSurvey = true;
    return found;
  }

  #changesOf(index: number): Changes {
    const frames = [...this.#parts.state.log.framesOf(index, ['changes'])];
    return {
      entries: frames.flatMap(({ entries }) => entries),
      changed: frames.flatMap(({ changed }) => changed),
      created: frames.flatMap(({ created }) => created),
      removed: frames.flatMap(({ removed }) => removed),
      owed: frames.flatMap(({ owed }) => owed),
      rekeyed: frames.flatMap(({ rekeyed }) => rekeyed),
      hasKeys: frames.some(({ hasKeys }) => hasKeys),
    };
  }

  /** The new files of which the entry has no bytes. */
  #absentOf(index: number, { created, owed }: Changes): Set<number> {
    if (owed.length === 0) return new Set();
    const present = new Set([...this.#parts.state.log.framesOf(index, ['size'])].map(({ id }) => id));
    const isCreated = new Set(created);
    return new Set(owed.filter((id) => isCreated.has(id) && !present.has(id)));
  }

  #updateState(index: number, changes: Changes, absent: ReadonlySet<number>): void {
    const { state } = this.#parts;
    const { catalog, copies, database, log, wanted } = state;
    for (const object of changes.removed.flatMap((id) => catalog.get(id) ?? [])) this.names.forget(object);
    for (const { from, to } of changes.rekeyed) {
      const copy = copies.withKey(from);
      if (copy) copies.set({ ...copy, key: to });
    }
    for (const { texts, runs } of log.framesOf(index, ['statements'])) {
      const statements = texts.map((sql) => {
        if (!this.#statements.has(sql)) this.#statements.set(sql, database.prepare(sql));
        return this.#statements.get(sql) as Statement;
      });
      for (const { sql, values } of runs) (statements[sql] as Statement).run(...values);
    }
    catalog.forgetRows([...changes.changed, ...changes.removed]);
    for (const object of changes.owed.flatMap((id) => catalog.get(id) ?? [])) {
      // A file without a name is not fetched, so its copy would be out of date.
      this.names.letGo(object);
      wanted.add(object.id, 'owed', { since: index, isNew: absent.has(object.id) });
    }
    state.update({ applied: { term: log.termAt(index) as number, index } });
  }

  /** Takes the state to the end of the log, and notes what the entries since `after` may have left half done. */
  async #redoState(after: number): Promise<{ created: Set<number> }> {
    const { state } = this.#parts;
    const [created, interrupted] = [new Set<number>(), new Set<number>()];
    for (let index = after + 1, last = await state.log.sync(); index <= last; index++) {
      const changes = this.#changesOf(index);
      const absent = this.#absentOf(index, changes);
      if (index > state.membership.applied.index) this.#updateState(index, changes, absent);
      for (const id of changes.created) if (!absent.has(id)) created.add(id);
      for (const id of [...changes.changed, ...changes.entries.flatMap(({ folder, id }) => [folder, id])])
        interrupted.add(id);
      await this.#next();
    }
    this.objects.noteInterrupted(interrupted);
    return { created };
  }

  #collectEvents(): void {
    const { events, lost } = this.#parts.tree.watcher.take();
    for (const { folder, name } of events) this.#suspects.set(entryRef(folder, name), { folder, name });
    if (!lost && this.#suspects.size < MAX_SUSPECTS) return;
    this.#suspects.clear();
    this.#needsSurvey = true;
  }

  async #commitSometimes(): Promise<void> {
    const { database } = this.#parts.state;
    if (this.objects.touchedCount < MAX_TOUCHED && ++this.#uncommitted < MAX_TOUCHED) return;
    this.#uncommitted = 0;
    await this.objects.finish();
    database.commit();
    database.begin();
  }

  async #next(items = 1): Promise<void> {
    this.objects.closeSome();
    if ((this.#items += items) < ITEMS_PER_TURN) return;
    this.#items = 0;
    this.#collectEvents();
    await sleep(this.#parts.clock, 0);
    this.#onStep();
  }
}
