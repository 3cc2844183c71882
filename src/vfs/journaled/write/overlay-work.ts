/**
 * overlayfs makes its folder `work`, and what it copies up through there, with mode 000, and then uses those with root's
 * rights. A server that is not root could not, so there their owner gets the rights that overlayfs needs.
 */
import { isFile, isFolder } from '../../../base/attributes.js';
import type { Entry } from '../../../journal/operations.js';
import type { Store } from '../../../store/store.js';
import type { Permissions } from '../../cache/permissions.js';
import type { ChangeRequest } from '../../filesystem.js';

const WORK_NAME = 'work';
const TEMPORARY_NAME = /^#[0-9a-f]+$/;
const OWNER_BITS = 0o700;

const isClosed = (mode: number): boolean => (mode & 0o777) === 0;

export class OverlayWork {
  readonly #store: Store;
  readonly #permissions: Permissions;
  /** The new work folders. overlayfs sets the mode of each once more. */
  readonly #fresh = new Set<number>();

  constructor(store: Store, permissions: Permissions) {
    this.#store = store;
    this.#permissions = permissions;
  }

  /** `create` makes the object with the mode that it is given, and resolves to its inode number. */
  async create({ folder, name }: Entry, mode: number, create: (mode: number) => Promise<number>): Promise<number> {
    if (!isClosed(mode) || !(isFolder(mode) || isFile(mode)) || this.#permissions.isServerRoot) return create(mode);
    const isWork = name === WORK_NAME && isFolder(mode);
    const isTemporary = TEMPORARY_NAME.test(name) && this.#store.entryOf(folder).name === WORK_NAME;
    const ino = await create(isWork || isTemporary ? mode | OWNER_BITS : mode);
    if (isWork) this.#fresh.add(ino);
    return ino;
  }

  adjust(ino: number, request: ChangeRequest): ChangeRequest {
    const { mode } = request;
    const isRepeat = this.#fresh.delete(ino) && mode !== undefined && isClosed(mode);
    return isRepeat ? { ...request, mode: mode | OWNER_BITS } : request;
  }
}
