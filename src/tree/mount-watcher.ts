import { closeSync, openSync } from 'node:fs';
import { MOUNT_INFO, mountInfoLines, parseMountInfo } from '../base/mount-info.js';
import { checked, native } from '../base/native.js';

/** Notices filesystems being mounted and unmounted, which inotify does not report. */
export class MountWatcher {
  readonly #fd = openSync(MOUNT_INFO, 'r');
  readonly #prefix: string;
  #changes = 0;
  #below: { changes: number; mounts: string };

  constructor(folder: string) {
    this.#prefix = folder.endsWith('/') ? folder : `${folder}/`;
    this.#below = { changes: 0, mounts: this.#mountsBelow() };
  }

  /** A count that rises when anything is mounted or unmounted, anywhere. Reading it costs one poll(2). */
  get changes(): number {
    this.#changes += checked(native().mountsChanged(this.#fd));
    return this.#changes;
  }

  /** Whether the mounts below the folder differ from those at the last call. */
  takeChangeBelow(): boolean {
    const [before, { changes }] = [this.#below, this];
    if (changes === before.changes) return false;
    this.#below = { changes, mounts: this.#mountsBelow() };
    return this.#below.mounts !== before.mounts;
  }

  close(): void {
    closeSync(this.#fd);
  }

  #mountsBelow(): string {
    return mountInfoLines()
      .filter((line) => parseMountInfo(line).mountpoint.startsWith(this.#prefix))
      .join('\n');
  }
}
