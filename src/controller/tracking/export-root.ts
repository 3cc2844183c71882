import { v4 as randomUuid } from 'uuid';
import { FsError } from '../../base/errors.js';
import type { Attachment, Tree, TreeNode } from '../../tree/tree.js';
import type { Reconciler } from './reconciler.js';
import type { ControllerState } from '../state/state.js';
import { ROOT_ID } from '../state/catalog.js';

/** The folder at the export's location is not the one that the state describes. */
export class WrongFolder extends FsError {
  constructor(location: string) {
    super(
      'ENODEV',
      `${location} is not the folder that was exported: put that back, or run "jcfs accept ${location}" on the server if it has been replaced`,
    );
  }
}

export function otherExportsState(location: string, mayHaveMoved = false): FsError {
  const ifMoved = mayHaveMoved ? ', or if the export has moved, run "jcfs accept" on its new folder with this one' : '';
  return new FsError('EINVAL', `that state belongs to the export ${location}: give another --state-dir${ifMoved}`);
}

/** Makes sure that the tree's root is the export, and never a bare mount point or another disk in its place. */
export class ExportRoot {
  readonly #tree: Tree;
  readonly #state: ControllerState;
  readonly #reconciler: Reconciler;
  #mountId = '';

  constructor(tree: Tree, state: ControllerState, reconciler: Reconciler) {
    this.#tree = tree;
    this.#state = state;
    this.#reconciler = reconciler;
  }

  /** The mount id of the last attachment: see `Attachment`. */
  get mountId(): string {
    return this.#mountId;
  }

  /**
   * Throws `WrongFolder` if the root is not the known one, unless `accept` makes it the export. Call it within a job.
   */
  async attach(accept = false): Promise<void> {
    const { location } = this.#tree;
    const state = this.#state;
    const { volumeId, mountId } = this.#attachTree();
    const node = await this.#tree.root();
    try {
      const [known, recorded] = [state.catalog.get(ROOT_ID), state.exportRecord];
      const isSame = known?.backingId === (await node.stat()).backingId && (recorded.volumeId ?? volumeId) === volumeId;
      let isAccepted = accept;
      if (known && !isSame) {
        const hasMoved = recorded.location !== location;
        // State formats 1 and 2 took any folder at the location for the export, so their upgrade accepts a copy.
        const mayBeCopy = (hasMoved || recorded.volumeId === null) && (await this.#holdsMostKnownNames(node));
        if (hasMoved && !(accept && mayBeCopy)) throw otherExportsState(recorded.location, mayBeCopy);
        isAccepted ||= mayBeCopy;
        if (!isAccepted) throw new WrongFolder(location);
      }
      // Only a resync finds a cache's files by their names, and the folder may have been restored in place.
      if (accept) state.caches.requireResync();
      if (!isSame) await this.#reconciler.replaceRoot(node);
      state.updateExportRecord({ location, volumeId, rootAccepted: recorded.rootAccepted + Number(isAccepted) });
      await this.#reconciler.reconcile({ id: ROOT_ID, node });
      this.#mountId = mountId;
      if (this.#tree.sync) this.#countCrash();
    } finally {
      node.close();
    }
  }

  /** Notes an orderly stop, so that a reboot before the next start does not count as a crash. Call it within a job. */
  detach(): void {
    this.#state.updateExportRecord({ servingMountId: '' });
  }

  #countCrash(): void {
    const { servingMountId, crashes } = this.#state.exportRecord;
    const hasCrashed = servingMountId !== '' && servingMountId !== this.#mountId;
    this.#state.updateExportRecord({ servingMountId: this.#mountId, crashes: crashes + Number(hasCrashed) });
  }

  /** Nothing tells whether an upstream server has rebooted, so each new connection to one counts as a new mount. */
  #attachTree(): Attachment {
    return this.#tree.attach?.() ?? { volumeId: '', mountId: this.#tree.sync ? '' : randomUuid() };
  }

  async #holdsMostKnownNames(root: TreeNode): Promise<boolean> {
    const names = new Set(await root.names());
    const known = this.#state.catalog.entries(ROOT_ID);
    return known.filter(({ name }) => names.has(name)).length > known.length / 2;
  }
}
