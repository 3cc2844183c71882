import type { TreeNode } from '../../tree/tree.js';

/** Who keeps an object open: a cache, by its number, or an open fid of a stock 9P client, by a symbol of its own. */
export type Holder = number | symbol;

/**
 * Keeps descriptors of the objects that clients have open, so that those stay usable after their last name is removed.
 * The descriptors do not survive a restart of the controller.
 */
export class OpenObjects {
  readonly #held = new Map<number, { node: TreeNode; holders: Set<Holder> }>();

  /** Takes ownership of the node, and closes it if the object is already held through another. */
  hold(id: number, holder: Holder, node: TreeNode): void {
    const held = this.#held.get(id);
    if (!held) this.#held.set(id, { node, holders: new Set([holder]) });
    else if (held.node !== node) node.close();
    held?.holders.add(holder);
  }

  /** Adds a holder to an object that is open already. Returns false if it is not. */
  share(id: number, holder: Holder): boolean {
    return this.#held.get(id)?.holders.add(holder) !== undefined;
  }

  get ids(): number[] {
    return [...this.#held.keys()];
  }

  has(id: number): boolean {
    return this.#held.has(id);
  }

  nodeOf(id: number): TreeNode | undefined {
    return this.#held.get(id)?.node;
  }

  nodeFor(id: number, holder: Holder): TreeNode | undefined {
    const held = this.#held.get(id);
    return held?.holders.has(holder) ? held.node : undefined;
  }

  idsOf(holder: Holder): number[] {
    return [...this.#held].filter(([, { holders }]) => holders.has(holder)).map(([id]) => id);
  }

  /** Returns true if that was the object's last holder. */
  release(id: number, holder: Holder): boolean {
    const held = this.#held.get(id);
    if (!held?.holders.delete(holder) || held.holders.size > 0) return false;
    held.node.close();
    return this.#held.delete(id);
  }

  close(): void {
    for (const { node } of this.#held.values()) node.close();
    this.#held.clear();
  }
}
