import { type AttributeChanges, isFolder, type NewObject, S_ISGID, type Xattr } from '../../base/attributes.js';
import { FsError, hasCode } from '../../base/errors.js';
import { pushTo, setOrDelete } from '../../base/maps.js';
import type { Name } from '../../base/names.js';
import { makeQid } from '../../journal/records.js';
import type { Qid } from '../../styx/messages.js';
import type {
  Access,
  Bookmark,
  Description,
  LockHandle,
  NodeEditor,
  OpenFile,
  ServedNode,
  WalkedEntry,
} from '../../styx/server/service.js';
import type { TreeFile } from '../../tree/tree.js';
import { type Context, rootOf } from '../context.js';
import type { Editor, LocatedEntry } from '../apply/editor.js';
import type { Peer } from '../peer.js';
import type { Holder } from '../tracking/open-objects.js';
import type { Located } from '../tracking/reconciler.js';
import type { KnownObject } from '../state/catalog.js';
import { NO_CACHE } from '../tracking/versions.js';
import type { StockLocks } from './stock-locks.js';

interface Opened {
  holder: Holder;
  writable: TreeFile | undefined;
}

/** What the nodes of one connection share. */
export interface Client {
  context: Context;
  editor: Editor;
  peer: Peer;
  locks: StockLocks;
  /** The client's open files, by id. Linux uses any of its fids for a file that it has open, even one without a name. */
  opened: Map<number, Opened[]>;
}

type NodeJob<T> = (located: Located, object: KnownObject) => T | Promise<T>;

function resultOf<T>(outcome: { result: T } | undefined): T {
  if (!outcome) throw new FsError('ENOENT');
  return outcome.result;
}

const qidOf = ({ id, metadata, changeCounter }: KnownObject): Qid =>
  makeQid(id, metadata.attributes.mode, changeCounter.version);

const descriptionOf = (object: KnownObject, name: Name): Description => ({
  qid: qidOf(object),
  name,
  ...object.metadata,
});

const hasOtherNames = ({ metadata: { attributes } }: KnownObject): boolean =>
  attributes.nlink > 1 && !isFolder(attributes.mode);

/** An object of the export, as stock 9P clients see it. The node refers to the object by id, so it follows renames. */
export class ExportNode implements ServedNode, NodeEditor {
  readonly edit: NodeEditor | undefined;

  readonly #client: Client;
  readonly #context: Context;
  readonly #id: number;
  #reachedBy: WalkedEntry | undefined;
  #qid: Qid;
  #isGranted = false;

  constructor(client: Client, { qid, entry }: Bookmark) {
    this.#client = client;
    this.#context = client.context;
    this.#id = Number(qid.path);
    this.#reachedBy = entry;
    this.#qid = qid;
    this.edit = client.editor.isReadOnly ? undefined : this;
  }

  /** Does not wait for the first scan, since every cache attaches the export as it connects. */
  static async root(client: Client): Promise<ExportNode> {
    const { jobs, state } = client.context;
    const root = rootOf(client.context);
    const known = jobs.trust.isTrusted ? undefined : state.catalog.get(root);
    return known ? new ExportNode(client, { qid: qidOf(known) }) : ExportNode.withId(client, root);
  }

  static withId(client: Client, id: number): Promise<ExportNode> {
    const { context } = client;
    return context.jobs.runReading(async () => {
      const located = await context.locator.find(id);
      if (!located) throw new FsError('ENOENT');
      return new ExportNode(client, { qid: qidOf(await context.reconciler.reconcile(located)) });
    });
  }

  get qid(): Qid {
    return this.#qid;
  }

  /** Lets `open` pass over the mode of the serving user's own file. Not for a read-only client, which could not change that mode. */
  asGranted(): this {
    this.#isGranted = !this.#client.editor.isReadOnly;
    return this;
  }

  bookmark(): Bookmark {
    return { qid: this.#qid, entry: this.#reachedBy };
  }

  resume(bookmark: Bookmark): ExportNode {
    return new ExportNode(this.#client, bookmark);
  }

  noteRenamed(folder: ServedNode, name: Name): void {
    this.#reachedBy &&= { ...this.#reachedBy, folder: Number(folder.qid.path), name };
  }

  describe(): Promise<Description> {
    return this.#reading((_, object) => descriptionOf(object, this.#entry()?.name ?? ('/' as Name)));
  }

  xattrs(): Promise<Xattr[]> {
    return this.#reading((_, { metadata }) => metadata.xattrs);
  }

  async parent(): Promise<ServedNode> {
    return ExportNode.withId(this.#client, await this.#reading(() => this.#entry()?.folder ?? rootOf(this.#context)));
  }

  child(name: Name): Promise<ServedNode> {
    return this.#reading(async (folder) => this.#childNode(name, await this.#existing({ folder, name })));
  }

  list(): Promise<Description[]> {
    return this.#reading(async (folder) => {
      const entries: Description[] = [];
      for (const name of await folder.node.names()) {
        const object = await this.#context.reconciler.reconcileEntry(folder, name, { firstLook: true });
        if (object) entries.push(descriptionOf(object, name));
      }
      return entries;
    });
  }

  open(access: Access, asOwner = this.#isGranted): Promise<OpenFile> {
    const { editor } = this.#client;
    const write = access.write || access.truncate;
    const open = async (located: Located): Promise<OpenFile> => {
      if (write) editor.checkWritable();
      const file = await located.node.open({ read: access.read, write, asOwner });
      try {
        if (access.truncate) await editor.change(located, { size: 0 }, file);
      } catch (error) {
        file.close();
        throw error;
      }
      const holder = Symbol('open fid');
      await located.node.keepReadable?.();
      this.#context.locator.hold(located, holder);
      pushTo(this.#client.opened, this.#id, { holder, writable: write ? file : undefined });
      return this.#openFileFor(file, holder, access.append);
    };
    return write ? this.#inJob(open) : this.#reading(open, true);
  }

  openLocks(): LockHandle {
    return this.#client.locks.open(this.#id, this.#context, this.#client.peer);
  }

  sync(): Promise<void> {
    return this.#context.durability.sync();
  }

  create(name: Name, what: NewObject): Promise<ExportNode> {
    return this.#inJob(async (folder, { metadata }) => {
      const gid = metadata.attributes.mode & S_ISGID ? undefined : what.gid;
      return this.#childNode(name, await this.#client.editor.create({ folder, name }, { ...what, gid }));
    });
  }

  async createAndOpen(name: Name, what: NewObject, access: Access): Promise<[ServedNode, OpenFile]> {
    const node = await this.create(name, what);
    return [node, await node.open({ ...access, truncate: false }, true)];
  }

  link(name: Name, existing: ServedNode): Promise<void> {
    return this.#inJob(async (folder) => this.#client.editor.link({ folder, name }, await this.#locateOther(existing)));
  }

  unlink(name: Name, expectFolder?: boolean): Promise<void> {
    return this.#inJob(async (folder) => {
      const { id, metadata } = await this.#existing({ folder, name });
      if (expectFolder === !isFolder(metadata.attributes.mode)) throw new FsError(expectFolder ? 'ENOTDIR' : 'EISDIR');
      await this.#client.editor.unlink({ folder, name }, await this.#context.locator.get(id));
    });
  }

  rename(name: Name, toFolder: ServedNode, toName: Name, mayReplace: boolean): Promise<void> {
    return this.#inJob(async (folder) => {
      await this.#existing({ folder, name });
      const to = { folder: await this.#locateOther(toFolder), name: toName };
      const existingTarget = mayReplace ? await this.#context.reconciler.reconcileEntry(to.folder, toName) : undefined;
      await this.#client.editor.rename(
        { folder, name },
        to,
        existingTarget && (await this.#context.locator.get(existingTarget.id)),
      );
    });
  }

  change(changes: AttributeChanges): Promise<void> {
    const { editor } = this.#client;
    return this.#inJob((located) => {
      const file = this.#opened.find(({ writable }) => writable)?.writable;
      // The file may be that of another fid, which can be clunked meanwhile.
      return editor
        .change(located, changes, file)
        .catch((error: unknown) =>
          file && hasCode(error, 'EBADF') ? editor.change(located, changes) : Promise.reject(error as Error),
        );
    });
  }

  setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    return this.#inJob((located) => this.#client.editor.setXattr(located, name, value));
  }

  get #opened(): Opened[] {
    return this.#client.opened.get(this.#id) ?? [];
  }

  #childNode(name: Name, object: KnownObject): ExportNode {
    const entry = { folder: this.#id, name, hadOtherNames: hasOtherNames(object) };
    return new ExportNode(this.#client, { qid: qidOf(object), entry });
  }

  #openFileFor(file: TreeFile, holder: Holder, append: boolean): OpenFile {
    const { editor } = this.#client;
    return {
      read: this.#context.scope
        ? // The file may have been moved out of the scope, and written to there, since it was opened.
          (offset, count) => file.read(offset, count).then((data) => this.#inScope(data, holder))
        : (offset, count) => file.read(offset, count),
      write: async (offset, data) => {
        const write = (located: Located, { metadata }: KnownObject): Promise<void> =>
          editor.write(located, append ? metadata.attributes.size : offset, data, { file });
        if (data.length > 0) await this.#inJob(write, holder);
        return data.length;
      },
      canReopen: () => (this.#context.state.catalog.get(this.#id)?.metadata.attributes.nlink ?? 0) > 0,
      close: async () => {
        const others = this.#opened.filter((opened) => opened.holder !== holder);
        setOrDelete(this.#client.opened, this.#id, others.length > 0 ? others : undefined);
        file.close();
        if (!this.#context.jobs.isClosed)
          await this.#context.jobs.run(() => this.#context.reconciler.release(this.#id, holder));
      },
    };
  }

  /** Resolves to the bytes if the open file is still in the client's scope. */
  async #inScope(data: Buffer, holder: Holder): Promise<Buffer> {
    const { jobs, locator } = this.#context;
    if (!(await jobs.runReading(() => locator.find(this.#id, holder), { isFound: Boolean })))
      throw new FsError('ESTALE');
    return data;
  }

  /** Finds and reconciles the object, and runs `job` on it, all in one job. */
  async #inJob<T>(job: NodeJob<T>, holder?: Holder): Promise<T> {
    return resultOf(await this.#context.jobs.runEditing(NO_CACHE, () => this.#tryOnObject(job, holder)));
  }

  /** The same for a job that only reads the tree, which need not wait for the first scan or for another job's disk. */
  async #reading<T>(job: NodeJob<T>, isOnce = false): Promise<T> {
    return resultOf(await this.#context.jobs.runReading(() => this.#tryOnObject(job), { isFound: Boolean, isOnce }));
  }

  /** Resolves to undefined if the object is not found. */
  async #tryOnObject<T>(
    job: NodeJob<T>,
    holder: Holder = this.#opened[0]?.holder ?? NO_CACHE,
  ): Promise<{ result: T } | undefined> {
    const located = await this.#context.locator.find(this.#id, holder);
    if (!located) return undefined;
    const object = await this.#context.reconciler.reconcile(located);
    this.#qid = qidOf(object);
    return { result: await job(located, object) };
  }

  #entry(): { folder: number; name: Name } | undefined {
    const {
      scope,
      state: { catalog },
    } = this.#context;
    const reachedBy = this.#reachedBy && scope?.containsEntry(this.#reachedBy) !== false ? this.#reachedBy : undefined;
    // A file with hard links keeps the entry that it was reached by, so that a remove never takes one of its other
    // names.
    const known = catalog.get(this.#id);
    const isLinked = reachedBy?.hadOtherNames === true || (known !== undefined && hasOtherNames(known));
    return reachedBy && (isLinked || catalog.entry(reachedBy.folder, reachedBy.name) === this.#id)
      ? reachedBy
      : ((scope ?? catalog).entryOf(this.#id) ?? reachedBy);
  }

  async #existing({ folder, name }: LocatedEntry): Promise<KnownObject> {
    const object = await this.#context.reconciler.reconcileEntry(folder, name, { firstLook: true });
    if (!object) throw new FsError('ENOENT');
    return object;
  }

  async #locateOther(other: ServedNode): Promise<Located> {
    if (!(other instanceof ExportNode)) throw new FsError('EXDEV');
    const located = await this.#context.locator.get(other.#id);
    await this.#context.reconciler.reconcile(located);
    return located;
  }
}
