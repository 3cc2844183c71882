/**
 * Looks for objects by backing id, in parts of the tree that the catalog does not track. The walk is breadth first, and
 * takes the most recently changed folders of each level first, since a move changes the folder that it leads to.
 *
 * Only the paths to the objects that are found enter the catalog. Nothing stays open between steps, so each step may
 * run in a job of its own.
 */
import { isFolder } from '../../base/attributes.js';
import { mayBeReused } from '../../base/backing-ids.js';
import type { Name } from '../../base/names.js';
import type { Tree, TreeNode, TreeStat } from '../../tree/tree.js';
import { type Catalog, type KnownObject, ROOT_ID } from '../state/catalog.js';
import type { Reconciler } from './reconciler.js';
import type { Scope } from './scope.js';
import { isUnreadable } from './unreadable.js';

/** The names that lead from the root to an object. */
type Path = Name[];

interface Folder {
  path: Path;
  ctime: bigint;
  /** The names that are still to be examined. Undefined until the folder has been listed. */
  names?: Name[];
}

interface Parts {
  readonly tree: Tree;
  readonly catalog: Catalog;
  readonly reconciler: Reconciler;
  /** Nothing outside it is examined or found. */
  readonly scope?: Scope | undefined;
}

function skipUnreadable(error: unknown): undefined {
  if (!isUnreadable(error)) throw error;
  return undefined;
}

/** Undefined if the object, or a folder above it, has no name in the catalog. A name in the scope is preferred. */
export function pathInCatalog(catalog: Catalog, id: number, scope?: Scope): Path | undefined {
  const path: Path = [];
  for (let at = id; at !== ROOT_ID;) {
    const entry = (at === id ? scope?.entryOf(id) : undefined) ?? catalog.entryOf(at);
    if (!entry) return undefined;
    path.unshift(entry.name);
    at = entry.folder;
  }
  return path;
}

export class TreeSearch {
  readonly #parts: Parts;
  readonly #wanted: Set<string>;
  /** The backing ids whose last known paths have yet to be tried. */
  readonly #untried: string[];
  /** The backing ids of the folders met so far. A bind mount can show a folder inside itself. */
  readonly #seen = new Set<string>();
  /** The folders that are left on this level. The last one is next. */
  #level: Folder[];
  #nextLevel: Folder[] = [];
  #entriesLeft: number;

  /** Backing ids that may be reused are left out: another object could have one by now. */
  constructor(
    parts: Parts,
    backingIds: string[],
    maxEntries: number,
    below: Path[] = [[...(parts.scope?.path ?? [])]],
  ) {
    this.#parts = parts;
    this.#wanted = new Set(parts.tree.reusesBackingIds ? [] : backingIds.filter((id) => !mayBeReused(id)));
    this.#untried = [...this.#wanted];
    this.#level = below.map((path) => ({ path, ctime: 0n }));
    this.#entriesLeft = maxEntries;
  }

  get isOver(): boolean {
    const mayWalk = this.#entriesLeft > 0 && this.#level.length > 0;
    return this.#wanted.size === 0 || (this.#untried.length === 0 && !mayWalk);
  }

  /** Looks up about `maxLookups` names, and resolves to the objects found. Call it within a job. */
  async step(maxLookups: number): Promise<KnownObject[]> {
    const found: KnownObject[] = [];
    for (let left = maxLookups; left > 0 && !this.isOver;) {
      const backingId = this.#untried.pop();
      left -= await (backingId === undefined ? this.#walkOn(left, found) : this.#tryKnownPath(backingId, found));
    }
    return found;
  }

  /** Resolves to the number of lookups. */
  async #tryKnownPath(backingId: string, found: KnownObject[]): Promise<number> {
    const { catalog, scope } = this.#parts;
    const known = catalog.withBackingId(backingId);
    const path = known && scope?.contains(known.id) !== false ? pathInCatalog(catalog, known.id, scope) : undefined;
    if (path) await this.#take(path, found);
    return 1 + (path?.length ?? 0);
  }

  /** Examines some of the next folder's names. Resolves to the number of lookups. */
  async #walkOn(maxLookups: number, found: KnownObject[]): Promise<number> {
    const folder = this.#level.at(-1) as Folder;
    const node = await this.#open(folder.path).catch(skipUnreadable);
    let lookups = 1 + folder.path.length;
    try {
      folder.names ??= await node?.names().catch(skipUnreadable);
      for (const name of (node && folder.names?.splice(0, Math.min(maxLookups, this.#entriesLeft))) ?? []) {
        const stat = await this.#stat(node as TreeNode, name).catch(skipUnreadable);
        lookups++;
        this.#entriesLeft--;
        if (!stat) continue;
        const path = [...folder.path, name];
        if (isFolder(stat.attributes.mode) && !this.#seen.has(stat.backingId)) {
          this.#seen.add(stat.backingId);
          this.#nextLevel.push({ path, ctime: stat.attributes.ctime });
        }
        if (!this.#wanted.has(stat.backingId)) continue;
        await this.#take(path, found);
        lookups += path.length;
      }
    } finally {
      node?.close();
    }
    if (!node || !folder.names?.length) this.#finishFolder();
    return lookups;
  }

  #finishFolder(): void {
    this.#level.pop();
    if (this.#level.length > 0) return;
    this.#level = this.#nextLevel.sort((one, other) => Number(one.ctime - other.ctime));
    this.#nextLevel = [];
  }

  async #stat(folder: TreeNode, name: Name): Promise<TreeStat | undefined> {
    const node = await folder.child(name);
    return node?.stat().finally(() => node.close());
  }

  /** Reconciles each name of the path, which also watches its folders. Adds the last object if it is wanted. */
  async #take(path: Path, found: KnownObject[]): Promise<void> {
    const { catalog, reconciler } = this.#parts;
    let object = catalog.get(ROOT_ID);
    const node = await this.#open(path, async (name, child) => {
      object &&= await reconciler.reconcileChild(object.id, name, child, { firstLook: true });
    }).catch(skipUnreadable);
    node?.close();
    if (node && object && this.#wanted.delete(object.backingId)) found.push(object);
  }

  async #open(path: Path, visit?: (name: Name, node: TreeNode) => Promise<void>): Promise<TreeNode | undefined> {
    let node: TreeNode | undefined = await this.#parts.tree.root();
    try {
      for (const name of path) {
        const folder: TreeNode = node;
        node = await folder.child(name);
        folder.close();
        if (!node) return undefined;
        await visit?.(name, node);
      }
      return node;
    } catch (error) {
      node?.close();
      throw error;
    }
  }
}
