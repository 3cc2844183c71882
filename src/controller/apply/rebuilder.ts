/** The controller's side of delta writes (journal/delta-writes.ts), for one session. */
import { isFile } from '../../base/attributes.js';
import { NO_BYTES } from '../../base/bytes.js';
import { ignoreDefinitive, messageOf } from '../../base/errors.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import { rebuild, type WriteDelta } from '../../journal/delta-writes.js';
import type { Shipment } from '../../journal/operations.js';
import type { TreeFile } from '../../tree/tree.js';
import type { Context } from '../context.js';
import { claimOf } from '../tracking/claims.js';
import type { Shortcut } from './editor.js';
import { KeptBases } from './kept-bases.js';

type IdOf = (binding: { node: number; id: number }) => number;

export class Rebuilder {
  readonly #context: Context;
  readonly #cache: number;
  readonly #idOf: IdOf;
  readonly #bases: KeptBases;

  constructor(context: Context, cache: number, idOf: IdOf) {
    this.#context = context;
    this.#cache = cache;
    this.#idOf = idOf;
    this.#bases = new KeptBases(context.state.folder, context.clock);
  }

  /** Call it outside any job, before the shipment's truncation is applied. */
  async keepBasis({ bindings: [subject] }: Shipment, length: number): Promise<void> {
    if (!subject) return;
    // A shorter file is a version in between, and the basis that was kept of the one before it may still be of use.
    const file = await this.#context.jobs.run(() => this.#open(this.#idOf(subject), length));
    try {
      if (file) await this.#bases.keep(subject.node, file, length);
    } catch (error) {
      this.#context.log.info({ reason: messageOf(error) }, 'could not keep a basis, so a file will arrive whole');
    } finally {
      file?.close();
    }
  }

  /**
   * Resolves to the plain shipment, or to undefined unless its bytes have the recipe's hash. Call it within a job, which
   * may be suspended meanwhile.
   */
  async plainShipment(shipment: Shipment, recipe: WriteDelta): Promise<Shipment | undefined> {
    if (recipe.kind === 'none' || recipe.kind === 'keepBasis') return shipment;
    const { operation, data: literals } = shipment;
    if (operation.kind !== 'write' || operation.length > MAX_PAYLOAD_BYTES) return undefined;
    if (recipe.kind === 'zeros') return { ...shipment, data: Buffer.alloc(operation.length) };
    const opened = recipe.kind === 'fromFile' ? await this.#open(this.#idOf(recipe), 0) : undefined;
    const read = async (offset: number, length: number): Promise<Buffer> => {
      const source = recipe.kind === 'fromFile' ? opened : this.#bases.get(operation.node);
      return (await source?.read(offset, length).catch(ignoreDefinitive)) ?? NO_BYTES;
    };
    const rebuildAndCheck = async (): Promise<Shipment | undefined> => {
      const data = await rebuild(literals, recipe.copies, operation.length, read).finally(() => opened?.close());
      return data && (await this.#context.hash(data)).equals(recipe.hash) ? { ...shipment, data } : undefined;
    };
    return this.#context.jobs.whileWaiting(rebuildAndCheck(), claimOf({ needed: shipment.bindings.map(this.#idOf) }));
  }

  /** Calls `write` with the shortcut, if any, for a plain shipment and the delta that it came as. Call it within a job. */
  async withShortcut<T>(
    { operation, data }: Shipment,
    delta: WriteDelta,
    write: (shortcut?: Shortcut) => Promise<T>,
  ): Promise<T> {
    if (operation.kind !== 'write') return write();
    const { offset } = operation;
    if (delta.kind === 'zeros' && delta.isHole)
      return write(async (file) => (await file.punchHole?.({ start: offset, end: offset + data.length })) ?? false);
    const [copy] = delta.kind === 'fromFile' ? delta.copies : [];
    if (delta.kind !== 'fromFile' || copy?.length !== data.length) return write();
    // The shortcut may run while its job is suspended, when it could not look for the source.
    const source = await this.#open(this.#idOf(delta), 0);
    if (!source) return write();
    const clone: Shortcut = async (file) => {
      const isCloned = await file.cloneFrom?.(source, { start: copy.offset, end: copy.offset + copy.length }, offset);
      // Another writer may have changed the source since its bytes were checked.
      return isCloned === true && (await source.read(copy.offset, copy.length)).equals(data);
    };
    return write(clone).finally(() => source.close());
  }

  /** Frees the disk that the bases take. */
  dropBases(): void {
    this.#bases.dropAll();
  }

  close(): void {
    this.#bases.close();
  }

  /** Opens a file with the rights of a read query. */
  async #open(id: number, leastSize: number): Promise<TreeFile | undefined> {
    const { state, locator } = this.#context;
    const attributes = state.catalog.get(id)?.metadata.attributes;
    if (!attributes || !isFile(attributes.mode) || attributes.size < leastSize) return undefined;
    return locator
      .find(id, this.#cache)
      .then((located) => located?.node.open({ read: true, keepAtime: true }))
      .catch(ignoreDefinitive);
  }
}
