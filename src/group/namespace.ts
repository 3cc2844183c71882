/**
 * What etcd holds of the namespace, below /jcfs/namespace/. All attachments are in one key, so that a change is checked against
 * all the others and made in one compare-and-swap.
 */
import { FsError } from '../base/errors.js';
import { showText } from '../base/text.js';
import { isAttachmentPath, MAX_ATTACHMENTS, MAX_PATH_BYTES } from '../journal/attachments.js';
import type { Etcd } from './etcd/etcd.js';
import { parseJson } from './registry.js';

const FORMAT = 1;
const TABLE_KEY = '/jcfs/namespace/attachments';

/** Where a group's leader notes how far it has followed the table: see `Progress`. */
export const progressKey = (group: string): string => `/jcfs/namespace/progress/${group}`;
/** Below this, each group above has a key of its own name, with the keys that it vouches for. */
export const vouchedPrefix = (group: string): string => `/jcfs/namespace/keys/${group}/`;

export interface Progress {
  revision: number;
  /** The attached groups that hide files of this one. */
  hiddenBy: string[];
}

export interface Link {
  group: string;
  parent: string;
  path: string;
  /** Random, so that it tells this attachment from an earlier one at the same place. */
  id: string;
}

/** A group above or below another, and the links from the upper to the lower as if they were one. */
export type Relative = Omit<Link, 'parent'>;

const joined = (group: string, upper: Relative, lower: Relative): Relative => ({
  group,
  path: `${upper.path}/${lower.path}`,
  id: `${upper.id}.${lower.id}`,
});

/** Resolves to undefined if there is no such key. */
export async function readJson<T>(etcd: Etcd, key: string): Promise<{ value: T; revision: number } | undefined> {
  const stored = (await etcd.read(key)).get(key);
  return stored && { value: parseJson<T>(key, stored.value), revision: stored.revision };
}

/** Returns the path in its stored form. It starts at the parent's root, with or without a slash. */
export function checkPath(text: string): string {
  const path = text
    .split('/')
    .filter((name) => name !== '' && name !== '.')
    .join('/');
  if (isAttachmentPath(path)) return path;
  throw new FsError(
    'EINVAL',
    `"${showText(text).slice(0, 80)}" is not a path below the parent's root: give one like teams/red, without "..", of at most ${MAX_PATH_BYTES} bytes`,
  );
}

export class AttachmentTable {
  constructor(
    readonly links: readonly Link[] = [],
    readonly revision = 0,
  ) {}

  static async read(etcd: Etcd): Promise<AttachmentTable> {
    const found = await readJson<{ format: number; links: Link[] }>(etcd, TABLE_KEY);
    if (found && found.value.format !== FORMAT)
      throw new FsError('EINVAL', 'the namespace was written by a newer jcfs: upgrade to use it');
    return new AttachmentTable(found?.value.links, found?.revision);
  }

  /** Resolves to false, and changes nothing, if etcd's table is no longer the one that this was made from. */
  store(etcd: Etcd): Promise<boolean> {
    const value = JSON.stringify({ format: FORMAT, links: this.links });
    return etcd.commit({ expect: { [TABLE_KEY]: this.revision }, put: [{ key: TABLE_KEY, value }] });
  }

  linkOf(group: string): Link | undefined {
    return this.links.find((link) => link.group === group);
  }

  /** The parent comes first. */
  above(group: string): Relative[] {
    const link = this.linkOf(group);
    if (!link) return [];
    const higher = this.above(link.parent).map((each) => joined(each.group, each, link));
    return [{ group: link.parent, path: link.path, id: link.id }, ...higher];
  }

  below(group: string): Relative[] {
    return this.links
      .filter(({ parent }) => parent === group)
      .flatMap((link) => [
        { group: link.group, path: link.path, id: link.id },
        ...this.below(link.group).map((each) => joined(each.group, link, each)),
      ]);
  }

  /** Throws if the attachment may not be made. */
  with(link: Link): AttachmentTable {
    const { group, parent } = link;
    const earlier = this.linkOf(group);
    if (earlier)
      throw new FsError(
        'EEXIST',
        `${group} is attached to ${earlier.parent} at ${showText(earlier.path)} already: detach it first`,
      );
    if (group === parent) throw new FsError('ELOOP', 'a group cannot be attached to itself');
    if (this.above(parent).some((each) => each.group === group))
      throw new FsError('ELOOP', `${parent} is attached below ${group}, so that would make a cycle`);
    if (this.links.length >= MAX_ATTACHMENTS)
      throw new FsError('ENOSPC', `at most ${MAX_ATTACHMENTS} groups can be attached`);
    const table = new AttachmentTable([...this.links, link], this.revision);
    const top = this.above(parent).at(-1)?.group ?? parent;
    const holders = new Map(this.below(top).map((each) => [each.path, each.group]));
    for (const each of table.below(top)) {
      const holder = holders.get(each.path) ?? each.group;
      if (holder !== each.group)
        throw new FsError(
          'EEXIST',
          `the path ${showText(each.path)} of ${top} is taken by ${holder}: detach that, or give another`,
        );
      if (!isAttachmentPath(each.path))
        throw new FsError(
          'ENAMETOOLONG',
          `the path from ${top} to ${each.group} would have over ${MAX_PATH_BYTES} bytes`,
        );
    }
    return table;
  }

  without(group: string): AttachmentTable {
    return new AttachmentTable(
      this.links.filter((link) => link.group !== group),
      this.revision,
    );
  }
}
