import { isFile, isFolder, typeOf } from '../../../base/attributes.js';
import { isSameInode } from '../../../base/backing-ids.js';
import { refOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { type CachedNode, lacksBackingId, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import type { Merger } from '../../cache/merger.js';
import { Authorship } from './authorship.js';
import type { Histories } from './histories.js';
import type { Found, ServerView } from './server-view.js';

/** The score of a matching backing id or mtime, which outweighs any number of names that merely agree. */
const PROOF = 1_000_000;

/** Finds the objects on the server that operations in doubt have made or moved, and gives their nodes the ids. */
export class Matcher {
  constructor(
    private readonly store: Store,
    private readonly merger: Merger,
    private readonly view: ServerView,
    private readonly histories: Histories,
  ) {}

  /** By ref: the object that each entry in doubt leads to on the server. */
  async occupants(): Promise<Map<string, Found>> {
    const occupants = new Map<string, Found>();
    for (const [backingId, { entry }] of this.histories.entries) {
      const { id } = this.store.nodes.get(entry.folder);
      const found = id === 0 ? undefined : (await this.view.list(id)).get(entry.name);
      if (found) occupants.set(backingId, found);
    }
    return occupants;
  }

  /** Resolves to true if a folder was matched. Its entries must then be listed before any more is guessed. */
  async matchSome(): Promise<boolean> {
    const occupants = await this.occupants();
    for (const leastScore of [PROOF, 0]) {
      let hasMatchedFolder = false;
      for (const [backingId, found] of occupants) {
        const node = await this.#choose(backingId, found, leastScore);
        if (!node || !this.view.session.isOpen) continue;
        this.#match(node, found);
        hasMatchedFolder ||= isFolder(modeOf(node));
      }
      if (hasMatchedFolder) return true;
    }
    return false;
  }

  async #choose(backingId: string, found: Found, leastScore: number): Promise<CachedNode | undefined> {
    const { nodes } = this.store;
    const holder = nodes.withId(idOf(found));
    // Some filesystems give the backing id of a removed object to the next.
    if (holder && (holder.liveness !== 'unlinked' || leastScore < PROOF || isFolder(modeOf(holder)))) return undefined;
    const inos = this.histories.entries.get(backingId)?.inos ?? new Set<number>();
    const { attributes } = found.state;
    if (holder && this.#authorshipOf(holder).bearsOurTime(attributes)) return undefined;
    let best: { score: number; nodes: CachedNode[] } = { score: leastScore, nodes: [] };
    for (const node of [...inos].map((ino) => nodes.get(ino))) {
      if (node.id !== 0 || typeOf(modeOf(node)) !== typeOf(attributes.mode)) continue;
      if (
        !isSameInode(node.backingId, found.state.backingId) &&
        !(lacksBackingId(node) && this.histories.creationOf(node.ino))
      )
        continue;
      const score = await this.#score(node, found, leastScore, holder === undefined);
      if (score > best.score) best = { score, nodes: [] };
      if (score === best.score) best.nodes.push(node);
    }
    return best.nodes.length > 1 ? this.#nextToBeMade(best.nodes) : best.nodes[0];
  }

  /** How likely the server's object is to be the node. Negative if it is not. */
  async #score(node: CachedNode, found: Found, leastScore: number, mayTrustBackingId: boolean): Promise<number> {
    const { attributes, backingId, target } = found.state;
    const authorship = this.#authorshipOf(node);
    // It takes more to claim an object from the node that has its backing id.
    const bearsTime = mayTrustBackingId ? authorship.bearsOurTime(attributes) : authorship.bearsUniqueTime(attributes);
    const hasOurTime = bearsTime && !authorship.mayHaveBorrowedTime(attributes);
    const proofs = Number(mayTrustBackingId && isSameInode(node.backingId, backingId)) + Number(hasOurTime);
    if (isFolder(attributes.mode)) return PROOF * proofs + (await this.#scoreOfNames(node, found));
    if (proofs > 0 || leastScore > 0) return PROOF * proofs;
    return (isFile(attributes.mode) ? await authorship.isOurs(found) : target === node.metadata.target) ? 0 : -1;
  }

  async #scoreOfNames(folder: CachedNode, found: Found): Promise<number> {
    let score = 0;
    for (const [name, { state }] of await this.view.list(idOf(found))) {
      const inos = this.histories.entries.get(refOf({ folder: folder.ino, name }))?.inos ?? [];
      const children = [...inos].map((ino) => this.store.nodes.get(ino));
      const isProven = (child: CachedNode): boolean =>
        isSameInode(child.backingId, state.backingId) || this.#authorshipOf(child).bearsOurTime(state.attributes);
      score += children.some(isProven) ? PROOF : Math.min(1, children.length);
    }
    return score;
  }

  /** Of several nodes that had one name in turn, picks the first that was created after all that are known to exist. */
  #nextToBeMade(candidates: CachedNode[]): CachedNode | undefined {
    const madeAt = (ino: number): number => this.histories.creationOf(ino)?.id ?? -Infinity;
    let lastMade = -Infinity;
    for (const { inos } of this.histories.entries.values()) {
      for (const ino of inos) if (this.store.nodes.get(ino).id !== 0) lastMade = Math.max(lastMade, madeAt(ino));
    }
    const inOrder = candidates.toSorted((one, other) => madeAt(one.ino) - madeAt(other.ino) || 0);
    return inOrder.find(({ ino }) => madeAt(ino) > lastMade) ?? inOrder.at(-1);
  }

  #match({ ino }: CachedNode, found: Found): void {
    const { nodes } = this.store;
    this.store.transaction(() => {
      const holder = nodes.withId(idOf(found));
      if (holder && holder.liveness !== 'unlinked') return;
      if (holder) nodes.update(holder.ino, { id: 0, backingId: '' });
      this.merger.match(nodes.get(ino), found);
    });
  }

  #authorshipOf({ ino }: CachedNode): Authorship {
    return new Authorship(this.store, this.view, ino);
  }
}
