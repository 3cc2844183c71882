import { accessAclOf, type Guarded, narrowestMode } from '../../../../base/acl.js';
import { isFile, isFolder, S_IFDIR, S_IFMT } from '../../../../base/attributes.js';
import { FsError } from '../../../../base/errors.js';
import { type Name, showName, splitPath } from '../../../../base/names.js';
import { type DiscardedVersion, KEEP_DISCARDED_MS, type Origin, piecesOf } from '../../../../store/kept-versions.js';
import { modeOf, ROOT_INO } from '../../../../store/nodes.js';
import type { Context } from '../../../cache/context.js';
import { databaseOf } from '../../../cache/file-sets.js';
import type { Entry } from '../../../filesystem.js';
import { haveSameEntries } from '../acl-limits.js';
import { widestMode } from '../exposure.js';
import { conflictName } from '../conflict-name.js';
import { pathFinder } from './listing.js';
import { NewFiles, OWNER_ONLY } from './new-file.js';
import type { ResolvingParts } from './parts.js';

/** A discarded version, as it is shown to the user. */
export interface Restorable extends Pick<Origin, 'path' | 'side'> {
  number: number;
  size: number;
  partial: boolean;
  /** When it was discarded, and when it is dropped at the latest. */
  timeMs: number;
  untilMs: number;
}

/** Stands in for the host in the conflict names of restored versions. */
const LABEL = 'restored';
const SEARCH_BITS = 0o011;

/** Whether a folder lets people through that its predecessor kept out. */
function isMoreOpen(now: Guarded, former: Guarded): boolean {
  if ((narrowestMode(former) & SEARCH_BITS) === SEARCH_BITS) return false;
  const [mode, formerMode] = haveSameEntries(accessAclOf(now), accessAclOf(former))
    ? [now.attributes.mode, former.attributes.mode]
    : [widestMode(now), narrowestMode(former)];
  const hasOtherGroup = now.attributes.gid !== former.attributes.gid;
  return (mode & ~formerMode & SEARCH_BITS) !== 0 || (hasOtherGroup && (mode & SEARCH_BITS) !== 0);
}

/** Lists the discarded versions, and writes them back into the tree. */
export class Restorer {
  readonly #context: Context;
  readonly #parts: ResolvingParts;
  readonly #files: NewFiles;

  constructor(context: Context, parts: ResolvingParts) {
    this.#context = context;
    this.#parts = parts;
    this.#files = new NewFiles(context, parts);
  }

  list(): Restorable[] {
    const { store, clock } = this.#context;
    return store.versions
      .discarded()
      .map(({ number, path, side, metadata, isPartial, timeMs }) => {
        const { size } = metadata.attributes;
        return { number, path, side, size, partial: isPartial, timeMs, untilMs: timeMs + KEEP_DISCARDED_MS };
      })
      .filter(({ untilMs }) => untilMs >= clock.now());
  }

  /** Resolves to the path that the version now has. It replaces nothing, and the version stays in the store. */
  async restore(number: number): Promise<Name> {
    const { store } = this.#context;
    const version = store.versions.find(number);
    if (!version) throw new FsError('ENOENT', `there is no discarded version ${number}: --discarded lists them`);
    const release = store.versions.spare(number);
    try {
      const entry = await this.#write(version);
      return pathFinder(store)(entry);
    } finally {
      release();
    }
  }

  async #write(version: DiscardedVersion): Promise<Entry> {
    const { reader, namespace, writer, user } = this.#parts;
    const { metadata, timeMs, isOfDatabase, isPartial } = version;
    const { attributes } = metadata;
    const { entry, isExposed } = await this.#placeOf(version);
    const mode = attributes.mode & (isExposed ? S_IFMT | OWNER_ONLY : ~0);
    // The versions of one resolution have one time, so a database and its journals come to stand together again.
    const stem = isOfDatabase ? databaseOf(entry) : entry;
    const beside = await this.#files.freeBeside(stem, LABEL, timeMs, entry.name.slice(stem.name.length));
    const former = { ...metadata, attributes: { ...attributes, mode } };
    const ino = await this.#files.createFile(beside, former, this.#piecesOf(version));
    if (isFile(mode)) await writer.change(ino, { mtime: attributes.mtime }, user);
    // Under its old name a journal would corrupt the other side's database, and a partial file would pass for whole.
    if (isOfDatabase || isPartial || (await reader.lookup(entry))) return beside;
    await namespace.rename(beside, entry, false, user);
    for (const changed of [beside, entry]) this.#context.kernel.entryChanged(changed, true);
    return entry;
  }

  /** Finds the version's folder, and creates what is missing of the way there. */
  async #placeOf({ path, timeMs, ...version }: DiscardedVersion): Promise<{ entry: Entry; isExposed: boolean }> {
    const { nodes } = this.#context.store;
    const { reader, user } = this.#parts;
    const folders = version.folders.map((attributes, depth) => ({
      attributes,
      xattrs: version.folderAcls?.[depth] ?? [],
    }));
    const names = splitPath(path);
    const name = names.pop() as Name;
    const way = [ROOT_INO];
    for (const [depth, wanted] of names.entries()) {
      const entry = { folder: way[depth] as number, name: wanted };
      let node = nodes.find(await reader.lookup(entry));
      for (let attempt = 1; node && !isFolder(modeOf(node)); attempt++) {
        entry.name = conflictName(wanted, LABEL, timeMs, attempt);
        node = nodes.find(await reader.lookup(entry));
      }
      const former = folders[depth + 1] ?? { attributes: { mode: S_IFDIR, uid: user.uid, gid: user.gid }, xattrs: [] };
      way.push(node?.ino ?? (await this.#files.createFolder(entry, former)));
    }
    const isExposed =
      folders.length !== way.length ||
      way.some((ino, depth) => isMoreOpen(nodes.get(ino).metadata, folders[depth] as Guarded));
    return { entry: { folder: way.at(-1) as number, name }, isExposed };
  }

  *#piecesOf({ number, path, metadata }: DiscardedVersion): Generator<Buffer> {
    for (const range of piecesOf(metadata.attributes.size)) {
      const piece = this.#context.store.versions.piece(number, range);
      if (!piece) throw new FsError('EIO', `the discarded version of ${showName(path)} is damaged`);
      yield piece;
    }
  }
}
