/** Learns what the server has for the work in the oplog, and revises that work by it. */
import { isFolder } from '../../../base/attributes.js';
import { ignoreDefinitive } from '../../../base/errors.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import { entriesOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { databaseMembers } from '../../cache/file-sets.js';
import type { Merger } from '../../cache/merger.js';
import type { OplogRewriter } from '../conflicts/oplog-rewriter.js';
import type { ConflictRecorder } from '../conflicts/recorder.js';
import { Comparer } from './comparer.js';
import { databasesAmong, settleDatabase } from './databases.js';
import { confirmNewVersion, settleFile } from './files.js';
import { FolderSettlement } from './folders.js';
import { type FileChange, LocalChanges } from './local-changes.js';
import { newFileAt, settleName } from './names.js';
import type { TheirRefs } from './ref-values.js';
import { RemoteChanges } from './remote-changes.js';
import { Repositories } from './repositories.js';
import { Revision } from './revision.js';
import { SetMembers } from './set-members.js';
import { Survey } from './survey.js';
import type { Tools } from './versions.js';

/** Each takes up to four of the 4,096 requests that a connection may have in flight. */
const QUERIES_AT_ONCE = 384;

export interface Steps {
  files: boolean;
  folders: boolean;
}

export interface SettlingParts {
  merger: Merger;
  rewriter: OplogRewriter;
  recorder: ConflictRecorder;
}

/** A program may remove a file while it is being asked about, and it is then passed over. */
const learnEach = <T>(items: Iterable<T>, learn: (item: T) => Promise<unknown>): Promise<void> =>
  forEachAtOnce(items, QUERIES_AT_ONCE, (item) => learn(item).catch(ignoreDefinitive));

export class Settlement {
  readonly local: LocalChanges;
  readonly remote: RemoteChanges;
  readonly files: FileChange[];

  readonly #context: Context;
  readonly #parts: SettlingParts;
  readonly #session: Session;
  readonly #compared: Set<number>;
  /** By repository. */
  #theirRefs = new Map<number, TheirRefs>();
  /** The folders of the names that the oplog changes, or that are held for its sake. */
  #namedFolders: number[] = [];

  constructor(context: Context, parts: SettlingParts, session: Session, rows: Iterable<OplogRow>) {
    const { store } = (this.#context = context);
    this.#parts = parts;
    this.#session = session;
    this.local = new LocalChanges(store, rows);
    this.files = this.local.files();
    this.#compared = new Set(this.files.map(({ original }) => original.ino));
    this.remote = new RemoteChanges(
      store,
      this.local,
      new Survey(store, session, this.local),
      new Comparer(store, session),
    );
  }

  /** Asks what the names lead to, and where the objects are. */
  async learnObjects(): Promise<void> {
    const { store } = this.#context;
    const { local, remote, files } = this;
    const { survey } = remote;
    const sets = new SetMembers(store, local, remote, files);
    const named = sets.entries();
    this.#namedFolders = named.map(({ folder }) => folder);
    const inSets = [
      ...databasesAmong(store, named).flatMap(databaseMembers),
      ...new Repositories(store, named).entries,
    ];
    const folders = [...local.inos].map((ino) => store.nodes.get(ino)).filter((node) => isFolder(modeOf(node)));
    // Any name will do, to learn whether a folder that is to be removed is empty, or a new one merges.
    const probes = folders
      .filter(({ id, liveness }) => id === 0 || liveness === 'unlinked')
      .map(({ ino, lastEntry }) => ({ folder: ino, name: lastEntry.name }));
    const entries = [
      ...named,
      ...files.map(({ place }) => place).filter(({ folder }) => store.nodes.find(folder)),
      ...probes,
    ];
    for (const entry of named) survey.expect(entry);
    await learnEach(entries, (entry) => survey.learnEntry(entry));
    await Promise.all([
      learnEach([...files.map(({ original }) => original), ...folders], (node) => survey.learnObject(node)),
      learnEach(inSets, (entry) => sets.learn(entry)),
    ]);
  }

  /**
   * After a crash of the controller, the first operation that was shipped may have taken effect without an outcome. Returns
   * its id if the names show that, so that it is not taken for their change.
   */
  findApplied(lastSent: number): number | undefined {
    const { oplog, nodes } = this.#context.store;
    const [row] = oplog.shipped(0, lastSent, 1);
    const operation = row?.operation;
    if (operation?.kind !== 'remove' && operation?.kind !== 'rename' && operation?.kind !== 'link') return undefined;
    const [occupant] = entriesOf(operation)
      .slice(-1)
      .map((entry) => this.remote.survey.occupant(entry));
    const isApplied =
      operation.kind === 'remove' ? occupant === null : occupant && idOf(occupant) === nodes.get(operation.node).id;
    return isApplied ? row?.id : undefined;
  }

  /** Compares the files that the server may have changed. */
  async learnContent(): Promise<void> {
    const { store } = this.#context;
    const { local, remote } = this;
    const created = [...local.names.values()].flatMap((history) => {
      const [node, theirs] = [newFileAt(store, local, history), remote.survey.occupant(history.entry)];
      return node && theirs && history.base === MISSING ? { node, theirs } : [];
    });
    await Promise.all([
      learnEach(this.files, (change) => remote.learnContent(change)),
      learnEach(created, ({ node, theirs }) => remote.comparer.learnEqual(node, theirs)),
    ]);
    const sets = new SetMembers(store, local, remote, this.files);
    this.#theirRefs = await new Repositories(store, sets.entries()).learnRefs(this.#session, remote.survey, sets);
  }

  /** Whether any folder is changed here, or may be gone there. */
  get concernsFolders(): boolean {
    const { nodes } = this.#context.store;
    const { local, remote, files } = this;
    const folders = new Set(
      [...local.names.values(), ...files].map(({ entry }) => entry.folder).concat(this.#namedFolders),
    );
    const isGone = (node: CachedNode | undefined): boolean => !node || remote.survey.object(node) === null;
    return (
      [...local.inos].some((ino) => isFolder(nodes.find(ino)?.metadata.attributes.mode ?? 0)) ||
      [...folders].some((ino) => isGone(nodes.find(ino)))
    );
  }

  /**
   * Settles the files and names of some operations as they are now, or the folders, or both. Call it within a
   * transaction. Returns the ids of the new operations, and whether any work has been changed.
   */
  revise(rows: Iterable<OplogRow>, steps: Steps, unship: () => void): { appended: number[]; hasChanged: boolean } {
    const { store } = this.#context;
    const { survey, comparer } = this.remote;
    const local = new LocalChanges(store, rows);
    const remote = new RemoteChanges(store, local, survey, comparer, this.local);
    const revision = new Revision(this.#context, this.#parts.merger, local, unship);
    const tools: Tools = { ...this.#parts, store, local, remote, revision };
    const reread = (): Tools =>
      revision.hasBegun ? { ...tools, local: new LocalChanges(store, revision.rows()) } : tools;
    if (steps.files) this.#reviseFiles(tools, reread);
    if (steps.folders) new FolderSettlement(reread()).run();
    const hasChanged = revision.hasBegun;
    return { appended: revision.finish(survey, this.local), hasChanged };
  }

  #reviseFiles(tools: Tools, reread: () => Tools): void {
    const { store, local, remote } = tools;
    // Work that began after the survey can bring in files that have not been compared.
    const files = local.files().filter(({ original }) => this.#compared.has(original.ino));
    for (const change of files) confirmNewVersion(tools, change);
    const sets = new SetMembers(store, local, remote, files);
    const entries = sets.entries();
    const repositories = new Repositories(store, entries);
    const refTools = { ...tools, context: this.#context, merger: this.#parts.merger };
    const settled = new Set(repositories.settle(refTools, sets, this.#theirRefs));
    for (const database of databasesAmong(store, entries))
      for (const ino of settleDatabase(tools, sets, database)) settled.add(ino);
    for (const change of files)
      if (!settled.has(change.original.ino) && !settled.has(change.current?.ino ?? -1))
        settleFile(tools, change, repositories.isDerived(change.entry));
    const forNames = reread();
    for (const [ref, history] of forNames.local.names)
      if (this.local.names.has(ref)) settleName(forNames, history, () => repositories.isDerived(history.entry));
  }
}
