/**
 * Copies the unsent work out of a cache folder, as plain files.
 *
 * - The cache is only read, so this works on a damaged cache and on a read-only disk, and can be repeated.
 * - A file under its own name has every byte as it was in the mount. Any other file is marked as partial.
 * - All that could not be copied is in the report.
 */
import { basename, join } from 'node:path';
import { isFile, isFolder } from '../../base/attributes.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import { joinPath, type Name } from '../../base/names.js';
import { counted } from '../../base/units.js';
import type { CacheFolder } from '../../mount/cache-folder.js';
import { AttachedFolder } from '../../mount/namespace/attached-folders.js';
import type { RawCache } from '../../store/raw/raw-cache.js';
import type { OtherChange } from './changes.js';
import { type Contents, copyContents } from './contents.js';
import { checkIsEmpty, Destination } from './destination.js';
import { type Plan, planSalvage, type UnsentObject } from './plan.js';

const PARTIAL_SUFFIX = '.jcfs-partial';

export interface SalvagedObject extends Contents {
  /** In the export. */
  path: Name;
  /** Below the destination. Undefined if it could not be written. */
  savedAs: Name | undefined;
  /** What is wrong with it, besides missing bytes. */
  problem: string | undefined;
}

/** What came out of one database. */
export interface Salvage {
  cacheDir: string;
  to: string;
  objects: SalvagedObject[];
  changes: OtherChange[];
  /** Damage that may hide work which the report cannot name. */
  faults: string[];
}

type BlockReader = (id: number) => Buffer | undefined;

export const isComplete = ({ objects, changes, faults }: Salvage): boolean =>
  faults.length === 0 &&
  changes.every(({ kind }) => kind !== 'damaged') &&
  objects.every(({ lost, problem }) => lost.length === 0 && problem === undefined);

/** A damaged row can name a block that belongs to another extent. Nothing tells whose it is, so neither gets it. */
function blockReaderFor(cache: RawCache, { objects }: Plan): BlockReader {
  const wanted = new Set(objects.flatMap(({ extents }) => extents.flatMap(({ block }) => block ?? [])));
  const seen = new Set<number>();
  for (const { block } of cache.extents()) {
    if (block === null || !wanted.has(block)) continue;
    if (seen.has(block)) wanted.delete(block);
    seen.add(block);
  }
  return cache.blockReader(wanted);
}

function copyObject(object: UnsentObject, destination: Destination, readBlock: BlockReader): SalvagedObject[] {
  const { node, paths } = object;
  const isRegular = !node || isFile(node.metadata.attributes.mode);
  // A first pass writes nothing. It decides the name, so that no partial file ever has the name of a whole one.
  const contents = isRegular ? copyContents(object, readBlock, () => undefined) : { size: 0, lost: [], uncached: [] };
  const isWhole = node !== undefined && contents.lost.length + contents.uncached.length === 0;
  let first: Name[] | undefined;
  const make = (path: Name[]): Name[] => {
    const target = node?.metadata.target;
    if (!isRegular) return target === undefined ? destination.folder(path) : destination.symlink(path, target);
    const suffix = isWhole ? '' : PARTIAL_SUFFIX;
    if (first) return destination.link(first, path, suffix);
    return (first = destination.file(path, suffix, (write) => {
      const copied = copyContents(object, readBlock, write);
      if (JSON.stringify(copied) !== JSON.stringify(contents)) throw new FsError('EIO', 'its disk reads unreliably');
      return copied.size;
    }));
  };
  return paths.map((path) => {
    try {
      const made = make(path);
      const failure = node && isRegular ? destination.setMetadata(made, node.metadata) : undefined;
      const problem = node ? failure : 'its size and attributes are lost';
      return { path: joinPath(path), savedAs: joinPath(made), ...contents, problem };
    } catch (error) {
      return { path: joinPath(path), savedAs: undefined, ...contents, problem: `not copied: ${messageOf(error)}` };
    }
  });
}

function copyAll(cache: RawCache, plan: Plan, to: string): SalvagedObject[] {
  if (plan.objects.length === 0) return [];
  const destination = new Destination(to);
  const readBlock = blockReaderFor(cache, plan);
  const copied = plan.objects.map((object) => {
    const results = copyObject(object, destination, readBlock);
    return { node: object.node, path: object.paths[0] ?? [], results };
  });
  destination.sync();
  // Folders get their modes last and from the inside out, since a mode may forbid what is still to be done there.
  const parents = plan.parents.map(({ node, paths: [path = []] }) => ({ node, path, results: [] }));
  for (const { node, path, results } of [...copied, ...parents].sort(
    (one, other) => other.path.length - one.path.length,
  )) {
    const made = node && isFolder(node.metadata.attributes.mode) ? destination.madeFolder(path) : undefined;
    const problem = node && made && destination.setMetadata(made, node.metadata);
    if (problem && results[0]) results[0].problem = problem;
  }
  return copied.flatMap(({ results }) => results).sort((one, other) => (one.path < other.path ? -1 : 1));
}

function faultsOf({ newerFormat, lostCommits }: RawCache, { isOplogLost }: Plan): string[] {
  return [
    newerFormat && `its header says format ${newerFormat}: it is damaged, or needs a newer jcfs to be read in full`,
    lostCommits &&
      `its WAL or redo log is damaged or cut short, which lost the last ${counted(lostCommits, 'transaction')}`,
    isOplogLost &&
      'the list of unsent changes is damaged. Each file that was written here and can still be found was copied, ' +
        'sent or not. Other files, removals and renames may be missing',
  ].filter((fault) => typeof fault === 'string');
}

const databasesIn = (folder: CacheFolder): CacheFolder[] =>
  [folder, ...folder.setAsideFolders].filter((source) => source.exists);

/**
 * Salvages the folder's database, and those that were set aside in it. The newest that holds any work goes straight
 * into `to`, and each older one into a folder of its own name there.
 */
function salvageDatabases(folder: CacheFolder, to: string, onBusy: (error: unknown) => void): Salvage[] {
  const salvaged: Salvage[] = [];
  for (const source of databasesIn(folder)) {
    const place = salvaged.some(({ objects }) => objects.length > 0) ? join(to, basename(source.path)) : to;
    const copy = (cache: RawCache): Salvage => {
      const plan = planSalvage(cache);
      const objects = copyAll(cache, plan, place);
      return { cacheDir: source.path, to: place, objects, changes: plan.changes, faults: faultsOf(cache, plan) };
    };
    try {
      salvaged.push(source.readRaw(copy));
    } catch (error) {
      if (!hasCode(error, 'EBUSY')) throw error;
      onBusy(error);
    }
  }
  return salvaged;
}

/** The work for an attached group goes into the folder `group-SLOT-NAME` in `to`, with its paths as that group has them. */
export function salvage(folder: CacheFolder, to: string, onNotice: (notice: string) => void): Salvage[] {
  const attached = AttachedFolder.allIn(folder);
  if ([folder, ...attached].flatMap(databasesIn).length === 0)
    throw new FsError('ENOENT', `${folder.path} holds no jcfs cache`);
  checkIsEmpty(to);
  const busy: unknown[] = [];
  const salvaged = [folder, ...attached].flatMap((each) =>
    salvageDatabases(each, each === folder ? to : join(to, `group-${basename(each.path)}`), (error) =>
      busy.push(error),
    ),
  );
  if (salvaged.length === 0) throw busy[0];
  for (const error of busy) onNotice(`${messageOf(error)}. Only what was set aside is salvaged`);
  return salvaged;
}
