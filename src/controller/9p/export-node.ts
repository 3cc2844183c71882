import { type AttributeChanges, isFolder, type NewObject, type Xattr } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { makeQid } from '../../journal/records.js';
import type { Qid } from '../../styx/messages.js';
import type { Access, Description, NodeEditor, OpenFile, ServedNode } from '../../styx/server/service.js';
import type { TreeFile } from '../../tree/tree.js';
import type { Core } from '../jobs/job-runner.js';
import type { Editor, LocatedEntry } from '../apply/editor.js';
import type { Peer } from '../peer.js';
import type { Located } from '../tracking/reconciler.js';
import { type KnownObject, ROOT_ID } from '../state/catalog.js';
import { NO_CACHE } from '../tracking/versions.js';

export interface ExportContext {
  core: Core;
  editor: Editor;
  peer: Peer;
}

const qidOf = ({ id, metadata, changes }: KnownObject): Qid => makeQid(id, metadata.attributes.mode, changes.version);

const descriptionOf = (object: KnownObject, name: Name): Description => ({
  qid: qidOf(object),
  name,
  ...object.metadata,
});

/** An object of the export, as stock 9P clients see it. It goes by id, so it follows renames. */
export class ExportNode implements ServedNode, NodeEditor {
  qid: Qid;
  readonly edit: NodeEditor | undefined;

  readonly #context: ExportContext;
  readonly #core: Core;
  readonly #id: number;
  /** The name it was reached by, which tells hard links apart. */
  readonly #via: { folder: number; name: Name } | undefined;
  readonly #hadOtherNames: boolean;
  #opened: { holder: number; writable: TreeFile | undefined } | undefined;

  constructor(context: ExportContext, object: KnownObject, via?: { folder: number; name: Name }) {
    this.#context = context;
    this.#core = context.core;
    this.#id = object.id;
    this.#via = via;
    this.#hadOtherNames = object.metadata.attributes.nlink > 1 && !isFolder(object.metadata.attributes.mode);
    this.qid = qidOf(object);
    this.edit = context.editor.isReadOnly ? undefined : this;
  }

  static withId(context: ExportContext, id: number): Promise<ExportNode> {
    const { core } = context;
    return core.run(async () => {
      const located = await core.locator.find(id);
      if (!located) throw new FsError('ENOENT');
      return new ExportNode(context, await core.reconciler.reconcile(located));
    });
  }

  describe(): Promise<Description> {
    return this.#with((_, object) => descriptionOf(object, this.#entry()?.name ?? ('/' as Name)));
  }

  xattrs(): Promise<Xattr[]> {
    return this.#with((_, { metadata }) => metadata.xattrs);
  }

  async parent(): Promise<ServedNode> {
    return ExportNode.withId(this.#context, await this.#with(() => this.#entry()?.folder ?? ROOT_ID));
  }

  child(name: Name): Promise<ServedNode> {
    return this.#with(
      async (folder) =>
        new ExportNode(this.#context, await this.#existing({ folder, name }), { folder: this.#id, name }),
    );
  }

  list(): Promise<Description[]> {
    return this.#with(async (folder) => {
      const entries: Description[] = [];
      for (const name of await folder.node.names()) {
        const object = await this.#core.reconciler.reconcileEntry(folder, name, { firstLook: true });
        if (object) entries.push(descriptionOf(object, name));
      }
      return entries;
    });
  }

  open(access: Access, asOwner = false): Promise<OpenFile> {
    const { editor } = this.#context;
    return this.#with(async (located) => {
      const write = access.write || access.truncate;
      if (write) editor.checkWritable();
      const file = await located.node.open({ read: access.read, write, asOwner });
      try {
        if (access.truncate) await editor.change(located, { size: 0 }, file);
      } catch (error) {
        file.close();
        throw error;
      }
      const holder = this.#core.openObjects.newGuest();
      await located.node.keepReadable?.();
      this.#core.locator.hold(located, holder);
      this.#opened = { holder, writable: write ? file : undefined };
      return this.#serve(file, holder, access.append);
    });
  }

  create(name: Name, what: NewObject): Promise<ExportNode> {
    return this.#with(async (folder) => {
      const created = await this.#context.editor.create({ folder, name }, what);
      return new ExportNode(this.#context, created, { folder: this.#id, name });
    });
  }

  async createAndOpen(name: Name, mode: number, access: Access): Promise<[ServedNode, OpenFile]> {
    const node = await this.create(name, { mode });
    return [node, await node.open({ ...access, truncate: false }, true)];
  }

  link(name: Name, existing: ServedNode): Promise<void> {
    return this.#with(async (folder) => this.#context.editor.link({ folder, name }, await this.#locateOther(existing)));
  }

  unlink(name: Name, expectFolder?: boolean): Promise<void> {
    return this.#with(async (folder) => {
      const { id, metadata } = await this.#existing({ folder, name });
      if (expectFolder === !isFolder(metadata.attributes.mode)) throw new FsError(expectFolder ? 'ENOTDIR' : 'EISDIR');
      await this.#context.editor.unlink({ folder, name }, await this.#core.locate(id));
    });
  }

  rename(name: Name, toFolder: ServedNode, toName: Name, mayReplace: boolean): Promise<void> {
    return this.#with(async (folder) => {
      await this.#existing({ folder, name });
      const to = { folder: await this.#locateOther(toFolder), name: toName };
      const inTheWay = mayReplace ? await this.#core.reconciler.reconcileEntry(to.folder, toName) : undefined;
      await this.#context.editor.rename({ folder, name }, to, inTheWay && (await this.#core.locate(inTheWay.id)));
    });
  }

  change(changes: AttributeChanges): Promise<void> {
    return this.#with((located) => this.#context.editor.change(located, changes, this.#opened?.writable));
  }

  setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    return this.#with((located) => this.#context.editor.setXattr(located, name, value));
  }

  #serve(file: TreeFile, holder: number, append: boolean): OpenFile {
    const { editor } = this.#context;
    return {
      read: (offset, count) => file.read(offset, count),
      write: async (offset, data) => {
        const write = (located: Located, { metadata }: KnownObject): Promise<void> =>
          editor.write(located, append ? metadata.attributes.size : offset, data, { file });
        if (data.length > 0) await this.#with(write, holder);
        return data.length;
      },
      sync: () => this.#core.durability.sync(),
      close: async () => {
        if (this.#opened?.holder === holder) this.#opened = undefined;
        file.close();
        if (!this.#core.isClosed) await this.#core.run(() => this.#core.release(this.#id, holder));
      },
    };
  }

  #with<T>(
    job: (located: Located, object: KnownObject) => T | Promise<T>,
    holder = this.#opened?.holder ?? NO_CACHE,
  ): Promise<T> {
    return this.#core.run(async () => {
      const located = await this.#core.locator.find(this.#id, holder);
      if (!located) throw new FsError('ENOENT');
      const object = await this.#core.reconciler.reconcile(located);
      this.qid = qidOf(object);
      return job(located, object);
    });
  }

  #entry(): { folder: number; name: Name } | undefined {
    const { catalog } = this.#core.state;
    const via = this.#via;
    // Of several names, no other may be removed in place of the one that it was reached by.
    return via && (this.#hadOtherNames || catalog.entry(via.folder, via.name) === this.#id)
      ? via
      : (catalog.entryOf(this.#id) ?? via);
  }

  async #existing({ folder, name }: LocatedEntry): Promise<KnownObject> {
    const object = await this.#core.reconciler.reconcileEntry(folder, name, { firstLook: true });
    if (!object) throw new FsError('ENOENT');
    return object;
  }

  async #locateOther(other: ServedNode): Promise<Located> {
    if (!(other instanceof ExportNode)) throw new FsError('EXDEV');
    const located = await this.#core.locate(other.#id);
    await this.#core.reconciler.reconcile(located);
    return located;
  }
}
