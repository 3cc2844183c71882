import { isFolder } from '../../base/attributes.js';
import { unless } from '../../base/errors.js';
import { joinPath, type Name } from '../../base/names.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import type { Change, Changes, WatchRequest } from '../../journal/watch.js';
import type { Context } from '../context.js';
import { CROSSED } from '../state/crossings.js';

const WAIT_MS = 20_000;
const CHANGES_PER_JOB = 1024;
/** If the paths below new folders take more than this, only the folders themselves are reported. */
const MAX_BYTES_BELOW_NEW_FOLDER = MAX_PAYLOAD_BYTES / 4;

type Found = Change & { id: number };

const bytesOf = (changes: Change[]): number => changes.reduce((sum, { path }) => sum + 16 + path.length, 0);

const isAtOrBelow = (path: Name, top: Name | undefined): boolean =>
  top === undefined || path === top || path.startsWith(`${top}/`);

/** Answers watch requests: it reads the journal, and reports the changes below a folder as paths. */
export class WatchHandler {
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Resolves once there are changes to report, or after `WAIT_MS` with no changes and the latest position. */
  async next({ id, position, only }: WatchRequest, signal: AbortSignal): Promise<Changes> {
    const context = this.#context;
    const { state, clock } = context;
    const at = (offset: number, changes: Change[] = [], isLost = false): Changes => ({
      position: { journal: state.journal, offset },
      isLost,
      changes,
    });
    if (!position) await this.#startTracking(id, only);
    const isLost = await context.jobs.run(() => {
      if (!this.#isInScope(id)) return true;
      const since = state.watches.since(id, only) ?? Infinity;
      if (position && (position.offset < since || !state.canReplay(position.journal, position.offset, 0))) return true;
      state.watches.touch(id, only, Math.min(since, state.head), clock.now());
      return false;
    });
    if (!position || isLost) return at(state.head, [], isLost);

    let { offset } = position;
    for (const deadlineMs = clock.now() + WAIT_MS; !signal.aborted && clock.now() < deadlineMs;) {
      const batch = await context.jobs.run(() => this.#readJournal(id, offset, only));
      if (!batch) return at(state.head, [], true);
      ({ offset } = batch);
      if (batch.found.length > 0) return at(offset, await this.#withContents(batch.found));
      if (offset < state.head) continue;
      const wake = (): void => context.jobs.journalAdvanced.notify();
      signal.addEventListener('abort', wake);
      await context.jobs.journalAdvanced.nextWithin(clock, deadlineMs - clock.now());
      signal.removeEventListener('abort', wake);
    }
    return at(offset);
  }

  #isInScope(id: number): boolean {
    return this.#context.scope?.contains(id) !== false;
  }

  async #startTracking(folder: number, only: Name | undefined): Promise<void> {
    const { catalog } = this.#context.state;
    await this.#addToCatalog(folder, only === undefined);
    const named = only && (await this.#context.jobs.run(() => catalog.get(catalog.entry(folder, only) ?? 0)));
    if (named && isFolder(named.metadata.attributes.mode)) await this.#addToCatalog(named.id, true);
  }

  /** Undefined if the folder has been moved out of the scope. */
  #readJournal(top: number, after: number, only: Name | undefined): { found: Found[]; offset: number } | undefined {
    const { state } = this.#context;
    const { catalog } = state;
    if (!this.#isInScope(top) && catalog.get(top)) return undefined;
    const rows = state.changesAfter(after, CHANGES_PER_JOB);
    const found = new Map<Name, Found>();
    let room = MAX_PAYLOAD_BYTES / 2;
    for (const { id, name, offset } of rows) {
      if (name === CROSSED) continue;
      const subject = catalog.get(name === '' ? id : (catalog.entry(id, name) ?? 0));
      const folder = isFolder(subject?.metadata.attributes.mode ?? 0);
      // A change of a folder itself is skipped: its times change with its entries, which are reported separately.
      const entries = name !== '' ? [{ folder: id, name }] : subject && !folder ? catalog.entriesOf(id) : [];
      for (const entry of entries) {
        const path = this.#pathBelow(top, entry.folder, entry.name);
        if (path === undefined || !isAtOrBelow(path, only) || (name === '' && found.has(path))) continue;
        found.delete(path);
        found.set(path, {
          kind: name === '' ? 'changed' : subject ? 'added' : 'removed',
          path,
          isFolder: folder,
          offset,
          id: subject?.id ?? 0,
        });
        room -= 16 + path.length;
      }
      if (room < 0) return { found: [...found.values()], offset };
    }
    return {
      found: [...found.values()],
      offset: rows.length < CHANGES_PER_JOB ? state.head : (rows.at(-1)?.offset ?? after),
    };
  }

  #pathBelow(top: number, folder: number, name: Name): Name | undefined {
    const names = [name];
    for (let id = folder; id !== top;) {
      const entry = this.#context.state.catalog.entryOf(id);
      if (!entry) return undefined;
      names.unshift(entry.name);
      id = entry.folder;
    }
    return joinPath(names);
  }

  /**
   * Adds the contents of each new folder. Whatever was put there before the controller watched it is not in the
   * journal.
   */
  async #withContents(found: Found[]): Promise<Change[]> {
    const reported = new Set(found.map(({ path }) => path));
    const changes: Change[] = [];
    let room = MAX_BYTES_BELOW_NEW_FOLDER;
    for (const change of found) {
      const below = change.kind === 'added' && change.isFolder ? await this.#addToCatalog(change.id, true) : [];
      const added = below
        .map((inner) => ({ ...inner, path: joinPath([change.path, inner.path]) }))
        .filter(({ path }) => !reported.has(path));
      room -= bytesOf(added);
      // Only the last change from one journal row carries the row's offset, so that a client that resumes midway misses
      // none.
      const lines = [change, ...(room >= 0 ? added : [])];
      for (const [index, line] of lines.entries())
        changes.push({ ...line, offset: change.offset - (index < lines.length - 1 ? 1 : 0) });
      for (const { path } of added) reported.add(path);
    }
    return changes;
  }

  /**
   * Adds a folder's entries to the catalog, so that their changes are journaled. With `deep`, it does so for the whole
   * subtree, one job for each folder, and resolves to everything in it.
   */
  async #addToCatalog(top: number, deep: boolean): Promise<Found[]> {
    const { locator, reconciler, state } = this.#context;
    const found: Found[] = [];
    const folders = [{ id: top, names: [] as Name[] }];
    for (const { id, names } of folders) {
      const visit = async (): Promise<void> => {
        const folder = await locator.find(id);
        if (!folder || (await reconciler.reconcile(folder)).coverage === 'all') return;
        reconciler.raiseCoverage(id, 'some');
        for (const name of await folder.node.names())
          await reconciler.reconcileEntry(folder, name, { firstLook: true });
        reconciler.raiseCoverage(id, 'all');
      };
      await this.#context.jobs.run(async () => {
        await unless(['EACCES'], visit());
        for (const entry of deep && this.#isInScope(id) ? state.catalog.entries(id) : []) {
          const folder = isFolder(state.catalog.get(entry.id)?.metadata.attributes.mode ?? 0);
          found.push({
            kind: 'added',
            path: joinPath([...names, entry.name]),
            isFolder: folder,
            offset: 0,
            id: entry.id,
          });
          if (folder) folders.push({ id: entry.id, names: [...names, entry.name] });
        }
      });
    }
    return found;
  }
}
