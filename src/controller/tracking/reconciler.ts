/**
 * Compares objects and entries of the tree with the catalog, updates the catalog, and journals each difference. The
 * controller's own edits and outside edits both reach the journal this way.
 *
 * - An object keeps its id through renames and under each of its hard links: see identities.ts.
 * - A folder is watched before its attributes are read, so no change falls between the two.
 * - An object is declared gone only at the end of a job, when both halves of a rename have been seen.
 *
 * Call its methods within a job, so that the catalog and the journal commit together.
 */
import { isFolder, isSymlink } from '../../base/attributes.js';
import { hasTellingCtime, isRenumbered } from '../../base/backing-ids.js';
import type { Clock } from '../../base/clock.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { type Name, NO_NAME } from '../../base/names.js';
import type { Metadata } from '../../journal/records.js';
import type { Tree, TreeNode, TreeStat } from '../../tree/tree.js';
import { Busy, type Claims } from './claims.js';
import { Identities, type Sighting } from './identities.js';
import type { Holder, OpenObjects } from './open-objects.js';
import type { ControllerState } from '../state/state.js';
import { type KnownObject, ROOT_ID } from '../state/catalog.js';
import { type Cause, firstVersion, looksTheSame, nextVersion, NO_CACHE, UNEXPLAINED } from './versions.js';

/** File times come from a coarse clock, so a file that is younger than this may look just like the one it replaced. */
const RACY_NS = 3_000_000_000n;

/** An object of the catalog, with its open node in the tree. */
export interface Located {
  id: number;
  node: TreeNode;
}

export interface ReconcileOptions {
  cause?: Cause;
  /**
   * The caller is only reading, so a name that the catalog lacks may have been there all along. It is then journaled as
   * added only if the catalog had all of the folder's entries.
   */
  firstLook?: boolean;
  /** Events may have been missed, so a copy that has taken an object's place counts as that object. */
  followsGap?: boolean;
}

/** Called for a journaled change of an entry or, with an empty name, of an object that is not a folder. */
type ChangeListener = (id: number, name: Name, author: number) => void;

async function metadataOf(node: TreeNode, { attributes, volume }: TreeStat): Promise<Metadata> {
  const { mode } = attributes;
  const xattrs = isSymlink(mode) ? [] : await node.xattrs();
  return { attributes, volume, xattrs, target: isSymlink(mode) ? await node.target() : undefined };
}

export class Reconciler {
  readonly identities: Identities;

  readonly #displaced = new Set<number>();
  readonly #tree: Tree;
  readonly #state: ControllerState;
  readonly #openObjects: OpenObjects;
  readonly #claims: Claims;
  readonly #clock: Clock;
  readonly #log: Log;
  #isGuest = false;
  /** During an early query: receives the known folders that it comes across. */
  #earlyFolders: Set<number> | undefined;
  #warnedOfWatches = false;
  #onChange: ChangeListener = () => undefined;
  #onWrite: (id: number) => void = () => undefined;

  constructor(tree: Tree, state: ControllerState, openObjects: OpenObjects, claims: Claims, clock: Clock, log: Log) {
    this.identities = new Identities(state.catalog, tree);
    this.#clock = clock;
    this.#tree = tree;
    this.#state = state;
    this.#openObjects = openObjects;
    this.#claims = claims;
    this.#log = log;
  }

  /** Objects that have lost a name during this job, and may have had no other. */
  get displaced(): ReadonlySet<number> {
    return this.#displaced;
  }

  /** Makes `removeNameless` check the object at the end of this job. */
  noteDisplaced(id: number): void {
    this.#displaced.add(id);
  }

  /** Ends a holder's use of an open object, which may be all that kept it in the catalog. */
  release(id: number, holder: Holder): void {
    if (this.#openObjects.release(id, holder)) this.#displaced.add(id);
  }

  onChange(listener: ChangeListener): void {
    this.#onChange = listener;
  }

  /** The listener is told of each file that is known to have been written to. */
  onWrite(listener: (id: number) => void): void {
    this.#onWrite = listener;
  }

  /** Runs a job before which the latest events have not been settled. */
  async asGuest<T>(job: () => Promise<T>): Promise<T> {
    this.#isGuest = true;
    return job().finally(() => (this.#isGuest = false));
  }

  /** Throws `Busy` if the file's bytes may not be those of its version in the catalog. */
  checkReadable(id: number): void {
    this.#claims.waitFor(this.#claims.changing(id));
  }

  /** Runs a query ahead of the first scan, as a step of that scan would. The scan must go on to the `folders` that it finds. */
  async asEarlyQuery<T>(folders: Set<number>, query: () => Promise<T>): Promise<T> {
    this.#earlyFolders = folders;
    return query().finally(() => (this.#earlyFolders = undefined));
  }

  /** Makes the folder the catalog's root, under `ROOT_ID`. */
  async replaceRoot(node: TreeNode): Promise<void> {
    const { catalog } = this.#state;
    const stat = await node.stat();
    const known = catalog.get(ROOT_ID);
    const root = known
      ? { ...known, backingId: stat.backingId }
      : firstVersion(catalog.newId(), stat.backingId, await metadataOf(node, stat), NO_CACHE);
    const duplicate = catalog.withBackingId(stat.backingId)?.id ?? ROOT_ID;
    for (const id of [ROOT_ID, duplicate]) catalog.remove(id);
    // The old watches are on the folder that was replaced.
    for (const token of this.#tree.watcher.tokens()) this.#tree.watcher.unwatch(token);
    catalog.add(root);
  }

  /** Resolves to the object as it is in the tree. `stat` saves a system call if the caller has just made it. */
  async reconcile({ id, node }: Located, cause: Cause = UNEXPLAINED, stat?: TreeStat): Promise<KnownObject> {
    const object = this.#state.catalog.get(id);
    if (!object) throw new FsError('ESTALE');
    // The edit that is in progress would pass for an outside edit. Its own job reconciles the object afterwards.
    const claim = this.#claims.changing(id);
    if (claim && cause.content === 'changed' && !claim.missedWrites.includes(id)) claim.missedWrites.push(id);
    if (claim) return object;
    if (isFolder(object.metadata.attributes.mode)) this.#earlyFolders?.add(id);
    const newlyWatched = isFolder(object.metadata.attributes.mode) && this.#watch(id, node);
    // A change between the caller's stat and the start of the watch raised no event, so the stat is repeated.
    const fresh = stat && !newlyWatched ? stat : await node.stat();
    const { attributes, volume } = object.metadata;
    const isSame = cause.content === 'unsure' && volume === fresh.volume && looksTheSame(attributes, fresh.attributes);
    if (isSame && object.areAclsRead) return object;
    const examined = object.areAclsRead ? object : { ...object, areAclsRead: true };
    const next = nextVersion(examined, await metadataOf(node, fresh), cause);
    if (!next && examined !== object) this.#state.catalog.update(examined);
    if (!next) return examined;
    this.#state.catalog.update(next);
    if (next.dataCounter !== object.dataCounter)
      this.#state.checksums.forget(id, typeof cause.content === 'object' ? cause.content : undefined);
    if (cause.content === 'changed' || typeof cause.content === 'object') this.#onWrite(id);
    this.#state.journalChange(id);
    if (!isFolder(fresh.attributes.mode)) this.#onChange(id, NO_NAME, next.changeCounter.author);
    return next;
  }

  /** Resolves to the object that the name leads to in the tree, if any. */
  async reconcileEntry(folder: Located, name: Name, options: ReconcileOptions = {}): Promise<KnownObject | undefined> {
    const node = await folder.node.child(name);
    try {
      return await this.reconcileChild(folder.id, name, node, options);
    } finally {
      node?.close();
    }
  }

  /**
   * Like `reconcileEntry`, for a caller that has already looked the name up. `node` is undefined if the name is
   * missing.
   */
  async reconcileChild(
    folder: number,
    name: Name,
    node: TreeNode | undefined,
    options: ReconcileOptions,
  ): Promise<KnownObject | undefined> {
    const { catalog } = this.#state;
    this.#claims.waitFor(this.#claims.changingEntry({ folder, name }));
    const before = catalog.entry(folder, name);
    // Only the events, which a guest does not settle, tell where an object has gone.
    if (this.#isGuest && before !== undefined && (await node?.stat())?.backingId !== catalog.get(before)?.backingId)
      throw new Busy();
    const isEarly = this.#earlyFolders !== undefined;
    const { cause = UNEXPLAINED, followsGap = isEarly } = options;
    const object =
      node && (await this.#identify({ entry: { folder, name }, node, stat: await node.stat(), followsGap }, cause));
    if (object?.id === before) return object;
    if (object && isFolder(object.metadata.attributes.mode)) {
      if (this.#contains(object.id, folder)) return undefined;
      // A folder has one name, so any other that the catalog holds is out of date.
      const old = catalog.entryOf(object.id);
      if (old) this.#setEntry(old.folder, old.name, undefined, cause.cache);
    }
    if (before === undefined && options.firstLook && !isEarly && catalog.get(folder)?.coverage !== 'all')
      catalog.setEntry(folder, name, before, object?.id);
    else this.#setEntry(folder, name, object?.id, cause.cache);
    return object;
  }

  /** Records how completely the catalog tracks a folder's entries. The coverage never goes down. */
  raiseCoverage(id: number, coverage: 'some' | 'all'): void {
    const folder = this.#state.catalog.get(id);
    if (folder && folder.coverage !== 'all' && folder.coverage !== coverage)
      this.#state.catalog.update({ ...folder, coverage });
  }

  /**
   * Journals the displaced objects that have no name left, and removes them from the catalog unless they are held open
   * or being changed. It runs at the end of a job, so that both halves of a rename are seen first.
   */
  removeNameless(): void {
    const { catalog } = this.#state;
    for (const id of this.#displaced) {
      if (!catalog.get(id) || catalog.isNamed(id)) continue;
      this.#state.journalChange(id);
      if (this.#openObjects.has(id) || this.#claims.changing(id)) continue;
      for (const { name } of catalog.entries(id)) this.#setEntry(id, name, undefined, NO_CACHE);
      catalog.remove(id);
      this.#tree.watcher.unwatch(id);
    }
    this.#displaced.clear();
    this.identities.forgetMoves();
  }

  #setEntry(folder: number, name: Name, id: number | undefined, cache: number): void {
    const before = this.#state.catalog.entry(folder, name);
    if (before !== undefined) this.#displaced.add(before);
    this.#state.catalog.setEntry(folder, name, before, id);
    this.#state.journalChange(folder, name);
    this.#onChange(folder, name, cache);
  }

  /** Whether `inner` is `outer` or lies below it in the catalog. A bind mount can show a folder inside itself. */
  #contains(outer: number, inner: number): boolean {
    for (let id: number | undefined = inner; id !== undefined; id = this.#state.catalog.entryOf(id)?.folder) {
      if (id === outer) return true;
    }
    return false;
  }

  /** Reconciles the object that the node is, or adds a new object to the catalog. */
  async #identify(sighting: Sighting, cause: Cause): Promise<KnownObject> {
    const { catalog } = this.#state;
    const { entry, node } = sighting;
    let { stat } = sighting;
    const known = await this.identities.holderOf(sighting);
    if (known) return this.reconcile({ id: known.id, node }, cause, stat);
    // A suspended job has its file open, and must find that same file under the id when it resumes.
    const isClaimed = !this.#claims.isEmpty && this.#claims.changing(catalog.entry(entry.folder, entry.name));
    const rebound = cause.cache === NO_CACHE && !isClaimed ? await this.identities.rebind(sighting) : undefined;
    if (rebound) {
      const isRacy = this.#clock.stamp() - stat.attributes.ctime < RACY_NS;
      // While the controller watches, events would have told of another file under this name.
      const isUnseen = sighting.followsGap || isRenumbered(rebound.backingId, stat.backingId);
      const isDoubtful = isRacy || (isUnseen && !hasTellingCtime(rebound.backingId, stat.backingId, stat.attributes));
      const content = isDoubtful || cause.content === 'changed' ? 'changed' : 'unsure';
      return this.reconcile({ id: rebound.id, node }, { cache: NO_CACHE, content }, stat);
    }
    const id = catalog.newId();
    if (isFolder(stat.attributes.mode) && this.#watch(id, node)) stat = await node.stat();
    const object = firstVersion(id, stat.backingId, await metadataOf(node, stat), cause.cache);
    catalog.add(object);
    return object;
  }

  /** Watches the folder. Returns true if the watch is new. */
  #watch(id: number, node: TreeNode): boolean {
    if (this.#tree.watcher.isWatching(id)) return false;
    try {
      node.watch(id);
      return true;
    } catch (error) {
      if (!this.#warnedOfWatches && !hasCode(error, 'EACCES')) {
        this.#warnedOfWatches = true;
        const message =
          'cannot watch every folder, so some outside edits show only after a scan: raise fs.inotify.max_user_watches';
        this.#log.warn({ reason: messageOf(error) }, message);
      }
      return false;
    }
  }
}
