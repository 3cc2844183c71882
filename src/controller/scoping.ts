/** Finds the subfolder that a client asks for, and makes the context that confines the client to it. */
import { isFolder } from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { isFileName, type Name, nameFromText, splitPath } from '../base/names.js';
import type { TreeNode } from '../tree/tree.js';
import type { Context } from './context.js';
import type { Peer } from './peer.js';
import { ROOT_ID } from './state/catalog.js';
import { idAtPath, Scope } from './tracking/scope.js';
import { ScopedLocator } from './tracking/scoped-locator.js';

/** The path from the export's root that an attach name stands for. It starts at the folder of a limited key. */
export function pathOfAname(aname: Name, { folder }: Peer, location: string): Name[] {
  const own = nameFromText(location);
  // diod's clients name an export by its path.
  const isFullPath = !folder && (aname === own.slice(1) || `${aname}/`.startsWith(`${own}/`));
  const names = splitPath(isFullPath ? (aname.slice(own.length) as Name) : aname);
  if (!names.every(isFileName)) throw new FsError('ENOENT');
  return [...(folder ?? []), ...names];
}

/** Changes nothing in the catalog, which may be untrusted. Resolves to undefined unless that has the folder already. */
async function findKnownFolder({ tree, state: { catalog } }: Context, path: Name[]): Promise<number | undefined> {
  const known = catalog.get(idAtPath(catalog, path) ?? 0);
  if (!known || !isFolder(known.metadata.attributes.mode)) return undefined;
  let node: TreeNode | undefined = await tree.root();
  for (const name of path) {
    const folder: TreeNode = node;
    const isWalkable = isFolder((await folder.stat()).attributes.mode);
    node = await (isWalkable ? folder.child(name) : Promise.resolve(undefined)).finally(() => folder.close());
    if (!node) return undefined;
  }
  const { backingId } = await node.stat().finally(() => node.close());
  return backingId === known.backingId ? known.id : undefined;
}

async function findFolder({ locator, reconciler }: Context, path: Name[]): Promise<number | undefined> {
  let id = ROOT_ID;
  for (const name of path) {
    const folder = await locator.find(id);
    if (!folder) return undefined;
    await reconciler.reconcile(folder);
    const found = await reconciler.reconcileEntry(folder, name, { firstLook: true });
    if (!found || !isFolder(found.metadata.attributes.mode)) return undefined;
    ({ id } = found);
  }
  return id;
}

/**
 * Resolves to the context for the folder at the path, or to undefined if there is none. `disconnect` is called if the
 * folder later leaves the path.
 */
export async function scopeTo(context: Context, path: Name[], disconnect: () => void): Promise<Context | undefined> {
  const { jobs, state, locator, openObjects } = context;
  jobs.trust.checkAvailable();
  // A cache that had to wait for the first scan would time out.
  const known = jobs.trust.isTrusted ? undefined : await jobs.runUntrusted(() => findKnownFolder(context, path));
  const root = known ?? (await jobs.runReading(() => findFolder(context, path), { isFound: Boolean }));
  if (root === undefined) return undefined;
  const scope = new Scope(state.catalog, path, root, disconnect);
  return { ...context, scope, locator: new ScopedLocator(locator, state.catalog, openObjects, scope) };
}
