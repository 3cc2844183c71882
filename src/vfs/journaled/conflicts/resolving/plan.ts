import { isFolder } from '../../../../base/attributes.js';
import { FsError } from '../../../../base/errors.js';
import type { Name } from '../../../../base/names.js';
import { MISSING } from '../../../../store/entries.js';
import type { Origin } from '../../../../store/kept-versions.js';
import { type CachedNode, modeOf } from '../../../../store/nodes.js';
import type { Context } from '../../../cache/context.js';
import type { Entry } from '../../../filesystem.js';
import type { ResolvingParts } from './parts.js';

/** A version that a plan discards. */
export interface Loss extends Pick<Origin, 'path' | 'side'> {
  node: CachedNode;
  /** The folder that the version is in now. */
  folder: number;
  isPartial?: boolean;
  isOfDatabase?: boolean;
  /** The bytes that are not cached stay on the server, so the plan may go on if they cannot be fetched. */
  survives?: boolean;
}

/** An object, and the entry at which a plan found it. */
export interface Found extends Entry {
  node: CachedNode;
}

/** Changes whenever the node's content does. The ctime is left out, since an acknowledgement moves it. */
function stampOf(node: CachedNode | undefined): string {
  if (!node) return '';
  const { size, mtime } = node.metadata.attributes;
  return `${node.ino} ${node.dataVersion} ${size} ${mtime}`;
}

/**
 * What a resolution is going to do. Making a plan changes nothing, so a resolution that is refused leaves all as it was.
 * The plan remembers what it has looked at, since programs and the server go on while its losses are being kept.
 */
export class Plan {
  readonly losses: Loss[] = [];

  readonly #context: Context;
  readonly #parts: ResolvingParts;
  readonly #seen: [entry: Entry, stamp: string][] = [];
  readonly #lost = new Set<number>();
  readonly #steps: { from: Found; to?: Entry }[] = [];

  constructor(context: Context, parts: ResolvingParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Throws EAGAIN if anything that the plan has looked at has changed since. */
  checkCurrent(): void {
    const { nodes, entries } = this.#context.store;
    if (this.#seen.some(([entry, stamp]) => stampOf(nodes.find(entries.get(entry) ?? MISSING)) !== stamp))
      throw new FsError('EAGAIN', 'it has just been changed: try again');
  }

  async look({ folder, name }: Entry): Promise<Found | undefined> {
    const { nodes } = this.#context.store;
    const node = nodes.find(folder) && nodes.find(await this.#parts.reader.lookup({ folder, name }));
    this.#seen.push([{ folder, name }, stampOf(node)]);
    return node && { folder, name, node };
  }

  async namesIn({ ino }: CachedNode): Promise<Name[]> {
    const names: Name[] = [];
    await this.#parts.reader.list(ino, 2, ({ name }) => names.push(name) > 0);
    return names;
  }

  /** Notes that a later step takes the object's name away. */
  lose({ folder, node }: Found, what: Omit<Loss, 'node' | 'folder'>): void {
    if (isFolder(modeOf(node)) || this.#lost.has(node.ino)) return;
    this.#lost.add(node.ino);
    this.losses.push({ node, folder, survives: node.metadata.attributes.nlink > 1, ...what });
  }

  remove(from: Found): void {
    this.#steps.push({ from });
  }

  move(from: Found, { folder, name }: Entry): void {
    this.#steps.push({ from, to: { folder, name } });
  }

  /** Throws if a step would be denied. Renaming an entry to itself makes the checks of a removal, and does nothing. */
  async checkAllowed(): Promise<void> {
    const { namespace, user } = this.#parts;
    for (const { from } of this.#steps) await namespace.rename(from, from, true, user);
  }

  /** Every entry is cached by now, so no step waits, and no program sees the state between two steps. */
  async carryOut(): Promise<void> {
    const { namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    this.checkCurrent();
    for (const { from, to } of this.#steps) {
      const entry = { folder: from.folder, name: from.name };
      const replaced = to && store.entries.get(to);
      if (to) await namespace.rename(entry, to, true, user);
      else await namespace.remove(entry, isFolder(modeOf(from.node)), user);
      for (const changed of to ? [entry, to] : [entry]) kernel.entryChanged(changed, true);
      for (const ino of [from.node.ino, entry.folder, to?.folder, replaced]) if (ino) kernel.nodeChanged(ino);
    }
  }
}
