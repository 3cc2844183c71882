import { LRUCache } from 'lru-cache';
import { isFolder } from '../../base/attributes.js';
import { isExpected } from '../../base/errors.js';
import type { ForeignServer } from '../../remote/foreign.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Listings } from './listings.js';
import type { MetadataCache } from './metadata-cache.js';

const MAX_FOLDERS = 16;
/** The program waits for these too. They take about 7 ms at 20 Mbit/s. */
const MAX_NAMES_PER_FLIGHT = 96;

/**
 * Confirms the folders that programs are using, and the names in them, before they time out. The kernel checks a path
 * one name at a time, so each that has timed out costs a round trip. A renewal costs none, since it goes with a request
 * that a program waits for anyway. Each use earns one renewal, and an idle mount sends nothing.
 */
export class Renewals {
  /** For each folder, what has been used since its last renewal. */
  readonly #used = new LRUCache<number, 'attributes' | 'names'>({ max: MAX_FOLDERS });
  #editsUnderWay = 0;
  #editsBegun = 0;

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly listings: Listings,
    /** How long names and attributes are trusted. */
    private readonly timeoutMs: number,
  ) {}

  noteAttributesUsed(ino: number): void {
    const node = this.#isWorthwhile ? this.context.store.nodes.find(ino) : undefined;
    if (node && isFolder(modeOf(node))) this.#used.set(ino, this.#used.get(ino) ?? 'attributes');
  }

  noteNamesUsed(folder: number): void {
    if (this.#isWorthwhile) this.#used.set(folder, 'names');
  }

  /** Runs a request, and sends the renewals that are due in the same flight. */
  alongWith<T>(request: () => Promise<T>): Promise<T> {
    const answer = request();
    if (this.#used.size === 0 || this.#editsUnderWay > 0 || !this.#isWorthwhile) return answer;
    const room = { names: MAX_NAMES_PER_FLIGHT };
    // A renewal that fails changes nothing: the folder times out, and the program that uses it then gets the error.
    const renewals = [...this.#used.keys()].map((folder) =>
      this.#renewIfDue(folder, room).catch((error: unknown) => isExpected(error) || this.context.report(error)),
    );
    // The program's next call may be an edit, which would void the renewals that are still on their way.
    return answer.finally(() => Promise.all(renewals));
  }

  /** Runs a change of names or attributes. A renewal that crosses it may or may not reflect it, and is discarded. */
  async duringEdit<T>(edit: () => Promise<T>): Promise<T> {
    this.#editsBegun++;
    this.#editsUnderWay++;
    try {
      return await edit();
    } finally {
      this.#editsUnderWay--;
    }
  }

  get #isWorthwhile(): boolean {
    return this.timeoutMs > 0 && this.server.isDistantController;
  }

  #isDue(ageMs: number): boolean {
    return ageMs >= this.timeoutMs / 2;
  }

  async #renewIfDue(folder: number, room: { names: number }): Promise<void> {
    const { nodes, entries } = this.context.store;
    const { metadataCache, listings } = this;
    const [node, editsBegun] = [nodes.find(folder), this.#editsBegun];
    const isUndisturbed = (): boolean => editsBegun === this.#editsBegun && nodes.find(folder)?.liveness === 'alive';
    if (!node || !isUndisturbed() || listings.isInFlight(folder)) return;
    const wantsNames = this.#used.peek(folder) === 'names' && node.listed && listings.isCheap(folder);
    if (wantsNames && this.#isDue(listings.ageMs(folder))) {
      const names = entries.list(folder, 0, room.names + 1).length;
      if (names <= room.names) {
        room.names -= names;
        this.#used.delete(folder);
        return void (await listings.fetch(folder, isUndisturbed));
      }
    }
    if (!this.#isDue(metadataCache.ageMs(folder))) return;
    this.#used.delete(folder);
    const stat = await this.server.stat(metadataCache.pathOf(folder));
    // If a listing has confirmed the folder meanwhile, this stat may be the older of the two.
    if (stat?.backingId === node.backingId && isUndisturbed() && this.#isDue(metadataCache.ageMs(folder)))
      metadataCache.noteStat(folder, stat);
  }
}
