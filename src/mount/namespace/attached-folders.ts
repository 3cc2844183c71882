/**
 * The caches of attached groups, within the cache folder of a mount. Each is a cache folder like any other, named SLOT-GROUP,
 * with a note of where its group is attached. A group keeps its slot, and so its inode numbers, from one mount to the next.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { type Name, nameFromText } from '../../base/names.js';
import { writeAtomically } from '../../host/atomic-write.js';
import { isAttachment } from '../../journal/attachments.js';
import type { Attachment } from '../../journal/group.js';
import { CacheFolder } from '../cache-folder.js';

const GROUPS_FOLDER = 'groups';
const NOTE_FILE = 'attachment.json';
const FOLDER_NAME = /^([1-9]\d{0,3})-(.+)$/;

export interface AttachmentNote extends Attachment {
  isDetached: boolean;
}

export class AttachedFolder extends CacheFolder {
  constructor(
    parent: CacheFolder,
    readonly slot: number,
    readonly group: string,
  ) {
    super(join(parent.path, GROUPS_FOLDER, `${slot}-${group}`));
  }

  static allIn(parent: CacheFolder): AttachedFolder[] {
    const path = join(parent.path, GROUPS_FOLDER);
    return (existsSync(path) ? readdirSync(path) : [])
      .flatMap((name) => {
        const [, slot, group] = FOLDER_NAME.exec(name) ?? [];
        return group === undefined ? [] : new AttachedFolder(parent, Number(slot), group);
      })
      .sort((one, other) => one.slot - other.slot);
  }

  /** Undefined if the note is missing or damaged. The cache may hold work all the same. */
  get note(): AttachmentNote | undefined {
    try {
      const found = JSON.parse(readFileSync(join(this.path, NOTE_FILE), 'utf8')) as unknown;
      return isAttachment(found)
        ? { ...found, isDetached: 'isDetached' in found && found.isDetached === true }
        : undefined;
    } catch (error) {
      if (codeOf(error) === undefined && !(error instanceof SyntaxError)) throw error;
      return undefined;
    }
  }

  /** Where the group is or was attached. Without a note, its name must do. */
  get attachedAt(): Name {
    return nameFromText(this.note?.path ?? this.group);
  }

  saveNote(note: AttachmentNote): void {
    mkdirSync(this.path, { recursive: true, mode: 0o700 });
    writeAtomically(join(this.path, NOTE_FILE), JSON.stringify(note), { mode: 0o600, fsync: true });
  }
}
