import { closeSync, constants, openSync } from 'node:fs';
import { FsError, hasCode, toFsError, Unreachable } from '../base/errors.js';
import { FilesystemType, mountOf } from './local-mount.js';
import { keepsAcls } from './local-rights.js';
import { LocalStat } from './local-stat.js';
import type { MountWatcher } from './mount-watcher.js';
import type { Attachment } from './tree.js';

/** Filesystems whose f_fsid comes from a UUID on disk. Most others use a device number, which a reboot may change. */
const HAVE_LASTING_IDS: bigint[] = [FilesystemType.EXT4, FilesystemType.BTRFS];

/** Filesystems that have RENAME_EXCHANGE. Only an exchange could find that out, and it would change the export. */
const CAN_EXCHANGE: bigint[] = (['BCACHEFS', 'BTRFS', 'EXT4', 'F2FS', 'OVERLAYFS', 'TMPFS', 'XFS'] as const).map(
  (name) => FilesystemType[name],
);

export const openFolder = (path: string): number => openSync(path, constants.O_RDONLY | constants.O_DIRECTORY);

function describeMount(fd: number): Attachment & { isTmpfs: boolean; keepsAcls: boolean; canExchange: boolean } {
  const { bootId, device, number, type, fsid } = mountOf(fd);
  return {
    volumeId: HAVE_LASTING_IDS.includes(type) ? fsid.toString(36) : '',
    mountId: `${bootId}.${device.toString(36)}.${number.toString(36)}`,
    isTmpfs: type === FilesystemType.TMPFS,
    keepsAcls: keepsAcls(fd),
    canExchange: CAN_EXCHANGE.includes(type),
  };
}

/**
 * The root folder of a local tree. It is opened by its path for each use, and checked against the folder that was
 * attached. So nothing is served from a folder that has replaced it, and no descriptor keeps its disk from being
 * unmounted.
 */
export class LocalRoot {
  readonly #location: string;
  readonly #mounts: MountWatcher;
  #attached: { stats: LocalStat; backingId: string; mount: ReturnType<typeof describeMount> } | undefined;
  #checkedMountChanges = 0;
  #unreachableListener: (reason: string) => void = () => undefined;

  constructor(location: string, mounts: MountWatcher) {
    this.#location = location;
    this.#mounts = mounts;
  }

  /** Describes the objects below the attached folder. */
  get stats(): LocalStat | undefined {
    return this.#attached?.stats;
  }

  get isOnTmpfs(): boolean {
    return this.#attached?.mount.isTmpfs === true;
  }

  get canExchange(): boolean {
    return this.#attached?.mount.canExchange === true;
  }

  get keepsAcls(): boolean {
    return this.#attached?.mount.keepsAcls === true;
  }

  onUnreachable(listener: (reason: string) => void): void {
    this.#unreachableListener = listener;
  }

  attach(): Attachment {
    this.#checkedMountChanges = this.#mounts.changes;
    const fd = this.#openPath();
    try {
      const stats = new LocalStat(fd);
      this.#attached = { stats, backingId: stats.of(fd).backingId, mount: describeMount(fd) };
      return this.#attached.mount;
    } finally {
      closeSync(fd);
    }
  }

  /** Opens the root, or throws `Unreachable` if it is not the attached folder. The caller closes the descriptor. */
  open(): number {
    const { changes } = this.#mounts;
    const fd = this.#openPath();
    try {
      const attached = this.#attached;
      const isSameMount =
        changes === this.#checkedMountChanges || describeMount(fd).mountId === attached?.mount.mountId;
      if (!isSameMount || attached?.stats.of(fd).backingId !== attached?.backingId)
        throw this.#unreachable(`${this.#location} has been replaced or mounted again`);
      if (changes !== this.#checkedMountChanges) attached?.stats.forgetVolumes();
      this.#checkedMountChanges = changes;
      return fd;
    } catch (error) {
      closeSync(fd);
      throw error;
    }
  }

  #openPath(): number {
    try {
      return openFolder(this.#location);
    } catch (error) {
      if (hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM')) throw error;
      throw this.#unreachable(`${this.#location} cannot be opened (${toFsError(error).message})`);
    }
  }

  #unreachable(reason: string): Unreachable {
    this.#unreachableListener(reason);
    return new Unreachable(new FsError('ENODEV', reason));
  }
}
