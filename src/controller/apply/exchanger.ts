/** Applies the three renames of an exchange (journal/exchanges.ts) with one system call. */
import { FsError, hasCode } from '../../base/errors.js';
import { parseExchange } from '../../journal/exchanges.js';
import type { Entry, Shipment } from '../../journal/operations.js';
import type { Context } from '../context.js';
import type { Editor, LocatedEntry } from './editor.js';
import type { Work } from './intent.js';

/** The three shipments as one, and the name that they would pass through. */
export interface Exchange {
  work: Work;
  interim: Entry;
}

/** An object and its entry before the exchange, by their ids. */
export type Side = Entry & { id: number };

/**
 * - `done`: the objects have each other's names.
 * - `moved`: an object is not where the cache expects it, and nothing has been changed.
 * - `byRenames`: nothing has been changed, and the renames must be applied one by one.
 */
export type ExchangeResult = 'done' | 'moved' | 'byRenames';

/** Joins three shipments, if they are an exchange. The result has the sequence number of the last. */
export function joinExchange(shipments: Shipment[]): Exchange | undefined {
  const parsed = parseExchange(shipments.map(({ operation }) => operation));
  const [first, second, third] = shipments;
  if (!parsed || !first || !second || !third) return undefined;
  const { one, other, interim } = parsed;
  const operation = {
    kind: 'rename',
    ...one,
    toFolder: other.folder,
    toName: other.name,
    replaced: other.node,
  } as const;
  const bindings = [...first.bindings, ...second.bindings];
  return { work: { ...third, operation, bindings, isExchange: true }, interim };
}

export class Exchanger {
  constructor(
    private readonly context: Context,
    private readonly editor: Editor,
    private readonly one: Side,
    private readonly other: Side,
  ) {}

  /** Whether the catalog shows that an interrupted exchange took effect. One of the objects may have moved on since. */
  get hasTakenEffect(): boolean {
    const { one, other } = this;
    return this.#isAt(one.id, other) || this.#isAt(other.id, one);
  }

  /** `prepare` is called just before the tree is changed, and may throw. */
  async run(interim: Entry, prepare: () => void): Promise<ExchangeResult> {
    const { one, other } = this;
    const [from, to] = [await this.#reconcile(one), await this.#reconcile(other)];
    if (this.#isAt(one.id, other) && this.#isAt(other.id, one)) return 'done';
    if (!from || !to || !this.#isAt(one.id, one) || !this.#isAt(other.id, other)) {
      // A crash may have interrupted the renames, on an export that needs them.
      await this.#reconcile(interim);
      return this.#isAt(one.id, interim) ? 'byRenames' : 'moved';
    }
    // The kernel's EINVAL for this would pass for that of a filesystem which cannot exchange.
    if (this.#contains(one.id, other.folder) || this.#contains(other.id, one.folder)) throw new FsError('EINVAL');
    prepare();
    try {
      await this.editor.exchange(from, to);
      return 'done';
    } catch (error) {
      if (hasCode(error, 'EINVAL', 'ENOSYS', 'EOPNOTSUPP')) return 'byRenames';
      throw error;
    }
  }

  async #reconcile({ folder: id, name }: Entry): Promise<LocatedEntry | undefined> {
    const { locator, reconciler } = this.context;
    const folder = await locator.find(id);
    if (!folder) return undefined;
    await reconciler.reconcile(folder);
    await reconciler.reconcileEntry(folder, name);
    return { folder, name };
  }

  #isAt(id: number, { folder, name }: Entry): boolean {
    return this.context.state.catalog.entry(folder, name) === id;
  }

  #contains(outer: number, folder: number): boolean {
    const { catalog } = this.context.state;
    for (let id: number | undefined = folder; id !== undefined; id = catalog.entryOf(id)?.folder)
      if (id === outer) return true;
    return false;
  }
}
