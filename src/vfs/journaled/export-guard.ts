/**
 * Keeps a cache from following another export, or another folder in its export's place, until the user accepts that.
 * The controller's own check is not enough: if its state went missing with the export's disk, it takes the bare mount
 * point for the export.
 */
import { isDeepStrictEqual } from 'node:util';
import { ExportUnavailable, type Identity } from '../../journal/identity.js';
import type { Terms, Welcome } from '../../journal/messages.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';
import { WrongExport } from '../cache/wrong-export.js';

/** Identifies the folder on the server that is the export's root. */
interface Root {
  rootBackingId: string;
  volumeId: string;
}

type Offer = Root & { export: string };

export class ExportGuard {
  readonly #store: Store;
  /** What the server last offered, if that was refused. */
  #refused: Offer | undefined;
  #accepted: Offer | 'anything' | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Accepts what the server last offered in place of the cached export. Returns false if there is no such offer. */
  acceptLastOffer(): boolean {
    this.#accepted = this.#refused;
    this.#refused = undefined;
    return this.#accepted !== undefined;
  }

  acceptNextOffer(): void {
    this.#accepted = 'anything';
  }

  /** Throws unless the cache may follow what is served. `isReplaced` says that its files may all be copies. */
  check(
    cached: Identity,
    served: Identity,
    welcome: Welcome,
    terms: Terms | undefined,
  ): { root: Root; isReplaced: boolean } {
    const root = { rootBackingId: welcome.root.state?.backingId ?? '', volumeId: terms?.volumeId ?? '' };
    const offer = { ...root, export: served.export };
    const [isAnotherExport, isAnotherFolder] = [cached.export !== served.export, this.#isAnotherFolder(root)];
    const isAccepted = this.#accepted === 'anything' || isDeepStrictEqual(this.#accepted, offer);
    const isRefused = !isAccepted && (isAnotherExport || (isAnotherFolder && !terms?.isRootAccepted));
    [this.#refused, this.#accepted] = [isRefused ? offer : undefined, undefined];
    if (!isRefused)
      return { root, isReplaced: isAnotherFolder || (served.acceptances ?? 0) > (cached.acceptances ?? 0) };
    if (isAnotherExport) throw new WrongExport(cached.export, served.export);
    throw new ExportUnavailable(
      'the server has another folder in its place: put it back, ' +
        'or run "jcfs accept" on the mount point if it has been replaced',
    );
  }

  #isAnotherFolder({ rootBackingId, volumeId }: Root): boolean {
    const { header, nodes } = this.#store;
    const differs = (known: string | undefined, now: string): boolean => Boolean(known && now && known !== now);
    return (
      differs(header.fields.rootBackingId || nodes.find(ROOT_INO)?.backingId, rootBackingId) ||
      differs(header.fields.volumeId, volumeId)
    );
  }
}
